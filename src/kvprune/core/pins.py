"""Pinned tokens. Each gets a slot of its own in the exact tier, which takes its key and value as it is read.

The token also goes through the residual window like any other, so that no schedule changes. That copy has
expired from the start: no query sees it, and it is the first to be evicted.
"""

from collections.abc import Iterable

import numpy as np
import torch

from kvprune.core.device import upload
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Tokens
from kvprune.core.schedule import FIRST, LENGTH, TOKEN, Schedule
from kvprune.core.schema import UNLIMITED, Tensors

Spans = tuple[tuple[int, int], ...]  # starts and stops, in order and apart


def merged(spans: Iterable[tuple[int, int]]) -> Spans:
    found: list[tuple[int, int]] = []
    for start, stop in sorted(spans):
        if found and start <= found[-1][1]:
            found[-1] = found[-1][0], max(stop, found[-1][1])
        elif start < stop:
            found.append((start, stop))
    return tuple(found)


def count(spans: Spans, end: int) -> int:
    """Of their positions before `end`."""
    return sum(max(0, min(stop, end) - start) for start, stop in spans)


def within(spans: Spans, first: int, end: int) -> Spans:
    return merged((max(start, first), min(stop, end)) for start, stop in spans)


def shortened(spans: Spans, most: int) -> Spans:
    """To their first positions."""
    return merged((start, min(stop, start + most - count(spans, start))) for start, stop in spans)


def split(spans: Spans, end: int) -> tuple[np.ndarray, Spans]:
    """Their positions before `end`, and the rest."""
    before = [np.arange(start, min(stop, end)) for start, stop in spans]
    return np.concatenate([np.zeros(0, int), *before]), within(spans, end, UNLIMITED)


def store(layer: LayerCache, schedule: Schedule, tokens: Tokens) -> Tokens:
    """Fills the slots of the schedule's pinned tokens. Returns the tokens, with those marked as expired."""
    by = layer.spec.heads, layer.device, layer.passages
    found = schedule.memo.recall(_places, layer, schedule, len(tokens.query), by=by)
    if found is None or tokens.vectors is None:
        return tokens
    chosen, heads, slots, expiry = found
    layer.store((heads, slots), tokens.vectors[chosen])
    return tokens._replace(notes=Tensors(expiry=expiry))


def _places(layer: LayerCache, schedule: Schedule, total: int) -> tuple[torch.Tensor, ...] | None:
    first, length = schedule.table[0, :, FIRST, None], schedule.table[..., LENGTH].sum(0)[:, None]
    offsets = layer.pinned_positions(schedule.before)[:, layer.lasting] - first
    sequence, column = np.nonzero((offsets >= 0) & (offsets < length))
    if not len(sequence):
        return None
    chosen = schedule.table[0, sequence, TOKEN] + offsets[sequence, column].astype(np.int64)
    expiry = np.full((total, layer.spec.heads), UNLIMITED, np.int32)
    expiry[chosen] = 0
    heads, slots = layer.heads_of(sequence).reshape(len(sequence), -1), column[:, None] + layer.lasting.start
    return tuple(upload(each, layer.device) for each in (chosen, heads, slots, expiry))
