"""Eviction in plain torch: rank a head's tokens, drop the lowest, and move the residual window to pages.

How many tokens go is known on the host, so nothing here waits for the device.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.core.codecs import Frame
from kvprune.core.device import computing, counting, upload
from kvprune.core.fields import UNLIMITED, Place, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import ASKING, COPIES, FIRST, FLUSHED, PINNED, RESIDUAL, SHIFT, Step
from kvprune.core.tier import STORED, Index

_LARGEST = torch.finfo(torch.float32).max


class Heads:
    """The heads of some sequences, and where each stands."""

    def __init__(self, layer: LayerCache, sequences: np.ndarray, entries: np.ndarray) -> None:
        """`entries` are [7, sequences]: see `evicting`."""
        self.layer, self.sequences, self.numbers = layer, sequences, layer.heads_of(sequences)
        own = layer.by_head(entries.astype(np.int64), 1)
        self.flushed, self.residual, seen, self.asking, self.shift, self.copies, self.pinned = own
        self.held, self.moved = np.maximum(seen - self.flushed, 0), self.residual - self.flushed
        self.length = int(self.held.max())

    @classmethod
    def evicting(cls, layer: LayerCache, step: Step) -> "Heads":
        among, columns = step.evictions.among, [FLUSHED, RESIDUAL, FIRST, ASKING, SHIFT, COPIES, PINNED]
        return cls(layer, step.sequences[among], step.table[0, among].T[columns])

    @classmethod
    def at_rest(
        cls,
        layer: LayerCache,
        sequences: np.ndarray,
        residual: np.ndarray,
        seen: np.ndarray,
        shift: np.ndarray,
    ) -> "Heads":
        """As their latest query has left them. Any token in their windows may be a pinned one's copy."""
        return cls(layer, sequences, np.array((residual, residual, seen, seen - 1, shift, seen, 0 * seen)))

    @cached_property
    def positions(self) -> Tensor:
        """[heads, length] int32, of the residual window; -1 past a head's last token."""
        offsets = np.arange(self.length)
        positions = np.where(offsets < self.held[:, None], self.flushed[:, None] + offsets, -1)
        return upload(positions.astype(np.int32), self.layer.device)

    @cached_property
    def window(self) -> Index:
        """[heads, length]. Past a head's last token, that one again."""
        exact, offsets = self.layer.exact, np.minimum(np.arange(self.length), self.held[:, None] - 1)
        return exact.index(
            exact.first_slots(self.numbers)[:, None] + (exact.counts[self.numbers, None] + offsets).clip(0)
        )

    @cached_property
    def _state(self) -> Index:
        return self.layer.state_index(self.numbers)

    def get(self, name: str) -> Tensor:
        """A copy of a field of each head as a whole."""
        return getattr(self.layer.state.pool.fields, name)[self._state]

    def set(self, name: str, values: Tensor) -> None:
        self.layer.state.write(self._state, Tensors(**{name: values}))

    def frame(self, positions: Tensor) -> Frame:
        shift = upload(self.shift[:, None, None], self.layer.device) if self.shift.any() else None
        return Frame(positions, self.get("statistics"), self.layer.spec.rope, shift)


class Candidates:
    """Heads side by side: for each, `width` slots of its pages and then `length` of its residual window.

    Nothing is read until it is asked for.
    """

    def __init__(
        self, layer: LayerCache, heads: Heads, entering: Tensors | None = None, width: int = 1
    ) -> None:
        """`entering` is [heads, length] of the fields that only pages have. `width` is the least."""
        self.layer, self.heads, self.entering = layer, heads, entering or Tensors()
        self.count, self.start = layer.paged.counts[heads.numbers], layer.paged.first_slots(heads.numbers)
        self.width, self.length = max(1, width, int(self.count.max())), heads.length
        self._residual = {name: own for name, own in self.entering.items() if name not in STORED}

    def uploaded(self, *arrays: np.ndarray) -> tuple[Tensor, ...]:
        """Whole numbers, each as [heads, 1], in one transfer."""
        return upload(np.array(arrays, np.int64)[..., None], self.layer.device).unbind()

    @cached_property
    def _slots(self) -> tuple[Tensor, Tensor, Tensor]:
        count, start = self.uploaded(self.count, self.start)
        column = counting(self.width, self.layer.device)
        slots = (start + column).masked_fill_(empty := column >= count, self.layer.paged.discard)
        return slots, empty, start

    @property
    def slots(self) -> Tensor:
        """[heads, width]; the discard slot where a head has no token."""
        return self._slots[0]

    @property
    def first_slots(self) -> Tensor:
        return self._slots[2]

    @cached_property
    def index(self) -> Index:
        return self.layer.paged.index(self.slots)

    def residual(self, name: str) -> Tensor:
        """[heads, length, ...] of a field."""
        if name not in self._residual:
            self._residual[name] = getattr(self.layer.exact.pool.fields, name)[self.heads.window]
        return self._residual[name]

    def field(self, name: str) -> Tensor:
        """[heads, width + length, ...]. Where there is no token, it is anything."""
        return torch.cat((getattr(self.layer.paged.pool.fields, name)[self.index], self.residual(name)), 1)

    @cached_property
    def positions(self) -> Tensor:
        """[heads, width + length] int32; -1 where empty."""
        paged = self.layer.paged.pool.fields.positions[self.index].masked_fill_(self._slots[1], -1)
        return torch.cat((paged, self.heads.positions), 1)

    @cached_property
    def copies(self) -> Tensor | None:
        """Of pinned tokens. None if there are surely none."""
        if not self.heads.copies.any():
            return None
        return torch.nn.functional.pad(
            (self.residual("expiry") == 0) & (self.heads.positions >= 0), (self.width, 0)
        )

    @cached_property
    def out_of_reach(self) -> Tensor | None:
        """The tokens that no query can see any more. None if there are surely none."""
        oldest = self.layer.spec.oldest_seen(self.heads.asking)
        if not self.layer.expires and not oldest.any():
            return self.copies
        first, asking = self.uploaded(oldest, self.heads.asking)
        gone = self.positions < first
        gone = (gone | (self.field("expiry") <= asking) if self.layer.expires else gone) & (
            self.positions >= 0
        )
        return gone if self.copies is None else gone | self.copies

    def visible(self) -> Tensor:
        """`positions`, with -1 also for the tokens out of reach."""
        gone = self.out_of_reach
        return self.positions if gone is None else self.positions.masked_fill(gone, -1)

    def frame(self, positions: Tensor) -> Frame:
        return self.heads.frame(positions.unsqueeze(2))

    def paged_vectors(self, slots: Tensor) -> Tensor:
        """[heads, any, 2, dim] float32."""
        paged, index = self.layer.paged, self.layer.paged.index(slots)
        return self.layer.schema.codec.decode(
            paged.read(index, STORED), lambda: self.frame(paged.pool.fields.positions[index])
        )

    @cached_property
    def residual_vectors(self) -> Tensor:
        """[heads, length, 2, dim] float32."""
        return self.layer.schema.exact_codec.decode(self._stored)

    @cached_property
    def _stored(self) -> Tensors:
        return self.layer.exact.read(self.heads.window, STORED)

    def as_paged(self) -> Tensors:
        """The residual window, as pages would hold it."""
        schema = self.layer.schema
        names = {each.name for each in schema.at[Place.PAGES]} - {*STORED, "positions"}
        fields = Tensors(positions=self.heads.positions, **{name: self.residual(name) for name in names})
        return fields | self.entering if schema.codec.fitted else fields | self.entering | self._stored

    def write(self, slots: Tensor, fields: Tensors) -> None:
        """Puts [heads, any] tokens in the pages."""
        self.layer.paged.write(self.layer.paged.index(slots), fields)

    def keys_and_values(self, empty: Tensor) -> tuple[Tensor, ...]:
        """Each [heads, width + length, dim], with zeros where `empty`."""
        vectors = torch.cat((self.paged_vectors(self.slots), self.residual_vectors), 1)
        return vectors.masked_fill_(empty[..., None, None], 0).unbind(2)


class Verdict(NamedTuple):
    kept: np.ndarray  # tokens in each head's pages afterwards
    dropped: np.ndarray
    victims: Tensor | None  # [heads, most dropped] candidates; one past the last where a head drops fewer
    leaving: Tensor | None  # [heads, candidates + 1]: the same as a mask


class Ranking:
    """What a token is worth: here, the attention that it has received."""

    def worth(self, candidates: Candidates) -> Tensor:
        """[heads, candidates]. May be changed by the caller."""
        return candidates.field("scores")

    def evicting(self, candidates: Candidates, verdict: Verdict) -> None:
        """Called while the victims are still in their slots."""

    def finite_worth(self, candidates: Candidates) -> Tensor:
        return self.worth(candidates).nan_to_num(nan=-_LARGEST)


def evict(
    layer: LayerCache,
    step: Step,
    ranking: Ranking,
    entering: Tensors | None,
    most: np.ndarray | None = None,
    candidates_of: Callable[..., Candidates] = Candidates,
) -> None:
    """`entering` is from `Backend.entering`. `most` lowers the number of tokens that each head keeps."""
    heads = Heads.evicting(layer, step)
    stages = layer.by_head(step.stage[step.evictions.among])
    limits = step.limits(layer.indices)[stages, :, layer.in_model(heads.numbers)].T
    total = layer.paged.counts[heads.numbers] + heads.moved
    kept = np.minimum(total - heads.copies, limits[0] if most is None else most)
    layer.paged.require_room(heads.numbers, kept)
    with computing(layer.device):
        candidates = candidates_of(
            layer, heads, entering and _entering_at(step, heads, entering), int(kept.max())
        )
        dropped, victims, leaving = total - kept, None, None
        if dropped.any():
            victims = _victims(candidates, ranking.finite_worth(candidates), dropped, limits)
            leaving = victims.new_zeros((len(kept), candidates.width + heads.length + 1), dtype=torch.bool)
            leaving.scatter_(1, victims, True)
        verdict = Verdict(kept, dropped, victims, leaving)
        ranking.evicting(candidates, verdict)
        targets = _assign_slots(candidates, verdict)
        if heads.moved.any():
            candidates.write(targets, candidates.as_paged())
    layer.paged.set_counts(heads.numbers, kept)


def _entering_at(step: Step, heads: Heads, entering: Tensors) -> Tensors:
    among, each = step.evictions.among, heads.layer.spec.heads
    assert step.among_whole is not None
    first, is_all = step.flushed_before[among], len(among) == len(step.among_whole)
    if is_all and first.min() == first.max() and (heads.moved == heads.held).all():
        return entering.map(lambda own: own.narrow(1, int(first[0]), heads.length))
    rows = (np.searchsorted(step.among_whole, among)[:, None] * each + np.arange(each)).ravel()
    rows = np.arange(len(heads.numbers)) if is_all else rows
    columns = heads.layer.by_head(first)[:, None] + np.arange(heads.length)

    def picked(own: Tensor) -> Tensor:
        return own[
            tuple(upload(part, own.device) for part in (rows[:, None], columns.clip(max=own.shape[1] - 1)))
        ]

    return entering.map(picked)


def _victims(candidates: Candidates, worth: Tensor, dropped: np.ndarray, limits: np.ndarray) -> Tensor:
    """First copies, then tokens out of reach, then the unprotected ones worth least, oldest first."""
    heads, positions, gone = candidates.heads, candidates.positions, candidates.out_of_reach
    last = np.minimum(heads.asking - 1 - limits[1], heads.residual - 1)
    numbers = limits[2], last, dropped, np.maximum(dropped - 1, 0), heads.residual
    first, final, count, last_victim, residual = candidates.uploaded(*numbers)
    worth.masked_fill_((positions < first).logical_or_(positions > final), math.inf)
    if gone is not None:
        gone = gone if (heads.moved == heads.held).all() else gone & (positions < residual)
        worth.masked_fill_(gone, -math.inf)
    most, even = int(dropped.max()), dropped.min() == dropped.max()
    # First the worth of a head's last victim, and then the ties. One int64 could hold worth and position, but
    # MPS sorts only its lower half.
    cutoff = worth.topk(most, largest=False).values.gather(1, last_victim)
    order = positions.masked_fill(worth > cutoff, UNLIMITED).masked_fill_(worth < cutoff, -2)
    if candidates.copies is not None:
        order.masked_fill_(candidates.copies & (positions < residual), -3)
    victims = order.topk(most, largest=False, sorted=not even).indices
    return victims if even else victims.masked_fill_(counting(most, order.device) >= count, order.shape[1])


def _assign_slots(candidates: Candidates, verdict: Verdict) -> Tensor:
    """Brings the paged tokens that stay into the first slots. Returns the slot of each residual token."""
    (kept, _, victims, leaving), heads, count = verdict, candidates.heads, candidates.count
    pages, width, offsets = candidates.layer.paged, candidates.width, np.arange(heads.length)
    stays = offsets >= heads.moved[:, None]  # in the residual window, or is no token
    if victims is None or leaving is None:
        following = (candidates.start + count)[:, None] + offsets
        return upload(np.where(stays, pages.discard, following), pages.device)
    # In order, the holes come first: victims' slots, and then unused ones. The -1 stands for no hole at all.
    unused = count[:, None] + np.arange(max(0, (kept - count).max()))
    unused = np.where(unused < kept[:, None], unused, width)
    holes = upload(np.concatenate((np.full((len(kept), 1), -1), unused), 1), pages.device)
    holes = torch.cat((holes, victims), 1).sort(1).values.add_(candidates.first_slots)

    idle, moved = leaving.narrow(1, width, heads.length), None
    if most := int(np.minimum(count - kept, kept).max(initial=0)):  # some head shrinks
        beyond = counting(width, pages.device) >= candidates.uploaded(kept)[0]
        staying = (candidates.positions[:, :width] >= 0) & ~leaving[:, :width]
        moving, columns = (beyond & staying).int().topk(most)
        targets = holes[:, 1 : most + 1].masked_fill(moving == 0, pages.discard)
        candidates.write(targets, pages.read(pages.index(candidates.slots.gather(1, columns))))
        moved = moving.sum(1, keepdim=True)
    idle = idle | upload(stays, pages.device) if stays.any() else idle
    turn = (~idle).cumsum(1)
    return holes.gather(1, turn if moved is None else turn + moved).masked_fill_(idle, pages.discard)
