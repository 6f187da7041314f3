"""`core/codecs.py` for a tile of [slots, `Shape.width`] keys or values, in float32.

A tile's columns are called lanes. The Hadamard matrix mixes channels that lie `dim / m` apart, and a tile can
only be cut at powers of two. So each of those m runs of channels is padded; see `channels`.
`half` is `KEY` or `VALUE`. It need not be a constant, as a loop over both compiles in half the time.
"""

import math

import triton
import triton.language as tl

from kvprune.backends.triton.arguments import Fit, Paged, Row, Shape
from kvprune.backends.triton.arithmetic import narrowed, power_below, trig
from kvprune.backends.triton.slots import load_queries
from kvprune.core import codecs, spec

KEY, VALUE = tl.constexpr(0), tl.constexpr(1)
MIDDLE, _FRONT = tl.constexpr(codecs.MIDDLE), tl.constexpr(spec.FRONT)
LARGEST_SCALE = tl.constexpr(6e4)  # that float16 holds
_RADIANS = tl.constexpr(2 * math.pi / 2**32)  # in a unit of phase


@triton.jit
def channels(shape: Shape, LANES: tl.constexpr) -> tl.tensor:
    """Of the first lanes. Those that pad get the channels from `dim` on."""
    lanes = tl.arange(0, LANES)
    if shape.levels > 0 and shape.dim < shape.width:
        RUN: tl.constexpr = shape.dim >> shape.levels
        PADDED: tl.constexpr = shape.width >> shape.levels
        run, own = lanes // PADDED, lanes % PADDED
        lanes = tl.where(own < RUN, run * RUN + own, run * (PADDED - RUN) + own + (shape.dim - RUN))
    return lanes


@triton.jit
def mixed(tile: tl.tensor, shape: Shape) -> tl.tensor:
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
def statistics_of(statistics: tl.tensor, head: tl.tensor, shape: Shape, half: tl.tensor) -> tuple:
    """The addresses of a head's means, and of its spreads."""
    means = statistics + (4 * head + half) * shape.dim
    return means, means + 2 * shape.dim


@triton.jit
def observe(
    statistics: tl.tensor,
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    row: Row,
    head: tl.tensor,
    shape: Shape,
) -> None:
    """As `Int8.observe`, of `Step.counted`. For one program of a head, while none reads the keys' spreads."""
    if statistics is not None:  # noqa: SIM102
        if row.fitting > 0:
            c = tl.arange(0, shape.width)
            sums = statistics_of(statistics, head, shape, KEY)[1] + c
            total = tl.load(sums, c < shape.dim, other=0.0)
            for first in range(tl.where(row.first == 0, shape.group, 0), row.fitting * shape.group, 8):
                numbers = first + tl.arange(0, 8)
                real = numbers < row.fitting * shape.group
                q = load_queries(query, by_token, by_head, row, head % shape.heads, numbers, real, shape)
                total += tl.sum(q.to(tl.float32) * q.to(tl.float32), 0)
            tl.debug_barrier()  # several threads may load the number that one of them stores
            tl.store(sums, total, c < shape.dim)


@triton.jit
def shifted(positions: tl.tensor, shift: tl.tensor) -> tl.tensor:
    return tl.maximum(positions - shift, tl.minimum(positions, _FRONT))


@triton.jit
def with_rope(vector: tl.tensor, fit: Fit, positions: tl.tensor, c: tl.tensor, shape: Shape) -> tl.tensor:
    """[positions or 1, channels `c`] of the vector at this address."""
    real = c < shape.dim
    tile = tl.load(vector + c, real, other=0.0)[None, :]
    if fit.frequencies is not None:
        others = tl.load(vector + tl.load(fit.partners + c, real, other=0), real, other=0.0)
        frequencies = tl.load(fit.frequencies + c, real, other=0.0)
        cos, sin = trig(positions.to(tl.float32)[:, None] * frequencies[None, :], shape)
        tile = tile * cos + others[None, :] * sin
    return tile


@triton.jit
def _rotated(tile: tl.tensor, fit: Fit, steps: tl.tensor, c: tl.tensor, shape: Shape) -> tl.tensor:
    """By any number of steps, as the phase wraps."""
    real = c < shape.dim
    phases = steps[:, None] * tl.load(fit.rates + c, real, other=0)[None, :]
    cos, sin = trig(phases.to(tl.float32) * _RADIANS, shape)
    partners = tl.load(fit.partners + c, real, other=0)
    RUN: tl.constexpr = shape.dim >> shape.levels
    lanes = partners // RUN * (shape.width >> shape.levels) + partners % RUN
    return tile * cos + tl.gather(tile, tl.broadcast_to(lanes[None, :], tile.shape), 1) * sin


@triton.jit
def load_floats(
    tier: tl.tuple,
    slots: tl.tensor,
    live: tl.tensor,
    c: tl.tensor,
    shape: Shape,
    half: tl.tensor,
    DTYPE: tl.constexpr,
) -> tl.tensor:
    """As `Codec` and `Scaled` decode, with zeros where there is nothing."""
    wanted = live[:, None] & (c < shape.dim)[None, :]
    tile = tl.load(tier.vectors + (2 * slots[:, None] + half) * shape.dim + c[None, :], wanted, other=0.0)
    if tier.scales is not None:
        scales = tl.load(tier.scales + 2 * slots + half, live, other=0.0)
        tile = narrowed(tile.to(tl.float32) * scales[:, None], DTYPE)
    elif tile.dtype != DTYPE:
        tile = narrowed(tile.to(tl.float32), DTYPE)
    return tile


@triton.jit
def store_floats(
    tier: tl.tuple,
    slots: tl.tensor,
    live: tl.tensor,
    c: tl.tensor,
    tile: tl.tensor,
    shape: Shape,
    half: tl.tensor,
) -> tl.tensor:
    """As they encode. Returns what the tile will decode to."""
    DTYPE: tl.constexpr = tier.vectors.dtype.element_ty
    if tier.scales is None:
        stored = narrowed(tile, DTYPE)
        tile = stored.to(tl.float32)
    else:
        largest = tl.max(tl.abs(tile), 1)
        if tl.int8 == DTYPE:
            scales = tl.maximum(largest, 1e-30) / 127
            stored = tl.floor(tile / scales[:, None] + 0.5).to(DTYPE)
        else:
            scales = power_below(2.0**-114 + largest * 2.0**-14)
            stored = (tile / scales[:, None]).to(DTYPE)
        tl.store(tier.scales + 2 * slots + half, scales, live)
        tile = stored.to(tl.float32) * scales[:, None]
    wanted = live[:, None] & (c < shape.dim)[None, :]
    tl.store(tier.vectors + (2 * slots[:, None] + half) * shape.dim + c[None, :], stored, wanted)
    return tile


@triton.jit
def load_paged(
    paged: Paged,
    fit: Fit,
    head: tl.tensor,
    places: tl.tensor,
    positions: tl.tensor,
    shift: tl.tensor,
    live: tl.tensor,
    shape: Shape,
    half: tl.tensor,
) -> tl.tensor:
    """From physical slots, with zeros where there is nothing."""
    c = channels(shape, shape.width)
    if shape.bits == 4:
        tile = _load_nibbles(paged, places, live, c, shape, half)
    else:
        tile = load_floats(paged, places, live, c, shape, half, tl.float32)
    if shape.bits > 0:
        means, spreads = statistics_of(fit.statistics, head, shape, half)
        tile *= tl.load(spreads + c, c < shape.dim, other=0.0)[None, :]
        if fit.frequencies is not None and half == KEY:
            if shift != 0:
                tile = _rotated(tile, fit, shifted(positions, shift) - positions, c, shape)
            tile += with_rope(means, fit, shifted(positions, shift), c, shape)
        else:
            tile += tl.load(means + c, c < shape.dim, other=0.0)[None, :]
        tile = tl.where(live[:, None], tile, 0.0)
    return tile


@triton.jit
def store_paged(
    paged: Paged,
    fit: Fit,
    head: tl.tensor,
    places: tl.tensor,
    positions: tl.tensor,
    shift: tl.tensor,
    live: tl.tensor,
    tile: tl.tensor,
    shape: Shape,
    half: tl.tensor,
) -> None:
    c = channels(shape, shape.width)
    if shape.bits > 0:
        means, spreads = statistics_of(fit.statistics, head, shape, half)
        if fit.frequencies is not None and half == KEY:
            tile -= with_rope(means, fit, shifted(positions, shift), c, shape)
            if shift != 0:
                tile = _rotated(tile, fit, positions - shifted(positions, shift), c, shape)
        else:
            tile -= tl.load(means + c, c < shape.dim, other=0.0)[None, :]
        tile /= tl.load(spreads + c, c < shape.dim, other=1.0)[None, :]
    if shape.bits == 4:
        _store_nibbles(paged, places, live, mixed(tile, shape), shape, half)
    else:
        store_floats(paged, places, live, c, tile, shape, half)


@triton.jit
def _load_nibbles(
    paged: Paged, places: tl.tensor, live: tl.tensor, c: tl.tensor, shape: Shape, half: tl.tensor
) -> tl.tensor:
    BYTES: tl.constexpr = shape.dim // 2
    vectors, wanted = 2 * places + half, live[:, None] & (c < shape.dim)[None, :]
    packed = tl.load(paged.vectors + vectors[:, None] * BYTES + (c % BYTES)[None, :], wanted, other=0)
    levels = (packed.to(tl.int32) >> tl.where(c < BYTES, 0, 4)[None, :] & 15).to(tl.float32) - MIDDLE
    scales = tl.load(paged.scales + vectors, live, other=0.0).to(tl.float32)
    return mixed(levels, shape) * scales[:, None]


@triton.jit
def _store_nibbles(
    paged: Paged, places: tl.tensor, live: tl.tensor, tile: tl.tensor, shape: Shape, half: tl.tensor
) -> None:
    step = tl.maximum(tl.max(tl.abs(tile), 1), 1e-15) / 8
    levels = tl.clamp(tl.floor(tile / step[:, None]), -8.0, 7.0) + 0.5
    product = tl.maximum(tl.sum(tile * levels, 1), 1e-15) * (shape.width // (shape.width >> shape.levels))
    scales = tl.minimum(tl.maximum(tl.sum(tile * tile, 1), 1e-30) / product, LARGEST_SCALE)
    halves = tl.reshape((levels + MIDDLE).to(tl.int32), (tile.shape[0], 2, shape.width // 2))
    packed = tl.sum(halves << (4 * tl.arange(0, 2))[None, :, None], 1)
    vectors, c = 2 * places + half, channels(shape, shape.width // 2)[None, :]
    tl.store(paged.vectors + vectors[:, None] * (shape.dim // 2) + c, packed, live[:, None] & (c < shape.dim))
    tl.store(paged.scales + vectors, scales, live)
