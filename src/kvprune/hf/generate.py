"""One `generate()` call on a pruned cache."""

import weakref
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import Cache, LogitsProcessor, LogitsProcessorList

from kvprune.errors import KVPruneError, require_int
from kvprune.hf import admission, columns, versions
from kvprune.hf.forward import INPUTS, Target, checked_input
from kvprune.hf.graphs import graphs_of
from kvprune.hf.state import Request, State

_SPECULATIVE = ("assistant_model", "prompt_lookup_num_tokens", "assistant_early_exit")


def option(model: Any, arguments: dict[str, Any], name: str) -> Any:
    """The value that generate() will use: from the call, its generation_config, or the model's."""
    if name in arguments:
        return arguments[name]
    found = getattr(arguments.get("generation_config"), name, None)
    return getattr(model.generation_config, name, None) if found is None else found


def generate(target: Target, stock: Callable[..., Any], state: State, arguments: dict[str, Any]) -> Any:
    """Calls the stock method with these keyword arguments, which include the cache."""
    state.require_usable()
    model = target.model
    request = Request(
        *_admit(target, state, arguments),
        chunk=option(model, arguments, "prefill_chunk_size"),
        own_positions=_are_own(arguments.get("position_ids"), arguments.get("attention_mask")),
        speculative=any(option(model, arguments, name) is not None for name in _SPECULATIVE),
        step=_compiled(target, arguments),
        graphs=graphs_of(target.model) if state.graphs else None,
    )
    if request.chunk is not None:
        require_int("prefill_chunk_size", request.chunk, 1)
    arguments = arguments | _overrides(model, arguments)
    was_recording = _begin(state, request)
    try:
        return stock(**arguments)
    finally:
        _end(state, request, was_recording)


def _are_own(positions: Tensor | None, mask: Tensor | None) -> bool:
    """Whether these are other positions than a count of each row's tokens."""
    if positions is None:
        return False
    real = torch.ones_like(positions).bool().cpu() if mask is None else mask.bool().cpu()
    if positions.ndim != 2 or real.ndim != 2 or positions.shape[1] != real.shape[1]:
        return True
    return bool(((positions.cpu() != real.cumsum(1) - 1) & real).any())


def _compiled(target: Target, arguments: dict[str, Any]) -> Callable[..., Any] | None:
    """The decode step, compiled wherever generate() would compile that of a static cache."""
    model = target.model
    if (wanted := option(model, arguments, "compile_config")) is None:
        return None
    # Only asked about: for a cache that says so itself, generate() builds masks of length by length.
    static = dict.fromkeys(versions.CACHE_KEYWORDS, Cache(layers=[SimpleNamespace(is_compileable=True)]))
    disabled = option(model, arguments, "disable_compile")
    config = SimpleNamespace(compile_config=wanted, disable_compile=disabled)
    if not model._valid_auto_compile_criteria(static, config):
        return None
    return torch.compile(target.forward, **wanted.to_dict())


def _begin(state: State, request: Request) -> bool:
    was_recording = state.recording
    if request.speculative:
        state.start_recording()
    state.request = request
    return was_recording


def _end(state: State, request: Request, was_recording: bool) -> None:
    if state.request is request:
        # Drafted tokens that an interruption left unchecked must not pass for part of the text.
        state.unfinished |= request.speculative and state.journal is not None
        state.request, state.recording = None, was_recording
        if not was_recording:
            state.forget_recording()
        if not state.unfinished:
            with state.changing():
                state.core.trim(spare=2)  # the answer may have ended long before its room did


def join(target: Target, state: State, config: Any, prepared: dict[str, Any], mode: str) -> None:
    """Does the same for a stock generate() that is already under way, with its own copy of the `config`.

    In `model.generate(cache=PrunedCache(model))`, Python looks the method up before the cache wraps it.
    """
    mask, positions = prepared.get("attention_mask"), prepared.get("position_ids")
    if mask is None:  # generate() drops a mask of ones
        mask = torch.ones(prepared["position_ids"].shape[-2:], dtype=torch.long)
    own_positions = positions is not None and positions.ndim == 2 and _are_own(positions, mask)
    mask = mask[:: max(config.num_beams or 1, config.num_return_sequences or 1)]
    arguments = {"input_ids": mask.long(), "attention_mask": mask, "generation_config": config}
    request = Request(
        *_admit(target, state, arguments),
        chunk=config.prefill_chunk_size,
        own_positions=own_positions,
        speculative=mode == "assisted_generation",
        step=_compiled(target, arguments),
        graphs=graphs_of(target.model) if state.graphs else None,
    )
    config.prefill_chunk_size, config.compile_config, config.use_cache = None, None, True
    # The copy lives as long as the call.
    weakref.finalize(config, _end, state, request, _begin(state, request))


def processors(stock: Callable[..., Any], state: State, arguments: dict[str, Any]) -> Any:
    """generate()'s logits processors. This is also where every call shows us its prompt with its mask."""
    prompt, prepared, request = arguments["encoder_input_ids"], arguments["model_kwargs"], state.request
    mask, width = prepared.get("attention_mask"), arguments["input_ids_seq_length"]
    if request is not None and prompt.ndim == 2 and prompt.shape[1] == request.prompt_columns:
        admission.check_prefix(state, prompt, mask)
    order = columns.left_padded(mask[:, -width:].bool().cpu().numpy()) if mask is not None and width else None
    if order is None:
        return stock(**arguments)
    prepared = prepared | {"attention_mask": columns.reordered(mask[:, -width:], order)}
    found = stock(**arguments | {"model_kwargs": prepared})
    return LogitsProcessorList(_LeftPadded(each, order) for each in found)


class _LeftPadded(LogitsProcessor):
    """Shows a processor each row as the model has read it, with no padding between prompt and output."""

    def __init__(self, processor: Any, order: np.ndarray) -> None:
        self.processor, self.order = processor, order

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        width = self.order.shape[1]
        prompt = columns.reordered(input_ids[:, :width], self.order)
        return self.processor(torch.cat((prompt, input_ids[:, width:]), 1), scores)


def _overrides(model: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    if arguments.get("use_cache") is False or arguments.get("cache_implementation") is not None:
        raise KVPruneError(
            "use_cache=False and cache_implementation cannot be combined with a pruned cache. "
            "Leave them out, or call kvprune.disable(model)."
        )
    # Our forward chunks and compiles, since it must see each call whole. The others are a model's defaults.
    names = "prefill_chunk_size", "compile_config", "cache_implementation"
    overrides: dict[str, Any] = {name: None for name in names if option(model, arguments, name)}
    return overrides | ({"use_cache": True} if option(model, arguments, "use_cache") is False else {})


def _admit(target: Target, state: State, arguments: dict[str, Any]) -> tuple[int, int]:
    """Checks the prompt before anything is allocated. Returns `Request.prompt_columns` and `later`."""
    model, architecture = target.model, target.architecture
    mask = arguments.get("attention_mask")
    if all(arguments.get(name) is None for name in INPUTS) and not state.columns:
        return 1, 0  # generate() starts from the model's first token
    inputs = checked_input(arguments)
    width = inputs.shape[1] if mask is None else mask.shape[-1]
    if width <= state.columns:
        raise KVPruneError(
            f"The cache has read {state.columns} tokens and the input has only {width}. To continue, "
            "pass the whole text so far and at least one new token. For another text, make a new cache."
        )
    coming = np.full(len(inputs), width - state.columns)
    if mask is not None and mask.ndim == 2:
        coming = mask[:, state.columns :].count_nonzero(1).cpu().numpy()
    if not coming.all():
        raise KVPruneError(
            f"The prompt in row {coming.argmin()} is empty. Give each row at least one new token."
        )

    longest = option(model, arguments, "max_length") or 0
    later = option(model, arguments, "max_new_tokens") or max(0, longest - width)
    if not architecture.endless and architecture.max_positions:
        later = min(later, architecture.max_positions)
    copies = max(option(model, arguments, name) or 1 for name in ("num_beams", "num_return_sequences"))
    admission.check_memory(model, state, coming, min(later, 2**40), copies)
    return width, max(0, min(later, 2**30) - 1)
