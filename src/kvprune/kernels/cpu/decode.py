"""One new token: each stored key and value is read once, in its storage type, for all its query heads."""

from typing import Any

import numpy as np

from kvprune.kernels import layout
from kvprune.kernels.cpu import rules
from kvprune.kernels.cpu.jit import helper
from kvprune.kernels.cpu.rules import Head, Incoming, Sizes
from kvprune.kernels.cpu.simd import LANES, at, fma, load, prefetch, splat, store, total

_AHEAD = 12  # slots


@helper
def scratch_size(room: int, sizes: Sizes) -> int:
    return sizes.group * (sizes.dim + room + 2 * LANES)


@helper
def step(head: Head, new: Incoming, t: int, sizes: Sizes, scratch: Any) -> None:
    dim, group, position = sizes.dim, sizes.group, new.positions[t]
    queries, logits = scratch, at(scratch, group * dim)
    output = at(new.output, t * sizes.heads * group * dim)

    slot = _make_room(head, new, t, sizes, logits)
    rules.put(head, slot, new.keys, new.values, new.scales, t, sizes)
    rules.admit(head, slot, new, t, sizes)

    count = int(head.table[layout.COUNT])
    stride = count + 2 * LANES
    for g in range(group):
        rules.widen(at(queries, g * dim), at(new.queries, (g * sizes.tokens + t) * dim), sizes.scaling, dim)
    _logits(logits, stride, queries, head.keys, count, group, dim)
    for g in range(group):
        row, decay = at(logits, g * stride), head.tuning[layout.ALPHA] if g == 0 else np.float32(1)
        _rescale(row, head.scales, count, sizes)
        rules.soften(row, count, sizes.softcap)
        rules.weigh(
            head, row, count, at(queries, g * dim), at(output, g * dim), position + 1 - count, decay, sizes
        )
        _rescale(row, at(head.scales, 1), count, sizes)
    _mix(output, logits, stride, head.values, count, group, dim)


@helper
def _make_room(head: Head, new: Incoming, t: int, sizes: Sizes, scratch: Any) -> int:
    count, position, dim = int(head.table[layout.COUNT]), new.positions[t], sizes.dim
    if sizes.gated:
        for slot in range(count - 1, -1, -1):
            if rules.must_go(head, slot, new, t, sizes):
                count -= 1
                rules.put(head, slot, head.keys, head.values, head.scales, count, sizes)
                rules.move_notes(head, slot, count, sizes)
    elif 0 < sizes.window <= position:
        expired = rules.find(head.positions, count, position - sizes.window)
        if expired >= 0:
            return expired
    if count < head.table[layout.LIMIT]:
        head.table[layout.COUNT] = count + 1
        return count
    slot = rules.choose_victim(head, count, position, sizes, scratch)
    if sizes.calibrated:
        for column, stored in enumerate((head.keys, head.values)):
            scale = rules.scale_of(head.scales, 2 * slot + column, sizes)
            rules.blend(
                at(head.means, column * dim), at(stored, slot * dim), scale, position - count + 1, dim
            )
    return slot


@helper
def _rescale(row: Any, scales: Any, count: int, sizes: Sizes) -> None:
    if sizes.quantised:
        for i in range(count):
            row[i] *= scales[2 * i]


@helper
def _logits(logits: Any, stride: int, queries: Any, keys: Any, count: int, group: int, dim: int) -> None:
    whole = count - count % 4
    for i in range(0, whole, 4):
        four = at(keys, i * dim)
        for offset in range(0, 4 * dim, LANES):
            prefetch(four, _AHEAD * dim + offset)
        for g in range(group):
            a = b = c = e = splat(0.0)
            for d in range(0, dim, LANES):
                query = load(queries, g * dim + d)
                a = fma(load(four, d), query, a)
                b = fma(load(four, dim + d), query, b)
                c = fma(load(four, 2 * dim + d), query, c)
                e = fma(load(four, 3 * dim + d), query, e)
            row = at(logits, g * stride + i)
            row[0], row[1], row[2], row[3] = total(a), total(b), total(c), total(e)
    for i in range(whole, count):
        for g in range(group):
            logits[g * stride + i] = rules.dot(at(queries, g * dim), at(keys, i * dim), dim)


@helper
def _mix(output: Any, weights: Any, stride: int, values: Any, count: int, group: int, dim: int) -> None:
    whole = count - count % 4
    for i in range(0, whole, 4):
        four = at(values, i * dim)
        for offset in range(0, 4 * dim, LANES):
            prefetch(four, _AHEAD * dim + offset)
        for g in range(group):
            row, sums = at(weights, g * stride + i), at(output, g * dim)
            a, b, c, e = splat(row[0]), splat(row[1]), splat(row[2]), splat(row[3])
            for d in range(0, dim, LANES):
                first = fma(load(four, d), a, load(four, dim + d) * b)
                second = fma(load(four, 2 * dim + d), c, fma(load(four, 3 * dim + d), e, load(sums, d)))
                store(sums, d, first + second)
    for i in range(whole, count):
        for g in range(group):
            sums = at(output, g * dim)
            for d in range(0, dim, LANES):
                store(sums, d, fma(load(values, i * dim + d), weights[g * stride + i], load(sums, d)))
