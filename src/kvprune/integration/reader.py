"""The attention function while a model reads one piece into a store."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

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
        if record:
            state.journal = state.journal or Journal(state.store)
            state.journal.record(piece)

    def __call__(self, call: AttentionCall) -> Tensor:
        self._check(call)
        store, inputs = self.state.store, (call.query, call.key, call.value, call.hidden)
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        query, key, value, hidden = [tensor.detach() for tensor in inputs] if tracked else inputs
        if narrower := key.shape[3] - value.shape[3]:
            value = torch.nn.functional.pad(value, (0, narrower))
        tokens = Tokens(
            query,
            key,
            value,
            call.scaling,
            call.softcap,
            call.sinks,
            hidden,
            call.shared,
            call.layer in self.two_way,
        )
        output = store.attend(call.layer, self.piece, tokens)
        if narrower:
            output = output[..., :-narrower]
        if output.dtype is not value.dtype:
            output = output.to(value.dtype)
        self.calls += 1
        return _NoGradient.apply(output, *inputs) if tracked else output

    def _check(self, call: AttentionCall) -> None:
        if call.dropout:
            raise KVPruneError("A pruned cache does not apply attention dropout. Call model.eval() first.")
        shape, sources = self.architecture.shapes[call.layer], self.architecture.sources
        (rows, columns), (key, value) = self.piece.positions.shape, self.expected
        if not (
            (call.shared or call.compiled or (call.key is key and call.value is value))
            and call.key.shape == (rows, shape.heads, columns, shape.dim)
            and call.query.shape[2:] == (columns, shape.dim)
            and call.value.shape[3] <= shape.dim
            and sources[self.calls : self.calls + 1] == (call.layer,)
        ):
            raise KVPruneError(
                f"{self.architecture.name} is not supported: layer {call.layer} does not attend once, in "
                "turn, to the keys and values that it caches. Run it with its stock cache."
            )

    def finish(self) -> None:
        if self.calls != (layers := len(self.architecture.sources)):
            raise KVPruneError(f"Only {self.calls} of the model's {layers} attention layers ran. All must.")
        self.state.store.finish(self.piece)
