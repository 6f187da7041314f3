"""Sending one thread's attention calls to kvprune, while other threads run the model as it was.

Each attention module looks its function up by `config._attn_implementation`. We give the module a view
of its configuration that answers with our function's name only inside `routed()`.
"""

import functools
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from transformers import AttentionInterface

from kvprune.core.chunk import Chunk
from kvprune.core.device import upload
from kvprune.core.journal import Journal
from kvprune.core.parts import Recorded, Tokens, Traced
from kvprune.core.spec import LayerSpec
from kvprune.errors import KVPruneError
from kvprune.hf.architecture import Architecture, describe, unwrap
from kvprune.hf.compiling import UNCAPTURED
from kvprune.hf.layers import attention_modules
from kvprune.hf.state import State
from kvprune.hf.versions import default_scaling

_NAME = "kvprune"

# Models pass these along to every attention function, but they do not change what attention computes.
_HARMLESS = frozenset(
    """assistant_tokenizer cache_position labels logits_to_keep mm_token_type_ids num_items_in_batch
    output_hidden_states output_router_logits position_embeddings position_ids return_dict token_type_ids
    tokenizer use_cache""".split()  # noqa: SIM905
)
_OF_MEDIA = ("image_", "pixel_", "second_per_grid", "video_", "vision_")


class AttentionCall(NamedTuple):
    layer: int  # the stored layer whose keys these are
    query: Tensor  # [rows, query heads, tokens, head_dim]
    key: Tensor  # [rows, key-value heads, tokens, head_dim]
    value: Tensor
    hidden: Tensor  # [rows, tokens, hidden]: the attention module's input
    scaling: float
    softcap: float | None
    window: int | None
    dropout: float
    sinks: Tensor | None = None  # [query heads]: a logit that joins each softmax and has no value
    chunk: int | None = None
    shared: bool = False  # whether an earlier module made the keys and has attended to them already
    compiled: bool = False  # whether the call comes out of a graph, in which tensors lose their identity


# Returns [rows, tokens, query heads, head_dim]. Causality is the handler's job: no mask is built.
Handler = Callable[[AttentionCall], Tensor]


class _ThreadState(threading.local):
    def __init__(self) -> None:
        # Not as defaults of the class, which Dynamo in torch 2.6 to 2.10 reads in place of these.
        self.handler: Handler | None = None
        self.hidden: Any = None


class _TracedState:
    """Dynamo cannot write to a thread's state. It empties this again within each graph."""

    hidden: Any = None


thread, _traced = _ThreadState(), _TracedState()
lock = threading.RLock()


class _RoutedConfig:
    def __init__(self, config: Any, layer: int, shape: LayerSpec, shared: bool) -> None:
        self.kvprune_original = config
        self.kvprune_place = (layer, shape.window, shape.chunk, shared)

    @property
    def _attn_implementation(self) -> str:
        return self.kvprune_original._attn_implementation if thread.handler is None else _NAME

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("kvprune_", "__")):
            raise AttributeError(name)
        return getattr(self.kvprune_original, name)


def _remember_input(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    if thread.handler is not None:
        hidden = args[0] if args else kwargs.get("hidden_states")
        (_traced if torch.compiler.is_compiling() else thread).hidden = hidden


def _attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None = None,
    scaling: float | None = None,
    dropout: float = 0.0,
    softcap: float | None = None,
    sliding_window: int | None = None,
    is_causal: bool | None = None,
    s_aux: Tensor | None = None,
    **others: Any,
) -> tuple[Tensor, None]:
    layer, window, chunk, shared = module.config.kvprune_place
    given = [name for name, value in others.items() if value is not None and value is not False]
    unknown = [name for name in given if name not in _HARMLESS and not name.startswith(_OF_MEDIA)]
    if is_causal is False:
        unknown.append("is_causal=False")
    if sliding_window and sliding_window != window:
        unknown.append(f"sliding_window={sliding_window}")
    if attention_mask is not None and attention_mask.numel() != 1:
        unknown.append("attention_mask")
    if unknown:
        raise KVPruneError(
            f"{type(module).__name__} passes its attention an argument that kvprune cannot honour: "
            f"{', '.join(unknown)}. Leave it out, or run this model with its stock cache."
        )
    assert thread.handler is not None
    scaling = default_scaling(module, query.shape[-1]) if scaling is None else scaling
    settings = (scaling, softcap, window, dropout, s_aux, chunk, shared)
    if not torch.compiler.is_compiling():
        return thread.handler(AttentionCall(layer, query, key, value, thread.hidden, *settings)), None
    hidden, _traced.hidden = _traced.hidden, None
    if getattr(thread.handler, "traced", None) is not None and not dropout:
        return thread.handler(AttentionCall(layer, query, key, value, hidden, *settings)), None
    attend = torch.ops.kvprune.attend if getattr(thread.handler, "compiles", False) else _between_graphs
    return attend(layer, query, key, value, hidden, *settings), None


def _from_a_graph(*fields: Any) -> Tensor:
    assert thread.handler is not None
    return thread.handler(AttentionCall._make((*fields, True))).contiguous()


def _output_like(layer: int, query: Tensor, key: Tensor, value: Tensor, *_: Any) -> Tensor:
    return value.new_empty((query.shape[0], query.shape[2], query.shape[1], value.shape[3]))


_between_graphs = torch.compiler.disable(_from_a_graph)
# It finds the cache on the host at every step, so CUDA graphs must leave it out.
torch.library.define(
    "kvprune::attend",
    "(int layer, Tensor query, Tensor key, Tensor value, Tensor? hidden, float scaling, float? softcap, "
    "int? window, float dropout, Tensor? sinks, int? chunk, bool shared) -> Tensor",
    tags=UNCAPTURED,
)
torch.library.impl("kvprune::attend", "default", _from_a_graph)
torch.library.register_fake("kvprune::attend", _output_like)


class Routing:
    """Makes a model's attention modules routable, until `remove()`."""

    def __init__(self, model: Any) -> None:
        AttentionInterface.register(_NAME, _attend)
        self._modules: list[Any] = attention_modules(model)
        self._hooks = []
        found = describe(model)
        for index, (module, layer) in enumerate(zip(self._modules, found.sources, strict=True)):
            shared = layer in found.sources[:index]
            vars(module)["config"] = _RoutedConfig(module.config, layer, found.shapes[layer], shared)
            self._hooks.append(module.register_forward_pre_hook(_remember_input, with_kwargs=True))

    def remove(self) -> None:
        for module, hook in zip(self._modules, self._hooks, strict=True):
            module.config = module.config.kvprune_original
            hook.remove()


@contextmanager
def routable(model: Any) -> Iterator[None]:
    with lock:
        routing = Routing(unwrap(model))
    try:
        yield
    finally:
        with lock:
            routing.remove()


@contextmanager
def routed(handler: Handler) -> Iterator[None]:
    """In this thread, routable models call `handler` in place of their attention."""
    previous, thread.handler = thread.handler, handler
    try:
        yield
    finally:
        thread.handler, thread.hidden = previous, None


@functools.cache
@torch.inference_mode(False)
def no_mask(device: torch.device) -> Tensor:
    """Pass as `attention_mask`, with `position_ids`: given a 4D mask, transformers builds none."""
    return torch.ones((1, 1, 1, 1), dtype=torch.bool, device=device)


def side_by_side(layer: LayerSpec, key: Tensor, value: Tensor) -> Tensor:
    """[rows, tokens, heads, 2, dim]."""
    return layer.side_by_side(key.transpose(1, 2), value.transpose(1, 2))


class _NoGradient(torch.autograd.Function):
    """Lets a forward pass run with autograd on, and refuses the backward pass, which would be wrong."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, *inputs: Tensor) -> Tensor:
        return output.view_as(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise KVPruneError("Gradients do not flow through a pruned cache. Train without one.")


class Reader:
    """The handler while a model reads one chunk: from padded rows to the core's ragged batch, and back."""

    def __init__(
        self,
        state: State,
        architecture: Architecture,
        chunk: Chunk,
        real: np.ndarray,
        two_way: Collection[int],
        record: bool,
    ) -> None:
        """`real` is false for padding. In the stored layers `two_way`, an image's tokens see each other."""
        self.state, self.architecture, self.chunk = state, architecture, chunk
        self.real, self.two_way, self._layers = real, two_way, state.core.plan.spec.layers
        self.expected: tuple[Any, Any] = (None, None)  # what the module has just given the cache
        self.calls, self.padded, self.needs_hidden = 0, not real.all(), state.core.plan.scorer.needs_hidden
        # A graph reuses its buffers, which a recording would keep, and traces a backward pass ahead of need.
        self.compiles = not record and not torch.is_grad_enabled()
        self.traced: tuple[Traced, ...] | None = None
        self.recorded: Sequence[Recorded] = ()  # while `graphs.py` records the step
        self.told_length = False
        self._journal = None
        if record:
            state.journal = state.journal or Journal(state.core)
            self._journal = state.journal.record(chunk)
            state.masks.append(real)
        self.work = state.core.prepare(chunk)

    @property
    def is_usual(self) -> bool:
        """Whether this chunk of one column is worth a graph."""
        chunk = self.chunk
        is_under_way = chunk.before.seen.all() and chunk.lengths.all() and self.state.core.backends.groups
        return bool(self.compiles and is_under_way and not chunk.pins)

    def trace(self) -> None:
        """Lets torch.compile hold the kernels, if it can."""
        stacks = [each.traced() for each in self.work.planned() or ()]
        if len(found := [each for each in stacks if each is not None]) == len(self.state.core.stacks):
            self.traced = tuple(found[at][number] for _, (at, number) in sorted(self.work.places.items()))

    def __call__(self, call: AttentionCall) -> Tensor:
        traced = self.traced if torch.compiler.is_compiling() else None
        if not traced and not self.recorded:
            self._check(call)
        inputs = call.query, call.key, call.value, call.hidden
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        query, key, value, hidden = [tensor.detach() for tensor in inputs] if tracked else inputs
        layer, two_way = self._layers[call.layer], call.layer in self.two_way
        settings = (
            call.scaling,
            call.softcap,
            call.sinks,
            two_way,
            hidden.flatten(0, 1) if self.needs_hidden else None,
        )
        if (single := query.shape[2] == 1) and key.shape[3] == value.shape[3]:
            tokens = Tokens(query.squeeze(2), None if call.shared else torch.cat((key, value), 2), *settings)
        else:
            vectors = None if call.shared else side_by_side(layer, key, value).flatten(0, 1)
            tokens = Tokens(query.transpose(1, 2).flatten(0, 1), vectors, *settings)
        if self.recorded:
            at, number = self.work.places[call.layer]
            self.recorded[at].attend(number, tokens, output := tokens.query.new_empty(tokens.query.shape))
        else:
            output = traced[call.layer].attend(tokens) if traced else self._attend(call.layer, tokens)
        output = output.unsqueeze(1) if single else output.unflatten(0, (len(query), -1))
        if key.shape[3] != value.shape[3]:
            output = layer.without_zeros(output, value.shape[3])
        if output.dtype is not value.dtype:
            output = output.to(value.dtype)
        return _NoGradient.apply(output, *inputs) if tracked else output

    def _attend(self, layer: int, tokens: Tokens) -> Tensor:
        """Padding is left out, and gets zeros."""
        self.calls, shape = self.calls + 1, tokens.query.shape
        if self.padded:
            tokens = tokens.picked(index := upload(np.flatnonzero(self.real), tokens.query.device))
        if self._journal is not None:
            self._journal.append((layer, tokens))
        output = self.state.core.attend(layer, self.chunk, tokens)
        return output.new_zeros(shape).index_copy_(0, index, output) if self.padded else output

    def _check(self, call: AttentionCall) -> None:
        if call.dropout:
            raise KVPruneError("A pruned cache does not apply attention dropout. Call model.eval() first.")
        if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
            raise KVPruneError(
                "A CUDA graph would repeat this step without the cache's work on the host. Leave capturing "
                "to torch.compile, with torch 2.8 or later, or compile without CUDA graphs."
            )
        shape, sources = self.architecture.shapes[call.layer], self.architecture.sources
        (rows, columns), (key, value) = self.real.shape, self.expected
        if not (
            (call.shared or call.compiled or (call.key is key and call.value is value))
            and call.key.shape == (rows, shape.heads, columns, shape.dim)
            and call.query.shape[2:] == (columns, shape.dim)
            and (
                call.value.shape[3] == shape.value_dim
                if shape.value_dim
                else call.value.shape[3] <= shape.dim
            )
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
        self.state.core.finish(self.chunk)
        self.state.columns += self.real.shape[1]
