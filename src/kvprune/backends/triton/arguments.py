"""What the kernels are told: a `Shape`, which is compiled in, and a plan, which is one int32 tensor.

A plan starts with `ADDRESSES` and two sizes, and goes on with a table of `Row` or of `Eviction`. So no kernel
has a cache's tensor for an argument, and a CUDA graph holds nothing of any cache.
"""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

from kvprune.core.fields import Layout

TIERS = "paged", "exact", "state"
ADDRESSES = (
    *(f"{tier}_{part}" for tier in TIERS for part in ("pages", "table", "starts", "counts")),
    "rope",
    "parts",
)
# Words: the number of the cache's sequences, the most slots in a part of a step, and the table's first.
ROWS, SPAN, HEADER = (2 * len(ADDRESSES) + each for each in range(3))


class Row(NamedTuple):
    """One sequence in a step."""

    sequence: Any
    token: Any  # see `Entry`
    first: Any
    length: Any
    residual: Any
    shift: Any
    fitting: Any
    oldest: Any  # the first position that the first token sees
    reach: Any  # see `LayerSpec`
    chunked: Any
    two_way: Any  # whether `Schedule.ends` holds
    hides: Any  # see `Step`
    flushed: Any  # see `Entry`


class Eviction(NamedTuple):
    """One head in an eviction. With zeros throughout, it is none."""

    head: Any
    rule: Any  # see `LayerCache.in_model`
    flushed: Any  # see `Entry`
    moved: Any  # tokens that leave the residual window
    asking: Any
    oldest: Any  # the first position that `asking` sees
    shift: Any
    before: Any  # tokens that earlier evictions were offered
    copies: Any
    pinned: Any
    limit: Any  # see `Rule.limits`
    newest: Any
    sinks: Any
    candidates: Any  # the room for those of the heads before it


@dataclass(frozen=True, eq=False, repr=False)
class Shape:
    heads: int  # of a sequence in one layer
    group: int
    dim: int
    width: int  # `dim` as a power of two, and at least the 16 that a product needs
    bits: int  # of a fitted codec, or 0
    levels: int  # the logarithm of `Codec.mixed_channels`
    run: int  # see `LayerSpec.runs`; 1 if values are as wide as keys
    kept: int
    fixed: int  # see `Schema`
    windowed: bool  # whether a query's reach is limited
    rope: bool
    nvidia: bool  # whether PTX can be used
    layouts: tuple[Layout, ...]  # of `TIERS`

    def __repr__(self) -> str:
        """Triton names its compiled kernels by this."""
        return "shape" + hashlib.sha256(repr(vars(self)).encode()).hexdigest()[:24]
