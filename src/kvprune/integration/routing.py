"""Sending one thread's attention calls to kvprune, while other threads run the model as it was.

Each attention module looks its function up by `config._attn_implementation`. We give the module a view
of its configuration that answers with our function's name only inside `routed()`.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import AttentionInterface

from kvprune.cache.shape import LayerShape
from kvprune.errors import KVPruneError
from kvprune.integration.architecture import describe, unwrap
from kvprune.integration.compiling import UNCAPTURED
from kvprune.integration.layers import attention_modules
from kvprune.integration.versions import default_scaling

_NAME = "kvprune"

# Models pass these along to every attention function, but they do not change what attention computes.
_HARMLESS = frozenset(
    {
        "assistant_tokenizer",
        "cache_position",
        "labels",
        "logits_to_keep",
        "mm_token_type_ids",
        "num_items_in_batch",
        "output_hidden_states",
        "output_router_logits",
        "position_embeddings",
        "position_ids",
        "return_dict",
        "token_type_ids",
        "tokenizer",
        "use_cache",
    }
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


_thread, _traced = _ThreadState(), _TracedState()
lock = threading.RLock()


class _RoutedConfig:
    def __init__(self, config: Any, layer: int, shape: LayerShape, shared: bool) -> None:
        self.kvprune_original = config
        self.kvprune_place = (layer, shape.window, shape.chunk, shared)

    @property
    def _attn_implementation(self) -> str:
        return self.kvprune_original._attn_implementation if _thread.handler is None else _NAME

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("kvprune_", "__")):
            raise AttributeError(name)
        return getattr(self.kvprune_original, name)


def _remember_input(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    if _thread.handler is not None:
        hidden = args[0] if args else kwargs.get("hidden_states")
        (_traced if torch.compiler.is_compiling() else _thread).hidden = hidden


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
    unknown = [
        name
        for name, given in others.items()
        if name not in _HARMLESS
        and given is not None
        and given is not False
        and not name.startswith(_OF_MEDIA)
    ]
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
    assert _thread.handler is not None
    scaling = default_scaling(module, query.shape[-1]) if scaling is None else scaling
    settings = (scaling, softcap, window, dropout, s_aux, chunk, shared)
    if not torch.compiler.is_compiling():
        return _thread.handler(AttentionCall(layer, query, key, value, _thread.hidden, *settings)), None
    hidden, _traced.hidden = _traced.hidden, None
    if getattr(_thread.handler, "traced", None) is not None and not dropout:
        return _thread.handler(AttentionCall(layer, query, key, value, hidden, *settings)), None
    attend = torch.ops.kvprune.attend if getattr(_thread.handler, "compiles", False) else _between_graphs
    return attend(layer, query, key, value, hidden, *settings), None


def _from_a_graph(*fields: Any) -> Tensor:
    assert _thread.handler is not None
    return _thread.handler(AttentionCall._make((*fields, True))).contiguous()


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
    previous, _thread.handler = _thread.handler, handler
    try:
        yield
    finally:
        _thread.handler, _thread.hidden = previous, None


def current_handler() -> Handler | None:
    return _thread.handler


@functools.cache
@torch.inference_mode(False)
def no_mask(device: torch.device) -> Tensor:
    """Pass as `attention_mask`, with `position_ids`: given a 4D mask, transformers builds none."""
    return torch.ones((1, 1, 1, 1), dtype=torch.bool, device=device)
