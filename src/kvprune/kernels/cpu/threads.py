"""The compiled entry point: threads take tasks from one queue, the largest first."""

from typing import Any

import numpy as np
from numba import prange

from kvprune.kernels import layout
from kvprune.kernels.cpu import decode, prompt
from kvprune.kernels.cpu.jit import entry, helper
from kvprune.kernels.cpu.rules import Head, Incoming, Sizes
from kvprune.kernels.cpu.simd import LANES, at, pointer, take_ticket

# Below this many tokens, laying out the panels costs more than the products save.
_FEW_TOKENS = 4


@entry
def run(
    keys: Any, values: Any, scales: Any, scores: Any, positions: Any, marks: Any, means: Any,
    table: Any, tuning: Any, order: Any,
    queries: Any, new_keys: Any, new_values: Any, new_scales: Any, new_positions: Any,
    gate_queries: Any, gate_keys: Any, gate_bias: Any, output: Any,
    window: int, gate_first: int, gate_recent: int, scaling: float, softcap: float, workers: int,
) -> None:  # fmt: skip
    ticket = _new_ticket()
    for _ in prange(workers):
        heads, tokens, dim = new_keys.shape[1], new_keys.shape[2], new_keys.shape[3]
        sizes = Sizes(
            heads, queries.shape[1] // heads, tokens, dim, window, marks.shape[1], gate_first, gate_recent,
            scaling, softcap, gate_bias.size > 0, means.shape[1] > 0, scales.shape[1] > 0,
        )  # fmt: skip
        layer = Head(
            pointer(keys), pointer(values), pointer(scales), pointer(scores), pointer(positions),
            pointer(marks), pointer(means), pointer(table), pointer(tuning),
        )  # fmt: skip
        new = Incoming(
            pointer(queries), pointer(new_keys), pointer(new_values), pointer(new_scales),
            pointer(new_positions), pointer(gate_queries), pointer(gate_keys), pointer(gate_bias),
            pointer(output),
        )  # fmt: skip
        _work(layer, new, sizes, order, ticket)


@helper
def _new_ticket() -> Any:
    return np.zeros(1, np.int64)


@helper
def _work(layer: Head, everyone: Incoming, sizes: Sizes, order: Any, ticket: Any) -> None:
    turn = take_ticket(pointer(ticket))
    if turn >= len(order):
        return
    room = int(_head(layer, order[turn], sizes).table[layout.ROOM])
    blocked = sizes.tokens >= _FEW_TOKENS
    buffer = np.zeros(
        LANES + (prompt.scratch_size(room, sizes) if blocked else decode.scratch_size(room, sizes)),
        np.float32,
    )
    scratch = at(pointer(buffer), -(np.int64(buffer.ctypes.data) // 4) % LANES)  # on a cache line
    while turn < len(order):
        head, new = _head(layer, order[turn], sizes), _incoming(everyone, order[turn], sizes)
        if blocked:
            prompt.read(head, new, sizes, scratch)
        else:
            for t in range(sizes.tokens):
                if new.positions[t] >= 0:
                    decode.step(head, new, t, sizes, scratch)
        turn = take_ticket(pointer(ticket))
    buffer[0] = 0  # numba frees an array after its last use, and pointers into it do not count


@helper
def _head(layer: Head, task: int, sizes: Sizes) -> Head:
    table = at(layer.table, task * layout.TABLE_COLUMNS)
    start, dim = np.int64(table[layout.START]), sizes.dim
    return Head(
        at(layer.keys, start * dim),
        at(layer.values, start * dim),
        at(layer.scales, start * 2),
        at(layer.scores, start),
        at(layer.positions, start),
        at(layer.marks, start * sizes.mark_width),
        at(layer.means, task * layout.MEAN_ROWS * dim),
        table,
        at(layer.tuning, task * layout.TUNING_COLUMNS),
    )


@helper
def _incoming(new: Incoming, task: int, sizes: Sizes) -> Incoming:
    row, head = task // sizes.heads, task % sizes.heads
    first, dim = task * sizes.tokens, sizes.dim
    return Incoming(
        at(new.queries, first * sizes.group * dim),
        at(new.keys, first * dim),
        at(new.values, first * dim),
        at(new.scales, first * 2),
        at(new.positions, row * sizes.tokens),
        at(new.gate_queries, first * sizes.mark_width),
        at(new.gate_keys, first * sizes.mark_width),
        at(new.gate_bias, head),
        at(new.output, (row * sizes.tokens * sizes.heads + head) * sizes.group * dim),
    )
