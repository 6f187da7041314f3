"""What every backend is handed: a layer's stored tokens, the new tokens, and which of those to read.

A head here is one key-value head of one row, rows first. Its tokens lie in two places:

- Sealed: the first `counts[head]` of the slots from `starts[head]`, in no particular order. Positions and
  scores are indexed by slot. Keys and values lie in the pool, where `table` gives each page of slots a place.
- Open: those since the head's last review. Position p has the column `lead + p - opened`. The columns before
  `lead` hold the summary of the evicted tokens and the first token, if the cache has them, at position 0.

A kernel writes the block's keys and values to their columns, attends, and for each query in turn sets
`scores = decay * scores + attention`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.kernels.codecs import Codec
from kvprune.kernels.turning import Rotary

UNLIMITED = 2**31 - 1
HIDDEN = -1e30  # a logit that counts for nothing; finite, so that a query that sees nothing gives no NaN
NOVELTY_SPAN = 256  # about this many keys count in a head's moments
SUMMARY_SPAN = 4096  # the most tokens that a summary stands for, so that an endless stream cannot swell it

# Columns of `Block.rows`.
FIRST, LENGTH, OPENED, SHIFT = range(4)
# Columns of Auto's rules: the summary's weight; the bonus for each unit of novelty, and for full salience;
# the probe's offset, and from there on its weights.
WEIGHT, NOVELTY, SALIENCE, OFFSET, PROBE = range(5)


@dataclass(frozen=True, eq=False)
class Stored:
    """One layer. Its tensors change in place; a new layout is a new `Stored`."""

    pool: Tensor  # [places * page + 1, 2, width]: a key and a value, in the storage type
    scales: Tensor | None  # [places * page + 1, 2], if its codec has any
    table: Tensor  # [pages + 1] int32
    starts: Tensor  # [heads + 1] int32
    counts: Tensor  # [heads] int32
    positions: Tensor  # [pages * page + 1] int32
    scores: Tensor  # [pages * page + 1] float32
    expiry: Tensor | None  # [pages * page + 1] int32: the first position that does not see the token
    open: Tensor  # [heads, columns, 2, dim]
    open_scales: Tensor | None  # [heads, columns, 2]
    open_scores: Tensor  # [heads, columns] float32
    open_expiry: Tensor | None  # [heads, columns] int32
    prior: Tensor | None  # [heads] float32, added to the logits of column 0
    decay: Tensor  # [heads] float32
    statistics: Tensor | None  # [heads, 2, 2, dim] float32: a fitted codec's means and spreads
    rooms: np.ndarray  # [heads]: each head's pages, on the host
    in_order: bool  # whether every page lies at the place of its own number
    page: int  # slots in a page; a power of two
    lead: int
    window: int | None
    chunk: int | None
    rotary: Rotary | None
    # Auto's, which only a kernel that reviews needs.
    bonus: Tensor | None = None  # [pages * page + 1] float32
    summary: Tensor | None = None  # [heads, 2, dim] float32: the mean key and value of the evicted tokens
    moments: Tensor | None = None  # [heads, 2, dim] float32: the running mean and variance of the keys
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)  # a backend's own

    @property
    def codecs(self) -> tuple[Codec, Codec]:
        """Of the pool and of the open block."""
        sealed = Codec(self.pool.dtype, self.scales is not None, self.statistics is not None)
        return sealed, Codec(self.open.dtype, self.open_scales is not None)


@dataclass(frozen=True, eq=False)
class Block:
    """For each row, a run of consecutive positions. The same for all layers, and on the host."""

    rows: np.ndarray  # [rows, 4] int32: its first position, its length, `opened`, and the row's shift
    columns: np.ndarray  # [rows, longest] int32: where its tokens are in `Tokens`; -1 past its end
    ends: np.ndarray | None = None  # [rows, longest] int32: the last position that each sees, if not its own
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)  # a backend's own

    @property
    def positions(self) -> np.ndarray:
        """[rows, longest]; -1 past a row's end."""
        offsets = np.arange(self.columns.shape[1], dtype=np.int32)
        return np.where(self.columns >= 0, self.rows[:, FIRST, None] + offsets, -1)


class Reviewed(NamedTuple):
    rows: np.ndarray  # see `open_rows`
    stages: np.ndarray  # [rows] int32: which of the limits hold for each; -1 if it is not reviewed


@dataclass(frozen=True, eq=False)
class Run:
    """Blocks, and the review before each, for a kernel that can review by scores."""

    blocks: Sequence[Block]
    reviews: Sequence[Reviewed | None]
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)  # a backend's own


class Tokens(NamedTuple):
    query: Tensor  # [rows, query heads, tokens, dim]
    key: Tensor  # [rows, key-value heads, tokens, dim]
    value: Tensor
    scaling: float
    softcap: float | None = None
    sinks: Tensor | None = None  # [query heads]: one more logit in each softmax, with no value
    hidden: Tensor | None = None  # [rows, tokens, hidden]: the attention's input, for gates
    shared: bool = False  # another layer has stored these tokens: nothing is written, and no score decays
    two_way: bool = True  # whether `Block.ends` holds for this layer

    def sliced(self, columns: slice) -> "Tokens":
        query, key, value = (tensor[:, :, columns] for tensor in self[:3])
        hidden = None if self.hidden is None else self.hidden[:, columns]
        return self._replace(query=query, key=key, value=value, hidden=hidden)


class Exchange(NamedTuple):
    """A review's verdict, for a kernel that can do the copying itself. No head may shrink."""

    heads: np.ndarray  # int64
    rows: np.ndarray  # see `open_rows`
    victims: Tensor | None  # [heads, any] int64: slots of the head below `width`, and then its open tokens
    width: int
    length: int  # the most open tokens in a head


# Fills the block's columns of the float32 output, [rows, tokens, query heads, dim], and returns it.
# Given no output, the block is all of the tokens.
Attend = Callable[[Stored, Block, Tokens, Tensor | None], Tensor]


def open_rows(
    count: int, rows: np.ndarray, seen: np.ndarray, opened: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """The open tokens of some of `count` rows, as `Block.rows` would give them."""
    described = np.zeros((count, 4), np.int32)
    described[rows] = np.array((opened, np.maximum(seen - opened, 0), opened, shift)).T
    return described


def column_positions(columns: int, lead: int, opened: np.ndarray) -> np.ndarray:
    """[any, columns] int32: the position of each column of open blocks that start at `opened`."""
    offsets = np.arange(columns) - lead
    return np.where(offsets < 0, 0, opened[:, None] + offsets).astype(np.int32)


def oldest_seen(positions: Any, window: int | None, chunk: int | None) -> Any:
    """The first position within the reach of a query. Takes and gives arrays, tensors or numbers."""
    if chunk:
        return positions - positions % chunk
    return positions - (window - 1) if window else positions * 0


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    """The array as a tensor, without waiting for the device. On a CPU both share their memory."""
    tensor = torch.from_numpy(array)
    if device.type == "cpu":
        return tensor
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)  # elsewhere an unfinished copy could outlive the array


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def counting(count: int, device: torch.device) -> Tensor:
    """0, 1, 2 and so on. Shared, so it must not be changed."""
    return torch.arange(count, device=device)
