"""What both kernels start from: a program's head, and a tile of its queries.

A head's queries are numbered token by token, and within a token by the query heads of its group.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from kvprune.kernels import contract
from kvprune.kernels.gpu.arguments import Call, Layer, Parts, Query, Shape

# A kernel can read a global only if it is a constexpr.
HIDDEN = tl.constexpr(contract.HIDDEN)
FIELDS = tl.constexpr(len(Query._fields))
COLUMN, POSITION, OLDEST, END, FURTHEST, LATER, OPENED, SHIFT = map(tl.constexpr, range(len(Query._fields)))

VARYING = ("row_heads", "columns", "tokens")  # arguments that no kernel is compiled anew for


class Run(NamedTuple):
    """A head's tokens in one region."""

    first: Any  # the index of its first score
    seen: Any  # how many this pass reads
    held: Any


class Head(NamedTuple):
    number: Any
    row: Any
    in_row: Any
    entry: Any  # of the pass's first token in the block's table
    entry_stride: Any
    queries: Any
    sealed: Any
    open: Any
    sealed_parts: Any
    parts: Any


class Queries(NamedTuple):
    numbers: Any
    real: Any
    entries: Any
    columns: Any
    heads: Any  # query heads
    first_part: Any  # index into `Parts.sums`


@triton.jit
def find_head(
    layer: Layer, call: Call, parts: Parts, shape: Shape, row_heads: int, columns: int, tokens: int
) -> Head:
    number = tl.program_id(0)
    row = number // row_heads
    entry, stride = call.block + row * FIELDS, tl.num_programs(0) // row_heads * FIELDS
    active = tl.load(entry + COLUMN) >= 0
    count = tl.where(active, tl.load(layer.counts + number), 0)
    reach = shape.lead + tl.load(entry + (tokens - 1) * stride + FURTHEST) + 1 - tl.load(entry + OPENED)
    sealed = Run(tl.load(layer.starts + number), count, count)
    opened = Run(number * columns, tl.where(active, tl.minimum(reach, columns), 0), columns)
    sealed_parts = tl.cdiv(parts.widest, parts.span)
    all_parts = sealed_parts + tl.cdiv(columns, parts.span)
    queries = tokens * shape.group
    return Head(
        number, row, number % row_heads, entry, stride, queries, sealed, opened, sealed_parts, all_parts
    )


@triton.jit
def find_queries(head: Head, shape: Shape, tile: int) -> Queries:
    numbers = tile * shape.queries + tl.arange(0, shape.queries)
    entries = head.entry + numbers // shape.group * head.entry_stride
    columns = tl.load(entries + COLUMN, numbers < head.queries, other=-1)
    heads = head.in_row * shape.group + numbers % shape.group
    first_part = (head.number.to(tl.int64) * head.queries + numbers) * head.parts
    return Queries(numbers.to(tl.int64), columns >= 0, entries, columns.to(tl.int64), heads, first_part)


@triton.jit
def split_tile(shape: Shape, number: int) -> tuple:
    """A number's tile of queries, and its channels: a large head size is shared out over programs too."""
    chunks: tl.constexpr = (shape.dim + shape.width - 1) // shape.width
    return number // chunks, number % chunks * shape.width + tl.arange(0, shape.width)
