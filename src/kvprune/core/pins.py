"""Pinned tokens. Each gets a slot of its own in the exact tier, which takes its key and value as it is read.

The token also goes through the residual window like any other, so that no schedule changes. That copy has
expired from the start: no query sees it, and the next eviction drops it.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kvprune.core.device import upload
from kvprune.core.fields import UNLIMITED, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Tokens
from kvprune.core.schedule import FIRST, LENGTH, TOKEN, Schedule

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
    by = layer.spec.heads, layer.device
    found = schedule.memo.recall(_places, layer, schedule, len(tokens.query), by=by)
    if found is None or tokens.vectors is None:
        return tokens
    sequences, columns, chosen, expiry = found
    firsts = layer.exact.first_slots(layer.heads_of(sequences)).reshape(len(sequences), -1)
    layer.store(firsts + columns[:, None], tokens.vectors[chosen])
    return tokens._replace(notes=Tensors(expiry=expiry))


def _places(layer: LayerCache, schedule: Schedule, total: int) -> tuple[Any, ...] | None:
    first, length = schedule.table[0, :, FIRST, None], schedule.table[..., LENGTH].sum(0)[:, None]
    offsets = schedule.pins - first
    own, column = np.nonzero((offsets >= 0) & (offsets < length))
    if not len(own):
        return None
    chosen = schedule.table[0, own, TOKEN] + offsets[own, column].astype(np.int64)
    expiry = np.full((total, layer.spec.heads), UNLIMITED, np.int32)
    expiry[chosen] = 0
    return schedule.sequences[own], column, upload(chosen, layer.device), upload(expiry, layer.device)
