"""The matrix product of the prompt path, six rows by one vector at a time, summed in registers.

It reads its right side as panels: [columns / LANES, depth, LANES].
"""

from typing import Any

from kvprune.kernels.cpu.jit import helper
from kvprune.kernels.cpu.simd import LANES, at, fma, load, splat, store

ROWS = 6
_DEPTH = 256  # this much of a panel stays in the first-level cache


@helper
def multiply(
    target: Any, target_stride: int, left: Any, left_stride: int, panels: Any, panel_stride: int,
    rows: int, depth: int, columns: int, add: bool,
) -> None:  # fmt: skip
    """target (+)= left @ panels. Rounds rows up to ROWS and columns up to LANES."""
    for start in range(0, depth, _DEPTH):
        for column in range(0, columns, LANES):
            panel = at(panels, column // LANES * panel_stride + start * LANES)
            for row in range(0, rows, ROWS):
                tile, factors = at(target, row * target_stride + column), at(left, row * left_stride + start)
                _tile(
                    tile,
                    target_stride,
                    factors,
                    left_stride,
                    panel,
                    min(_DEPTH, depth - start),
                    add or start > 0,
                )


@helper
def _tile(tile: Any, stride: int, left: Any, left_stride: int, panel: Any, depth: int, add: bool) -> None:
    a = b = c = d = e = f = splat(0.0)
    if add:
        a, b, c = load(tile, 0), load(tile, stride), load(tile, 2 * stride)
        d, e, f = load(tile, 3 * stride), load(tile, 4 * stride), load(tile, 5 * stride)
    for k in range(depth):
        right = load(panel, k * LANES)
        a = fma(left[k], right, a)
        b = fma(left[left_stride + k], right, b)
        c = fma(left[2 * left_stride + k], right, c)
        d = fma(left[3 * left_stride + k], right, d)
        e = fma(left[4 * left_stride + k], right, e)
        f = fma(left[5 * left_stride + k], right, f)
    store(tile, 0, a)
    store(tile, stride, b)
    store(tile, 2 * stride, c)
    store(tile, 3 * stride, d)
    store(tile, 4 * stride, e)
    store(tile, 5 * stride, f)
