"""One `generate()` call on a pruned cache."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from kvprune.errors import KVPruneError, require_int
from kvprune.integration import admission
from kvprune.integration.architecture import Architecture
from kvprune.integration.cache import Request, StoreCache

_SPECULATIVE = ("assistant_model", "prompt_lookup_num_tokens", "assistant_early_exit")


def option(model: Any, arguments: dict[str, Any], name: str) -> Any:
    """The value that generate() will use: from the call, its generation_config, or the model's."""
    if name in arguments:
        return arguments[name]
    found = getattr(arguments.get("generation_config"), name, None)
    return getattr(model.generation_config, name, None) if found is None else found


def generate(
    model: Any,
    stock: Callable[..., Any],
    architecture: Architecture,
    cache: StoreCache,
    arguments: dict[str, Any],
) -> Any:
    """Calls the stock method with these keyword arguments, which include the cache."""
    cache._require_usable()
    request = Request(
        prompt_columns=_admit(model, architecture, cache, arguments),
        chunk=option(model, arguments, "prefill_chunk_size"),
        own_positions=arguments.get("position_ids") is not None,
        speculative=any(option(model, arguments, name) is not None for name in _SPECULATIVE),
    )
    if request.chunk is not None:
        require_int("prefill_chunk_size", request.chunk, 1)
    arguments = arguments | _overrides(model, arguments)
    was_recording = cache._recording
    cache._request, cache._recording = request, was_recording or request.speculative
    try:
        return stock(**arguments)
    finally:
        _end(cache, request, was_recording)


def _end(cache: StoreCache, request: Request, was_recording: bool) -> None:
    if cache._request is request:
        # Drafted tokens that an interruption left unchecked must not pass for part of the text.
        cache._unfinished |= request.speculative and cache._journal is not None
        cache._request, cache._recording = None, was_recording
        if not was_recording:
            cache._journal = None


def join(
    model: Any,
    architecture: Architecture,
    cache: StoreCache,
    config: Any,
    prepared: dict[str, Any],
    mode: str,
) -> None:
    """Does the same for a stock generate() that is already under way, with its own copy of the `config`.

    In `model.generate(cache=PrunedCache(model))`, Python looks the method up before the cache wraps it.
    """
    mask = prepared.get("attention_mask")
    if mask is None:  # generate() drops a mask of ones
        mask = torch.ones_like(prepared["position_ids"])
    mask = mask[:: max(config.num_beams or 1, config.num_return_sequences or 1)]
    arguments = {"input_ids": mask.long(), "attention_mask": mask, "generation_config": config}
    request = Request(
        prompt_columns=_admit(model, architecture, cache, arguments),
        chunk=config.prefill_chunk_size,
        own_positions=bool(mask[:, -1].all()),  # only then are generate()'s own right
        speculative=mode == "assisted_generation",
    )
    config.prefill_chunk_size, config.use_cache = None, True
    weakref.finalize(config, _end, cache, request, cache._recording)  # the copy lives as long as the call
    cache._request, cache._recording = request, cache._recording or request.speculative


def _overrides(model: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    if arguments.get("use_cache") is False or arguments.get("cache_implementation") is not None:
        raise KVPruneError(
            "use_cache=False and cache_implementation cannot be combined with a pruned cache. "
            "Leave them out, or call kvprune.disable(model)."
        )
    # Our forward does the chunking, since it must see the whole prompt. The others are a model's defaults.
    overrides: dict[str, Any] = {
        name: None
        for name in ("prefill_chunk_size", "cache_implementation")
        if option(model, arguments, name)
    }
    return overrides | ({"use_cache": True} if option(model, arguments, "use_cache") is False else {})


def _admit(model: Any, architecture: Architecture, cache: StoreCache, arguments: dict[str, Any]) -> int:
    """Checks the prompt before anything is allocated. Returns the cache's length once it is read."""
    store, mask = cache._store, arguments.get("attention_mask")
    if admission.given_input(arguments) is None and not store.columns:
        return 1  # generate() starts from the model's first token
    inputs = admission.checked_input(arguments)
    columns = inputs.shape[1] if mask is None else mask.shape[-1]
    if columns <= store.columns:
        raise KVPruneError(
            f"The cache has read {store.columns} tokens and the input has only {columns}. To continue, "
            "pass the whole text so far and at least one new token. For another text, make a new cache."
        )
    coming = np.full(len(inputs), columns - store.columns)
    if mask is not None and mask.ndim == 2:
        coming = mask[:, store.columns :].count_nonzero(1).cpu().numpy()
    if not coming.all():
        raise KVPruneError(
            f"The prompt in row {coming.argmin()} is empty. Give each row at least one new token."
        )

    later = option(model, arguments, "max_new_tokens") or max(
        0, (option(model, arguments, "max_length") or 0) - columns
    )
    if not architecture.endless and architecture.max_positions:
        later = min(later, architecture.max_positions)
    copies = max(option(model, arguments, name) or 1 for name in ("num_beams", "num_return_sequences"))
    admission.check_memory(model, store, coming, min(later, 2**40), copies)
    return columns
