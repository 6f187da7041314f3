"""The numbers that a plan works out: a head's rule and size, a stage's limits, and re-reading's reserve."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kvprune.budget import share_of
from kvprune.core.fields import UNLIMITED
from kvprune.errors import KVPruneError, require_int, require_share

SHORT_BLOCK = 128  # so many tokens never make a long block; see `Plan.long_block`
LONG_BLOCKS = 256, 2048  # their least and greatest size
SLIDE = 256  # tokens; see `anchor`
WAITING_IDS = 64  # that an engine may hold beyond their limit, on their way from the device
_ID_BYTES = 4
# The shares of a budget that ids may take: as a rule, and at most, which leaves a small one a few thousand.
_IDS_SHARE, _MOST_IDS_SHARE, _FEW_IDS = 1 / 32, 1 / 4, 4096
# Passages get a sixteenth of the bytes, within these numbers of tokens, and within a share of a small budget.
_USUAL_ROOM, _MOST_ROOM, _MOST_ROOM_SHARE = 96, 256, 0.9


@dataclass(frozen=True)
class Rule:
    """How one head chooses what to evict; see `Policy`."""

    alpha: float = 1.0
    recent: float = 0.0
    sinks: int = 0

    def check(self) -> None:
        """For one from a file. Raises a plain ValueError, which the file's reader explains."""
        try:
            require_int("sinks", self.sinks, 0)
            require_share("alpha", self.alpha)
            require_share("recent", self.recent)
        except KVPruneError as error:
            raise ValueError(str(error)) from None

    def limits(self, slots: int, every: int = 1, first_exact: int = 0) -> tuple[int, int, int]:
        """The most tokens that an eviction leaves in pages, and how many of the newest and the first stay."""
        left = slots - every
        sinks = min(self.sinks, left)
        newest = min(share_of(self.recent, slots) - 1, left - max(sinks, first_exact))
        return left - first_exact, max(0, newest), sinks


class Size(NamedTuple):
    slots: int  # for each head, or their mean
    every: int  # tokens between evictions, which is the length of the residual window
    page: int


class Footprint(NamedTuple):
    """The most bytes that a sequence holds in a batch, for as long as it is no longer than `until`."""

    nbytes: int
    until: int


class Reserve(NamedTuple):
    """What re-reading takes of a sequence's budget."""

    passages: int = 0  # exact slots in every head
    ids: int = 0

    @classmethod
    def within(
        cls, spare: float, token_bytes: int, reread: bool | int, ids: tuple[int, int] | None, share: float
    ) -> "Reserve":
        """Of `spare` bytes, if a passage's token takes `token_bytes`.

        A budget that grows wants `ids` at first and now. The room goes by the first, so it never shrinks
        under the passages that it holds.
        """
        most = min(spare * _MOST_IDS_SHARE / _ID_BYTES - WAITING_IDS, UNLIMITED)
        first, now = (
            int(min(most, each)) for each in ids or [max(_FEW_IDS, spare * _IDS_SHARE / _ID_BYTES)] * 2
        )
        fitting = (spare - text_bytes(first)) / token_bytes
        if reread is True:
            room = int(min(max(_USUAL_ROOM, fitting / 16), _MOST_ROOM, fitting * share)) // 8 * 8
        else:
            room = int(min(reread, fitting * _MOST_ROOM_SHARE))
        left = int((spare - room * token_bytes) / _ID_BYTES) - WAITING_IDS
        return cls(room, min(now, left)) if first > 0 and room >= 1 else cls()


def text_bytes(ids: int) -> int:
    return _ID_BYTES * (ids + WAITING_IDS) if ids else 0


@dataclass(frozen=True, eq=False)
class Stage:
    """The limits that hold for a sequence until it reaches the position `until`, where it evicts."""

    limits: Sequence[np.ndarray]  # for each layer, [3, heads] int32: see `Rule.limits`
    every: int
    origin: int  # evictions fall on this position, and on every `every`-th before and after it
    until: int
    lossless: int  # evictions up to this position drop nothing within reach
    _joined: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def of(self, layers: tuple[int, ...]) -> np.ndarray:
        """The limits of these layers, side by side."""
        if layers not in self._joined:
            self._joined[layers] = np.concatenate([self.limits[each] for each in layers], 1, dtype=np.int32)
        return self._joined[layers]

    def after(self, position: int) -> int:
        """The first eviction after this position."""
        return min(self.up_to(position) + self.every, self.until)

    def up_to(self, position: int) -> int:
        """The last eviction at or before this position."""
        return position - (position - self.origin) % self.every


def room_ahead(tokens: Any) -> Any:
    """The slots that a head's pages take when they must grow to hold this many tokens."""
    return tokens + tokens // 4 + 1


def anchor(seen: Any) -> Any:
    """Before its first eviction, a sequence keeps in each layer what a query at this position can see."""
    return (seen - (seen > 0)) // SLIDE * SLIDE


def rounded_up(tokens: int) -> int:
    """The slots that a residual window takes before the first eviction. Its size then rarely changes."""
    step = 1 << max(4, tokens.bit_length() - 3)
    return -(-tokens // step) * step
