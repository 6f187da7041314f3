"""An eviction, which gives what `core/evict.py` does: `earn`, `choose`, `move` and `close`.

Nothing is sorted, padded or sent to the host. A head's candidates are its paged tokens, and then those that
leave its residual window. Each grid is the plan's heads from `first`, of any layers, and then tiles. Scratch
memory has room for `most` tokens of each head, which no head offers, drops or moves more of.
"""

import math

import triton
import triton.language as tl

from kvprune.backends.triton.arguments import Eviction
from kvprune.backends.triton.arithmetic import HIDDEN, UNLIMITED
from kvprune.backends.triton.codec import (
    KEY,
    channels,
    load_floats,
    load_paged,
    shifted,
    store_floats,
    store_paged,
    with_rope,
)
from kvprune.backends.triton.slots import (
    EXACT,
    HEADER,
    PAGED,
    Head,
    Pages,
    counts_of,
    field,
    has,
    head_of,
    numbers_in,
    padded,
    slots_of,
    state_of,
)
from kvprune.core import parts

_MOMENTS_SPAN, _SUMMARY_SPAN = tl.constexpr(parts.MOMENTS_SPAN), tl.constexpr(parts.SUMMARY_SPAN)
_GROWTH = tl.constexpr(math.log2(parts.MOMENTS_SPAN / (parts.MOMENTS_SPAN - 1)))
_WEIGHT, _NOVELTY, _SALIENCE, _OFFSET, _PROBE = map(tl.constexpr, range(5))  # see `Scorer.kernel_rule`
_FIELDS, _LARGEST = tl.constexpr(len(Eviction._fields)), tl.constexpr(3.4028234663852886e38)
CHANNELS = tl.constexpr(16)  # in one program of `earn`
COUNTS = tl.constexpr(2)  # that precede a head's lists; see `_lists`

_VARYING = "first", "most"  # no kernel is compiled anew for these


@triton.jit
def _eviction(plan: tl.tensor, number: tl.tensor) -> Eviction:
    at = plan + HEADER + number * _FIELDS
    return Eviction(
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
        tl.load(at + 13),
    )


@triton.jit
def _own(scratch: tl.tensor, size: tl.tensor) -> tl.tensor:
    return scratch + tl.program_id(0).to(tl.int64) * size


@triton.jit
def _lists(lists: tl.tensor, most: tl.tensor) -> tuple:
    """How many candidates are dropped and how many move; which are, where these go, and which they are."""
    counts = _own(lists, 3 * most + COUNTS)
    return counts, counts + COUNTS, counts + COUNTS + most, counts + COUNTS + 2 * most


@triton.jit
def _rule(rules: tl.tensor, row: Eviction, shape: tl.constexpr) -> tl.tensor:
    return rules + row.rule * (_PROBE + shape.dim)


@triton.jit
def _in_window(head: Head, t: tl.tensor, live: tl.tensor, shape: tl.constexpr) -> tuple:
    return slots_of(head.exact, head.exact.count + t, live, shape, EXACT)


@triton.jit
def _earned(earned: tl.tensor, chunk: tl.tensor, most: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """What some channels add to each token's novelty. `most` further on is what they add to its salience."""
    return _own(earned, 2 * most * ((shape.dim + CHANNELS - 1) // CHANNELS)) + chunk * 2 * most


@triton.jit(do_not_specialize=_VARYING)
def earn(
    rules: tl.tensor,
    earned: tl.tensor,
    plan: tl.tensor,
    first: int,
    most: int,
    shape: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """As `AutoScorer.entering`, for a tile of channels. Cumulative sums give the running moments."""
    row = _eviction(plan, first + tl.program_id(0))
    if row.moved + row.asking == 0:
        return
    head = head_of(plan, row.head, shape)
    c, n = tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS), tl.arange(0, N)
    real, out = c < shape.dim, _earned(earned, tl.program_id(1), most, shape)
    moments = state_of(head, shape, "moments") + c
    mean, variance = tl.load(moments, real, other=0.0), tl.load(moments + shape.dim, real, other=0.0)
    for at in range(0, row.moved, N):
        t = at + n
        live = t < row.moved
        keys = load_floats(
            head.exact, _in_window(head, t, live, shape), live, c, shape, EXACT, KEY, tl.float32
        )
        # The first span of keys weigh the same. After that each takes the same share of the total.
        before = row.before + at
        counted = tl.minimum(before + n + 1, _MOMENTS_SPAN).to(tl.float32)
        beyond = tl.maximum(tl.minimum(before - _MOMENTS_SPAN, 0) + n + 1, 0)
        weights = tl.exp2(beyond * _GROWTH)[:, None]
        totals, earlier = counted[:, None] * weights, tl.minimum(before, _MOMENTS_SPAN).to(tl.float32)
        # Measured from the first key, since squares of keys with a large bias would drown the variance.
        origin = _picked(keys, n == 0)
        offsets, former = keys - origin[None, :], mean - origin
        means = ((earlier * former)[None, :] + tl.cumsum(weights * offsets, 0)) / totals
        squares = (earlier * (variance + former * former))[None, :] + tl.cumsum(
            weights * offsets * offsets, 0
        )
        variances = tl.maximum(squares / totals - means * means, 0.0)
        tl.store(out + t, tl.sum((offsets - means) * (offsets - means) / (variances + 1e-8), 1), live)
        # To undo a key's RoPE is to give the probe the same.
        probe = with_rope(
            _rule(rules, row, shape) + _PROBE, head, shifted(row.flushed + t, row.shift), c, shape
        )
        tl.store(out + most + t, tl.sum(keys * probe, 1), live)
        is_last = t == tl.minimum(at + N, row.moved) - 1
        mean, variance = origin + _picked(means, is_last), _picked(variances, is_last)
    tl.debug_barrier()  # several threads may load the number that one of them stores
    tl.store(moments, mean, real)
    tl.store(moments + shape.dim, variance, real)


@triton.jit
def _picked(tile: tl.tensor, row: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(row[:, None], tile, 0.0), 0)


@triton.jit
def _bonuses(
    earned: tl.tensor,
    rules: tl.tensor,
    row: Eviction,
    t: tl.tensor,
    live: tl.tensor,
    most: tl.tensor,
    shape: tl.constexpr,
) -> tl.tensor:
    """Of these tokens of the residual window."""
    rule, novelty = _rule(rules, row, shape), tl.zeros(t.shape, tl.float32)
    salience = novelty
    for chunk in range((shape.dim + CHANNELS - 1) // CHANNELS):
        own = _earned(earned, chunk, most, shape) + t
        novelty += tl.load(own, live, other=0.0)
        salience += tl.load(own + most, live, other=0.0)
    salience = tl.clamp(salience + tl.load(rule + _OFFSET), 0.0, 1.0)
    return novelty * tl.load(rule + _NOVELTY) + salience * tl.load(rule + _SALIENCE)


@triton.jit
def _ranks(worth: tl.tensor, positions: tl.tensor, expiry: tl.tensor, row: Eviction) -> tl.tensor:
    """The lowest goes: first a pinned token's copy, then what is out of reach, then the unprotected token
    that is worth least. They are not negative, and unique in a head: a tie goes against the oldest.
    """
    worth = tl.where(worth == worth, tl.clamp(worth, -_LARGEST, _LARGEST), -_LARGEST)
    bits = tl.where(worth == 0, 0, worth.to(tl.int32, bitcast=True))
    is_spared = (positions < row.sinks) | (positions >= row.asking - row.newest)
    order = tl.where(is_spared, UNLIMITED, bits ^ (bits >> 31 & UNLIMITED)).to(tl.int64) + UNLIMITED
    gone = (positions < row.oldest) | (expiry <= row.asking)
    return tl.where(gone, tl.where(expiry == 0, 0, 1), order) << 31 | positions


@triton.jit(do_not_specialize=_VARYING)
def choose(
    rules: tl.tensor,
    earned: tl.tensor,
    ranks: tl.tensor,
    lists: tl.tensor,
    plan: tl.tensor,
    first: int,
    most: int,
    shape: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """Fills a head's `_lists`. What stays beyond the slots that it keeps takes the holes among those."""
    row = _eviction(plan, first + tl.program_id(0))
    if row.moved + row.asking == 0:
        return
    head = head_of(plan, row.head, shape)
    count, n = head.paged.count, tl.arange(0, N)
    total = count + row.moved
    kept = tl.minimum(total - row.copies, row.limit)
    ranks += row.candidates - _eviction(plan, first).candidates
    for at in range(0, count, N):
        i = tl.multiple_of(at, N) + n
        live, expiry = i < count, tl.full((N,), UNLIMITED, tl.int32)
        slots = slots_of(head.paged, i, live, shape, PAGED)
        worth = tl.load(field(head.paged, slots, shape, PAGED, "scores"), live, other=0.0)
        positions = tl.load(field(head.paged, slots, shape, PAGED, "positions"), live, other=0)
        if rules is not None:
            worth += tl.load(field(head.paged, slots, shape, PAGED, "bonus"), live, other=0.0)
        if has(shape, PAGED, "expiry"):
            expiry = tl.load(field(head.paged, slots, shape, PAGED, "expiry"), live, other=0)
        tl.store(ranks + i, _ranks(worth, positions, expiry, row), live)
    for at in range(0, row.moved, N):
        t = at + n
        live = t < row.moved
        slots = _in_window(head, t, live, shape)
        worth = tl.load(field(head.exact, slots, shape, EXACT, "scores"), live, other=0.0)
        expiry = tl.load(field(head.exact, slots, shape, EXACT, "expiry"), live, other=0)
        if rules is not None:
            worth += _bonuses(earned, rules, row, t, live, most, shape)
        tl.store(ranks + count + t, _ranks(worth, row.flushed + t, expiry, row), live)
    tl.debug_barrier()

    # Radix selection, five bits a pass: exactly the ranks to drop lie below `bar`.
    bar, left, shift = tl.zeros((), tl.int64), tl.where(kept > 0, total - kept, 0), 60
    while (left > 0) & (shift >= 0):
        digits = tl.zeros((32,), tl.int32)
        for at in range(0, total, N):
            live = at + n < total
            leading = tl.load(ranks + at + n, live, other=0) >> shift
            digits += tl.histogram(leading.to(tl.int32) & 31, 32, live & (leading >> 5 == bar >> shift >> 5))
        below = tl.cumsum(digits, 0) <= left
        bar += tl.sum(below.to(tl.int64)) << shift
        left -= tl.sum(tl.where(below, digits, 0))
        shift -= 5

    counts, victims, holes, movers = _lists(lists, most)
    dropped, opened, moving = 0, 0, 0
    for at in range(0, total, N):
        i = at + n
        goes = (i < total) & ((tl.load(ranks + i, i < total, other=0) < bar) | (kept == 0))
        dropped = _append(victims, dropped, i, goes, most)
        opened = _append(holes, opened, i, (i < kept) & (goes | (i >= count)), most)
        moving = _append(movers, moving, i, (i < total) & (i >= tl.minimum(kept, count)) & ~goes, most)
    tl.store(counts, dropped)
    tl.store(counts + 1, opened)


@triton.jit
def _append(
    numbers: tl.tensor, length: tl.tensor, more: tl.tensor, chosen: tl.tensor, most: tl.tensor
) -> tl.tensor:
    places = length + tl.cumsum(chosen.to(tl.int32), 0) - 1
    tl.store(numbers + places, more, chosen & (places < most))
    return length + tl.sum(chosen.to(tl.int32))


@triton.jit
def _copy(
    head: Head,
    targets: tl.tuple,
    source: Pages,
    slots: tl.tuple,
    live: tl.tensor,
    shape: tl.constexpr,
    TIER: tl.constexpr,
    NAME: tl.constexpr,
) -> None:
    """A field, if pages have it."""
    if has(shape, PAGED, NAME):
        SIZE: tl.constexpr = numbers_in(shape, PAGED, NAME, "slot")
        i = tl.arange(0, padded(SIZE))[None, :]
        wanted = live[:, None] & (i < SIZE)
        held = tl.load(field(source, slots, shape, TIER, NAME)[:, None] + i, wanted)
        tl.store(field(head.paged, targets, shape, PAGED, NAME)[:, None] + i, held, wanted)


@triton.jit(do_not_specialize=_VARYING)
def move(
    rules: tl.tensor,
    earned: tl.tensor,
    lists: tl.tensor,
    sums: tl.tensor,
    plan: tl.tensor,
    first: int,
    most: int,
    shape: tl.constexpr,
    NOTE: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """Adds up a tile of victims, if there is a summary, and then fills a tile of holes.

    The lists are in order, so a hole that a victim leaves has the same number: no other program reads it.
    """
    row = _eviction(plan, first + tl.program_id(0))
    if row.moved + row.asking == 0:
        return
    head = head_of(plan, row.head, shape)
    counts, victims, holes, movers = _lists(lists, most)
    at, c = tl.program_id(1) * N, channels(shape, shape.width)
    k, dropped, moves = at + tl.arange(0, N), tl.load(counts), tl.load(counts + 1)
    if sums is not None:  # noqa: SIM102
        if at < dropped:
            _add_up(
                _own(sums, tl.cdiv(most, N) * 2 * shape.width), head, row, victims + k, k < dropped, shape
            )
    tl.debug_barrier()
    if at < moves:
        live = k < moves
        in_pages, held, in_window, window, positions = _found(head, row, movers + k, live, shape)
        to = slots_of(head.paged, tl.load(holes + k, live, other=0), live, shape, PAGED)
        tl.store(field(head.paged, to, shape, PAGED, "positions"), positions, live)
        for half in range(2):
            vectors = load_floats(head.exact, window, in_window, c, shape, EXACT, half, tl.float32)
            store_paged(head, to, positions, row.shift, in_window, vectors, shape, half)
        _copy(head, to, head.exact, window, in_window, shape, EXACT, "scores")
        _copy(head, to, head.exact, window, in_window, shape, EXACT, "expiry")
        _copy(head, to, head.exact, window, in_window, shape, EXACT, NOTE)
        if rules is not None:
            bonuses = _bonuses(earned, rules, row, positions - row.flushed, in_window, most, shape)
            tl.store(field(head.paged, to, shape, PAGED, "bonus"), bonuses, in_window)
        # A head that shrinks has paged tokens to move too.
        _copy(head, to, head.paged, held, in_pages, shape, PAGED, "vectors")
        _copy(head, to, head.paged, held, in_pages, shape, PAGED, "scales")
        _copy(head, to, head.paged, held, in_pages, shape, PAGED, "scores")
        _copy(head, to, head.paged, held, in_pages, shape, PAGED, "expiry")
        _copy(head, to, head.paged, held, in_pages, shape, PAGED, "bonus")
        _copy(head, to, head.paged, held, in_pages, shape, PAGED, NOTE)


@triton.jit
def _add_up(
    sums: tl.tensor, head: Head, row: Eviction, listed: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> None:
    in_pages, held, in_window, window, positions = _found(head, row, listed, live, shape)
    c = channels(shape, shape.width)
    for half in range(2):
        vectors = load_paged(head, held, positions, row.shift, in_pages, shape, half)
        vectors += load_floats(head.exact, window, in_window, c, shape, EXACT, half, tl.float32)
        tl.store(sums + (2 * tl.program_id(1) + half) * shape.width + c, tl.sum(vectors, 0))


@triton.jit
def _found(head: Head, row: Eviction, listed: tl.tensor, live: tl.tensor, shape: tl.constexpr) -> tuple:
    """Of listed candidates: those in pages and their slots; the others and theirs; and their positions."""
    i, count = tl.load(listed, live, other=0), head.paged.count
    in_pages, in_window = live & (i < count), live & (i >= count)
    held = slots_of(head.paged, i, in_pages, shape, PAGED)
    positions = tl.load(field(head.paged, held, shape, PAGED, "positions"), in_pages, other=0)
    window = _in_window(head, i - count, in_window, shape)
    return in_pages, held, in_window, window, tl.where(in_pages, positions, row.flushed + i - count)


@triton.jit(do_not_specialize=_VARYING)
def close(
    rules: tl.tensor,
    lists: tl.tensor,
    sums: tl.tensor,
    plan: tl.tensor,
    first: int,
    most: int,
    shape: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """Updates the summary as `AutoScorer.evicting` does, from `move`'s tiles of `N`. Sets the count."""
    row = _eviction(plan, first + tl.program_id(0))
    if row.moved + row.asking == 0:
        return
    head = head_of(plan, row.head, shape)
    dropped = tl.load(_lists(lists, most)[0])
    if sums is not None:
        evicted = row.before + dropped - head.paged.count
        if evicted > 0:
            counted, c, one = tl.minimum(evicted, _SUMMARY_SPAN), tl.arange(0, shape.width), tl.arange(0, 1)
            rate = 1.0 / tl.maximum(counted, dropped)
            mass = counted * tl.load(_rule(rules, row, shape) + _WEIGHT)
            prior = tl.where((mass > 0) & (evicted > row.pinned), tl.log(tl.maximum(mass, 1e-37)), HIDDEN)
            tl.store(state_of(head, shape, "prior"), prior)
            sums = _own(sums, tl.cdiv(most, N) * 2 * shape.width)
            slot = _in_window(head, one - shape.fixed, one == 0, shape)
            for half in range(2):
                summary = state_of(head, shape, "summary") + half * shape.dim + c
                means = tl.load(summary, c < shape.dim, other=0.0) * (1 - rate * dropped)
                for at in range(0, tl.cdiv(dropped, N), 16):
                    tiles = at + tl.arange(0, 16)[:, None]
                    own = tl.load(
                        sums + (2 * tiles + half) * shape.width + c[None, :], tiles * N < dropped, other=0.0
                    )
                    means += tl.sum(own, 0) * rate
                tl.debug_barrier()  # several threads may load the number that one of them stores
                tl.store(summary, means, c < shape.dim)
                store_floats(head.exact, slot, one == 0, c, means[None, :], shape, EXACT, half)
    tl.debug_barrier()
    tl.store(counts_of(plan, PAGED) + row.head, head.paged.count + row.moved - dropped)
