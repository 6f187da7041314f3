"""A step as the kernels get it. It is worked out and uploaded once, for all layers of a stack."""

from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.triton import tiles
from kvprune.backends.triton.arguments import HEADER, Eviction, Row, Shape
from kvprune.core.codecs import Int4
from kvprune.core.device import ordinary, upload
from kvprune.core.fields import UNLIMITED, pieces
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import ASKING, COPIES, FLUSHED, PINNED, RESIDUAL, SHIFT, STAGE, Step
from kvprune.core.spec import Rope, by_channel

_shape = cache(Shape)  # one object for each, as Triton tells them apart by their hashes


def shape_of(layer: LayerCache, target: tiles.Target) -> Shape:
    spec, codec = layer.spec, layer.schema.codec
    bits = 4 if isinstance(codec, Int4) else 8 * codec.fitted
    sizes = (
        spec.heads,
        layer.group,
        spec.dim,
        tiles.width_of(spec.dim),
        bits,
        codec.mixed_channels(spec.dim).bit_length() - 1,
    )
    layouts = tuple(each.pool.layout for each in (layer.paged, layer.exact, layer.state))
    return _shape(
        *sizes,
        *(spec.runs or (1, 1)),
        layer.schema.fixed,
        spec.reach is not None,
        spec.rope is not None,
        target.nvidia,
        layouts,
    )


@lru_cache(maxsize=64)
@ordinary
def _rope_table(rope: Rope | None, dim: int, device: torch.device) -> Tensor:
    """See `slots.Head`."""
    table = np.zeros((3, dim), np.int32)
    if rope is not None:
        frequencies, partners = by_channel(rope, dim, torch.device("cpu"))
        table[0], table[1] = frequencies.numpy().view(np.int32), partners.numpy()
        table[2, : 2 * len(rope.rates)] = np.stack((-rope.rates, rope.rates), int(rope.interleaved)).ravel()
    return upload(table, device)


class Parts(NamedTuple):
    """A decode step cuts each head's exact tier into parts, and then its pages. Each has a softmax."""

    table: Tensor  # for each of those halves its first part, and one more; and then each part's half
    span: int  # the most slots of a part
    counts: np.ndarray  # in each layer


@ordinary
def _parts(layer: LayerCache) -> Parts:
    """They follow the heads' pages and not their tokens, so an eviction leaves them as they are."""
    exact, paged = (tier.owned * tier.size for tier in (layer.exact, layer.paged))
    span = tiles.span_for(int(exact.sum() + paged.sum()) // len(layer.indices))
    counts = np.zeros(2 * len(exact) + 1, np.int32)
    counts[1::2], counts[2::2] = pieces(exact, span // 2), pieces(paged, span)
    by_layer, own = counts[1:].reshape(len(layer.indices), -1).sum(1), upload(counts, layer.device)
    halves = torch.repeat_interleave(own[1:], output_size=int(by_layer.sum()))  # a large batch has a million
    return Parts(torch.cat((own.cumsum(0, dtype=torch.int32), halves)), span, by_layer)


class Plan(NamedTuple):
    words: np.ndarray
    tensors: list[Tensor]  # those whose addresses it has

    def uploaded(self) -> Tensor:
        return upload(self.words, self.tensors[0].device)


def _plan(layer: LayerCache, table: np.ndarray, parts: Parts | None = None) -> Plan:
    tensors = [
        tensor
        for tier in (layer.paged, layer.exact, layer.state)
        for tensor in (tier.pool.pages, *vars(tier.on_device).values())
    ]
    tensors.append(rope := _rope_table(layer.spec.rope, layer.spec.dim, layer.device))
    tensors.append(rope if parts is None else parts.table)
    addresses = np.array([each.data_ptr() for each in tensors], np.int64)
    sizes = layer.rows, parts.span if parts else 0
    return Plan(np.concatenate((addresses.view(np.int32), sizes, table.ravel()), dtype=np.int32), tensors)


def _table(fields: tuple[Any, ...]) -> np.ndarray:
    table = np.empty((len(fields[0]), len(fields)), np.int32)
    for column, own in enumerate(fields):
        table[:, column] = own
    return table


class Attention:
    """Sequences with one token are `decoded`, and the others are read as a `block`. Either may be None."""

    def __init__(self, layer: LayerCache, step: Step, shape: Shape, two_way: bool, together: bool) -> None:
        spec = layer.spec
        ends = step.ends if two_way and step.longest > 1 else None
        decodes = step.length == 1
        if shape.bits and shape.rope:  # a shift turns each key by an angle of its own
            decodes &= step.shift == 0
        has_odd_words = shape.bits == 4 and (spec.dim | (spec.value_dim or 0)) % 4  # a step reads whole ones
        if has_odd_words or (together and (decodes != step.length).any()):
            decodes[:] = False
        fields = Row(
            step.sequences,
            *(step.token, step.first, step.length, step.residual, step.shift, step.fitting),
            oldest=spec.oldest_seen(step.first),
            reach=spec.reach or UNLIMITED,
            chunked=bool(spec.chunk),
            two_way=ends is not None,
            hides=step.hides,
            flushed=step.flushed,
        )
        table, self.ends = _table(fields), None if ends is None else upload(ends, layer.device)
        self.decoded = self.block = None
        if decodes.any():
            self.parts = layer.memo.recall(_parts, layer, by=step.wide)
            everyone = np.zeros((layer.rows, len(fields)), np.int32)
            everyone[step.sequences[decodes]] = table[decodes]
            self.decoded = _plan(layer, everyone, self.parts)
        if (blocks := (step.length > 0) & ~decodes).any():
            self.block, self.sequences = _plan(layer, table[blocks]), int(blocks.sum())
            slots = sum(tier.owned * tier.size for tier in (layer.paged, layer.exact))
            slots = np.reshape(slots, (len(layer.indices), layer.rows, -1))[:, step.sequences[blocks]]
            # For each layer: the most slots of a head, and of a sequence.
            self.widest, self.room = slots.max((1, 2)).tolist(), slots.sum(2).max(1).tolist()
        self._uploaded: dict[int, Tensor] = {}

    @staticmethod
    def of(layer: LayerCache, step: Step, shape: Shape, two_way: bool, together: bool = False) -> "Attention":
        """With `together`, all sequences take one way."""
        kind = two_way and step.ends is not None, together
        return step.memo.recall(Attention, layer, step, shape, *kind, by=(layer.indices, *kind))

    @property
    def only(self) -> Plan:
        """If all sequences take one way."""
        own = self.decoded or self.block
        assert own is not None
        return own

    def extents(self) -> np.ndarray:
        """[layers, 2], of that way: a step's parts and their slots, or a block's `widest` and `room`."""
        if self.decoded is None:
            return np.array((self.widest, self.room)).T
        return self.parts.counts[:, None] * (1, self.parts.span)

    def uploaded(self, plan: Plan) -> Tensor:
        if id(plan) not in self._uploaded:
            self._uploaded[id(plan)] = plan.uploaded()
        return self._uploaded[id(plan)]


class Evicting:
    """The heads that are due, in all layers of the stack."""

    def __init__(self, layer: LayerCache, step: Step) -> None:
        among, whole = step.evictions.among, layer.with_all_layers()
        heads, own = whole.heads_of(step.sequences[among]), whole.by_head(step.table[0, among]).T
        limits = step.limits(layer.indices)[own[STAGE], :, rules := whole.in_model(heads)].T
        moved, oldest = own[RESIDUAL] - own[FLUSHED], layer.spec.oldest_seen(own[ASKING])
        slots = layer.paged.owned[heads].astype(np.int64) * layer.paged.size
        self.room, before = (
            np.append(0, (slots + moved).cumsum()),
            own[FLUSHED] - layer.schema.codec.first_exact,
        )
        fields = heads, rules, own[FLUSHED], moved, own[ASKING], oldest, own[SHIFT], before
        self.table = Eviction._make((*fields, own[COPIES], own[PINNED], *limits, self.room[:-1]))
        self.plan, self._layers = _plan(layer, _table(self.table)), len(layer.indices)

    @cached_property
    def words(self) -> Tensor:
        return self.plan.uploaded()

    def outcome(self, layer: LayerCache, rows: range) -> tuple[np.ndarray, int]:
        """Of these heads in the table: the tokens that each keeps, and the most that any offers or drops."""
        own = Eviction._make(each[rows.start : rows.stop] for each in self.table)
        total = layer.paged.counts[own.head] + own.moved
        kept = np.minimum(total - own.copies, own.limit)
        layer.paged.require_room(own.head, kept)
        return kept, int(max(1, own.moved.max(), (total - kept).max()))

    def padded(self, heads: int) -> np.ndarray:
        """The plan's words, with so many heads in each layer."""
        own = self.plan.words[HEADER:].reshape(self._layers, -1, len(self.table))
        table = np.zeros((self._layers, heads, len(self.table)), np.int32)
        table[:, : own.shape[1]] = own
        table[:, own.shape[1] :, -1] = self.room[own.shape[1] :: own.shape[1], None]
        return np.append(self.plan.words[:HEADER], table)
