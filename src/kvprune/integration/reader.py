"""The attention function while a model reads one piece into a store."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from kvprune.cache import stepping
from kvprune.cache.journal import Journal
from kvprune.cache.piece import Piece
from kvprune.errors import KVPruneError
from kvprune.integration.architecture import Architecture
from kvprune.integration.routing import AttentionCall
from kvprune.integration.state import State
from kvprune.kernels.contract import Tokens


class _NoGradient(torch.autograd.Function):
    """Lets a forward pass run with autograd on, and refuses the backward pass, which would be wrong."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, *inputs: Tensor) -> Tensor:
        return output.view_as(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise KVPruneError("Gradients do not flow through a pruned cache. Train without one.")


class Reader:
    def __init__(
        self, state: State, architecture: Architecture, piece: Piece, two_way: Collection[int], record: bool
    ) -> None:
        """`two_way` holds the stored layers in which an image's tokens see each other both ways."""
        self.state, self.architecture, self.piece, self.two_way = state, architecture, piece, two_way
        self.expected: tuple[Any, Any] = (None, None)  # what the module has just given the cache
        self.calls = 0
        # A graph reuses its buffers, which a recording would keep, and traces a backward pass ahead of need.
        self.compiles = not record and not torch.is_grad_enabled()
        self.traced: tuple[stepping.TracedLayer, ...] | None = None
        if record:
            state.journal = state.journal or Journal(state.store)
            state.journal.record(piece)

    def prepare_step(self) -> bool:
        """Whether this piece of one token is to run compiled. If so, its review is done now."""
        if not (self.compiles and stepping.is_ordinary(self.state.store, self.piece)):
            return False
        self.traced = stepping.prepare(self.state.store, self.piece)
        return True

    def __call__(self, call: AttentionCall) -> Tensor:
        if not (traced := self.traced if torch.compiler.is_compiling() else None):
            self._check(call)
        inputs = call.query, call.key, call.value, call.hidden
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        query, key, value, hidden = [tensor.detach() for tensor in inputs] if tracked else inputs
        if narrower := key.shape[3] - value.shape[3]:
            value = torch.nn.functional.pad(value, (0, narrower))
        settings = call.scaling, call.softcap, call.sinks, hidden, call.shared, call.layer in self.two_way
        tokens = Tokens(query, key, value, *settings)
        if traced:
            output = traced[call.layer].attend(tokens)
        else:
            output = self.state.store.attend(call.layer, self.piece, tokens)
            self.calls += 1
        if narrower:
            output = output[..., :-narrower]
        if output.dtype is not value.dtype:
            output = output.to(value.dtype)
        return _NoGradient.apply(output, *inputs) if tracked else output

    def _check(self, call: AttentionCall) -> None:
        if call.dropout:
            raise KVPruneError("A pruned cache does not apply attention dropout. Call model.eval() first.")
        if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
            raise KVPruneError(
                "A CUDA graph would repeat this step without the cache's work on the host. Leave capturing "
                "to torch.compile, with torch 2.8 or later, or compile without CUDA graphs."
            )
        shape, sources = self.architecture.shapes[call.layer], self.architecture.sources
        (rows, columns), (key, value) = self.piece.positions.shape, self.expected
        if not (
            (call.shared or call.compiled or (call.key is key and call.value is value))
            and call.key.shape == (rows, shape.heads, columns, shape.dim)
            and call.query.shape[2:] == (columns, shape.dim)
            and call.value.shape[3] <= shape.dim
            and (sources[self.calls : self.calls + 1] == (call.layer,) or self.traced is not None)
        ):
            raise KVPruneError(
                f"{self.architecture.name} is not supported: layer {call.layer} does not attend once, in "
                "turn, to the keys and values that it caches. Run it with its stock cache."
            )

    def finish(self) -> None:
        layers = len(self.architecture.sources)
        if self.calls != layers and self.traced is None:  # a graph counts nothing
            raise KVPruneError(f"Only {self.calls} of the model's {layers} attention layers ran. All must.")
        self.state.store.finish(self.piece)
