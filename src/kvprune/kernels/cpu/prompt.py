"""Many new tokens, with the result of taking them one by one.

For a block of tokens, one matrix product gives the logits against the stored and the new keys. A scan
then goes through the tokens in order to evict, weigh and score, which costs nothing per head dimension.
A second product gives the output. A column is a stored slot, or one of the block's tokens after them.
"""

from typing import Any, NamedTuple

import numpy as np

from kvprune.kernels import layout
from kvprune.kernels.cpu import rules
from kvprune.kernels.cpu.jit import helper
from kvprune.kernels.cpu.products import ROWS, multiply
from kvprune.kernels.cpu.rules import Head, Incoming, Sizes
from kvprune.kernels.cpu.simd import LANES, as_ints, at, load, splat, store

_BLOCK = 4 * ROWS


class _Work(NamedTuple):
    width: int  # columns, with room to spare
    keys: Any  # panels [width / LANES, dim, LANES]
    values: Any  # panels [dim / LANES, width, LANES]
    logits: Any  # [block * group, width]
    queries: Any  # [block * group, dim]
    outputs: Any  # [block * group, dim]
    vector: Any  # [dim]
    spare: Any  # [width]
    dead: Any  # the columns that the block has evicted so far
    block: Any  # which of the call's tokens the block holds


@helper
def _width(room: int) -> int:
    # An odd number of vectors, so that the rows of a tile do not fall on the same cache sets.
    return (rules.padded(room + _BLOCK) + LANES) | LANES


@helper
def scratch_size(room: int, sizes: Sizes) -> int:
    rows, dim = _BLOCK * sizes.group, sizes.dim
    return _width(room) * (2 * dim + rows + 4 + sizes.mark_width) + (2 * rows + 1) * dim + _BLOCK


@helper
def _carve(scratch: Any, stored: Head, sizes: Sizes) -> tuple[_Work, Head]:
    """The work area, and the head with its notes moved to where the block's tokens fit behind them."""
    width, rows, dim = _width(stored.table[layout.ROOM]), _BLOCK * sizes.group, sizes.dim
    values = at(scratch, width * dim)
    logits = at(values, width * dim)
    queries = at(logits, rows * width)
    outputs = at(queries, rows * dim)
    vector = at(outputs, rows * dim)
    spare = at(vector, dim)
    dead, scores, positions, marks = (
        at(spare, width),
        at(spare, 2 * width),
        at(spare, 3 * width),
        at(spare, 4 * width),
    )
    block = as_ints(at(marks, width * sizes.mark_width))
    work = _Work(width, scratch, values, logits, queries, outputs, vector, spare, as_ints(dead), block)
    keys, scales = stored.keys, stored.scales
    return work, Head(
        keys,
        stored.values,
        scales,
        scores,
        as_ints(positions),
        marks,
        stored.means,
        stored.table,
        stored.tuning,
    )


@helper
def read(stored: Head, new: Incoming, sizes: Sizes, scratch: Any) -> None:
    work, head = _carve(scratch, stored, sizes)
    count = before = int(stored.table[layout.COUNT])
    _copy_notes(head, stored, count, sizes)
    for slot in range(count):
        _place(work, slot, stored.keys, stored.values, stored.scales, slot, sizes)

    size = 0
    for t in range(sizes.tokens):
        if new.positions[t] >= 0:
            work.block[size] = t
            size += 1
        if size == _BLOCK or (size > 0 and t == sizes.tokens - 1):
            count = _read_block(work, head, new, count, size, sizes)
            size = 0

    _copy_notes(stored, head, count, sizes)
    for slot in range(count, before):
        stored.positions[slot] = -1
    stored.table[layout.COUNT] = count


@helper
def _copy_notes(target: Head, source: Head, count: int, sizes: Sizes) -> None:
    rules.copy(target.scores, source.scores, count)
    rules.copy(target.positions, source.positions, count)
    rules.copy(target.marks, source.marks, count * sizes.mark_width)


@helper
def _place(work: _Work, column: int, keys: Any, values: Any, scales: Any, source: int, sizes: Sizes) -> None:
    """Puts a key and a value into the panels, as float32."""
    dim = sizes.dim
    rules.widen(work.vector, at(keys, source * dim), rules.scale_of(scales, 2 * source, sizes), dim)
    lane = at(work.keys, column // LANES * dim * LANES + column % LANES)
    for d in range(dim):
        lane[d * LANES] = work.vector[d]
    scale = rules.scale_of(scales, 2 * source + 1, sizes)
    for d in range(0, dim, LANES):
        store(work.values, d * work.width + column * LANES, load(values, source * dim + d) * scale)


@helper
def _read_block(work: _Work, head: Head, new: Incoming, count: int, size: int, sizes: Sizes) -> int:
    dim, group, width, columns = sizes.dim, sizes.group, work.width, count + size
    for i in range(size):
        t = int(work.block[i])
        _place(work, count + i, new.keys, new.values, new.scales, t, sizes)
        for g in range(group):
            query = at(new.queries, (g * sizes.tokens + t) * dim)
            rules.widen(at(work.queries, (i * group + g) * dim), query, sizes.scaling, dim)

    rows = size * group
    multiply(work.logits, width, work.queries, dim, work.keys, dim * LANES, rows, dim, columns, rows < 0)
    dead = 0
    for i in range(size):
        dead = _make_room(work, head, new, count, i, dead, sizes)
        _weigh(work, head, new, count, i, dead, columns, sizes)
    multiply(work.outputs, dim, work.logits, width, work.values, width * LANES, rows, columns, dim, rows > 0)

    for i in range(size):
        rules.copy(
            at(new.output, work.block[i] * sizes.heads * group * dim),
            at(work.outputs, i * group * dim),
            group * dim,
        )
    return _close_gaps(work, head, new, count, columns, sizes)


@helper
def _make_room(work: _Work, head: Head, new: Incoming, count: int, i: int, dead: int, sizes: Sizes) -> int:
    """Evicts for the block's token `i`. Returns how many columns are dead after that."""
    t, columns, dim = int(work.block[i]), count + i, sizes.dim
    position = new.positions[t]
    if sizes.gated:
        for column in range(columns):
            if rules.must_go(head, column, new, t, sizes):
                dead = _kill(work, head, column, dead)
    elif 0 < sizes.window <= position:
        expired = rules.find(head.positions, columns, position - sizes.window)
        if expired >= 0:
            return _kill(work, head, expired, dead)
    if columns - dead < head.table[layout.LIMIT]:
        return dead
    victim = rules.choose_victim(head, columns, position, sizes, work.spare)
    if sizes.calibrated:
        keys, values, scales, source = _origin(work, head, new, count, victim)
        for column, vectors in enumerate((keys, values)):
            scale, evicted = (
                rules.scale_of(scales, 2 * source + column, sizes),
                position - (columns - dead) + 1,
            )
            rules.blend(at(head.means, column * dim), at(vectors, source * dim), scale, evicted, dim)
    return _kill(work, head, victim, dead)


@helper
def _kill(work: _Work, head: Head, column: int, dead: int) -> int:
    head.positions[column] = -1
    work.dead[dead] = column
    return dead + 1


@helper
def _origin(work: _Work, head: Head, new: Incoming, count: int, column: int) -> tuple[Any, Any, Any, int]:
    """Where a column's key and value lie in the storage type."""
    if column < count:
        return head.keys, head.values, head.scales, column
    return new.keys, new.values, new.scales, int(work.block[column - count])


@helper
def _weigh(
    work: _Work, head: Head, new: Incoming, count: int, i: int, dead: int, columns: int, sizes: Sizes
) -> None:
    t, seen, dim = int(work.block[i]), count + i + 1, sizes.dim
    rules.admit(head, count + i, new, t, sizes)
    evicted = new.positions[t] + 1 - (seen - dead)
    for g in range(sizes.group):
        row = i * sizes.group + g
        logits, decay = (
            at(work.logits, row * work.width),
            head.tuning[layout.ALPHA] if g == 0 else np.float32(1),
        )
        rules.soften(logits, seen, sizes.softcap)
        for d in range(dead):
            logits[work.dead[d]] = -np.inf
        rules.weigh(
            head,
            logits,
            seen,
            at(work.queries, row * dim),
            at(work.outputs, row * dim),
            evicted,
            decay,
            sizes,
        )
        for future in range(seen, columns, LANES):
            store(logits, future, splat(0.0))


@helper
def _close_gaps(work: _Work, head: Head, new: Incoming, count: int, columns: int, sizes: Sizes) -> int:
    """Moves the last living columns into the dead ones, and stores the block's survivors."""
    slot = 0
    while slot < columns:
        if head.positions[slot] >= 0 and slot < count:
            slot += 1
            continue
        column = slot
        if head.positions[slot] < 0:
            columns -= 1
            column = columns
            if head.positions[column] < 0:
                continue
            rules.move_notes(head, slot, column, sizes)
        keys, values, scales, source = _origin(work, head, new, count, column)
        rules.put(head, slot, keys, values, scales, source, sizes)
        if column != slot:
            _place(work, slot, keys, values, scales, source, sizes)
        slot += 1
    return columns
