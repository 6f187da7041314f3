"""An eviction of one layer, which gives what `core/evict.py` does: `earn`, `choose`, `move` and `close`.

Nothing is sorted, padded or sent to the host. A head's candidates are its paged tokens, and then those that
leave its residual window. Each grid is tiles, the heads of a sequence, and the table's sequences. Scratch
memory has room for `most` tokens of each head, which no head offers, drops or moves more of.
"""

import math

import triton
import triton.language as tl

from kvprune.backends.triton.arguments import Eviction, Exact, Fit, Paged, Shape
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
from kvprune.backends.triton.slots import exact_slots, first_row, paged_slots, physical
from kvprune.core import parts

_MOMENTS_SPAN, _SUMMARY_SPAN = tl.constexpr(parts.MOMENTS_SPAN), tl.constexpr(parts.SUMMARY_SPAN)
_GROWTH = tl.constexpr(math.log2(parts.MOMENTS_SPAN / (parts.MOMENTS_SPAN - 1)))
_WEIGHT, _NOVELTY, _SALIENCE, _OFFSET, _PROBE = map(tl.constexpr, range(5))  # see `Scorer.kernel_rule`
_FIELDS, _LARGEST = tl.constexpr(len(Eviction._fields)), tl.constexpr(3.4028234663852886e38)
CHANNELS = tl.constexpr(16)  # in one program of `earn`
COUNTS = tl.constexpr(2)  # that precede a head's lists; see `_lists`

_VARYING = "pinned", "slots", "most"  # no kernel is compiled anew for these


@triton.jit
def _eviction(table: tl.tensor, shape: Shape) -> tuple:
    """This program's sequence, and its head."""
    at = table + tl.program_id(2) * _FIELDS
    row = Eviction(
        tl.load(at),
        tl.load(at + 1),
        tl.load(at + 2),
        tl.load(at + 3),
        tl.load(at + 4),
        tl.load(at + 5),
        tl.load(at + 6),
        tl.load(at + 7),
    )
    return row, row.sequence * shape.heads + tl.program_id(1)


@triton.jit
def _own(scratch: tl.tensor, size: tl.tensor, shape: Shape) -> tl.tensor:
    return scratch + (tl.program_id(2).to(tl.int64) * shape.heads + tl.program_id(1)) * size


@triton.jit
def _lists(lists: tl.tensor, most: tl.tensor, shape: Shape) -> tuple:
    """How many candidates are dropped and how many move; which are, where these go, and which they are."""
    counts = _own(lists, 3 * most + COUNTS, shape)
    return counts, counts + COUNTS, counts + COUNTS + most, counts + COUNTS + 2 * most


@triton.jit
def _rule(rules: tl.tensor, shape: Shape) -> tl.tensor:
    return rules + tl.program_id(1) * (_PROBE + shape.dim)


@triton.jit
def _earned(earned: tl.tensor, chunk: tl.tensor, most: tl.tensor, shape: Shape) -> tl.tensor:
    """What some channels add to each token's novelty. `most` further on is what they add to its salience."""
    return _own(earned, 2 * most * ((shape.dim + CHANNELS - 1) // CHANNELS), shape) + chunk * 2 * most


@triton.jit(do_not_specialize=_VARYING)
def earn(
    exact: Exact,
    fit: Fit,
    moments: tl.tensor,
    rules: tl.tensor,
    earned: tl.tensor,
    table: tl.tensor,
    pinned: int,
    slots: int,
    most: int,
    shape: Shape,
    N: tl.constexpr,
) -> None:
    """As `AutoScorer.entering`, for a tile of channels. Cumulative sums give the running moments."""
    row, head = _eviction(table, shape)
    c, n = tl.program_id(0) * CHANNELS + tl.arange(0, CHANNELS), tl.arange(0, N)
    real, out = c < shape.dim, _earned(earned, tl.program_id(0), most, shape)
    moments += head * 2 * shape.dim + c
    mean, variance = tl.load(moments, real, other=0.0), tl.load(moments + shape.dim, real, other=0.0)
    for first in range(0, row.moved, N):
        t = first + n
        live, places = t < row.moved, exact_slots(head, pinned + t, slots)
        keys = load_floats(exact, places, live, c, shape, KEY, tl.float32)
        # The first span of keys weigh the same. After that each takes the same share of the total.
        before = row.before + first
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
        probe = with_rope(_rule(rules, shape) + _PROBE, fit, shifted(row.flushed + t, row.shift), c, shape)
        tl.store(out + most + t, tl.sum(keys * probe, 1), live)
        is_last = t == tl.minimum(first + N, row.moved) - 1
        mean, variance = origin + _picked(means, is_last), _picked(variances, is_last)
    tl.debug_barrier()  # several threads may load the number that one of them stores
    tl.store(moments, mean, real)
    tl.store(moments + shape.dim, variance, real)


@triton.jit
def _picked(tile: tl.tensor, row: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(row[:, None], tile, 0.0), 0)


@triton.jit
def _bonuses(
    earned: tl.tensor, rules: tl.tensor, t: tl.tensor, live: tl.tensor, most: tl.tensor, shape: Shape
) -> tl.tensor:
    """Of these tokens of the residual window."""
    rule, novelty = _rule(rules, shape), tl.zeros(t.shape, tl.float32)
    salience = novelty
    for chunk in range((shape.dim + CHANNELS - 1) // CHANNELS):
        own = _earned(earned, chunk, most, shape) + t
        novelty += tl.load(own, live, other=0.0)
        salience += tl.load(own + most, live, other=0.0)
    salience = tl.clamp(salience + tl.load(rule + _OFFSET), 0.0, 1.0)
    return novelty * tl.load(rule + _NOVELTY) + salience * tl.load(rule + _SALIENCE)


@triton.jit
def _ranks(
    worth: tl.tensor,
    positions: tl.tensor,
    expiry: tl.tensor,
    slots: tl.tensor,
    live: tl.tensor,
    row: Eviction,
    spared: tl.tuple,
) -> tl.tensor:
    """The lowest goes: first what is out of reach, then the unprotected token that is worth least.

    They are not negative, and unique in a head: a tie goes against the oldest.
    """
    sinks, newest = spared
    worth = tl.where(worth == worth, tl.clamp(worth, -_LARGEST, _LARGEST), -_LARGEST)
    bits = tl.where(worth == 0, 0, worth.to(tl.int32, bitcast=True))
    order = tl.where((positions < sinks) | (positions > newest), UNLIMITED, bits ^ (bits >> 31 & UNLIMITED))
    gone = positions < row.oldest
    if expiry is not None:
        gone |= tl.load(expiry + slots, live, other=0) <= row.asking
    return tl.where(gone, 0, order.to(tl.int64) + UNLIMITED) << 31 | positions


@triton.jit(do_not_specialize=[*_VARYING, "room"])
def choose(
    exact: Exact,
    paged: Paged,
    bonus: tl.tensor,
    rules: tl.tensor,
    earned: tl.tensor,
    limits: tl.tensor,
    ranks: tl.tensor,
    lists: tl.tensor,
    table: tl.tensor,
    pinned: int,
    slots: int,
    most: int,
    room: int,
    shape: Shape,
    N: tl.constexpr,
) -> None:
    """Fills a head's `_lists`. What stays beyond the slots that it keeps takes the holes among those."""
    row, head = _eviction(table, shape)
    limits += row.stage * 3 * shape.heads + tl.program_id(1)
    spared = tl.load(limits + 2 * shape.heads), row.asking - 1 - tl.load(limits + shape.heads)
    count, n = tl.load(paged.counts + head), tl.arange(0, N)
    total = count + row.moved
    kept = tl.minimum(total, tl.load(limits))
    ranks += first_row(paged, head, room, most, shape)
    for first in range(0, count, N):
        live, held = first + n < count, paged_slots(paged, head, first + n)
        worth, positions = (
            tl.load(paged.scores + held, live, other=0.0),
            tl.load(paged.positions + held, live, other=0),
        )
        if rules is not None:
            worth += tl.load(bonus + held, live, other=0.0)
        tl.store(ranks + first + n, _ranks(worth, positions, paged.expiry, held, live, row, spared), live)
    for first in range(0, row.moved, N):
        t = first + n
        live, places = t < row.moved, exact_slots(head, pinned + t, slots)
        worth = tl.load(exact.scores + places, live, other=0.0)
        if rules is not None:
            worth += _bonuses(earned, rules, t, live, most, shape)
        tl.store(
            ranks + count + t, _ranks(worth, row.flushed + t, exact.expiry, places, live, row, spared), live
        )
    tl.debug_barrier()

    # Radix selection, five bits a pass: exactly the ranks to drop lie below `bar`.
    bar, left, shift = tl.zeros((), tl.int64), tl.where(kept > 0, total - kept, 0), 60
    while (left > 0) & (shift >= 0):
        digits = tl.zeros((32,), tl.int32)
        for first in range(0, total, N):
            live = first + n < total
            leading = tl.load(ranks + first + n, live, other=0) >> shift
            digits += tl.histogram(leading.to(tl.int32) & 31, 32, live & (leading >> 5 == bar >> shift >> 5))
        below = tl.cumsum(digits, 0) <= left
        bar += tl.sum(below.to(tl.int64)) << shift
        left -= tl.sum(tl.where(below, digits, 0))
        shift -= 5

    counts, victims, holes, movers = _lists(lists, most, shape)
    dropped, opened, moving = 0, 0, 0
    for first in range(0, total, N):
        i = first + n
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
    to: tl.tensor,
    targets: tl.tensor,
    source: tl.tensor,
    slots: tl.tensor,
    live: tl.tensor,
    SIZE: tl.constexpr,
) -> None:
    """A field with `SIZE` numbers in a slot."""
    if to is not None:
        i = tl.arange(0, _padded(SIZE))[None, :]
        wanted = live[:, None] & (i < SIZE)
        tl.store(
            to + targets[:, None] * SIZE + i, tl.load(source + slots[:, None] * SIZE + i, wanted), wanted
        )


@triton.constexpr_function
def _padded(size: int) -> int:
    return 1 << (size - 1).bit_length()


@triton.jit(do_not_specialize=_VARYING)
def move(
    exact: Exact,
    paged: Paged,
    fit: Fit,
    bonus: tl.tensor,
    rules: tl.tensor,
    earned: tl.tensor,
    exact_notes: tl.tensor,
    paged_notes: tl.tensor,
    lists: tl.tensor,
    sums: tl.tensor,
    table: tl.tensor,
    pinned: int,
    slots: int,
    most: int,
    shape: Shape,
    NOTES: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """Adds up a tile of victims, if there is a summary, and then fills a tile of holes.

    The lists are in order, so a hole that a victim leaves has the same number: no other program reads it.
    """
    row, head = _eviction(table, shape)
    counts, victims, holes, movers = _lists(lists, most, shape)
    count, first, c = tl.load(paged.counts + head), tl.program_id(0) * N, channels(shape, shape.width)
    k, dropped, moves = first + tl.arange(0, N), tl.load(counts), tl.load(counts + 1)
    if sums is not None:  # noqa: SIM102
        if first < dropped:
            found = _found(paged, row, head, victims + k, k < dropped, count, pinned, slots, shape)
            in_pages, _held, places, in_window, window, positions = found
            total = _own(sums, tl.cdiv(most, N) * 2 * shape.width, shape) + tl.program_id(0) * 2 * shape.width
            for half in range(2):
                vectors = load_paged(paged, fit, head, places, positions, row.shift, in_pages, shape, half)
                vectors += load_floats(exact, window, in_window, c, shape, half, tl.float32)
                tl.store(total + half * shape.width + c, tl.sum(vectors, 0))
    tl.debug_barrier()
    if first < moves:
        live = k < moves
        found = _found(paged, row, head, movers + k, live, count, pinned, slots, shape)
        in_pages, held, places, in_window, window, positions = found
        to = paged_slots(paged, head, tl.load(holes + k, live, other=0))
        targets = physical(paged, to, live, shape)
        tl.store(paged.positions + to, positions, live)
        for half in range(2):
            vectors = load_floats(exact, window, in_window, c, shape, half, tl.float32)
            store_paged(paged, fit, head, targets, positions, row.shift, in_window, vectors, shape, half)
        _copy(paged.scores, to, exact.scores, window, in_window, 1)
        _copy(paged.expiry, to, exact.expiry, window, in_window, 1)
        _copy(paged_notes, to, exact_notes, window, in_window, NOTES)
        if rules is not None:
            tl.store(
                bonus + to,
                _bonuses(earned, rules, positions - row.flushed, in_window, most, shape),
                in_window,
            )
        # A head that shrinks has paged tokens to move too.
        _copy(
            paged.vectors,
            targets,
            paged.vectors,
            places,
            in_pages,
            shape.dim if shape.bits == 4 else 2 * shape.dim,
        )
        _copy(paged.scales, targets, paged.scales, places, in_pages, 2)
        _copy(paged.scores, to, paged.scores, held, in_pages, 1)
        _copy(paged.expiry, to, paged.expiry, held, in_pages, 1)
        _copy(paged_notes, to, paged_notes, held, in_pages, NOTES)
        _copy(bonus, to, bonus, held, in_pages, 1)


@triton.jit
def _found(
    paged: Paged,
    row: Eviction,
    head: tl.tensor,
    listed: tl.tensor,
    live: tl.tensor,
    count: tl.tensor,
    pinned: tl.tensor,
    slots: tl.tensor,
    shape: Shape,
) -> tuple:
    """Of listed candidates: those in pages, their slots and physical ones; the others, theirs; positions."""
    i = tl.load(listed, live, other=0)
    in_pages, held = live & (i < count), paged_slots(paged, head, i)
    positions = tl.where(
        in_pages, tl.load(paged.positions + held, in_pages, other=0), row.flushed + i - count
    )
    window = exact_slots(head, pinned + i - count, slots)
    return in_pages, held, physical(paged, held, in_pages, shape), live & (i >= count), window, positions


@triton.jit(do_not_specialize=_VARYING)
def close(
    exact: Exact,
    paged: Paged,
    summary: tl.tensor,
    rules: tl.tensor,
    lists: tl.tensor,
    sums: tl.tensor,
    table: tl.tensor,
    pinned: int,
    slots: int,
    most: int,
    shape: Shape,
    N: tl.constexpr,
) -> None:
    """Updates the summary as `AutoScorer.evicting` does, from `move`'s tiles of `N`. Clears the window."""
    row, head = _eviction(table, shape)
    if sums is not None:
        dropped = tl.load(_lists(lists, most, shape)[0])
        evicted = row.before + dropped - tl.load(paged.counts + head)
        if evicted > 0:
            counted, c = tl.minimum(evicted, _SUMMARY_SPAN), tl.arange(0, shape.width)
            rate, mass = 1.0 / tl.maximum(counted, dropped), counted * tl.load(_rule(rules, shape) + _WEIGHT)
            tl.store(exact.prior + head, tl.where(mass > 0, tl.log(tl.maximum(mass, 1e-37)), HIDDEN))
            sums, slot = (
                _own(sums, tl.cdiv(most, N) * 2 * shape.width, shape),
                exact_slots(head, tl.arange(0, 1), slots),
            )
            for half in range(2):
                at = summary + (2 * head + half) * shape.dim + c
                means = tl.load(at, c < shape.dim, other=0.0) * (1 - rate * dropped)
                for first in range(0, tl.cdiv(dropped, N), 16):
                    tiles = first + tl.arange(0, 16)[:, None]
                    own = tl.load(
                        sums + (2 * tiles + half) * shape.width + c[None, :], tiles * N < dropped, other=0.0
                    )
                    means += tl.sum(own, 0) * rate
                tl.debug_barrier()  # several threads may load the number that one of them stores
                tl.store(at, means, c < shape.dim)
                store_floats(exact, slot, slot >= 0, c, means[None, :], shape, half)
    for first in range(0, tl.where(row.moved > 0, slots, 0), 512):
        n = first + tl.arange(0, 512)
        tl.store(exact.scores + exact_slots(head, n, slots), 0.0, n < slots)
        if paged.expiry is not None:
            tl.store(exact.expiry + exact_slots(head, n, slots), UNLIMITED, (n >= pinned) & (n < slots))
