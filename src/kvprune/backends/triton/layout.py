"""A step as the kernels get it. It is worked out and uploaded once, for all layers of a stack."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.triton import tiles
from kvprune.backends.triton.arguments import Eviction, Row, Shape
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
    counts: list[int]  # in each layer


@ordinary
def _parts(layer: LayerCache) -> Parts:
    """They follow the heads' pages and not their tokens, so an eviction leaves them as they are."""
    exact, paged = (tier.owned.astype(np.int64) * tier.size for tier in (layer.exact, layer.paged))
    span = tiles.span_for(int((exact + paged).sum()) // len(layer.indices))
    counts = np.stack((pieces(exact, span // 2), pieces(paged, span)), 1).ravel()
    table = np.concatenate(([0], counts.cumsum(), np.arange(len(counts)).repeat(counts)), dtype=np.int32)
    by_layer = counts.reshape(len(layer.indices), -1).sum(1).tolist()
    return Parts(upload(table, layer.device), span, by_layer)


class Plan(NamedTuple):
    words: np.ndarray
    tensors: list[Tensor]  # those whose addresses it has

    def uploaded(self) -> Tensor:
        return upload(self.words, self.tensors[0].device)


def _plan(layer: LayerCache, table: np.ndarray, parts: Tensor | None = None) -> Plan:
    tensors = [
        tensor
        for tier in (layer.paged, layer.exact, layer.state)
        for tensor in (tier.pool.pages, *vars(tier.on_device).values())
    ]
    tensors.append(rope := _rope_table(layer.spec.rope, layer.spec.dim, layer.device))
    tensors.append(rope if parts is None else parts)
    addresses = np.array([each.data_ptr() for each in tensors], np.int64)
    return Plan(np.concatenate((addresses.view(np.int32), table.ravel())), tensors)


def _table(fields: tuple[Any, ...]) -> np.ndarray:
    table = np.empty((len(fields[0]), len(fields)), np.int32)
    for column, own in enumerate(fields):
        table[:, column] = own
    return table


class Attention:
    """Sequences with one token are `decoded`, and the others are read as a `block`. Either may be None."""

    def __init__(self, layer: LayerCache, step: Step, shape: Shape, two_way: bool, together: bool) -> None:
        spec, ends, decodes = (
            layer.spec,
            step.ends if two_way and step.longest > 1 else None,
            step.length == 1,
        )
        if shape.bits and shape.rope:  # a shift turns each key by an angle of its own
            decodes &= step.shift == 0
        if (shape.bits == 4 and (spec.dim | (spec.value_dim or 0)) % 4) or (
            together and not decodes.all()
        ):  # a step reads whole words
            decodes[:] = False
        fields = Row(
            step.sequences,
            *(step.token, step.first, step.length, step.residual, step.shift, step.fitting),
            oldest=spec.oldest_seen(step.first),
            reach=spec.reach or UNLIMITED,
            chunked=bool(spec.chunk),
            two_way=ends is not None,
            hides=step.hides,
        )
        table, self.ends = _table(fields), None if ends is None else upload(ends, layer.device)
        self.decoded = self.block = None
        if decodes.any():
            self.parts, everyone = (
                layer.memo.recall(_parts, layer, by=step.wide),
                np.zeros((layer.rows, len(fields)), np.int32),
            )
            everyone[step.sequences[decodes]] = table[decodes]
            self.decoded = _plan(layer, everyone, self.parts.table)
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
        self.room = np.append(
            0, (layer.paged.owned[heads].astype(np.int64) * layer.paged.size + moved).cumsum()
        )
        before = own[FLUSHED] - layer.schema.codec.first_exact
        fields = (
            heads,
            rules,
            own[FLUSHED],
            moved,
            own[ASKING],
            oldest,
            own[SHIFT],
            before,
            own[COPIES],
            own[PINNED],
        )
        self.table = Eviction._make((*fields, *limits, self.room[:-1]))
        self.plan = _plan(layer, _table(self.table))
        self.words = self.plan.uploaded()
