"""Reading a tile of stored tokens as float32, whatever their storage. `codecs.py` defines the formats."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from kvprune.kernels import codecs
from kvprune.kernels.gpu.arguments import Region, Shape
from kvprune.kernels.gpu.heads import OPENED, Head, Run

KEY, VALUE = tl.constexpr(0), tl.constexpr(1)
MIDDLE = tl.constexpr(codecs.MIDDLE)


class Slots(NamedTuple):
    numbers: Any  # of their scores
    live: Any
    places: Any  # of their keys and values
    positions: Any


@triton.jit
def find_slots(region: Region, run: Run, head: Head, shape: Shape, offsets: tl.tensor) -> Slots:
    numbers, live = run.first + offsets, offsets < run.seen
    if region.table is not None:
        page = tl.load(region.table + numbers // shape.page, live, other=0)
        places = page.to(tl.int64) * shape.page + numbers % shape.page
        positions = tl.load(region.positions + numbers, live, other=0)
    else:
        places = numbers.to(tl.int64)
        positions = tl.where(offsets < shape.lead, 0, tl.load(head.entry + OPENED) + offsets - shape.lead)
    return Slots(numbers, live, places, positions)


@triton.jit
def decode(
    region: Region, head: Head, shape: Shape, slots: Slots, channels: tl.tensor, HALF: tl.constexpr
) -> tl.tensor:
    """[slots, channels] of the keys or the values. A fitted codec's keys are not turned yet."""
    vectors, in_head = 2 * slots.places + HALF, channels < shape.dim
    wanted = slots.live[:, None] & in_head[None, :]
    if region.statistics is not None and shape.mixed > 1:
        tile = _unmix(region.vectors + vectors[:, None] * (shape.dim // 2), shape, channels[None, :], wanted)
    else:
        tile = tl.load(region.vectors + vectors[:, None] * shape.dim + channels[None, :], wanted, other=0.0)
        tile = tile.to(tl.float32)
    if region.scales is not None:
        tile *= tl.load(region.scales + vectors, slots.live, other=0.0).to(tl.float32)[:, None]
    if region.statistics is not None:
        means = region.statistics + (4 * head.number + HALF) * shape.dim + channels
        spread = tl.load(means + 2 * shape.dim, in_head, other=0.0)
        tile = tile * spread[None, :] + tl.load(means, in_head, other=0.0)[None, :]
    return tile


@triton.jit
def _unmix(vectors: tl.tensor, shape: Shape, channels: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """The int4 levels times the Hadamard matrix, whose entry (a, b) is -1 if a & b has odd parity."""
    apart: tl.constexpr = shape.dim // shape.mixed
    own = channels // apart
    high_sign = tl.where(own < shape.mixed // 2, 1, -1)
    total = tl.full(wanted.shape, 0, tl.int32)
    for other in tl.static_range(shape.mixed // 2):
        byte = tl.load(vectors + other * apart + channels % apart, wanted, other=0).to(tl.int32)
        common = own & other  # two bits at most
        total += (1 - 2 * ((common ^ (common >> 1)) & 1)) * ((byte & 15) + high_sign * (byte >> 4))
    # The levels' offset cancels in every row of the matrix but the first.
    return total.to(tl.float32) - tl.where(own == 0, MIDDLE * shape.mixed, 0.0)
