"""The two matrix products around the scan. A group's query heads share each key and value that is loaded."""

import triton
import triton.language as tl

from kvprune.kernels.gpu.shared import COUNT, VARYING, capped, locate

# Three tensor-core products that add up to float32 accuracy. Triton's default, a single TF32 product,
# keeps ten bits, which would change what is evicted.
PRECISION = tl.constexpr("tf32x3")


@triton.jit(do_not_specialize=VARYING)
def logits(
    weights: tl.tensor, table: tl.tensor, keys: tl.tensor, scales: tl.tensor,
    query: tl.tensor, new_keys: tl.tensor, new_scales: tl.tensor, new_positions: tl.tensor,
    heads: tl.tensor, length: tl.tensor, first: tl.tensor, size: tl.tensor,
    scaling: tl.tensor, softcap: tl.tensor,
    GROUP: tl.constexpr, DIM: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Fills one tile of a task's matrix. Free slots that the block may take get zeros."""
    task, entry, start, matrix, width = locate(table, weights, size, GROUP)
    used = size + tl.load(entry + COUNT)
    reach = tl.minimum(used + size, width)
    if tl.program_id(1) * COLUMNS < reach:  # the grid is as wide as the widest task
        column = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
        row = tl.program_id(2) * ROWS + tl.arange(0, ROWS)
        in_block = row < size * GROUP
        position = tl.load(new_positions + task // heads * length + first + column, column < size, other=-1)
        is_new, is_stored = position >= 0, (column >= size) & (column < used)
        token, slot = task * length + first + column, start + column - size
        asking = (task * GROUP + row % GROUP) * length + first + row // GROUP

        tile = tl.zeros((ROWS, COLUMNS), tl.float32)
        for depth in range(0, DIM, DEPTH):
            d = depth + tl.arange(0, DEPTH)[None, :]
            queries = tl.load(query + asking[:, None] * DIM + d, in_block[:, None] & (d < DIM), other=0.0)
            new = tl.load(new_keys + token[:, None] * DIM + d, is_new[:, None] & (d < DIM), other=0.0)
            stored = tl.load(keys + slot[:, None] * DIM + d, is_stored[:, None] & (d < DIM), other=0.0)
            both = tl.where(is_new[:, None], new, stored).to(tl.float32)
            tile = tl.dot(queries.to(tl.float32), tl.trans(both), tile, input_precision=PRECISION)
        if scales is not None:
            scale = tl.load(new_scales + 2 * token, is_new, other=0.0)
            tile *= (scale + tl.load(scales + 2 * slot, is_stored, other=0.0))[None, :]
        tl.store(
            matrix + row[:, None] * width + column[None, :],
            capped(tile * scaling, softcap),
            in_block[:, None] & (column < reach)[None, :],
        )


@triton.jit(do_not_specialize=[*VARYING, "span"])
def mix(
    output: tl.tensor, weights: tl.tensor, table: tl.tensor, values: tl.tensor, displaced: tl.tensor,
    summaries: tl.tensor, new_positions: tl.tensor,
    heads: tl.tensor, length: tl.tensor, first: tl.tensor, size: tl.tensor, span: tl.tensor,
    GROUP: tl.constexpr, DIM: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Weights times values, over one `span` of columns, into one part of the output.

    The output is [parts, rows, tokens, query heads, head_dim]. The caller adds the parts up, which unlike
    atomic additions gives the same bits every time.
    """
    task, entry, start, matrix, width = locate(table, weights, size, GROUP)
    part, depths = tl.program_id(1), (DIM + DEPTH - 1) // DEPTH
    row = tl.program_id(2) // depths * ROWS + tl.arange(0, ROWS)
    d = tl.program_id(2) % depths * DEPTH + tl.arange(0, DEPTH)[None, :]
    in_block = row < size * GROUP
    block = task // heads * length + first
    real = (tl.load(new_positions + block + row // GROUP, in_block, other=-1) >= 0)[:, None]

    tile = tl.zeros((ROWS, DEPTH), tl.float32)
    end = tl.minimum((part + 1) * span, size + tl.load(entry + COUNT))
    for offset in range(part * span, end, COLUMNS):
        column = offset + tl.arange(0, COLUMNS)
        is_displaced = tl.load(new_positions + block + column, column < tl.minimum(size, end), other=-1) >= 0
        is_stored = (column >= size) & (column < end)
        wanted = real & (is_displaced | is_stored)[None, :]
        shares = tl.load(matrix + row[:, None] * width + column[None, :], wanted, other=0.0)
        token, slot = (task * size + column)[:, None], (start + column - size)[:, None]
        gone = tl.load(displaced + token * DIM + d, is_displaced[:, None] & (d < DIM), other=0.0)
        stored = tl.load(values + slot * DIM + d, is_stored[:, None] & (d < DIM), other=0.0)
        both = tl.where(is_stored[:, None], stored, gone).to(tl.float32)
        tile = tl.dot(shares, both, tile, input_precision=PRECISION)
    if summaries is not None:
        summary = summaries + (task * size * GROUP + row)[:, None] * DIM + d
        tile += tl.load(summary, real & (d < DIM) & (part == 0), other=0.0)

    head = part.to(tl.int64) * tl.num_programs(0) * length + (block + row // GROUP) * heads + task % heads
    tl.store(output + (head * GROUP + row % GROUP)[:, None] * DIM + d, tile, in_block[:, None] & (d < DIM))
