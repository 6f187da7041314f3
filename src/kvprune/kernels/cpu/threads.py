"""The compiled entry point: threads take tasks from one queue, the largest first."""

from typing import Any

import numpy as np
from numba import prange

from kvprune.kernels import layout
from kvprune.kernels.cpu import decode, prompt
from kvprune.kernels.cpu.jit import entry, helper
from kvprune.kernels.cpu.rules import Head, Incoming, Sizes
from kvprune.kernels.cpu.simd import LANES, at, pointer, pointer_to, splat, store, take_ticket

# Below this many tokens, laying out the panels costs more than the products save.
_FEW_TOKENS = 4


@entry
def run(
    storage: Any, stored: Any, order: Any, positions: Any,
    queries: int, keys: int, values: int, scales: int, output: int,
    heads: int, group: int, dim: int, window: int, scaling: float, softcap: float, workers: int,
    gate_queries: int, gate_keys: int, gate_bias: int, gate_first: int, gate_recent: int,
) -> None:  # fmt: skip
    """Tensors come as addresses, since making arrays of them costs more than a short decode step.

    `storage` is an empty array of the keys' type. `stored` holds the addresses of `Head`'s fields,
    then the marks' width, and whether there are means and scales.
    """
    ticket = _new_ticket()
    for _ in prange(workers):
        sizes = Sizes(
            heads, group, positions.shape[1], dim, window, stored[9], gate_first, gate_recent,
            scaling, softcap, gate_bias != 0, stored[10] != 0, stored[11] != 0,
        )  # fmt: skip
        layer = Head(
            pointer_to(stored[0], storage), pointer_to(stored[1], storage), _floats(stored[2]),
            _floats(stored[3]), pointer_to(stored[4], np.int32), _floats(stored[5]), _floats(stored[6]),
            pointer_to(stored[7], np.int32), _floats(stored[8]),
        )  # fmt: skip
        new = Incoming(
            _floats(queries), pointer_to(keys, storage), pointer_to(values, storage), _floats(scales),
            pointer(positions), _floats(gate_queries), _floats(gate_keys), _floats(gate_bias),
            _floats(output),
        )  # fmt: skip
        _work(layer, new, sizes, order, ticket)


@helper
def _floats(address: int) -> Any:
    return pointer_to(address, np.float32)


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
        _clear_output(new, sizes)
        if blocked:
            prompt.read(head, new, sizes, scratch)
        else:
            for t in range(sizes.tokens):
                if new.positions[t] >= 0:
                    decode.step(head, new, t, sizes, scratch)
        turn = take_ticket(pointer(ticket))
    buffer[0] = 0  # numba frees an array after its last use, and pointers into it do not count


@helper
def _clear_output(new: Incoming, sizes: Sizes) -> None:
    width = sizes.group * sizes.dim
    for t in range(sizes.tokens):
        for d in range(0, width, LANES):
            store(new.output, t * sizes.heads * width + d, splat(0.0))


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
