"""Where a head's tokens lie. No other kernel code reads an address, a table or a page's layout.

Slots are a pair: their pages, and their numbers in those.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from kvprune.backends.triton import arguments
from kvprune.backends.triton.arguments import Row, Shape

PAGED, EXACT, STATE = map(tl.constexpr, range(3))
HEADER, _FIELDS = tl.constexpr(arguments.HEADER), tl.constexpr(len(Row._fields))
_ROWS, _SPAN = tl.constexpr(arguments.ROWS), tl.constexpr(arguments.SPAN)
_ROPE, _PARTS = (tl.constexpr(arguments.ADDRESSES.index(each)) for each in ("rope", "parts"))


class Pages(NamedTuple):
    """A head's part of a tier."""

    memory: Any
    table: Any
    count: Any


class Head(NamedTuple):
    paged: Pages
    exact: Pages
    state: Any
    rope: Any  # by channel: the signed frequencies, the other channel of each pair, and `Rope.rates`


@triton.constexpr_function
def has(shape: Shape, tier: int, name: str) -> bool:
    return name in shape.layouts[tier].offsets


@triton.constexpr_function
def page_slots(shape: Shape, tier: int) -> int:
    return shape.layouts[tier].slots


@triton.constexpr_function
def type_of(shape: Shape, tier: int, name: str) -> tl.dtype:
    return getattr(tl, str(shape.layouts[tier].field(name).dtype).removeprefix("torch."))


@triton.constexpr_function
def numbers_in(shape: Shape, tier: int, name: str, what: str) -> int:
    """Of a field's type: in a "page", "before" the field, or in a "slot" of it."""
    layout = shape.layouts[tier]
    own = layout.field(name)
    return {"page": layout.nbytes, "before": layout.offsets[name], "slot": own.nbytes}[
        what
    ] // own.dtype.itemsize


@triton.constexpr_function
def padded(size: int) -> int:
    return 1 << (size - 1).bit_length()


@triton.jit
def heads_in_a_layer(plan: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """A graph's grid may have more."""
    return tl.load(plan + _ROWS) * shape.heads


@triton.jit
def span_of(plan: tl.tensor) -> tl.tensor:
    return tl.multiple_of(tl.load(plan + _SPAN), 32)


@triton.jit
def _address(plan: tl.tensor, NUMBER: tl.constexpr, DTYPE: tl.constexpr) -> tl.tensor:
    address = tl.load(plan.to(tl.pointer_type(tl.int64)) + NUMBER)
    return tl.multiple_of(address.to(tl.pointer_type(DTYPE)), 16)


@triton.jit
def counts_of(plan: tl.tensor, TIER: tl.constexpr) -> tl.tensor:
    return _address(plan, 4 * TIER + 3, tl.int32)


@triton.jit
def parts_of(plan: tl.tensor) -> tl.tensor:
    return _address(plan, _PARTS, tl.int32)


@triton.jit
def _pages(plan: tl.tensor, head: tl.tensor, TIER: tl.constexpr) -> Pages:
    table = _address(plan, 4 * TIER + 1, tl.int32) + tl.load(_address(plan, 4 * TIER + 2, tl.int32) + head)
    return Pages(_address(plan, 4 * TIER, tl.uint8), table, tl.load(counts_of(plan, TIER) + head))


@triton.jit
def head_of(plan: tl.tensor, number: tl.tensor, shape: tl.constexpr) -> Head:
    """The compiler drops what is not used."""
    page = tl.load(_pages(plan, number, STATE).table).to(tl.int64)
    state = _address(plan, 4 * STATE, tl.float32) + page * numbers_in(shape, STATE, "decay", "page")
    return Head(
        _pages(plan, number, PAGED), _pages(plan, number, EXACT), state, _address(plan, _ROPE, tl.int32)
    )


@triton.jit
def state_of(head: Head, shape: tl.constexpr, NAME: tl.constexpr) -> tl.tensor:
    return head.state + numbers_in(shape, STATE, NAME, "before")


@triton.jit
def slots_of(
    pages: Pages, numbers: tl.tensor, live: tl.tensor, shape: tl.constexpr, TIER: tl.constexpr
) -> tuple:
    page = tl.load(pages.table + numbers // page_slots(shape, TIER), live, other=0)
    return page.to(tl.int64), numbers % page_slots(shape, TIER)


@triton.jit
def paged_tile(pages: Pages, first: tl.tensor, end: tl.tensor, shape: tl.constexpr, N: tl.constexpr) -> tuple:
    """`N` slots from a multiple of `N`. They can be read with no mask: those from `end` on are the head's own
    too, and hold finite numbers.
    """
    PAGE: tl.constexpr = page_slots(shape, PAGED)
    if PAGE >= N:
        page = tl.load(pages.table + first // PAGE)
        numbers = tl.multiple_of(first % PAGE, N) + tl.arange(0, N)
    else:
        last = (end - 1) // PAGE
        page = tl.load(pages.table + tl.minimum((first + tl.arange(0, N)) // PAGE, last))
        numbers = tl.arange(0, N) % PAGE
    return page.to(tl.int64), numbers


@triton.jit
def field(
    pages: Pages, slots: tl.tuple, shape: tl.constexpr, TIER: tl.constexpr, NAME: tl.constexpr
) -> tl.tensor:
    """The address of each slot's first number."""
    memory = pages.memory.to(tl.pointer_type(type_of(shape, TIER, NAME))) + numbers_in(
        shape, TIER, NAME, "before"
    )
    return (
        memory
        + slots[0] * numbers_in(shape, TIER, NAME, "page")
        + slots[1] * numbers_in(shape, TIER, NAME, "slot")
    )


@triton.jit
def words_of(pages: Pages, slots: tl.tuple, shape: tl.constexpr) -> tl.tensor:
    """The same for keys and values of four bits, as 16-bit words."""
    memory = pages.memory.to(tl.pointer_type(tl.uint16))
    return (
        memory
        + slots[0] * (numbers_in(shape, PAGED, "vectors", "page") // 2)
        + slots[1] * (numbers_in(shape, PAGED, "vectors", "slot") // 2)
    )


@triton.jit
def first_row(
    plan: tl.tensor, row: Row, first: tl.tensor, own: tl.tensor, room: tl.tensor, shape: tl.constexpr
) -> tl.tensor:
    """In scratch memory with a row for each token of a head. The grid's last axis is sequences, which have
    `room` rows each. `first` is this one's first head, and `own` counts from there.
    """
    h = tl.arange(0, padded(shape.heads))
    counts = tl.load(counts_of(plan, PAGED) + first + h, h < own, other=0)
    counts += tl.load(counts_of(plan, EXACT) + first + h, h < own, other=0)
    before = tl.sum(counts) + own * (row.first - row.residual + row.length)
    return tl.program_id(2).to(tl.int64) * room + before


@triton.jit
def read_row(plan: tl.tensor, number: tl.tensor) -> Row:
    at = plan + HEADER + number * _FIELDS
    return Row(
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
        tl.load(at + 11),
        tl.load(at + 12),
    )


@triton.jit
def first_new(head: Head, row: Row) -> tl.tensor:
    """The number of the exact slot that takes a step's first token."""
    return head.exact.count + (row.first - row.residual)


@triton.jit
def start_tokens(
    head: Head, slots: tl.tuple, positions: tl.tensor, live: tl.tensor, stores: tl.tensor, shape: tl.constexpr
) -> None:
    """`stores` is 2 if their notes have given them an expiry."""
    tl.store(field(head.exact, slots, shape, EXACT, "scores"), 0.0, live)
    tl.store(field(head.exact, slots, shape, EXACT, "positions"), positions, live)
    tl.store(field(head.exact, slots, shape, EXACT, "expiry"), 2**31 - 1, live & (stores == 1))


@triton.jit
def load_queries(
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    row: Row,
    own: tl.tensor,
    numbers: tl.tensor,
    real: tl.tensor,
    shape: tl.constexpr,
) -> tl.tensor:
    """Of a sequence's head `own`. They are numbered token by token, and within a token through the group."""
    tokens, heads = row.token + numbers // shape.group, own * shape.group + numbers % shape.group
    starts = tokens.to(tl.int64) * by_token + heads.to(tl.int64) * by_head
    c = tl.arange(0, shape.width)[None, :]
    return tl.load(query + starts[:, None] + c, real[:, None] & (c < shape.dim), other=0.0)
