"""A block of tokens: `unpack` the layer, FlashAttention over heads of unequal length, and then the scores
from the last queries alone. No logit is stored.

Each grid is tiles, the heads of a sequence, and the table's sequences.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from kvprune.backends.triton.arguments import Row
from kvprune.backends.triton.arithmetic import HIDDEN, LOG2E, UNLIMITED, capped, dot, narrowed
from kvprune.backends.triton.codec import KEY, channels, load_floats, load_paged, observe, store_floats
from kvprune.backends.triton.slots import (
    EXACT,
    PAGED,
    STATE,
    Head,
    counts_of,
    field,
    first_new,
    first_row,
    has,
    head_of,
    load_queries,
    padded,
    read_row,
    slots_of,
    start_tokens,
    state_of,
)

_VARYING = "first_sequence", "first_head", "room"  # no kernel is compiled anew for these


class Unpacked(NamedTuple):
    """What a block attends to. A head has a row for each paged token, and then for each exact slot."""

    key: Any
    value: Any
    since: Any  # its position
    until: Any  # the first position that no longer sees it


@triton.jit(do_not_specialize=[*_VARYING, "stores"])
def unpack(
    new: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
    since: tl.tensor,
    until: tl.tensor,
    plan: tl.tensor,
    first_sequence: int,
    first_head: int,
    room: int,
    stores: int,
    shape: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """Also stores the block's tokens. A head's tiles are first of its pages, then of its exact tier."""
    row, unpacked = read_row(plan, first_sequence + tl.program_id(2)), Unpacked(keys, values, since, until)
    first, tile, c = first_head + row.sequence * shape.heads, tl.program_id(0), channels(shape, shape.width)
    head = head_of(plan, first + tl.program_id(1), shape)
    count, own = head.paged.count, first_new(head, row)
    base = first_row(plan, row, first, tl.program_id(1), room, shape)
    exact_tile = tile - tl.cdiv(count, N)
    if exact_tile < 0:
        n = tile * N + tl.arange(0, N)
        live = n < count
        slots = slots_of(head.paged, n, live, shape, PAGED)
        positions = tl.load(field(head.paged, slots, shape, PAGED, "positions"), live, other=0)
        expiry = UNLIMITED
        if has(shape, PAGED, "expiry"):
            expiry = tl.load(field(head.paged, slots, shape, PAGED, "expiry"), live, other=0)
        _write_sight(unpacked, base + n, live, row, positions, expiry)
        for half in range(2):
            _write(
                unpacked,
                half,
                base + n,
                live,
                c,
                load_paged(head, slots, positions, row.shift, live, shape, half),
                shape,
            )
    elif exact_tile * N < own + row.length:
        _unpack_exact(new, unpacked, head, row, exact_tile * N + tl.arange(0, N), base + count, stores, shape)


@triton.jit
def _unpack_exact(
    new: tl.tensor,
    unpacked: Unpacked,
    head: Head,
    row: Row,
    n: tl.tensor,
    base: tl.tensor,
    stores: tl.tensor,
    shape: tl.constexpr,
) -> None:
    own, c = first_new(head, row), channels(shape, shape.width)
    live = n < own + row.length
    slots, is_new = slots_of(head.exact, n, live, shape, EXACT), live & (n >= own) & (stores != 0)
    positions = tl.load(field(head.exact, slots, shape, EXACT, "positions"), live & ~is_new, other=0)
    positions = tl.where(is_new, row.first + n - own, positions)
    expiry = tl.load(
        field(head.exact, slots, shape, EXACT, "expiry"), live & ~(is_new & (stores == 1)), other=UNLIMITED
    )
    start_tokens(head, slots, positions, is_new, stores, shape)
    _write_sight(unpacked, base + n, live, row, positions, expiry)
    given = new + ((row.token + n - own).to(tl.int64) * shape.heads + tl.program_id(1)) * 2 * shape.dim
    for half in range(2):
        wanted = is_new[:, None] & (c < shape.dim)[None, :]
        vectors = tl.load(given[:, None] + half * shape.dim + c[None, :], wanted, other=0.0).to(tl.float32)
        vectors = store_floats(head.exact, slots, is_new, c, vectors, shape, EXACT, half)
        vectors += load_floats(head.exact, slots, live & ~is_new, c, shape, EXACT, half, tl.float32)
        _write(unpacked, half, base + n, live, c, vectors, shape)


@triton.jit
def _write(
    unpacked: Unpacked,
    half: tl.tensor,
    rows: tl.tensor,
    live: tl.tensor,
    c: tl.tensor,
    vectors: tl.tensor,
    shape: tl.constexpr,
) -> None:
    plane = tl.where(half == KEY, unpacked.key, unpacked.value)
    vectors = narrowed(vectors, unpacked.key.dtype.element_ty)
    tl.store(plane + rows[:, None] * shape.width + c[None, :], vectors, live[:, None])


@triton.jit
def _write_sight(
    unpacked: Unpacked,
    rows: tl.tensor,
    live: tl.tensor,
    row: Row,
    positions: tl.tensor,
    expiry: tl.tensor,
) -> None:
    """Windows, chunks and expiry all come down to a last position that sees a token."""
    since = tl.maximum(positions, 0)
    until = since + tl.minimum(row.reach - row.chunked * (since % row.reach), -since + UNLIMITED)
    tl.store(unpacked.since + rows, since, live)
    tl.store(unpacked.until + rows, tl.where(positions < 0, 0, tl.minimum(until, expiry)), live)


@triton.jit
def _queries(call: tl.tuple, row: Row, own: tl.tensor, numbers: tl.tensor, shape: tl.constexpr) -> tuple:
    """These queries of a sequence's head `own`; and each one's position, and the last that it sees."""
    query, by_token, by_head, ends = call
    m = numbers // shape.group
    real = m < row.length
    q = load_queries(query, by_token, by_head, row, own, numbers, real, shape)
    asking = row.first + tl.minimum(m, row.length - 1)
    return q, asking, tl.maximum(asking, tl.load(ends + row.token + m, real & (row.two_way != 0), other=0))


@triton.jit
def _sums_of(sums: tl.tensor, own: tl.tensor, longest: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """The logarithms of the denominators of a head's queries."""
    return sums + (tl.program_id(2).to(tl.int64) * shape.heads + own) * longest * shape.group


@triton.jit
def _prior(head: Head, shape: tl.constexpr) -> tl.tensor:
    prior = 0.0
    if has(shape, STATE, "prior"):
        prior = tl.load(state_of(head, shape, "prior")) * LOG2E
    return prior


@triton.jit
def _longest_first(plan: tl.tensor, first: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """This program's head of its sequence. The longest start first, or they would run alone in the end."""
    h = tl.arange(0, padded(shape.heads))
    counts = tl.load(counts_of(plan, PAGED) + first + h, h < shape.heads, other=-1)
    tied = (counts[None, :] == counts[:, None]) & (h[None, :] < h[:, None])
    ranks = tl.sum(((counts[None, :] > counts[:, None]) | tied).to(tl.int32), 1)
    return tl.sum(tl.where(ranks == tl.program_id(1), h, 0))


@triton.jit(do_not_specialize=[*_VARYING, "ends", "longest"])
def flash(
    output: tl.tensor,
    sinks: tl.tensor,
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    ends: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
    sinces: tl.tensor,
    untils: tl.tensor,
    sums: tl.tensor,
    plan: tl.tensor,
    first_sequence: int,
    first_head: int,
    room: int,
    longest: int,
    scaling: float,
    softcap: tl.tensor,
    shape: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """A tile has `M` queries."""
    row = read_row(plan, first_sequence + tl.program_id(2))
    start = (tl.num_programs(0) - 1 - tl.program_id(0)) * M
    if start < row.length * shape.group:
        first_own = first_head + row.sequence * shape.heads
        numbers = start + tl.arange(0, M)
        c = tl.arange(0, shape.width)
        own = _longest_first(plan, first_own, shape)
        head, heads = head_of(plan, first_own + own, shape), own * shape.group + numbers % shape.group
        q, asking, last = _queries((query, by_token, by_head, ends), row, own, numbers, shape)
        count, base = head.paged.count, first_row(plan, row, first_own, own, room, shape)
        keys, values = keys + base * shape.width, values + base * shape.width
        top = tl.load(sinks + heads).to(tl.float32) * LOG2E
        total, out = tl.full((M,), 1.0, tl.float32), tl.zeros((M, shape.width), tl.float32)

        # Masks are needed from `front` to `back`, where the lasting slots are, and again from `diagonal`.
        new, tile = count + first_new(head, row), tl.arange(0, N)[:, None] * shape.width + c[None, :]
        end = new + tl.minimum(tl.max(last) - row.first + 1, row.length)
        back = tl.cdiv(tl.where(row.hides != 0, end, count + head.exact.count), N) * N
        shared, summary = new + start // shape.group + 1, count + head.exact.count - shape.fixed
        if shape.windowed or has(
            shape, PAGED, "expiry"
        ):  # all need masks; those before `diagonal` are out of reach
            front, diagonal = 0, tl.maximum(back, tl.maximum(shared - row.reach, 0) // N * N)
        else:
            front, diagonal = count // N * N, tl.maximum(back, shared // N * N)
            for at in range(0, front + diagonal - back, N):
                first = (at + tl.where(at < front, 0, back - front)) * shape.width
                z = dot(q, tl.trans(tl.load(keys + first + tile)), None, shape)
                v = tl.load(values + first + tile)
                if softcap is None:
                    top, total, out = _softmax(z, scaling, v, top, total, out, shape)
                else:
                    top, total, out = _softmax(capped(z * scaling, softcap), 1.0, v, top, total, out, shape)
        prior = _prior(head, shape)
        for at in range(front, end - (diagonal - back), N):
            first = at + tl.where(at < back, 0, diagonal - back)
            n = first + tl.arange(0, N)
            live = n < end
            k = tl.load(keys + first * shape.width + tile, live[:, None], other=0.0)
            v = tl.load(values + first * shape.width + tile, live[:, None], other=0.0)
            since = tl.load(sinces + base + n, live, other=0)
            until = tl.load(untils + base + n, live, other=0)
            z = (
                capped(dot(q, tl.trans(k), None, shape) * scaling, softcap)
                + tl.where(n == summary, prior, 0.0)[None, :]
            )
            z = tl.where((since[None, :] <= last[:, None]) & (asking[:, None] < until[None, :]), z, HIDDEN)
            top, total, out = _softmax(z, 1.0, v, top, total, out, shape)

        real, tokens = numbers < row.length * shape.group, (row.token + numbers // shape.group).to(tl.int64)
        starts = (tokens * shape.heads * shape.group + heads) * shape.dim
        tl.store(
            output + starts[:, None] + c[None, :],
            narrowed(out / total[:, None], output.dtype.element_ty),
            real[:, None] & (c < shape.dim)[None, :],
        )
        tl.store(_sums_of(sums, own, longest, shape) + numbers, top + tl.log2(total), real)


@triton.jit
def _softmax(
    z: tl.tensor,
    scaling: tl.tensor,
    v: tl.tensor,
    top: tl.tensor,
    total: tl.tensor,
    out: tl.tensor,
    shape: tl.constexpr,
) -> tuple:
    """One more tile of keys."""
    higher = tl.maximum(top, tl.max(z, 1) * scaling)
    p, fading = tl.exp2(z * scaling - higher[:, None]), tl.exp2(top - higher)
    return higher, total * fading + tl.sum(p, 1), dot(narrowed(p, v.dtype), v, out * fading[:, None], shape)


@triton.jit(do_not_specialize=[*_VARYING, "ends", "longest", "stores"])
def score(
    stores: int,
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    ends: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
    sinces: tl.tensor,
    untils: tl.tensor,
    sums: tl.tensor,
    plan: tl.tensor,
    first_sequence: int,
    first_head: int,
    room: int,
    longest: int,
    scaling: float,
    softcap: tl.tensor,
    shape: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """A tile has `N` keys. A query is left out if its weight is below the precision of its own type."""
    BITS: tl.constexpr = query.dtype.element_ty.fp_mantissa_width + 1
    row = read_row(plan, first_sequence + tl.program_id(2))
    own = tl.program_id(1)
    first = tl.program_id(0) * N
    first_own = first_head + row.sequence * shape.heads
    head = head_of(plan, first_own + own, shape)
    count = head.paged.count
    new = count + first_new(head, row)
    if first < new + row.length:
        n, c = first + tl.arange(0, N), tl.arange(0, shape.width)
        live, rows = n < new + row.length, first_row(plan, row, first_own, own, room, shape) + n
        k = tl.load(keys + rows[:, None] * shape.width + c[None, :], live[:, None], other=0.0)
        since = tl.load(sinces + rows, live, other=0)
        until = tl.load(untils + rows, live, other=0)
        bias = tl.where(n == count + head.exact.count - shape.fixed, _prior(head, shape), 0.0)
        fall = tl.log2(tl.maximum(tl.load(state_of(head, shape, "decay")), 1e-30))
        heard = tl.minimum(row.length, 1 + BITS / tl.maximum(-fall, 1e-9)).to(tl.int32)
        begin = tl.maximum(row.length - heard, tl.where(row.two_way != 0, 0, first - new))
        end = tl.minimum(row.length, tl.max(until) - row.first)
        sums, gained = _sums_of(sums, own, longest, shape), tl.zeros((N, M), tl.float32)
        for at in range(begin * shape.group, tl.maximum(end, 0) * shape.group, M):
            numbers = at + tl.arange(0, M)
            q, asking, last = _queries((query, by_token, by_head, ends), row, own, numbers, shape)
            later = row.first + row.length - 1 - asking
            weight = fall * later - tl.load(sums + numbers, numbers < row.length * shape.group, other=-HIDDEN)
            z = capped(dot(k, tl.trans(q), None, shape) * scaling, softcap) + bias[:, None] + weight[None, :]
            seen = (since[:, None] <= last[None, :]) & (asking[None, :] < until[:, None])
            gained += tl.where(seen, tl.exp2(z), 0.0)
        in_pages, in_exact = n < count, live & (n >= count)
        paged_scores = field(
            head.paged, slots_of(head.paged, n, in_pages, shape, PAGED), shape, PAGED, "scores"
        )
        exact_scores = field(
            head.exact, slots_of(head.exact, n - count, in_exact, shape, EXACT), shape, EXACT, "scores"
        )
        old = tl.load(paged_scores, in_pages, other=0.0) + tl.load(exact_scores, in_exact, other=0.0)
        scores = tl.sum(gained, 1) + old * tl.exp2(fall * (stores * row.length))
        tl.debug_barrier()  # several threads may load the score that one of them stores
        tl.store(paged_scores, scores, in_pages)
        tl.store(exact_scores, scores, in_exact)
    if (first == 0) & (stores != 0):
        observe(head, query, by_token, by_head, row, own, shape)
