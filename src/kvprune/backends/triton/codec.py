"""`core/codecs.py` for a tile of [slots, `Shape.width`] keys or values, in float32.

A tile's columns are called lanes. The Hadamard matrix mixes channels that lie `dim / m` apart, and a tile can
only be cut at powers of two. So each of those m runs of channels is padded; see `channels`.
`half` is `KEY` or `VALUE`. It need not be a constant, as a loop over both compiles in half the time.
"""

import math

import triton
import triton.language as tl

from kvprune.backends.triton.arguments import Row
from kvprune.backends.triton.arithmetic import narrowed, power_below, trig
from kvprune.backends.triton.slots import PAGED, Head, Pages, field, has, load_queries, state_of, type_of
from kvprune.core import codecs, spec

KEY, VALUE = tl.constexpr(0), tl.constexpr(1)
MIDDLE, _FRONT = tl.constexpr(codecs.MIDDLE), tl.constexpr(spec.FRONT)
LARGEST_SCALE = tl.constexpr(6e4)  # that float16 holds
_RADIANS = tl.constexpr(2 * math.pi / 2**32)  # in a unit of phase


@triton.jit
def channels(shape: tl.constexpr, LANES: tl.constexpr) -> tl.tensor:
    """Of the first lanes. Those that pad get the channels from `dim` on."""
    lanes = tl.arange(0, LANES)
    if shape.levels > 0 and shape.dim < shape.width:
        RUN: tl.constexpr = shape.dim >> shape.levels
        PADDED: tl.constexpr = shape.width >> shape.levels
        run, own = lanes // PADDED, lanes % PADDED
        lanes = tl.where(own < RUN, run * RUN + own, run * (PADDED - RUN) + own + (shape.dim - RUN))
    return lanes


@triton.jit
def stored_at(c: tl.tensor, shape: tl.constexpr, half: tl.tensor) -> tuple:
    """Where these channels lie in a key or a value, and which are stored at all; see `LayerSpec.runs`."""
    real = c < shape.dim
    if shape.kept < shape.run:
        kept = tl.where(half == KEY, shape.run, shape.kept)
        c, real = c // shape.run * kept + c % shape.run, real & (c % shape.run < kept)
    return c, real


@triton.jit
def mixed(tile: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """Times `codecs.hadamard`, by butterflies."""
    for level in tl.static_range(shape.levels):
        tile = _butterfly(tile, shape.width >> (level + 1))
    return tile


@triton.jit
def _butterfly(tile: tl.tensor, APART: tl.constexpr) -> tl.tensor:
    pairs = tl.reshape(tile, (tile.shape[0], tile.shape[1] // (2 * APART), 2, APART))
    total, is_first = tl.sum(pairs, 2, keep_dims=True), tl.arange(0, 2)[None, None, :, None] == 0
    return tl.reshape(tl.where(is_first, total, total - 2 * pairs), (tile.shape[0], tile.shape[1]))


@triton.jit
def statistics_of(head: Head, shape: tl.constexpr, half: tl.tensor) -> tuple:
    """The addresses of a head's means, and of its spreads."""
    means = state_of(head, shape, "statistics") + half * shape.dim
    return means, means + 2 * shape.dim


@triton.jit
def observe(
    head: Head,
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    row: Row,
    own: tl.tensor,
    shape: tl.constexpr,
) -> None:
    """As `Int8.observe`. For one program of a head, while none reads the keys' spreads."""
    if shape.bits > 0:  # noqa: SIM102
        if row.fitting > 0:
            c = tl.arange(0, shape.width)
            sums = statistics_of(head, shape, KEY)[1] + c
            total = tl.load(sums, c < shape.dim, other=0.0)
            for first in range(tl.where(row.first == 0, shape.group, 0), row.fitting * shape.group, 8):
                numbers = first + tl.arange(0, 8)
                real = numbers < row.fitting * shape.group
                q = load_queries(query, by_token, by_head, row, own, numbers, real, shape)
                total += tl.sum(q.to(tl.float32) * q.to(tl.float32), 0)
            tl.debug_barrier()  # several threads may load the number that one of them stores
            tl.store(sums, total, c < shape.dim)


@triton.jit
def shifted(positions: tl.tensor, shift: tl.tensor) -> tl.tensor:
    return tl.maximum(positions - shift, tl.minimum(positions, _FRONT))


@triton.jit
def frequencies_of(head: Head) -> tl.tensor:
    return head.rope.to(tl.pointer_type(tl.float32))


@triton.jit
def with_rope(
    vector: tl.tensor, head: Head, positions: tl.tensor, c: tl.tensor, shape: tl.constexpr
) -> tl.tensor:
    """[positions or 1, channels `c`] of the vector at this address."""
    real = c < shape.dim
    tile = tl.load(vector + c, real, other=0.0)[None, :]
    if shape.rope:
        others = tl.load(vector + tl.load(head.rope + shape.dim + c, real, other=0), real, other=0.0)
        frequencies = tl.load(frequencies_of(head) + c, real, other=0.0)
        cos, sin = trig(positions.to(tl.float32)[:, None] * frequencies[None, :], shape)
        tile = tile * cos + others[None, :] * sin
    return tile


@triton.jit
def _rotated(tile: tl.tensor, head: Head, steps: tl.tensor, c: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """By any number of steps, as the phase wraps."""
    real = c < shape.dim
    phases = steps[:, None] * tl.load(head.rope + 2 * shape.dim + c, real, other=0)[None, :]
    cos, sin = trig(phases.to(tl.float32) * _RADIANS, shape)
    partners = tl.load(head.rope + shape.dim + c, real, other=0)
    RUN: tl.constexpr = shape.dim >> shape.levels
    lanes = partners // RUN * (shape.width >> shape.levels) + partners % RUN
    return tile * cos + tl.gather(tile, tl.broadcast_to(lanes[None, :], tile.shape), 1) * sin


@triton.jit
def load_floats(
    pages: Pages,
    slots: tl.tuple,
    live: tl.tensor,
    c: tl.tensor,
    shape: tl.constexpr,
    TIER: tl.constexpr,
    half: tl.tensor,
    DTYPE: tl.constexpr,
) -> tl.tensor:
    """As `Codec` and `Scaled` decode, with zeros where there is nothing."""
    vectors = field(pages, slots, shape, TIER, "vectors") + half * shape.dim
    at, real = stored_at(c, shape, half)
    tile = tl.load(vectors[:, None] + at[None, :], live[:, None] & real[None, :], other=0.0)
    if has(shape, TIER, "scales"):
        scales = tl.load(field(pages, slots, shape, TIER, "scales") + half, live, other=0.0)
        tile = narrowed(tile.to(tl.float32) * scales[:, None], DTYPE)
    elif tile.dtype != DTYPE:
        tile = narrowed(tile.to(tl.float32), DTYPE)
    return tile


@triton.jit
def store_floats(
    pages: Pages,
    slots: tl.tuple,
    live: tl.tensor,
    c: tl.tensor,
    tile: tl.tensor,
    shape: tl.constexpr,
    TIER: tl.constexpr,
    half: tl.tensor,
) -> tl.tensor:
    """As they encode. Returns what the tile will decode to."""
    DTYPE: tl.constexpr = type_of(shape, TIER, "vectors")
    if has(shape, TIER, "scales"):
        largest = tl.max(tl.abs(tile), 1)
        if tl.int8 == DTYPE:
            scales = tl.maximum(largest, 1e-30) / 127
            stored = tl.floor(tile / scales[:, None] + 0.5).to(DTYPE)
        else:
            scales = power_below(2.0**-114 + largest * 2.0**-14)
            stored = (tile / scales[:, None]).to(DTYPE)
        tl.store(field(pages, slots, shape, TIER, "scales") + half, scales, live)
        tile = stored.to(tl.float32) * scales[:, None]
    else:
        stored = narrowed(tile, DTYPE)
        tile = stored.to(tl.float32)
    vectors = field(pages, slots, shape, TIER, "vectors") + half * shape.dim
    at, real = stored_at(c, shape, half)
    tl.store(vectors[:, None] + at[None, :], stored, live[:, None] & real[None, :])
    return tile


@triton.jit
def load_paged(
    head: Head,
    slots: tl.tuple,
    positions: tl.tensor,
    shift: tl.tensor,
    live: tl.tensor,
    shape: tl.constexpr,
    half: tl.tensor,
) -> tl.tensor:
    """With zeros where there is nothing."""
    c = channels(shape, shape.width)
    if shape.bits == 4:
        tile = _load_nibbles(head.paged, slots, live, c, shape, half)
    else:
        tile = load_floats(head.paged, slots, live, c, shape, PAGED, half, tl.float32)
    if shape.bits > 0:
        means, spreads = statistics_of(head, shape, half)
        tile *= tl.load(spreads + c, c < shape.dim, other=0.0)[None, :]
        if shape.rope and half == KEY:
            if shift != 0:
                tile = _rotated(tile, head, shifted(positions, shift) - positions, c, shape)
            tile += with_rope(means, head, shifted(positions, shift), c, shape)
        else:
            tile += tl.load(means + c, c < shape.dim, other=0.0)[None, :]
        tile = tl.where(live[:, None], tile, 0.0)
    return tile


@triton.jit
def store_paged(
    head: Head,
    slots: tl.tuple,
    positions: tl.tensor,
    shift: tl.tensor,
    live: tl.tensor,
    tile: tl.tensor,
    shape: tl.constexpr,
    half: tl.tensor,
) -> None:
    c = channels(shape, shape.width)
    if shape.bits > 0:
        means, spreads = statistics_of(head, shape, half)
        if shape.rope and half == KEY:
            tile -= with_rope(means, head, shifted(positions, shift), c, shape)
            if shift != 0:
                tile = _rotated(tile, head, positions - shifted(positions, shift), c, shape)
        else:
            tile -= tl.load(means + c, c < shape.dim, other=0.0)[None, :]
        tile /= tl.load(spreads + c, c < shape.dim, other=1.0)[None, :]
    if shape.bits == 4:
        _store_nibbles(head.paged, slots, live, mixed(tile, shape), shape, half)
    else:
        store_floats(head.paged, slots, live, c, tile, shape, PAGED, half)


@triton.jit
def _load_nibbles(
    pages: Pages, slots: tl.tuple, live: tl.tensor, c: tl.tensor, shape: tl.constexpr, half: tl.tensor
) -> tl.tensor:
    BYTES: tl.constexpr = shape.dim // 2
    vectors = field(pages, slots, shape, PAGED, "vectors") + half * BYTES
    at, real = stored_at(c % BYTES, shape, half)
    packed = tl.load(
        vectors[:, None] + at[None, :], live[:, None] & (real & (c < shape.dim))[None, :], other=0
    )
    levels = (packed.to(tl.int32) >> tl.where(c < BYTES, 0, 4)[None, :] & 15).to(tl.float32) - MIDDLE
    if shape.kept < shape.run:
        levels = tl.where(real[None, :], levels, 0.0)
    scales = tl.load(field(pages, slots, shape, PAGED, "scales") + half, live, other=0.0).to(tl.float32)
    return mixed(levels, shape) * scales[:, None]


@triton.jit
def _store_nibbles(
    pages: Pages, slots: tl.tuple, live: tl.tensor, tile: tl.tensor, shape: tl.constexpr, half: tl.tensor
) -> None:
    step = tl.maximum(tl.max(tl.abs(tile), 1), 1e-15) / 8
    levels = tl.clamp(tl.floor(tile / step[:, None]), -8.0, 7.0) + 0.5
    product = tl.maximum(tl.sum(tile * levels, 1), 1e-15) * (shape.width // (shape.width >> shape.levels))
    scales = tl.minimum(tl.maximum(tl.sum(tile * tile, 1), 1e-30) / product, LARGEST_SCALE)
    halves = tl.reshape((levels + MIDDLE).to(tl.int32), (tile.shape[0], 2, shape.width // 2))
    packed = tl.sum(halves << (4 * tl.arange(0, 2))[None, :, None], 1)
    vectors = field(pages, slots, shape, PAGED, "vectors") + half * (shape.dim // 2)
    c = channels(shape, shape.width // 2)[None, :]
    at, real = stored_at(c, shape, half)
    tl.store(vectors[:, None] + at, packed, live[:, None] & real)
    tl.store(field(pages, slots, shape, PAGED, "scales") + half, scales, live)
