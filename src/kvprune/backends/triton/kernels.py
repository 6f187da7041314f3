"""The two Triton kernels.

`attend_parts` lets a tile of a head's queries attend to one part of its tokens, with a softmax of its own.
`join_parts` joins those into the output, and into each token's score. Every sum has one program and a fixed
order, which unlike atomic additions gives the same bits on every run. A head's queries are numbered token by
token, and within a token by the query heads of its group.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from kvprune.backends.triton.arguments import Call, Layer, Parts, Query, Shape, Tier
from kvprune.core import codecs, schema, spec

# A kernel can read a global only if it is a constexpr.
HIDDEN, MIDDLE, FRONT = tl.constexpr(schema.HIDDEN), tl.constexpr(codecs.MIDDLE), tl.constexpr(spec.FRONT)
KEY, VALUE, FIELDS = tl.constexpr(0), tl.constexpr(1), tl.constexpr(len(Query._fields))
TOKEN, POSITION, OLDEST, END, REACH, LATER, SHIFT = map(tl.constexpr, range(len(Query._fields)))

VARYING = ("sequence_heads", "exact_slots", "tokens")  # arguments that no kernel is compiled anew for


class Run(NamedTuple):
    """A head's tokens in one tier."""

    first: Any  # the index of its first score
    seen: Any  # how many this pass reads
    held: Any


class Head(NamedTuple):
    number: Any
    sequence: Any
    in_sequence: Any
    entry: Any  # of the pass's first token in the block's table
    entry_stride: Any
    queries: Any
    paged: Any
    exact: Any
    paged_parts: Any
    parts: Any


class Queries(NamedTuple):
    numbers: Any
    real: Any
    entries: Any
    tokens: Any
    heads: Any  # query heads
    first_part: Any  # index into `Parts.sums`


class Slots(NamedTuple):
    numbers: Any  # of their scores
    live: Any
    physical: Any  # of their keys and values
    positions: Any


@triton.jit(do_not_specialize=VARYING)
def attend_parts(
    layer: Layer, call: Call, parts: Parts, shape: Shape, sequence_heads: int, exact_slots: int, tokens: int
) -> None:
    """The grid is heads, parts, and tiles of queries and channels."""
    head = find_head(layer, call, parts, shape, sequence_heads, exact_slots, tokens)
    part = tl.program_id(1)
    if part < head.paged_parts:
        _attend(layer.paged, head.paged, call, parts, shape, head, part * parts.span)
    else:
        _attend(layer.exact, head.exact, call, parts, shape, head, (part - head.paged_parts) * parts.span)


@triton.jit
def _attend(tier: Tier, run: Run, call: Call, parts: Parts, shape: Shape, head: Head, begin: int) -> None:
    tile, channels = split_tile(shape, tl.program_id(2))
    queries = find_queries(head, shape, tile)
    # Programs that differ only in their channels find the same logits, and the first keeps them.
    keeps = queries.real & (tl.min(channels, 0) == 0)
    top = tl.full((shape.queries,), HIDDEN, tl.float32)
    total = tl.full((shape.queries,), 1.0, tl.float32)  # not 0, so that an empty part gives no NaN
    mixed = tl.full((shape.queries, shape.width), 0.0, tl.float32)
    for offset in range(begin, tl.minimum(begin + parts.span, run.seen), shape.slots):
        slots = find_slots(tier, run, head, shape, offset + tl.arange(0, shape.slots))
        logits = _hide(tier, queries, slots, _logits(tier, call, shape, head, queries, slots))
        if tier.prior is not None:
            logits += tl.where(slots.numbers == run.first, tl.load(tier.prior + head.number), 0.0)[None, :]
        kept = tier.logits + queries.numbers[:, None] * tier.line + slots.numbers[None, :]
        tl.store(kept, logits, keeps[:, None] & slots.live[None, :])

        higher = tl.maximum(top, tl.max(logits, 1))
        weights, fading = tl.exp(logits - higher[:, None]), tl.exp(top - higher)
        values = decode(tier, head, shape, slots, channels, VALUE)
        mixed = tl.dot(weights, values, mixed * fading[:, None], input_precision=shape.precision)
        top, total = higher, total * fading + tl.sum(weights, 1)

    own = queries.first_part + tl.program_id(1)
    tl.store(parts.sums + own, top + tl.log(total), keeps)
    wanted = queries.real[:, None] & (channels < shape.dim)[None, :]
    tl.store(parts.outputs + own[:, None] * shape.dim + channels[None, :], mixed / total[:, None], wanted)


@triton.jit
def _logits(tier: Tier, call: Call, shape: Shape, head: Head, queries: Queries, slots: Slots) -> tl.tensor:
    by_token, by_head = call.query_strides
    vectors = call.query + (queries.tokens * by_token + queries.heads.to(tl.int64) * by_head)[:, None]
    logits = tl.full((shape.queries, shape.slots), 0.0, tl.float32)
    for depth in range(0, shape.dim, shape.depth):
        channels = depth + tl.arange(0, shape.depth)
        in_head = channels < shape.dim
        wanted = queries.real[:, None] & in_head[None, :]
        keys = decode(tier, head, shape, slots, channels, KEY)
        if tier.frequencies is not None:
            # A rotated key's sine term meets the query's other channel of the pair, so no key is shuffled.
            moved = slots.positions - tl.load(head.entry + SHIFT)
            steps = tl.maximum(moved, tl.minimum(slots.positions, FRONT))
            frequencies = tl.load(tier.frequencies + channels, in_head, other=0.0)[None, :]
            angles = steps.to(tl.float32)[:, None] * frequencies
            back = (steps - slots.positions).to(tl.float32)[:, None] * frequencies
            mean = tl.load(tier.statistics + 4 * head.number * shape.dim + channels, in_head, other=0.0)[
                None, :
            ]
            partners = tl.load(tier.partners + channels, in_head, other=0)
            others = tl.load(vectors + partners[None, :] * call.query_step, wanted, other=0.0).to(tl.float32)
            sines = (mean - keys) * tl.sin(back) - mean * tl.sin(angles)
            logits = tl.dot(others, tl.trans(sines), logits, input_precision=shape.precision)
            keys = (keys - mean) * tl.cos(back) + mean * tl.cos(angles)
        own = tl.load(vectors + channels[None, :] * call.query_step, wanted, other=0.0).to(tl.float32)
        logits = tl.dot(own, tl.trans(keys), logits, input_precision=shape.precision)
    logits *= call.scaling
    if call.softcap > 0:
        falling = tl.exp(tl.abs(logits) * (-2 / call.softcap))  # Triton has no tanh for every target
        logits = tl.where(logits < 0, -call.softcap, call.softcap) * (1 - falling) / (1 + falling)
    return logits


@triton.jit
def _hide(tier: Tier, queries: Queries, slots: Slots, logits: tl.tensor) -> tl.tensor:
    positions, oldest = slots.positions[None, :], tl.load(queries.entries + OLDEST, queries.real, other=0)
    seen = slots.live[None, :] & (positions >= oldest[:, None])
    if tier.table is None:
        seen &= positions <= tl.load(queries.entries + END, queries.real, other=0)[:, None]
    if tier.expiry is not None:
        asking = tl.load(queries.entries + POSITION, queries.real, other=0)
        seen &= asking[:, None] < tl.load(tier.expiry + slots.numbers, slots.live, other=0)[None, :]
    return tl.where(seen, logits, HIDDEN)


@triton.jit(do_not_specialize=(*VARYING, "decays"))
def join_parts(
    layer: Layer,
    call: Call,
    parts: Parts,
    shape: Shape,
    sequence_heads: int,
    exact_slots: int,
    tokens: int,
    decays: int,
) -> None:
    """The grid is heads, and a head's tiles: of the output, of paged scores, and of exact scores.

    If `decays` is 1, the old scores decay, once for each token from this pass's first to the block's end.
    """
    head = find_head(layer, call, parts, shape, sequence_heads, exact_slots, tokens)
    tile = tl.program_id(1) - tl.cdiv(head.queries, shape.queries) * tl.cdiv(shape.dim, shape.width)
    exact_tile = tile - tl.cdiv(parts.widest, shape.scored)
    decay = tl.load(layer.decay + head.number)
    if tile < 0:
        _write_output(call, parts, shape, head)
    elif exact_tile < 0:
        _score(layer.paged, head.paged, call, parts, shape, head, tile, decay, decays)
    else:
        _score(layer.exact, head.exact, call, parts, shape, head, exact_tile, decay, decays)


@triton.jit
def _denominator(call: Call, parts: Parts, shape: Shape, head: Head, queries: Queries) -> tuple:
    """Each query's whole denominator, as exp(top) * total."""
    part = tl.arange(0, shape.most_parts)[None, :]
    wanted = queries.real[:, None] & (part < head.parts)
    sums = tl.load(parts.sums + queries.first_part[:, None] + part, wanted, other=HIDDEN)
    sink = tl.load(call.sinks + queries.heads)
    top = tl.maximum(tl.max(sums, 1), sink)
    return top, tl.sum(tl.exp(sums - top[:, None]), 1) + tl.exp(sink - top)


@triton.jit
def _write_output(call: Call, parts: Parts, shape: Shape, head: Head) -> None:
    tile, channels = split_tile(shape, tl.program_id(1))
    queries = find_queries(head, shape, tile)
    top, total = _denominator(call, parts, shape, head, queries)
    wanted = queries.real[:, None] & (channels < shape.dim)[None, :]
    mixed = tl.full((shape.queries, shape.width), 0.0, tl.float32)
    for part in range(head.parts):
        own = queries.first_part + part
        share = tl.exp(tl.load(parts.sums + own, queries.real, other=HIDDEN) - top) / total
        outputs = tl.load(parts.outputs + own[:, None] * shape.dim + channels[None, :], wanted, other=0.0)
        mixed += share[:, None] * outputs
    by_token, by_head = call.output_strides
    starts = queries.tokens * by_token + queries.heads * by_head
    tl.store(call.output + starts[:, None] + channels[None, :], mixed, wanted)


@triton.jit
def _score(
    tier: Tier,
    run: Run,
    call: Call,
    parts: Parts,
    shape: Shape,
    head: Head,
    tile: int,
    decay: float,
    decays: int,
) -> None:
    if tile * shape.scored < run.held:  # the grid is as wide as the widest head
        offsets = tile * shape.scored + tl.arange(0, shape.scored)
        slots, held = run.first + offsets, offsets < run.held
        scores = tl.load(tier.scores + slots, held, other=0.0)
        scores *= _power(decay, decays * (tl.load(head.entry + LATER) + 1))
        for query_tile in range(tl.cdiv(head.queries, shape.queries)):
            queries = find_queries(head, shape, query_tile)
            top, total = _denominator(call, parts, shape, head, queries)
            share = _power(decay, tl.load(queries.entries + LATER, queries.real, other=0)) / total
            wanted = queries.real[:, None] & (offsets < run.seen)[None, :]
            kept = tier.logits + queries.numbers[:, None] * tier.line + slots[None, :]
            weights = tl.exp(tl.load(kept, wanted, other=float("-inf")) - top[:, None])
            scores += tl.sum(weights * share[:, None], 0)
        tl.debug_barrier()  # several threads may load the score that one of them stores
        tl.store(tier.scores + slots, scores, held)


@triton.jit
def _power(base: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """Exact for a base or an exponent of 0 or 1. A negative exponent counts as 0."""
    rest = tl.exp2(tl.maximum(exponent - 1, 0).to(tl.float32) * tl.log2(tl.maximum(base, 1e-30)))
    return tl.where(exponent > 0, base * rest, 1.0)


@triton.jit
def find_head(
    layer: Layer, call: Call, parts: Parts, shape: Shape, sequence_heads: int, exact_slots: int, tokens: int
) -> Head:
    number = tl.program_id(0)
    sequence = number // sequence_heads
    entry, stride = call.block + sequence * FIELDS, tl.num_programs(0) // sequence_heads * FIELDS
    active = tl.load(entry + TOKEN) >= 0
    count = tl.where(active, tl.load(layer.counts + number), 0)
    reach = tl.load(entry + (tokens - 1) * stride + REACH)
    paged = Run(tl.load(layer.starts + number), count, count)
    exact = Run(number * exact_slots, tl.where(active, reach, 0), exact_slots)
    paged_parts = tl.cdiv(parts.widest, parts.span)
    all_parts = paged_parts + tl.cdiv(exact_slots, parts.span)
    queries, own = tokens * shape.group, number % sequence_heads
    return Head(number, sequence, own, entry, stride, queries, paged, exact, paged_parts, all_parts)


@triton.jit
def find_queries(head: Head, shape: Shape, tile: int) -> Queries:
    numbers = tile * shape.queries + tl.arange(0, shape.queries)
    entries = head.entry + numbers // shape.group * head.entry_stride
    tokens = tl.load(entries + TOKEN, numbers < head.queries, other=-1)
    heads = head.in_sequence * shape.group + numbers % shape.group
    first_part = (head.number.to(tl.int64) * head.queries + numbers) * head.parts
    return Queries(numbers.to(tl.int64), tokens >= 0, entries, tokens.to(tl.int64), heads, first_part)


@triton.jit
def split_tile(shape: Shape, number: int) -> tuple:
    """A number's tile of queries, and its channels: a large head size is shared out over programs too."""
    chunks: tl.constexpr = (shape.dim + shape.width - 1) // shape.width
    return number // chunks, number % chunks * shape.width + tl.arange(0, shape.width)


@triton.jit
def find_slots(tier: Tier, run: Run, head: Head, shape: Shape, offsets: tl.tensor) -> Slots:
    numbers, live = run.first + offsets, offsets < run.seen
    if tier.table is not None:
        page = tl.load(tier.table + numbers // shape.page, live, other=0)
        physical = page.to(tl.int64) * shape.page + numbers % shape.page
        positions = tl.load(tier.positions + numbers, live, other=0)
    else:
        physical = numbers.to(tl.int64)
        positions = tl.load(tier.positions + head.sequence * run.held + offsets, live, other=0)
    return Slots(numbers, live, physical, positions)


@triton.jit
def decode(
    tier: Tier, head: Head, shape: Shape, slots: Slots, channels: tl.tensor, HALF: tl.constexpr
) -> tl.tensor:
    """[slots, channels] of the keys or the values. A fitted codec's mean key has no RoPE yet."""
    vectors, in_head = 2 * slots.physical + HALF, channels < shape.dim
    wanted = slots.live[:, None] & in_head[None, :]
    if tier.statistics is not None and shape.mixed > 1:
        tile = _unmix(tier.vectors + vectors[:, None] * (shape.dim // 2), shape, channels[None, :], wanted)
    else:
        tile = tl.load(tier.vectors + vectors[:, None] * shape.dim + channels[None, :], wanted, other=0.0)
        tile = tile.to(tl.float32)
    if tier.scales is not None:
        tile *= tl.load(tier.scales + vectors, slots.live, other=0.0).to(tl.float32)[:, None]
    if tier.statistics is not None:
        means = tier.statistics + (4 * head.number + HALF) * shape.dim + channels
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
    for other in range(shape.mixed // 2):
        byte = tl.load(vectors + other * apart + channels % apart, wanted, other=0).to(tl.int32)
        common = own & other
        total += (1 - 2 * ((0x6996 >> ((common ^ (common >> 4)) & 15)) & 1)) * (
            (byte & 15) + high_sign * (byte >> 4)
        )
    # The levels' offset cancels in every row of the matrix but the first.
    return total.to(tl.float32) - tl.where(own == 0, MIDDLE * shape.mixed, 0.0)
