"""Where a head's tokens lie. No other kernel code reads a page table.

A paged token's slot numbers its score, position and expiry. Its physical slot holds its key and value.
"""

import triton
import triton.language as tl

from kvprune.backends.triton.arguments import Paged, Row, Shape

_FIELDS = tl.constexpr(len(Row._fields))


@triton.jit
def paged_slots(paged: Paged, head: tl.tensor, numbers: tl.tensor) -> tl.tensor:
    """Of a head's tokens."""
    return tl.load(paged.starts + head) + numbers


@triton.jit
def physical(paged: Paged, slots: tl.tensor, live: tl.tensor, shape: Shape) -> tl.tensor:
    page = tl.load(paged.table + slots // shape.page, live, other=0)
    return page.to(tl.int64) * shape.page + slots % shape.page


@triton.jit
def paged_tile(
    paged: Paged, start: tl.tensor, first: tl.tensor, end: tl.tensor, shape: Shape, N: tl.constexpr
) -> tuple:
    """Slots and physical slots of `N` tokens from a multiple of `N`, in the head whose first slot is `start`.

    They can be read with no mask: those from `end` on are the head's own too, and hold finite numbers.
    """
    if shape.page >= N:
        begin = tl.multiple_of(start + first, N)
        page = tl.load(paged.table + begin // shape.page).to(tl.int64)
        slots = begin + tl.arange(0, N)
        places = page * shape.page + tl.multiple_of(begin % shape.page, N) + tl.arange(0, N)
    else:
        slots = start + tl.minimum(first + tl.arange(0, N), end - 1)
        places = tl.load(paged.table + slots // shape.page).to(tl.int64) * shape.page + slots % shape.page
    return slots, places


@triton.jit
def exact_slots(head: tl.tensor, numbers: tl.tensor, slots: tl.tensor) -> tl.tensor:
    """Each head has `slots`."""
    return head.to(tl.int64) * slots + numbers


@triton.jit
def first_row(paged: Paged, head: tl.tensor, room: tl.tensor, more: tl.tensor, shape: Shape) -> tl.tensor:
    """In scratch memory with a row for each of a head's paged slots, and `more`. The grid's last axis is
    sequences, which have `room` rows each.
    """
    own = head % shape.heads
    earlier = tl.load(paged.starts + head) - tl.load(paged.starts + head - own)
    return tl.program_id(2).to(tl.int64) * room + earlier + own * more


@triton.jit
def read_row(table: tl.tensor, number: tl.tensor, pinned: tl.tensor) -> tuple:
    """A `Row`, and the address of its pinned slots' positions. The compiler drops unused loads."""
    at = table + number * (pinned + _FIELDS)
    row = Row(
        tl.load(at),
        tl.load(at + 1),
        tl.load(at + 2),
        tl.load(at + 3),
        tl.load(at + 4),
        tl.load(at + 5),
        tl.load(at + 6),
        tl.load(at + 7),
        tl.load(at + 8),
        tl.load(at + 9),
        tl.load(at + 10),
    )
    return row, at + _FIELDS


@triton.jit
def first_new(row: Row, pinned: tl.tensor) -> tl.tensor:
    """The number of the exact slot that takes a step's first token."""
    return pinned + (row.first - row.residual)


@triton.jit
def exact_positions(row: Row, pins: tl.tensor, numbers: tl.tensor, pinned: tl.tensor) -> tl.tensor:
    own = tl.load(pins + numbers, numbers < pinned, other=0)
    return tl.where(numbers < pinned, own, row.residual + (numbers - pinned))


@triton.jit
def load_queries(
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    row: Row,
    own: tl.tensor,
    numbers: tl.tensor,
    real: tl.tensor,
    shape: Shape,
) -> tl.tensor:
    """Of a sequence's head `own`. They are numbered token by token, and within a token through the group."""
    tokens, heads = row.token + numbers // shape.group, own * shape.group + numbers % shape.group
    starts, c = (
        tokens.to(tl.int64) * by_token + heads.to(tl.int64) * by_head,
        tl.arange(0, shape.width)[None, :],
    )
    return tl.load(query + starts[:, None] + c, real[:, None] & (c < shape.dim), other=0.0)
