"""The second kernel: joins the parts' softmaxes into the output, and into each token's received attention.

Every sum has one program and a fixed order, which unlike atomic additions gives the same bits on every run.
"""

import triton
import triton.language as tl

from kvprune.kernels.gpu.arguments import Call, Layer, Parts, Region, Shape
from kvprune.kernels.gpu.heads import (
    HIDDEN,
    LATER,
    VARYING,
    Head,
    Queries,
    Run,
    find_head,
    find_queries,
    split_tile,
)


@triton.jit(do_not_specialize=(*VARYING, "decays"))
def join_parts(
    layer: Layer,
    call: Call,
    parts: Parts,
    shape: Shape,
    row_heads: int,
    columns: int,
    tokens: int,
    decays: int,
) -> None:
    """The grid is heads, and a head's tiles: of the output, of sealed scores, and of open scores.

    If `decays` is 1, the old scores decay, once for each token from this pass's first to the block's end.
    """
    head = find_head(layer, call, parts, shape, row_heads, columns, tokens)
    tile = tl.program_id(1) - tl.cdiv(head.queries, shape.queries) * tl.cdiv(shape.dim, shape.width)
    open_tile = tile - tl.cdiv(parts.widest, shape.scored)
    decay = tl.load(layer.decay + head.number)
    if tile < 0:
        _write_output(call, parts, shape, head)
    elif open_tile < 0:
        _score(layer.sealed, head.sealed, call, parts, shape, head, tile, decay, decays)
    else:
        _score(layer.open, head.open, call, parts, shape, head, open_tile, decay, decays)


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
    by_row, by_token, by_head = call.output_strides
    starts = head.row.to(tl.int64) * by_row + queries.columns * by_token + queries.heads * by_head
    tl.store(call.output + starts[:, None] + channels[None, :], mixed, wanted)


@triton.jit
def _score(
    region: Region,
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
        scores = tl.load(region.scores + slots, held, other=0.0)
        scores *= _power(decay, decays * (tl.load(head.entry + LATER) + 1))
        for query_tile in range(tl.cdiv(head.queries, shape.queries)):
            queries = find_queries(head, shape, query_tile)
            top, total = _denominator(call, parts, shape, head, queries)
            share = _power(decay, tl.load(queries.entries + LATER, queries.real, other=0)) / total
            wanted = queries.real[:, None] & (offsets < run.seen)[None, :]
            kept = region.logits + queries.numbers[:, None] * region.line + slots[None, :]
            weights = tl.exp(tl.load(kept, wanted, other=float("-inf")) - top[:, None])
            scores += tl.sum(weights * share[:, None], 0)
        tl.debug_barrier()  # several threads may load the score that one of them stores
        tl.store(region.scores + slots, scores, held)


@triton.jit
def _power(base: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """Exact for a base or an exponent of 0 or 1. A negative exponent counts as 0."""
    rest = tl.exp2(tl.maximum(exponent - 1, 0).to(tl.float32) * tl.log2(tl.maximum(base, 1e-30)))
    return tl.where(exponent > 0, base * rest, 1.0)
