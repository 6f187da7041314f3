"""Some layers of one kind, as a backend sees them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.core.device import Memo, constant, upload
from kvprune.core.fields import UNLIMITED, Place
from kvprune.core.schedule import COPIES, FLUSHED, RESIDUAL, STAGE, Schedule
from kvprune.core.schema import Schema
from kvprune.core.spec import LayerSpec
from kvprune.core.tier import Index, Tier


class Outcome(NamedTuple):
    """Of a schedule's evictions, for the heads that have any. It is known before they run."""

    heads: np.ndarray
    kept: np.ndarray  # tokens in pages afterwards
    most: np.ndarray  # and in between
    limit: np.ndarray  # of the last


@dataclass(eq=False)
class LayerCache:
    """A head here is one key-value head of one sequence in one layer. Its tokens lie in two tiers.

    `paged` holds what evictions have kept, in a head's first `counts` slots and in no order. In `exact`, the
    first `counts` slots last: pins, passages, and `Schema.fixed`. The residual window follows them, with the
    tokens since the last eviction in order. `state` has a page for what is known of each head as a whole.
    """

    schema: Schema
    paged: Tier
    exact: Tier
    state: Tier
    indices: tuple[int, ...]  # in the model, of all layers that have heads in those tiers
    numbers: range | np.ndarray  # which of them these are. Only an eviction is given several.
    memo: Memo  # of all those layers, until a page moves
    group: int = 0  # query heads to a key-value head
    wide: Tier | None = None  # see `Stack`

    def __post_init__(self) -> None:
        self.spec: LayerSpec = self.schema.spec
        self.device: torch.device = self.paged.device
        self.rows = len(self.paged.owned) // len(self.indices) // self.spec.heads
        self.index, self.first = self.indices[self.numbers[0]], self.numbers[0] * self.rows * self.spec.heads

    @cached_property
    def expires(self) -> bool:
        """Whether any token can, and not just a passage or a pinned token's copy."""
        return self.schema.has(Place.PAGES, "expiry")

    @cached_property
    def _numbers(self) -> np.ndarray:
        return np.array(self.numbers)[:, None]

    def with_all_layers(self) -> "LayerCache":
        return replace(self, numbers=range(len(self.indices)))

    def heads_of(self, sequences: np.ndarray) -> np.ndarray:
        """Layer by layer, and within a layer sequence by sequence."""
        firsts = (self._numbers * self.rows + sequences) * self.spec.heads
        return (firsts[..., None] + np.arange(self.spec.heads)).ravel()

    def by_head(self, array: np.ndarray, axis: int = 0) -> np.ndarray:
        """From an entry for each of some sequences to one for each of their `heads_of`."""
        array = array.repeat(self.spec.heads, axis)
        return array if len(self.numbers) == 1 else np.concatenate([array] * len(self.numbers), axis)

    def in_model(self, heads: np.ndarray) -> np.ndarray:
        """Their numbers among one sequence's heads in all layers of `indices`."""
        each = self.spec.heads
        return heads // (self.rows * each) * each + heads % each

    def store(self, slots: np.ndarray, vectors: Tensor) -> None:
        """Puts keys and values in these slots of the exact tier."""
        self.exact.write(self.exact.index(slots), self.schema.exact_codec.encode(vectors))

    def forget(self, sequences: np.ndarray) -> None:
        """Their scores start from 0."""
        for tier in (self.paged, self.exact):
            pages = upload(tier.pages_of(self.heads_of(sequences)), self.device)
            tier.pool.fields.scores.index_put_((pages,), constant(0.0, torch.float32, self.device))

    def state_index(self, heads: np.ndarray) -> Index:
        return self.state.index(self.state.first_slots(heads))

    def window_slots(self, heads: np.ndarray) -> np.ndarray:
        """The first of each residual window."""
        return self.exact.first_slots(heads) + self.exact.counts[heads]

    def outcome(self, schedule: Schedule) -> Outcome:
        among = schedule.evictions.among
        heads, table = self.heads_of(schedule.sequences[among]), schedule.table[:, among].astype(np.int64)
        moved = table[..., RESIDUAL] - table[..., FLUSHED] - table[..., COPIES]
        stages, later = self.by_head(table[..., STAGE], 1), self.by_head(moved.sum(0) - moved.cumsum(0), 1)
        limits = schedule.limits(self.indices)[stages, 0, self.in_model(heads)]
        offered, evicts = self.paged.counts[heads] + self.by_head(moved.sum(0)), stages >= 0
        kept = np.minimum(offered, np.where(evicts, limits + later, UNLIMITED).min(0))
        last = len(stages) - 1 - evicts[::-1].argmax(0)
        most = np.minimum(offered, (limits * evicts).max(0))
        return Outcome(heads, kept, most, limits[last, np.arange(len(last))])
