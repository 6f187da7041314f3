"""Bytes of transformers' own caches, against which a pruned one is judged."""

from collections.abc import Mapping
from typing import Any

import torch
from transformers import DynamicCache

from kvprune.integration.versions import cache_argument

_RECURRENT = ("conv_states", "recurrent_states")


def stock_bytes(cache: Any, parts: tuple[str, ...] = ("keys", "values", *_RECURRENT)) -> int:
    """What a default or static cache holds."""
    return sum(tensor_bytes(getattr(layer, part, None)) for layer in cache.layers for part in parts)


def tensor_bytes(held: Any) -> int:
    """Of all tensors in nested dictionaries, lists and tuples."""
    if isinstance(held, Mapping | list | tuple):
        return sum(map(tensor_bytes, held.values() if isinstance(held, Mapping) else held))
    return held.nbytes if isinstance(held, torch.Tensor) else 0


@torch.no_grad()
def recurrent_bytes(model: Any) -> int:
    """One sequence's state in a hybrid's recurrent layers. It does not grow, and nothing prunes it."""
    cache = DynamicCache(config=model.config)
    if not any(hasattr(layer, part) for layer in cache.layers for part in _RECURRENT):
        return 0
    tokens = torch.zeros((1, 2), dtype=torch.long, device=model.device)
    model(tokens, use_cache=True, **cache_argument(model, cache))
    return stock_bytes(cache, _RECURRENT)


def factor_of(held: float, at_16_bits: float, recurrent: int) -> float:
    """How many times smaller than the stock 16-bit cache, leaving out the recurrent state in `held`."""
    return at_16_bits / max(1, held - recurrent)
