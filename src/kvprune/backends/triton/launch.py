"""Queues the kernels. All sizes come from the host, never from a tensor's contents, so nothing waits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from kvprune.backends.torch.walk import Block
from kvprune.backends.triton import decode, evict, gate, per_token, prefill, tiles
from kvprune.backends.triton.arguments import Shape
from kvprune.backends.triton.tiles import Tiles
from kvprune.core.fields import HIDDEN, pieces
from kvprune.core.parts import Gating, Tokens

SCRATCH_BYTES = 2**30  # a launch takes as many sequences or heads as fit these, and at least one
_LOG2E = decode.LOG2E.value


class _Call(NamedTuple):
    """What the kernels of a step and of a block share."""

    query: tuple[Tensor, int, int]  # with its strides
    new: Tensor
    stores: int  # see `slots.start_tokens`; 0 if `new` is nothing
    factors: tuple[float, float | None]  # the scaling and the cap
    sinks: Tensor
    tiles: Tiles


def _call(shape: Shape, tokens: Tokens) -> _Call:
    query, new, softcap, sinks = tokens.query, tokens.vectors, tokens.softcap, tokens.sinks
    if (
        query.itemsize != 2 or shape.layouts[1].fields[0].dtype.itemsize == 4
    ):  # the products are in the query's type
        query = query.float()
    by_token, by_head, by_channel = query.stride()
    if by_channel != 1:
        by_token, by_head, _ = (query := query.contiguous()).stride()
    return _Call(
        (query, by_token, by_head),
        query if new is None else new.contiguous(),
        0 if new is None else 1 + (tokens.notes is not None),
        (tokens.scaling * _LOG2E, softcap * _LOG2E if softcap else None),
        _no_sinks(query.shape[1], query.device) if sinks is None else sinks.float().contiguous(),
        tiles.tiles_for(shape.width, query.itemsize, tiles.target_of(query.device)),
    )


@cache
def _constant(shape: Shape) -> Shape:
    """As a kernel can compute with it while it is compiled."""
    return replace(
        shape, **{name: tl.constexpr(each) for name, each in vars(shape).items() if name != "layouts"}
    )


@cache  # never dropped, as a CUDA graph may hold its address
def _no_sinks(query_heads: int, device: torch.device) -> Tensor:
    return torch.full((query_heads,), HIDDEN, dtype=torch.float32, device=device)


def single_tokens(
    shape: Shape,
    plan: Tensor,
    decodes: bool,
    layer: tuple[int, int],
    rows: int,
    extent: Sequence[int],
    tokens: Tokens,
    output: Tensor,
) -> None:
    """As a step, or else as a block. `layer` is its number, and that of its stack's layers."""
    if decodes:
        step(shape, plan, layer, rows, extent, tokens, output)
    else:
        block(shape, plan, None, layer[0] * rows * shape.heads, rows, (1, *extent), tokens, output)


def step(
    shape: Shape,
    plan: Tensor,
    layer: tuple[int, int],
    rows: int,
    extent: Sequence[int],
    tokens: Tokens,
    output: Tensor,
) -> None:
    """The plan has up to `rows` sequences, each with one token or none. See `Attention.extents`."""
    query, new, stores, factors, sinks, options = _call(shape, tokens)
    own, (parts, slots), place = _constant(shape), extent, (plan, *layer)
    heads, group, width, floats = rows * shape.heads, shape.group, shape.width, torch.float32
    asked = plan.new_empty(heads * group * (decode.MIXED.value + width), dtype=floats)
    outputs, sums = (plan.new_empty(parts * group * each, dtype=floats) for each in (width, 1))
    logits = plan.new_empty(slots * group, dtype=torch.float16 if query[0].itemsize == 2 else floats)

    decode.prepare[heads, group](*query, new, *place[:2], asked, stores, *factors, own, num_warps=1)
    grid = parts, pieces(group, decode.QUERIES.value)
    decode.attend[grid](*query, *place, asked, logits, outputs, sums, *factors, own, **options.attend)
    joining = options.join_few if heads <= tiles.FEW_HEADS else options.join_many
    decode.join[heads, group](*query, output, sinks, *place[:2], asked, outputs, sums, stores, own, **joining)
    tile = tiles.LONGEST_SPAN, min(8, tiles.power_above(group))
    decode.credit[(parts,)](*place, asked, logits, stores, own, *tile)


def gates(shape: Shape, plan: Tensor, layer: int, rows: int, gating: Gating) -> None:
    heads, (vectors, bias, *spared) = rows * shape.heads, gating
    grid = heads, pieces(tiles.GATE_PROGRAMS, heads)
    gate.gate[grid](vectors, bias, plan, layer, *spared, _constant(shape), len(bias), tiles.GATE_TILE)


def gate_keys(shape: Shape, plan: Tensor, layer: int, rows: int, gating: Gating) -> None:
    gate.note[(rows * shape.heads,)](gating.vectors, plan, layer, _constant(shape), len(gating.bias))


def block(
    shape: Shape,
    plan: Tensor,
    ends: Tensor | None,
    first_head: int,
    sequences: int,
    extent: Sequence[int],
    tokens: Tokens,
    output: Tensor,
) -> None:
    """`extent` is the most tokens of a sequence, slots of a head, and slots of a sequence."""
    query, new, stores, factors, sinks, options = _call(shape, tokens)
    own = _constant(shape)
    (longest, widest, room), heads, width = extent, shape.heads, shape.width
    at_once = min(sequences, max(1, SCRATCH_BYTES // (room * (2 * width * query[0].itemsize + 8))))
    keys, values = (query[0].new_empty(at_once * room * width) for _ in range(2))
    unpacked = keys, values, plan.new_empty(at_once * room), plan.new_empty(at_once * room)
    sums = plan.new_empty(at_once * heads * longest * shape.group, dtype=torch.float32)
    for first in range(0, sequences, at_once):
        grid, place = (heads, min(at_once, sequences - first)), (plan, first, first_head, room)
        prefill.unpack[(pieces(widest, options.unpack["N"]) + 1, *grid)](
            new, *unpacked, *place, stores, own, **options.unpack
        )
        shared = *query, plan if ends is None else ends, *unpacked, sums, *place, longest, *factors
        prefill.flash[(pieces(longest * shape.group, options.flash["M"]), *grid)](
            output, sinks, *shared, own, **options.flash
        )
        prefill.score[(pieces(widest, options.score["N"]), *grid)](stores, *shared, own, **options.score)


def walked(block: Block) -> Tensor:
    """A `Walker`."""
    heads, tokens, group, keys = block.logits.shape
    queries, weights = tiles.power_above(group), block.logits.new_empty(block.logits.shape)
    size = max(16, tiles.power_above(keys))
    kernel = per_token.walk if size * max(4, queries) <= tiles.WALKED_LOGITS else per_token.walk_in_tiles
    size = min(size, tiles.WALKED_LOGITS // max(4, queries) // (1 if kernel is per_token.walk else 2))
    warps = min(16, max(4, size * queries // 1024))
    given = block.logits, weights, block[1:5], *block[5:9], tokens, keys, block.lasting
    with torch.cuda.device_of(weights):
        kernel[(heads,)](*given, group, queries, size, num_warps=warps)
    return weights


def eviction(
    shape: Shape,
    plan: Tensor,
    heads: range,
    room: np.ndarray,
    most: int,
    rules: Tensor | None,
    note: str | None,
) -> None:
    """Of these heads in the plan's table. None offers or drops more than `most` tokens.

    `room` is `Eviction.candidates`, and one more. `note` is a field that only moves along.
    """
    options, first = tiles.tiles_for(shape.width, 2, tiles.target_of(plan.device)), heads.start
    own = _constant(shape)
    chunks, tile, floats = pieces(shape.dim, evict.CHANNELS.value), options.move["N"], torch.float32
    sizes = (
        2 * chunks * most,
        pieces(most, tile) * 2 * shape.width,
        evict.COUNTS.value + 3 * most,
    )  # of a head
    taken = 8 * room + 4 * sum(sizes) * np.arange(len(room))
    while first < heads.stop:
        end = min(heads.stop, max(first + 1, int(np.searchsorted(taken, taken[first] + SCRATCH_BYTES)) - 1))
        count, place, earned, sums = end - first, (plan, first, most), None, None
        if rules is not None:
            earned = plan.new_empty(count * sizes[0], dtype=floats)
            evict.earn[count, chunks](rules, earned, *place, own, **options.earn)
            if not shape.windowed:  # a summary would outlive a window
                sums = plan.new_empty(count * sizes[1], dtype=floats)
        ranks = plan.new_empty(int(room[end] - room[first]) + 1, dtype=torch.int64)
        lists = plan.new_empty(count * sizes[2])
        evict.choose[(count,)](rules, earned, ranks, lists, *place, own, **options.choose)
        evict.move[count, pieces(most, tile)](rules, earned, lists, sums, *place, own, note, **options.move)
        evict.close[(count,)](rules, lists, sums, *place, own, tile)
        first = end
