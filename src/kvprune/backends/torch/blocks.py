"""A block of tokens attends, to keys and values that are unpacked into plain rectangles of floats.

Heads differ widely in size. So they are sorted, and cut into a few groups that each need little padding.
"""

from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.torch.exact import Rectangle, Sight
from kvprune.backends.torch.logits import logits_of, output_for, sinks_of
from kvprune.core.codecs import Frame
from kvprune.core.device import floats, runs, upload
from kvprune.core.evict import Candidates
from kvprune.core.fields import HIDDEN, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Tokens
from kvprune.core.schedule import SHIFT, Schedule, Step
from kvprune.core.tier import STORED

_MOST_LOGITS = 2**24  # at once; a longer block is read a slice of queries at a time
_MOST_GROUPS = 4
# The multiplications that take as long as one more group's launches, on a CPU and elsewhere.
_GROUP_COSTS = 2**21, 2**27


def _cuts(widths: np.ndarray, least_saved: float) -> list[int]:
    """Where to cut falling widths into groups, each of which is padded to its first."""
    cuts = [0, len(widths)]
    while len(cuts) <= _MOST_GROUPS:
        groups = (widths[start:end] for start, end in pairwise(cuts))
        saved = np.concatenate([(own[0] - own) * np.arange(len(own), 0, -1) for own in groups])
        if saved.max() <= least_saved:
            break
        cuts = sorted((*cuts, int(saved.argmax())))
    return cuts


class Unpacked:
    """A layer's keys and values in float32, with RoPE. A head has a row for each exact slot, and then for
    each slot of its pages. A step puts the exact slots that it sees last, so that no gap follows them.
    """

    def __init__(self, layer: LayerCache, schedule: Schedule) -> None:
        pages, device, dim, self.rectangle = (
            layer.paged,
            layer.device,
            layer.spec.dim,
            Rectangle.of(layer, schedule),
        )
        heads, self.exact = self.rectangle.heads, self.rectangle.slots
        sizes = pages.owned[heads].astype(np.int64) * pages.size
        self.order = np.argsort(-sizes, kind="stable")
        cost = _GROUP_COSTS[device.type != "cpu"] / (schedule.longest * layer.group * dim)
        self.groups = list(pairwise(_cuts(sizes[self.order], cost)))
        if len(self.groups) == 1:
            self.order = np.arange(len(sizes))
        self.widths = [self.exact + int(sizes[self.order[start:end]].max()) for start, end in self.groups]
        lengths, self._first = np.repeat(self.widths, [end - start for start, end in self.groups]), 0 * sizes
        self._first[self.order] = lengths.cumsum() - lengths
        self.total = int(lengths.sum())
        self.sorted = upload(self.order, device) if len(self.groups) > 1 else None
        self.exact_rows = upload(self._first[:, None] + np.arange(self.exact), device)
        self.pages = upload(pages.pages_of(heads).astype(np.int64), device)
        self.owners = upload(np.arange(len(sizes)).repeat(pages.owned[heads]), device)
        self.paged_rows = upload(runs(self._first + self.exact, sizes), device).view(-1, pages.size)
        self.past_slots = self._first + self.exact - pages.first_slots(heads)  # from a slot to its row
        self.rows = torch.zeros((self.total + 1, 2, dim), dtype=torch.float32, device=device)
        self.received = torch.zeros(self.total + 1, dtype=torch.float32, device=device)
        self._views: dict[tuple[int, ...], tuple[Tensor, ...]] = {}
        self._groups = list(zip(self.by_group(self.rows), self.by_group(self.received), strict=True))
        if pages.counts[heads].any():
            self.rows.index_copy_(0, self.paged_rows.flatten(), decoded(layer, schedule).flatten(0, 1))

    def by_group(self, rows: Tensor) -> list[Tensor]:
        """[heads of a group, its width, ...] of anything that has an entry for each row."""
        sizes = [(end - start) * width for (start, end), width in zip(self.groups, self.widths, strict=True)]
        parts = rows.split([*sizes, 1])
        return [each.unflatten(0, (-1, width)) for each, width in zip(parts, self.widths, strict=False)]

    def seen(self, group: int, exact: int, paged: int) -> tuple[Tensor, ...]:
        """So many slots of a group's heads: keys transposed, values, and what they have received."""
        if (group, exact, paged) not in self._views:
            (vectors, received), rows = self._groups[group], slice(self.exact - exact, self.exact + paged)
            keys, values = vectors[:, rows].unbind(2)
            self._views[group, exact, paged] = keys.mT, values, received[:, None, rows]
        return self._views[group, exact, paged]

    def in_order(self, by_head: Tensor) -> Tensor:
        return by_head if self.sorted is None else by_head.index_select(0, self.sorted)


class Mirrored(Candidates):
    """An eviction reads the unpacked rows, and keeps them equal to the pages."""

    def __init__(self, held: Unpacked | None, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._held = held

    @cached_property
    def _past_slots(self) -> Tensor:
        assert self._held is not None
        return self.uploaded(
            self._held.past_slots[np.searchsorted(self._held.rectangle.heads, self.heads.numbers)]
        )[0]

    def _rows(self, slots: Tensor) -> Tensor:
        """The last takes what is discarded."""
        return (slots + self._past_slots).masked_fill_(slots == self.layer.paged.discard, -1)

    def paged_vectors(self, slots: Tensor) -> Tensor:
        return self._held.rows[self._rows(slots)] if self._held else super().paged_vectors(slots)

    def write(self, slots: Tensor, fields: Tensors) -> None:
        vectors = vars(fields).pop("unpacked", None)
        super().write(slots, fields)
        if self._held:
            if vectors is None:
                vectors = self.layer.schema.codec.decode(fields, lambda: self.frame(fields.positions))
            self._held.rows.index_put_((self._rows(slots),), vectors)


def decoded(layer: LayerCache, schedule: Schedule) -> Tensor:
    """[pages, slots of a page, 2, dim] of the paged tier."""
    heads, shift, device = layer.heads_of(schedule.sequences), schedule.table[0, :, SHIFT], layer.device
    pages, owned = upload(layer.paged.pages_of(heads), device), layer.paged.owned[heads]

    def frame() -> Frame:
        positions = layer.paged.gather(pages, ["positions"]).positions.unsqueeze(2)
        statistics = layer.state.gather(
            upload(layer.state.pages_of(heads).repeat(owned), device), ["statistics"]
        )
        moved = upload(layer.by_head(shift).repeat(owned)[:, None, None], device) if shift.any() else None
        return Frame(positions, statistics.statistics.squeeze(1), layer.spec.rope, moved)

    return layer.schema.codec.decode(layer.paged.gather(pages, STORED), frame)


class _Block:
    """A step's indices, the same for layers of one shape. Queries are [heads, group * longest]."""

    def __init__(self, layer: LayerCache, step: Step) -> None:
        self._heads, self._group, self.is_even = layer.spec.heads, layer.group, step.shortest == step.longest
        heads = np.arange(self._heads * self._group).repeat(step.longest).reshape(self._heads, -1)
        # The token and the query head of each query.
        self.index = np.array((self._by_query(step.tokens), np.tile(heads, (len(step.first), 1))), np.int64)
        self.is_real = self._by_query(step.offsets >= 0)
        # How often each head's old scores decay, and each query's attention; and which queries are real.
        length = step.length[:, None].astype(np.float32)
        later = self._by_query(length - 1 - np.arange(step.longest, dtype=np.float32))[:, None]
        arrays = length.repeat(self._heads, 0), later.clip(0), later >= 0
        self.decays = tuple(upload(each, layer.device) for each in arrays)

    def _by_query(self, array: np.ndarray) -> np.ndarray:
        """[sequences, longest] as [heads, group * longest]."""
        return np.tile(array, self._group).repeat(self._heads, 0)


def attend(layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None, held: Unpacked) -> Tensor:
    block = step.memo.recall(_Block, layer, step, by=(layer.device, layer.spec.heads, layer.group))
    sight = Sight.of(layer, rectangle := held.rectangle, step, tokens.two_way)
    rows = held.exact_rows[:, held.exact - sight.slots :]
    held.rows.index_put_((rows,), rectangle.vectors(layer, sight.slots))
    index, is_real = block.index[:, held.order], block.is_real[held.order]
    query = floats(tokens.query[queries := upload(index, layer.device).unbind()])
    if not block.is_even:
        query.masked_fill_(upload(~is_real[..., None], layer.device), 0)
    # The part of each query's attention that is still in the scores at the block's end.
    length, later, real = block.decays
    shares = rectangle.decay.unsqueeze(2) ** later
    mixed = _read(
        layer, sight, tokens, held, query, held.in_order(shares if block.is_even else shares.mul_(real))
    )
    decay = None if tokens.vectors is None else rectangle.decay**length
    rectangle.score(layer, held.received[rows], decay)
    if len(held.pages):
        scores = layer.paged.gather(held.pages, ["scores"]).scores
        scores = scores if decay is None else scores.mul_(decay[held.owners])
        layer.paged.pool.fields.scores.index_put_((held.pages,), scores.add_(held.received[held.paged_rows]))
    if not block.is_even:
        picked = upload(np.array((*index[:, is_real], *np.nonzero(is_real))), layer.device).unbind()
        queries, mixed = picked[:2], mixed[picked[2:]]
    return output_for(tokens, output).index_put_(queries, mixed)


def _limits(layer: LayerCache, sight: Sight, held: Unpacked) -> list[tuple[list[Tensor], Tensor]]:
    """Pairs of a number for each paged row, by group, and one for each query, which sees the higher rows."""
    found = []
    for name in ["positions"] * bool(layer.spec.reach) + ["expiry"] * layer.expires:
        own = layer.paged.gather(held.pages, [name]).items()[0][1]
        least = sight.asking if name == "expiry" else sight.oldest - 1
        rows = own.new_zeros(held.total + 1).index_put_((held.paged_rows,), own)
        found.append((held.by_group(rows), held.in_order(least).repeat(1, layer.group, 1)))
    return found


def _read(
    layer: LayerCache, sight: Sight, tokens: Tokens, held: Unpacked, query: Tensor, shares: Tensor
) -> Tensor:
    """Attends with [heads, queries, dim], in the order of `held`, whose `received` it sets."""
    bias, exact = held.in_order(sight.bias(layer, held.rectangle)).repeat(1, layer.group, 1), sight.slots
    counts, limits = layer.paged.counts[held.rectangle.heads][held.order], _limits(layer, sight, held)
    (heads, total, _), sinks, outputs = query.shape, None, []
    if tokens.sinks is not None:
        sinks = held.in_order(sinks_of(tokens, heads, layer.group, total // layer.group))
    for number, (start, end) in enumerate(held.groups):
        fewest, most = int(counts[start:end].min()), int(counts[start:end].max())
        keys, values, received = held.seen(number, exact, most)
        at_once, parts = max(1, _MOST_LOGITS // ((end - start) * (exact + most))), []
        for first in range(0, total, at_once):
            own = partial(_part, heads=(start, end), queries=(first, min(total, first + at_once)))
            logits = logits_of(own(query), keys, tokens)
            logits[..., :exact].add_(own(bias))
            if fewest < most:
                beyond = upload(np.arange(fewest, most) >= counts[start:end, None, None], layer.device)
                logits[..., exact + fewest :].masked_fill_(beyond, HIDDEN)
            for rows, least in limits:
                unseen = rows[number][:, None, held.exact : held.exact + most] <= own(least)
                logits[..., exact:].masked_fill_(unseen, HIDDEN)
            if sinks is None:
                weights = logits.softmax(2)
            else:
                weights = torch.cat((logits, own(sinks)), 2).softmax(2)[..., :-1]
            parts.append(torch.bmm(weights, values))
            received.baddbmm_(own(shares, dim=2), weights, beta=int(first > 0))
        outputs.append(parts[0] if len(parts) == 1 else torch.cat(parts, 1))
    return outputs[0] if len(outputs) == 1 else torch.cat(outputs)


def _part(tensor: Tensor, heads: tuple[int, int], queries: tuple[int, int], dim: int = 1) -> Tensor:
    """Of a tensor that has the heads first, and the queries in `dim`."""
    for axis, (start, end) in ((0, heads), (dim, queries)):
        tensor = tensor if end - start == tensor.shape[axis] else tensor.narrow(axis, start, end - start)
    return tensor
