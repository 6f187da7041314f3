"""Eviction in plain torch: rank a head's tokens, drop the lowest, and move the residual window to pages.

How many tokens go is known on the host, so nothing here waits for the device.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.core.codecs import Frame
from kvprune.core.device import computing, counting, upload
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import Step
from kvprune.core.schema import UNLIMITED, Place, Tensors

_LARGEST = torch.finfo(torch.float32).max


class Heads:
    """The heads of some sequences, and where each stands. The same for all layers with as many heads."""

    def __init__(self, layer: LayerCache, sequences: np.ndarray, entries: Sequence[np.ndarray]) -> None:
        """`entries` are `Entry.flushed`, `residual`, `first`, `asking` and `shift`, of all sequences."""
        self.sequences, self.numbers, self._device = sequences, layer.heads_of(sequences), layer.device
        own = np.array(entries, np.int64)[:, sequences].repeat(layer.spec.heads, 1)
        self.flushed, self.residual, seen, self.asking, self.shift = own
        self.held, self.moved = np.maximum(seen - self.flushed, 0), self.residual - self.flushed
        self.length = int(self.held.max())
        is_all = len(self.numbers) == len(layer.pages.counts)
        self.index = None if is_all else upload(self.numbers, layer.device)

    @classmethod
    def evicting(cls, layer: LayerCache, step: Step) -> "Heads":
        entries = step.flushed, step.residual, step.first, step.asking, step.shift
        kind = layer.spec.heads, layer.device
        return step.memo.recall(cls, layer, step.evictions.sequences, entries, by=kind)

    @classmethod
    def at_rest(cls, layer: LayerCache, sequences: np.ndarray, entries: Iterable[np.ndarray]) -> "Heads":
        """As their latest query has left them. `entries` are `Sequences.residual`, `seen` and the shifts."""
        residual, seen, shift = entries
        return cls(layer, sequences, (residual, residual, seen, seen - 1, shift))

    @cached_property
    def positions(self) -> Tensor:
        """[heads, length] int32, of the residual window; -1 past a head's last token."""
        offsets = np.arange(self.length)
        positions = np.where(offsets < self.held[:, None], self.flushed[:, None] + offsets, -1)
        return upload(positions.astype(np.int32), self._device)

    def frame(self, layer: LayerCache, positions: Tensor) -> Frame:
        shift = upload(self.shift[:, None, None], self._device) if self.shift.any() else None
        return Frame(positions, self.of(layer.heads.statistics), layer.spec.rope, shift)

    def of(self, tensor: Tensor) -> Tensor:
        return tensor if self.index is None else tensor.index_select(0, self.index)

    def set(self, tensor: Tensor, values: Tensor) -> None:
        if self.index is None:
            tensor.copy_(values)
        else:
            tensor.index_put_((self.index,), values)


class Candidates:
    """Heads side by side: for each, `width` slots of its pages and then `length` of its residual window.

    Nothing is read until it is asked for.
    """

    def __init__(
        self, layer: LayerCache, heads: Heads, entering: Tensors | None = None, width: int = 1
    ) -> None:
        """`entering` is [heads, length] of the fields that only pages have. `width` is the least."""
        self.layer, self.heads, self.entering = layer, heads, entering or Tensors()
        self.count, self.start = layer.pages.counts[heads.numbers], layer.pages.starts[heads.numbers]
        self.width, self.length = max(1, width, int(self.count.max())), heads.length
        self._residual = {name: each for name, each in self.entering.items() if layer.exact.get(name) is None}

    def uploaded(self, *arrays: np.ndarray) -> tuple[Tensor, ...]:
        """Whole numbers, each as [heads, 1], in one transfer."""
        return upload(np.array(arrays, np.int64)[..., None], self.layer.device).unbind()

    @cached_property
    def _slots(self) -> tuple[Tensor, Tensor, Tensor]:
        count, start = self.uploaded(self.count, self.start)
        column = counting(self.width, self.layer.device)
        slots = (start + column).masked_fill_(empty := column >= count, self.layer.pages.discard)
        return slots, empty, start

    @property
    def slots(self) -> Tensor:
        """[heads, width]; the discard slot where a head has no token."""
        return self._slots[0]

    @property
    def first_slots(self) -> Tensor:
        return self._slots[2]

    def residual(self, name: str) -> Tensor:
        """[heads, length, ...] of a field."""
        if name not in self._residual:
            window = getattr(self.layer.exact, name).narrow(1, self.layer.pinned, self.length)
            self._residual[name] = self.heads.of(window)
        return self._residual[name]

    def field(self, name: str) -> Tensor:
        """[heads, width + length, ...]."""
        return torch.cat((getattr(self.layer.pages.slots, name)[self.slots], self.residual(name)), 1)

    @cached_property
    def positions(self) -> Tensor:
        """[heads, width + length] int32; -1 where empty."""
        paged = self.layer.pages.slots.positions[self.slots].masked_fill_(self._slots[1], -1)
        return torch.cat((paged, self.heads.positions), 1)

    @cached_property
    def out_of_reach(self) -> Tensor | None:
        """The tokens that no query can see any more. None if there are surely none."""
        oldest = self.layer.spec.oldest_seen(self.heads.asking)
        expires = self.layer.pages.slots.get("expiry") is not None
        if not expires and not oldest.any():
            return None
        first, asking = self.uploaded(oldest, self.heads.asking)
        gone = self.positions < first
        return (gone | (self.field("expiry") <= asking) if expires else gone) & (self.positions >= 0)

    def visible(self) -> Tensor:
        """`positions`, with -1 also for the tokens out of reach."""
        gone = self.out_of_reach
        return self.positions if gone is None else self.positions.masked_fill(gone, -1)

    def frame(self, positions: Tensor) -> Frame:
        return self.heads.frame(self.layer, positions.unsqueeze(2))

    def paged_vectors(self, slots: Tensor) -> Tensor:
        """[heads, any, 2, dim] float32."""
        pages, codec = self.layer.pages, self.layer.schema.codec
        return codec.decode(pages.read(slots), lambda: self.frame(pages.slots.positions[slots]))

    @cached_property
    def residual_vectors(self) -> Tensor:
        """[heads, length, 2, dim] float32."""
        return self.layer.schema.exact_codec.decode(self._stored)

    @property
    def _stored(self) -> Tensors:
        return Tensors(**{each.name: self.residual(each.name) for each in self.layer.schema.exact_fields})

    def as_paged(self) -> Tensors:
        """The residual window, as pages would hold it."""
        schema = self.layer.schema
        names = (each.name for each in schema.at[Place.PAGES] if each.place & Place.EXACT)
        fields = Tensors(positions=self.heads.positions, **{name: self.residual(name) for name in names})
        return fields | self.entering if schema.codec.fitted else fields | self.entering | self._stored

    def write(self, slots: Tensor, fields: Tensors) -> None:
        """Puts [heads, any] tokens in the pages."""
        self.layer.pages.write(slots, fields)

    def keys_and_values(self, empty: Tensor) -> tuple[Tensor, ...]:
        """Each [heads, width + length, dim], with zeros where `empty`."""
        vectors = torch.cat((self.paged_vectors(self.slots), self.residual_vectors), 1)
        return vectors.masked_fill_(empty[..., None, None], 0).unbind(2)

    def worth(self) -> Tensor:
        """The scorer's, as finite numbers."""
        return self.layer.scorer.worth(self).nan_to_num(nan=-_LARGEST)


class Verdict(NamedTuple):
    kept: np.ndarray  # tokens in each head's pages afterwards
    dropped: np.ndarray
    victims: Tensor | None  # [heads, most dropped] candidates; one past the last where a head drops fewer
    leaving: Tensor | None  # [heads, candidates + 1]: the same as a mask


def evict(
    layer: LayerCache,
    step: Step,
    entering: Tensors | None,
    most: np.ndarray | None = None,
    candidates_of: Callable[..., Candidates] = Candidates,
) -> None:
    """`entering` is from `Backend.entering`. `most` lowers the number of tokens that each head keeps."""
    heads, outcome = Heads.evicting(layer, step), layer.make_room(step, most)
    kept = outcome.kept
    with computing(layer.device):
        entering = entering and _entering_at(step, heads, entering)
        candidates = candidates_of(layer, heads, entering, int(kept.max()))
        dropped, victims, leaving = candidates.count + heads.moved - kept, None, None
        if dropped.any():
            victims = _victims(candidates, dropped, step.limits(layer.index)[step.stage[heads.sequences]])
            leaving = victims.new_zeros((len(kept), candidates.width + heads.length + 1), dtype=torch.bool)
            leaving.scatter_(1, victims, True)
        verdict = Verdict(kept, dropped, victims, leaving)
        layer.scorer.evicting(candidates, verdict)
        targets = _assign_slots(candidates, verdict)
        if heads.moved.any():
            candidates.write(targets, candidates.as_paged())
            _clear_residual(layer, heads)
    layer.settle(step, outcome)


def _entering_at(step: Step, heads: Heads, entering: Tensors) -> Tensors:
    first = step.flushed_before[heads.sequences]
    if first.min() == first.max() and (heads.moved == heads.held).all():
        return entering.map(lambda each: heads.of(each).narrow(1, int(first[0]), heads.length))
    columns = first.repeat(len(heads.numbers) // len(first))[:, None] + np.arange(heads.length)

    def picked(each: Tensor) -> Tensor:
        index = heads.numbers[:, None], columns.clip(max=each.shape[1] - 1)
        return each[tuple(upload(own, each.device) for own in index)]

    return entering.map(picked)


def _victims(candidates: Candidates, dropped: np.ndarray, limits: np.ndarray) -> Tensor:
    """Tokens out of reach go first. Then the unprotected ones that are worth least, oldest first."""
    heads, positions, gone = candidates.heads, candidates.positions, candidates.out_of_reach
    newest, sinks = limits[:, 1].ravel(), limits[:, 2].ravel()
    last = np.minimum(heads.asking - 1 - newest, heads.residual - 1)
    numbers = sinks, last, dropped, np.maximum(dropped - 1, 0), heads.residual
    first, final, count, last_victim, residual = candidates.uploaded(*numbers)
    worth = candidates.worth().masked_fill_((positions < first).logical_or_(positions > final), math.inf)
    if gone is not None:
        gone = gone if (heads.moved == heads.held).all() else gone & (positions < residual)
        worth.masked_fill_(gone, -math.inf)
    most, even = int(dropped.max()), dropped.min() == dropped.max()
    # First the worth of a head's last victim, and then the ties. One int64 could hold worth and position, but
    # MPS sorts only its lower half.
    cutoff = worth.topk(most, largest=False).values.gather(1, last_victim)
    order = positions.masked_fill(worth > cutoff, UNLIMITED).masked_fill_(worth < cutoff, -2)
    victims = order.topk(most, largest=False, sorted=not even).indices
    return victims if even else victims.masked_fill_(counting(most, order.device) >= count, order.shape[1])


def _assign_slots(candidates: Candidates, verdict: Verdict) -> Tensor:
    """Brings the paged tokens that stay into the first slots. Returns the slot of each residual token."""
    (kept, _, victims, leaving), heads, count = verdict, candidates.heads, candidates.count
    pages, width, offsets = candidates.layer.pages, candidates.width, np.arange(heads.length)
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
        candidates.write(targets, pages.read_all(candidates.slots.gather(1, columns)))
        moved = moving.sum(1, keepdim=True)
    idle = idle | upload(stays, pages.device) if stays.any() else idle
    turn = (~idle).cumsum(1)
    return holes.gather(1, turn if moved is None else turn + moved).masked_fill_(idle, pages.discard)


def _clear_residual(layer: LayerCache, heads: Heads) -> None:
    """Of the fields that a new token does not overwrite."""
    fields, index = [(layer.exact.scores, 0)], None
    if layer.pages.slots.get("expiry") is not None:
        fields.append((layer.exact.expiry[:, layer.pinned :], UNLIMITED))
    if heads.index is not None or not heads.moved.all():
        index = upload(heads.numbers[heads.moved > 0], layer.device)
    for field, blank in fields:
        field.fill_(blank) if index is None else field.index_fill_(0, index, blank)
