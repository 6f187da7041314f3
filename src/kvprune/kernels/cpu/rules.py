"""The steps that decoding and prompt reading share. Arguments are raw pointers into one task's slots."""

from typing import Any, NamedTuple

import numpy as np

from kvprune.kernels import layout
from kvprune.kernels.cpu.jit import helper
from kvprune.kernels.cpu.simd import (
    LANES,
    as_ints,
    at,
    exp,
    fma,
    largest,
    load,
    maximum,
    splat,
    store,
    tanh,
    total,
)

_LAST = np.int32(layout.UNLIMITED)


class Sizes(NamedTuple):
    """What is the same for every task of a call."""

    heads: int
    group: int  # query heads per key-value head
    tokens: int
    dim: int
    window: int  # 0 for none
    mark_width: int
    gate_first: int
    gate_recent: int
    scaling: float
    softcap: float  # 0 for none
    gated: bool
    calibrated: bool
    quantised: bool


class Head(NamedTuple):
    """One task's slots and settings."""

    keys: Any
    values: Any
    scales: Any
    scores: Any
    positions: Any
    marks: Any
    means: Any
    table: Any
    tuning: Any


class Incoming(NamedTuple):
    """One task's new tokens."""

    queries: Any  # [group, tokens, dim]
    keys: Any  # [tokens, dim]
    values: Any
    scales: Any
    positions: Any
    gate_queries: Any
    gate_keys: Any
    gate_bias: Any
    output: Any  # [tokens, query heads, dim], from the task's first query head


@helper
def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@helper
def copy(target: Any, source: Any, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@helper
def widen(target: Any, source: Any, scale: float, dim: int) -> None:
    for d in range(0, dim, LANES):
        store(target, d, load(source, d) * scale)


@helper
def scale_of(scales: Any, index: int, sizes: Sizes) -> Any:
    return scales[index] if sizes.quantised else np.float32(1)


@helper
def dot(a: Any, b: Any, dim: int) -> Any:
    sums = splat(0.0)
    for d in range(0, dim, LANES):
        sums = fma(load(a, d), load(b, d), sums)
    return total(sums)


@helper
def find(positions: Any, count: int, wanted: int) -> int:
    """The slot that holds a position, or -1."""
    slot, target = np.int32(-1), np.int32(wanted)
    for i in range(count):
        slot = max(slot, np.int32(i) if positions[i] == target else np.int32(-1))
    return int(slot)


@helper
def choose_victim(head: Head, count: int, position: int, sizes: Sizes, scratch: Any) -> int:
    """The unprotected slot with the lowest priority; on a tie, the oldest."""
    if sizes.calibrated:
        for i in range(count):
            scratch[i] = head.scores[i] + head.marks[i]
    # Priorities are never negative, so their bits order them, and integer minima vectorise.
    bits = as_ints(scratch if sizes.calibrated else head.scores)
    masked, stored = as_ints(scratch), head.positions
    first, last = head.table[layout.SINKS], np.int32(position - head.table[layout.RECENT])
    lowest = oldest = _LAST
    for i in range(count):
        own = min(bits[i], np.int32(_LAST - 1))
        masked[i] = own if (stored[i] >= first) & (stored[i] <= last) else _LAST
        lowest = min(lowest, masked[i])
    for i in range(count):
        candidate = stored[i]
        oldest = min(oldest, candidate if masked[i] == lowest else _LAST)
    return find(stored, count, oldest)


@helper
def must_go(head: Head, slot: int, new: Incoming, t: int, sizes: Sizes) -> bool:
    """Whether new token `t` drops a stored one, by the gates or by the model's sliding window."""
    stored, position, width = head.positions[slot], new.positions[t], sizes.mark_width
    if 0 <= stored <= position - sizes.window and sizes.window > 0:
        return True
    if stored < sizes.gate_first or stored > position - sizes.gate_recent:
        return False
    query, key, verdict = at(new.gate_queries, t * width), at(head.marks, slot * width), np.float32(0)
    for i in range(width):
        verdict += query[i] * key[i]
    return bool(verdict + new.gate_bias[0] <= 0)


@helper
def blend(mean: Any, vector: Any, scale: float, evicted: int, dim: int) -> None:
    """Takes the latest of `evicted` vectors into their running mean."""
    rate = 1.0 / min(evicted, layout.SUMMARY_SPAN)
    for d in range(0, dim, LANES):
        store(mean, d, fma(load(vector, d) * scale - load(mean, d), rate, load(mean, d)))


@helper
def admit(head: Head, slot: int, new: Incoming, t: int, sizes: Sizes) -> None:
    """Gives a slot the position, score and marks of new token `t`."""
    head.positions[slot] = new.positions[t]
    head.scores[slot] = 0
    width, dim = sizes.mark_width, sizes.dim
    if sizes.gated:
        copy(at(head.marks, slot * width), at(new.gate_keys, t * width), width)
    elif sizes.calibrated:
        mean, variance = at(head.means, layout.KEY_MEAN * dim), at(head.means, layout.KEY_VARIANCE * dim)
        rate = 1.0 / min(new.positions[t] + 1, layout.NOVELTY_SPAN)
        distance = splat(0.0)
        for d in range(0, dim, LANES):
            key = load(new.keys, t * dim + d) * scale_of(new.scales, 2 * t, sizes)
            offset = key - load(mean, d)
            store(mean, d, fma(offset, rate, load(mean, d)))
            store(variance, d, fma(offset * offset, rate, load(variance, d)) * (1 - rate))
            offset = key - load(mean, d)
            distance = distance + offset * offset / (load(variance, d) + layout.NOVELTY_EPSILON)
        head.marks[slot] = head.tuning[layout.NOVELTY] * total(distance) / dim


@helper
def put(head: Head, slot: int, keys: Any, values: Any, scales: Any, source: int, sizes: Sizes) -> None:
    """Copies a key and a value, in the storage type, into a slot."""
    dim = sizes.dim
    copy(at(head.keys, slot * dim), at(keys, source * dim), dim)
    copy(at(head.values, slot * dim), at(values, source * dim), dim)
    if sizes.quantised:
        copy(at(head.scales, 2 * slot), at(scales, 2 * source), 2)


@helper
def move_notes(head: Head, slot: int, source: int, sizes: Sizes) -> None:
    """Moves a token's position, score and marks, and leaves its old slot empty."""
    width = sizes.mark_width
    copy(at(head.marks, slot * width), at(head.marks, source * width), width)
    head.scores[slot] = head.scores[source]
    head.positions[slot] = head.positions[source]
    head.positions[source] = -1


@helper
def soften(logits: Any, count: int, softcap: float) -> None:
    if softcap > 0:
        for i in range(0, count, LANES):
            store(logits, i, tanh(load(logits, i) / softcap) * softcap)


@helper
def weigh(
    head: Head, logits: Any, count: int, query: Any, output: Any, evicted: int, decay: Any, sizes: Sizes
) -> None:
    """Turns one query's logits into weights and scores them. Starts `output` with the summary's part."""
    dim, extra = sizes.dim, np.float32(-np.inf)
    mass = head.tuning[layout.SUMMARY] * min(evicted, layout.SUMMARY_SPAN)
    if mass > 0:
        extra = dot(query, at(head.means, layout.EVICTED_KEY * dim), dim)
        if sizes.softcap > 0:
            extra = np.float32(sizes.softcap * np.tanh(extra / sizes.softcap))
        extra += np.float32(np.log(mass))

    store(logits, count, splat(-np.inf))
    peaks = splat(extra)
    for i in range(0, count, LANES):
        peaks = maximum(load(logits, i), peaks)
    peak, sums = largest(peaks), splat(0.0)
    for i in range(0, count, LANES):
        weights = exp(load(logits, i) - peak)
        store(logits, i, weights)
        sums = sums + weights
    summary = np.exp(extra - peak)
    inverse = np.float32(1) / (total(sums) + summary)

    for i in range(count):
        weight = logits[i] * inverse
        head.scores[i] = head.scores[i] * decay + weight
        # Products of tiny weights would be denormal, which stalls many processors.
        logits[i] = np.float32(0) if weight < np.float32(1e-25) else weight
    for d in range(0, dim, LANES):
        part = (
            load(head.means, layout.EVICTED_VALUE * dim + d) * (summary * inverse) if mass > 0 else splat(0.0)
        )
        store(output, d, part)
