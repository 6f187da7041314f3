"""A layer and a step as the kernels get them. Tensors are gathered once for as long as a layer keeps them,
and tables are uploaded once for all layers of a kind.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.triton import tiles
from kvprune.backends.triton.arguments import Eviction, Exact, Fit, Held, Paged, Parts, Row
from kvprune.core.codecs import Int4
from kvprune.core.device import ordinary, upload
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import Step
from kvprune.core.schema import UNLIMITED, Schema, Tensors
from kvprune.core.spec import Rope, by_channel


def held_by(layer: LayerCache) -> Held:
    return layer.pages.memo.recall(_held, layer)


@ordinary
def _held(layer: LayerCache) -> Held:
    pages, spec = layer.pages, layer.spec
    paged = pages.pool.tensors | pages.slots | pages.on_device
    if not len(pages.table):  # sizes of 0 and 1 would get a graph of their own, so a page is lent
        paged |= (pages.pool.tensors | pages.slots).zeros(pages.size + 1)
        paged.table = paged.table.new_zeros(2)
    slots = pages.owned.reshape(-1, spec.heads) * pages.size
    return Held(
        _picked(Exact, layer.exact | layer.heads),
        _picked(Paged, paged),
        Fit(layer.heads.get("statistics"), *_rope_tables(spec.rope, spec.dim, layer.device)),
        layer.heads.decay,
        layer.heads.decay.new_empty((max(int(slots.max()), 2), max(int(slots.sum(1).max()), 2), 0)),
        spec.heads,
        _bits(layer.schema),
        spec.reach is not None,
    )


def _picked(kind: Any, tensors: Tensors) -> Any:
    return kind._make(map(tensors.get, kind._fields))


def _bits(schema: Schema) -> int:
    return 4 if isinstance(schema.codec, Int4) else 8 * schema.codec.fitted


@lru_cache(maxsize=64)
@ordinary
def _rope_tables(rope: Rope | None, dim: int, device: torch.device) -> tuple[Tensor | None, ...]:
    """See `Fit`."""
    if rope is None:
        return None, None, None
    frequencies, partners = by_channel(rope, dim, device)
    pairs, rates = len(rope.frequencies), np.zeros(dim, np.int32)
    rates[: 2 * pairs] = np.stack((-rope.rates, rope.rates), int(rope.interleaved)).ravel()
    return frequencies, partners.int(), upload(rates, device)


def parts_of(layer: LayerCache) -> Parts:
    return layer.pages.memo.recall(_parts, layer)


@ordinary
def _parts(layer: LayerCache) -> Parts:
    """They follow the heads' pages and not their tokens, so an eviction leaves them as they are."""
    held = held_by(layer)
    span, exact_parts = tiles.cut(len(held.paged.scores), held.exact.scores.shape[1])
    # At least one for the pages, as a single part would get a graph of its own.
    counts = exact_parts + tiles.pieces(layer.pages.owned * layer.pages.size, span).clip(1)
    arrays = np.arange(len(counts)).repeat(counts), np.append(0, counts.cumsum())
    return Parts(*(upload(each.astype(np.int32), layer.device) for each in arrays))


class Tables(NamedTuple):
    """Of `Row`. Each is None if no sequence takes its way."""

    step: Tensor | None  # all sequences; the others have no token there
    block: Tensor | None
    ends: Tensor | None


def tables_for(layer: LayerCache, step: Step, two_way: bool, together: bool = False) -> Tables:
    """With `together`, all sequences take one way."""
    spec, bits = layer.spec, _bits(layer.schema)
    kind = spec.window, spec.chunk, layer.passages, bits, spec.rope is None, spec.dim % 4
    return step.memo.recall(
        _tables, layer, step, two_way, together, by=(kind, layer.device, two_way, together)
    )


def _tables(layer: LayerCache, step: Step, two_way: bool, together: bool) -> Tables:
    spec, ends = layer.spec, step.ends if two_way and step.longest > 1 else None
    decodes = step.length == 1
    if layer.schema.codec.fitted and spec.rope is not None:  # a shift turns each key by an angle of its own
        decodes &= step.shift == 0
    if _bits(layer.schema) == 4 and spec.dim % 4:  # a step reads whole words
        decodes[:] = False
    if together and not decodes.all():
        decodes[:] = False
    fields = Row(
        np.arange(len(decodes)),
        *(step.token, step.first, step.length, step.residual, step.shift, step.fitting),
        oldest=spec.oldest_seen(step.first),
        reach=spec.chunk or spec.window or UNLIMITED,
        chunked=bool(spec.chunk),
        two_way=ends is not None,
    )
    table = np.concatenate((_table(fields), layer.pinned_positions(step.before)), 1, dtype=np.int32)
    block = table[(step.length > 0) & ~decodes]
    table[:, Row._fields.index("length")] = decodes
    arrays = table if decodes.any() else None, block if len(block) else None, ends
    return Tables(*(None if each is None else upload(each, layer.device) for each in arrays))


def eviction_table(layer: LayerCache, step: Step) -> Tensor:
    kind = layer.device, layer.spec.window, layer.spec.chunk
    return step.memo.recall(_evictions, layer, step, by=kind)


def _evictions(layer: LayerCache, step: Step) -> Tensor:
    fields = Eviction(
        np.arange(len(step.stage)),
        *(step.stage, step.flushed, step.residual - step.flushed, step.asking),
        oldest=layer.spec.oldest_seen(step.asking),
        shift=step.shift,
        before=step.flushed - layer.schema.first_exact,
    )
    return upload(_table(fields)[step.evictions.sequences], layer.device)


def _table(fields: tuple[Any, ...]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*fields), 1).astype(np.int32)
