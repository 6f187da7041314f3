"""The first kernel: a tile of a head's queries attends to one part of its tokens, with its own softmax."""

import triton
import triton.language as tl

from kvprune.kernels import turning
from kvprune.kernels.gpu.arguments import Call, Layer, Parts, Region, Shape
from kvprune.kernels.gpu.decoding import KEY, VALUE, Slots, decode, find_slots
from kvprune.kernels.gpu.heads import (
    END,
    HIDDEN,
    OLDEST,
    POSITION,
    SHIFT,
    VARYING,
    Head,
    Queries,
    Run,
    find_head,
    find_queries,
    split_tile,
)

FRONT = tl.constexpr(turning.FRONT)


@triton.jit(do_not_specialize=VARYING)
def attend_parts(
    layer: Layer, call: Call, parts: Parts, shape: Shape, row_heads: int, columns: int, tokens: int
) -> None:
    """The grid is heads, parts, and tiles of queries and channels."""
    head = find_head(layer, call, parts, shape, row_heads, columns, tokens)
    part = tl.program_id(1)
    if part < head.sealed_parts:
        _attend(layer.sealed, head.sealed, call, parts, shape, head, part * parts.span)
    else:
        _attend(layer.open, head.open, call, parts, shape, head, (part - head.sealed_parts) * parts.span)


@triton.jit
def _attend(region: Region, run: Run, call: Call, parts: Parts, shape: Shape, head: Head, begin: int) -> None:
    tile, channels = split_tile(shape, tl.program_id(2))
    queries = find_queries(head, shape, tile)
    # Programs that differ only in their channels find the same logits, and the first keeps them.
    keeps = queries.real & (tl.min(channels, 0) == 0)
    top = tl.full((shape.queries,), HIDDEN, tl.float32)
    total = tl.full((shape.queries,), 1.0, tl.float32)  # not 0, so that an empty part gives no NaN
    mixed = tl.full((shape.queries, shape.width), 0.0, tl.float32)
    for offset in range(begin, tl.minimum(begin + parts.span, run.seen), shape.slots):
        slots = find_slots(region, run, head, shape, offset + tl.arange(0, shape.slots))
        logits = _hide(region, queries, slots, _logits(region, call, shape, head, queries, slots))
        if region.prior is not None:
            logits += tl.where(slots.numbers == run.first, tl.load(region.prior + head.number), 0.0)[None, :]
        kept = region.logits + queries.numbers[:, None] * region.line + slots.numbers[None, :]
        tl.store(kept, logits, keeps[:, None] & slots.live[None, :])

        higher = tl.maximum(top, tl.max(logits, 1))
        weights, fading = tl.exp(logits - higher[:, None]), tl.exp(top - higher)
        values = decode(region, head, shape, slots, channels, VALUE)
        mixed = tl.dot(weights, values, mixed * fading[:, None], input_precision=shape.precision)
        top, total = higher, total * fading + tl.sum(weights, 1)

    own = queries.first_part + tl.program_id(1)
    tl.store(parts.sums + own, top + tl.log(total), keeps)
    wanted = queries.real[:, None] & (channels < shape.dim)[None, :]
    tl.store(parts.outputs + own[:, None] * shape.dim + channels[None, :], mixed / total[:, None], wanted)


@triton.jit
def _logits(
    region: Region, call: Call, shape: Shape, head: Head, queries: Queries, slots: Slots
) -> tl.tensor:
    by_row, by_head, by_token = call.query_strides
    starts = (
        head.row.to(tl.int64) * by_row + queries.heads.to(tl.int64) * by_head + queries.columns * by_token
    )
    vectors = call.query + starts[:, None]
    logits = tl.full((shape.queries, shape.slots), 0.0, tl.float32)
    for depth in range(0, shape.dim, shape.depth):
        channels = depth + tl.arange(0, shape.depth)
        in_head = channels < shape.dim
        wanted = queries.real[:, None] & in_head[None, :]
        keys = decode(region, head, shape, slots, channels, KEY)
        if region.frequencies is not None:
            # A turned key's sine term meets the query's other channel of the pair, so no key is shuffled.
            steps = tl.maximum(
                slots.positions - tl.load(head.entry + SHIFT), tl.minimum(slots.positions, FRONT)
            )
            frequencies = tl.load(region.frequencies + channels, in_head, other=0.0)
            angles = steps.to(tl.float32)[:, None] * frequencies[None, :]
            partners = tl.load(region.partners + channels, in_head, other=0)
            others = tl.load(vectors + partners[None, :] * call.query_step, wanted, other=0.0).to(tl.float32)
            logits = tl.dot(others, tl.trans(-keys * tl.sin(angles)), logits, input_precision=shape.precision)
            keys *= tl.cos(angles)
        own = tl.load(vectors + channels[None, :] * call.query_step, wanted, other=0.0).to(tl.float32)
        logits = tl.dot(own, tl.trans(keys), logits, input_precision=shape.precision)
    logits *= call.scaling
    if call.softcap > 0:
        falling = tl.exp(tl.abs(logits) * (-2 / call.softcap))  # Triton has no tanh for every target
        logits = tl.where(logits < 0, -call.softcap, call.softcap) * (1 - falling) / (1 + falling)
    return logits


@triton.jit
def _hide(region: Region, queries: Queries, slots: Slots, logits: tl.tensor) -> tl.tensor:
    positions = slots.positions[None, :]
    seen = slots.live[None, :] & (
        positions >= tl.load(queries.entries + OLDEST, queries.real, other=0)[:, None]
    )
    if region.table is None:
        seen &= positions <= tl.load(queries.entries + END, queries.real, other=0)[:, None]
    if region.expiry is not None:
        asking = tl.load(queries.entries + POSITION, queries.real, other=0)
        seen &= asking[:, None] < tl.load(region.expiry + slots.numbers, slots.live, other=0)[None, :]
    return tl.where(seen, logits, HIDDEN)
