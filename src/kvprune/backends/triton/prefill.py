"""A block of tokens: `unpack` the layer, FlashAttention over heads of unequal length, and then the scores
from the last queries alone. No logit is stored.

Each grid is tiles, the heads of a sequence, and the table's sequences.
"""

import triton
import triton.language as tl

from kvprune.backends.triton.arguments import Exact, Fit, Paged, Row, Shape, Unpacked
from kvprune.backends.triton.arithmetic import HIDDEN, LOG2E, UNLIMITED, capped, dot, narrowed
from kvprune.backends.triton.codec import KEY, channels, load_floats, load_paged, observe, store_floats
from kvprune.backends.triton.slots import (
    exact_positions,
    exact_slots,
    first_new,
    first_row,
    load_queries,
    paged_slots,
    physical,
    read_row,
)

_VARYING = "table", "pinned", "slots", "room"  # no kernel is compiled anew for these


@triton.jit(do_not_specialize=[*_VARYING, "stores"])
def unpack(
    new: tl.tensor,
    exact: Exact,
    paged: Paged,
    fit: Fit,
    unpacked: Unpacked,
    table: tl.tensor,
    pinned: int,
    slots: int,
    room: int,
    stores: int,
    shape: Shape,
    N: tl.constexpr,
) -> None:
    """Also stores the block's tokens. A head's tiles are first of its pages, then of its exact tier."""
    row, pins = read_row(table, tl.program_id(2), pinned)
    head, tile, c = (
        row.sequence * shape.heads + tl.program_id(1),
        tl.program_id(0),
        channels(shape, shape.width),
    )
    count, base, own = (
        tl.load(paged.counts + head),
        first_row(paged, head, room, slots, shape),
        first_new(row, pinned),
    )
    exact_tile = tile - tl.cdiv(count, N)
    if exact_tile < 0:
        n = tile * N + tl.arange(0, N)
        live, held = n < count, paged_slots(paged, head, n)
        places, positions = physical(paged, held, live, shape), tl.load(paged.positions + held, live, other=0)
        _write_sight(unpacked, base + n, live, row, positions, paged.expiry, held)
        for half in range(2):
            vectors = load_paged(paged, fit, head, places, positions, row.shift, live, shape, half)
            _write(unpacked, half, base + n, live, c, vectors, shape)
    elif exact_tile * N < own + row.length:
        n = exact_tile * N + tl.arange(0, N)
        live, places = n < own + row.length, exact_slots(head, n, slots)
        _write_sight(
            unpacked, base + count + n, live, row, exact_positions(row, pins, n, pinned), exact.expiry, places
        )
        is_new = live & (n >= own) & (stores != 0)
        given = new + ((row.token + n - own).to(tl.int64) * shape.heads + tl.program_id(1)) * 2 * shape.dim
        for half in range(2):
            wanted = is_new[:, None] & (c < shape.dim)[None, :]
            vectors = tl.load(given[:, None] + half * shape.dim + c[None, :], wanted, other=0.0).to(
                tl.float32
            )
            vectors = store_floats(exact, places, is_new, c, vectors, shape, half)
            vectors += load_floats(exact, places, live & ~is_new, c, shape, half, tl.float32)
            _write(unpacked, half, base + count + n, live, c, vectors, shape)


@triton.jit
def _write(
    unpacked: Unpacked,
    half: tl.tensor,
    rows: tl.tensor,
    live: tl.tensor,
    c: tl.tensor,
    vectors: tl.tensor,
    shape: Shape,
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
    slots: tl.tensor,
) -> None:
    """Windows, chunks and expiry all come down to a last position that sees a token."""
    since = tl.maximum(positions, 0)
    until = since + tl.minimum(row.reach - row.chunked * (since % row.reach), -since + UNLIMITED)
    if expiry is not None:
        until = tl.minimum(until, tl.load(expiry + slots, live, other=0))
    tl.store(unpacked.since + rows, since, live)
    tl.store(unpacked.until + rows, tl.where(positions < 0, 0, until), live)


@triton.jit
def _queries(call: tl.tuple, row: Row, own: tl.tensor, numbers: tl.tensor, shape: Shape) -> tuple:
    """These queries of a sequence's head `own`; and each one's position, and the last that it sees."""
    query, by_token, by_head, ends = call
    m = numbers // shape.group
    real = m < row.length
    q = load_queries(query, by_token, by_head, row, own, numbers, real, shape)
    asking = row.first + tl.minimum(m, row.length - 1)
    return q, asking, tl.maximum(asking, tl.load(ends + row.token + m, real & (row.two_way != 0), other=0))


@triton.jit
def _sums_of(sums: tl.tensor, own: tl.tensor, longest: tl.tensor, shape: Shape) -> tl.tensor:
    """The logarithms of the denominators of a head's queries."""
    return sums + (tl.program_id(2).to(tl.int64) * shape.heads + own) * longest * shape.group


@triton.jit
def _prior(exact: Exact, head: tl.tensor) -> tl.tensor:
    prior = 0.0
    if exact.prior is not None:
        prior = tl.load(exact.prior + head) * LOG2E
    return prior


@triton.jit
def _longest_first(paged: Paged, row: Row, shape: Shape, HEADS: tl.constexpr) -> tl.tensor:
    """This program's head of its sequence. The longest start first, or they would run alone in the end."""
    h = tl.arange(0, HEADS)
    counts = tl.load(paged.counts + row.sequence * shape.heads + h, h < shape.heads, other=-1)
    tied = (counts[None, :] == counts[:, None]) & (h[None, :] < h[:, None])
    ranks = tl.sum(((counts[None, :] > counts[:, None]) | tied).to(tl.int32), 1)
    return tl.sum(tl.where(ranks == tl.program_id(1), h, 0))


@triton.jit(do_not_specialize=[*_VARYING, "ends", "longest"])
def flash(
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    ends: tl.tensor,
    output: tl.tensor,
    sinks: tl.tensor,
    exact: Exact,
    paged: Paged,
    unpacked: Unpacked,
    sums: tl.tensor,
    table: tl.tensor,
    pinned: int,
    slots: int,
    room: int,
    longest: int,
    scaling: float,
    softcap: tl.tensor,
    shape: Shape,
    HEADS: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """A tile has `M` queries. `HEADS` is a power of two that holds a sequence's heads."""
    row, _ = read_row(table, tl.program_id(2), pinned)
    start = (tl.num_programs(0) - 1 - tl.program_id(0)) * M
    if start < row.length * shape.group:
        own, numbers, c = (
            _longest_first(paged, row, shape, HEADS),
            start + tl.arange(0, M),
            tl.arange(0, shape.width),
        )
        head, heads = row.sequence * shape.heads + own, own * shape.group + numbers % shape.group
        q, asking, last = _queries((query, by_token, by_head, ends), row, own, numbers, shape)
        count, base = tl.load(paged.counts + head), first_row(paged, head, room, slots, shape)
        keys, values = unpacked.key + base * shape.width, unpacked.value + base * shape.width
        top = tl.load(sinks + heads).to(tl.float32) * LOG2E
        total, out = tl.full((M,), 1.0, tl.float32), tl.zeros((M, shape.width), tl.float32)

        # Masks are needed from `front` to `back`, where the pinned slots are, and again from `diagonal`.
        new, tile = count + first_new(row, pinned), tl.arange(0, N)[:, None] * shape.width + c[None, :]
        end = new + tl.minimum(tl.max(last) - row.first + 1, row.length)
        back, shared = tl.cdiv(count + pinned, N) * N, new + start // shape.group + 1
        if (
            shape.windowed or paged.expiry is not None
        ):  # all need masks, and those before `diagonal` are out of reach
            front, diagonal = 0, tl.maximum(back, tl.maximum(shared - row.reach, 0) // N * N)
        else:
            front, diagonal = count // N * N, tl.maximum(back, shared // N * N)
            for at in range(0, front + diagonal - back, N):
                first = (at + tl.where(at < front, 0, back - front)) * shape.width
                z, v = (
                    dot(q, tl.trans(tl.load(keys + first + tile)), None, shape),
                    tl.load(values + first + tile),
                )
                if softcap is None:
                    top, total, out = _softmax(z, scaling, v, top, total, out, shape)
                else:
                    top, total, out = _softmax(capped(z * scaling, softcap), 1.0, v, top, total, out, shape)
        prior = _prior(exact, head)
        for at in range(front, end - (diagonal - back), N):
            first = at + tl.where(at < back, 0, diagonal - back)
            n = first + tl.arange(0, N)
            live = n < end
            k = tl.load(keys + first * shape.width + tile, live[:, None], other=0.0)
            v = tl.load(values + first * shape.width + tile, live[:, None], other=0.0)
            since = tl.load(unpacked.since + base + n, live, other=0)
            until = tl.load(unpacked.until + base + n, live, other=0)
            z = (
                capped(dot(q, tl.trans(k), None, shape) * scaling, softcap)
                + tl.where(n == count, prior, 0.0)[None, :]
            )
            z = tl.where((since[None, :] <= last[:, None]) & (asking[:, None] < until[None, :]), z, HIDDEN)
            top, total, out = _softmax(z, 1.0, v, top, total, out, shape)

        real, tokens = numbers < row.length * shape.group, (row.token + numbers // shape.group).to(tl.int64)
        starts = (tokens * shape.heads * shape.group + heads) * shape.dim
        tl.store(
            output + starts[:, None] + c[None, :],
            out / total[:, None],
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
    shape: Shape,
) -> tuple:
    """One more tile of keys."""
    higher = tl.maximum(top, tl.max(z, 1) * scaling)
    p, fading = tl.exp2(z * scaling - higher[:, None]), tl.exp2(top - higher)
    return higher, total * fading + tl.sum(p, 1), dot(narrowed(p, v.dtype), v, out * fading[:, None], shape)


@triton.jit(do_not_specialize=[*_VARYING, "ends", "longest", "stores"])
def score(
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    ends: tl.tensor,
    exact: Exact,
    paged: Paged,
    decay: tl.tensor,
    statistics: tl.tensor,
    unpacked: Unpacked,
    sums: tl.tensor,
    table: tl.tensor,
    pinned: int,
    slots: int,
    room: int,
    longest: int,
    stores: int,
    scaling: float,
    softcap: tl.tensor,
    shape: Shape,
    M: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """A tile has `N` keys. A query is left out if its weight is below the precision of its own type."""
    BITS: tl.constexpr = 24 if query.dtype.element_ty == tl.float32 else 8
    row, _ = read_row(table, tl.program_id(2), pinned)
    own, first = tl.program_id(1), tl.program_id(0) * N
    head = row.sequence * shape.heads + own
    count = tl.load(paged.counts + head)
    new = count + first_new(row, pinned)
    if first < new + row.length:
        n, c = first + tl.arange(0, N), tl.arange(0, shape.width)
        live, rows = n < new + row.length, first_row(paged, head, room, slots, shape) + n
        k = tl.load(unpacked.key + rows[:, None] * shape.width + c[None, :], live[:, None], other=0.0)
        since, until = (
            tl.load(unpacked.since + rows, live, other=0),
            tl.load(unpacked.until + rows, live, other=0),
        )
        bias = tl.where(n == count, _prior(exact, head), 0.0)
        fall = tl.log2(tl.maximum(tl.load(decay + head), 1e-30))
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
        paged_scores = paged.scores + paged_slots(paged, head, n)
        exact_scores = exact.scores + exact_slots(head, n - count, slots)
        old = tl.load(paged_scores, in_pages, other=0.0) + tl.load(exact_scores, in_exact, other=0.0)
        scores = tl.sum(gained, 1) + old * tl.exp2(fall * (stores * row.length))
        tl.debug_barrier()  # several threads may load the score that one of them stores
        tl.store(paged_scores, scores, in_pages)
        tl.store(exact_scores, scores, in_exact)
    if (first == 0) & (stores != 0):
        observe(statistics, query, by_token, by_head, row, head, shape)
