"""Bytes of transformers' own caches, against which a pruned one is judged."""

from collections.abc import Mapping
from typing import Any

import torch

_PARTS = ("keys", "values", "conv_states", "recurrent_states")


def stock_bytes(cache: Any) -> int:
    """What a default or static cache holds."""
    return tensor_bytes([getattr(layer, part, None) for layer in cache.layers for part in _PARTS])


def tensor_bytes(held: Any) -> int:
    """Of all tensors in nested dictionaries, lists and tuples."""
    if isinstance(held, Mapping | list | tuple):
        return sum(map(tensor_bytes, held.values() if isinstance(held, Mapping) else held))
    return held.nbytes if isinstance(held, torch.Tensor) else 0


def factor_of(held: float, at_16_bits: float, recurrent: int) -> float:
    """How many times smaller than the stock 16-bit cache, leaving out the recurrent state in `held`."""
    return at_16_bits / max(1, held - recurrent)
