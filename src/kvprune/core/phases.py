"""A sequence's way to a fitted codec: from the model's own type, through 16 bits, to eight or four.

Each phase has tensors of its own, so a sequence is rounded no sooner for being in a batch with others.
"""

import numpy as np
import torch
from torch import Tensor

from kvprune.core.codecs import Int8
from kvprune.core.device import full_precision, upload
from kvprune.core.evict import Candidates, Heads
from kvprune.core.layer import LayerCache
from kvprune.core.plan import FIRST_TOKENS
from kvprune.core.schedule import COLUMNS, FIRST, LENGTH, RESIDUAL, SHIFT, TOKEN, Promotion, Schedule
from kvprune.core.schema import Schema


def promote(parts: list[LayerCache | None], promotion: Promotion, schema: Schema, passages: int) -> None:
    """Rounds some sequences to their next phase's schema. Before the last phase, fits the pages' codec."""
    phase, leaving, entries, order = promotion
    moving, parts[phase] = parts[phase], None
    assert moving is not None
    if not leaving.all():
        staying = parts[phase] = moving.copy(np.flatnonzero(~leaving))
        staying.resize_residual(int(entries[~leaving, COLUMNS].max()))
        moving.select(np.flatnonzero(leaving))
        for each in (staying, moving):
            each.pages.pack()
    residual, seen, shift = entries[leaving][:, [RESIDUAL, FIRST, SHIFT]].T
    heads = Heads.at_rest(moving, np.arange(len(seen)), residual, seen, shift)
    with full_precision(moving.device):
        _recode(Candidates(moving, heads), schema, phase + 2 == len(parts))
    moving.resize_passages(passages)
    if (waiting := parts[phase + 1]) is not None:
        moving = waiting.extend(moving)
    parts[phase + 1] = moving.select(order) if (np.diff(order) < 0).any() else moving


def _recode(held: Candidates, schema: Schema, fits: bool) -> None:
    layer = held.layer
    paged = held.paged_vectors(held.slots) if held.count.any() else None
    layer.convert(schema)
    if fits:
        assert isinstance(schema.codec, Int8)
        if paged is None:
            schema.codec.fit(held.residual_vectors, held.frame(held.heads.positions))
        else:
            schema.codec.fit(torch.cat((paged, held.residual_vectors), 1), held.frame(held.positions))
    if paged is not None:
        layer.pages.write(
            held.slots, schema.codec.encode(paged, lambda: held.frame(held.positions[:, : held.width]))
        )


def counts(positions: np.ndarray) -> np.ndarray:
    """Whether a codec learns from the queries at these positions. The first is like no other."""
    return (positions > 0) & (positions < FIRST_TOKENS[1])


def observe(layer: LayerCache, schedule: Schedule, query: Tensor) -> None:
    """Shows the codec of the pages the queries that count."""
    index = schedule.memo.recall(_counted, schedule, len(query), layer.device, by=layer.device)
    if index is None:
        return
    if index:
        query = query[index[0]].masked_fill_(index[1], 0).unflatten(2, (layer.spec.heads, -1)).transpose(1, 2)
    Int8.observe(layer.heads.statistics, query)


def _counted(schedule: Schedule, total: int, device: torch.device) -> tuple[Tensor, ...] | None:
    """[sequences, any] tokens, and which of them to leave out. Empty for a decode step in which all count."""
    first, length = schedule.table[0, :, FIRST], schedule.table[..., LENGTH].sum(0)
    offsets = np.arange(np.minimum(length, FIRST_TOKENS[1] - first).max(initial=0))
    counted = (offsets < length[:, None]) & counts(first[:, None] + offsets)
    if not counted.any():
        return None
    if counted.all() and total == len(first):
        return ()
    tokens = np.where(counted, schedule.table[0, :, TOKEN, None] + offsets, 0)
    return upload(tokens, device), upload(~counted[..., None, None], device)
