"""Queues the kernels. All sizes come from the host, never from a tensor's contents, so nothing waits."""

from functools import cache
from math import prod
from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from kvprune.backends.triton import decode, evict, prefill, tiles
from kvprune.backends.triton.arguments import Held, Parts, Row, Scoring, Shape, Unpacked
from kvprune.backends.triton.tiles import Target, Tiles, pieces
from kvprune.core.codecs import Int4
from kvprune.core.parts import Tokens
from kvprune.core.schema import HIDDEN

SCRATCH_BYTES = 2**30  # a block unpacks as many sequences at once as fit these, and at least one
_LOG2E = decode.LOG2E.value


class _Call(NamedTuple):
    """What the kernels of a step and of a block share."""

    query: tuple[Tensor, int, int]  # with its strides
    new: Tensor
    stores: int  # whether `new` is anything
    factors: tuple[float, float | None]  # the scaling and the cap
    sinks: Tensor
    shape: Shape
    tiles: Tiles


def _call(held: Held, tokens: Tokens) -> _Call:
    query, new, scaling, softcap, sinks = tokens[:5]
    if query.itemsize != 2 or held.exact.vectors.itemsize == 4:  # the products are in the query's type
        query = query.float()
    by_token, by_head, by_channel = query.stride()
    if by_channel != 1:
        by_token, by_head, _ = (query := query.contiguous()).stride()
    return _Call(
        (query, by_token, by_head),
        query if new is None else new.contiguous(),
        int(new is not None),
        (scaling * _LOG2E, softcap * _LOG2E if softcap else None),
        _no_sinks(query.shape[1], query.device) if sinks is None else sinks.float().contiguous(),
        *_compiled(held, query.shape[1] // held.heads, query.itemsize),
    )


@cache  # never dropped, as a CUDA graph may hold its address
def _no_sinks(query_heads: int, device: torch.device) -> Tensor:
    return torch.full((query_heads,), HIDDEN, dtype=torch.float32, device=device)


def _compiled(held: Held, group: int, itemsize: int) -> tuple[Shape, Tiles]:
    paged = held.paged
    page, dim = (paged.scores.shape[0] - 1) // (paged.table.shape[0] - 1), held.exact.vectors.shape[3]
    target = tiles.target_of(paged.table.device)
    shape = _shape(held.heads, group, dim, page, held.bits, held.windowed, target)
    return shape, tiles.tiles_for(shape.width.value, itemsize, target)


@cache
def _shape(heads: int, group: int, dim: int, page: int, bits: int, windowed: bool, target: Target) -> Shape:
    levels = Int4().mixed_channels(dim).bit_length() - 1 if bits == 4 else 0
    numbers = heads, group, dim, tiles.width_of(dim), page, bits, levels, windowed, target.nvidia
    return Shape(*map(tl.constexpr, numbers))


def step(held: Held, parts: Parts, table: Tensor, tokens: Tokens, output: Tensor) -> None:
    """The table has every sequence, each with one token or none."""
    query, new, stores, factors, sinks, shape, options = _call(held, tokens)
    exact, paged, fit, decay = held[:4]
    (heads, slots), count, pinned = (
        exact.scores.shape,
        parts.owners.shape[0],
        table.shape[1] - len(Row._fields),
    )
    group, width = shape.group.value, shape.width.value
    span, exact_parts = tiles.cut(paged.scores.shape[0], slots)
    asked = decay.new_empty(heads * group * (decode.MIXED.value + width))
    outputs, sums = decay.new_empty(count * group * width), decay.new_empty(count * group)
    logits = decay.new_empty(count * span * group, dtype=torch.float16 if query[0].itemsize == 2 else None)

    sizes, rope = (pinned, slots, exact_parts), fit.frequencies is not None
    decode.prepare[heads, group](
        *query, new, exact, fit, table, asked, pinned, slots, stores, *factors, shape, num_warps=1
    )
    scratch = asked, logits, outputs, sums
    decode.attend[count, pieces(group, decode.QUERIES.value)](
        *query, exact, paged, parts, table, *scratch, *sizes, span, *factors, shape, rope, **options.attend
    )
    joined = output, sinks, fit.statistics, parts.firsts, table, asked, outputs, sums
    joining = options.join_few if heads <= tiles.FEW_HEADS else options.join_many
    decode.join[heads, group](*query, *joined, pinned, exact_parts, stores, shape, **joining)
    at_once = min(8, tiles.power_above(group))
    decode.credit[(count,)](
        exact.scores, paged, parts, decay, table, asked, logits, *sizes, stores, shape, span, at_once
    )


def block(
    held: Held, table: Tensor, ends: Tensor | None, longest: int, tokens: Tokens, output: Tensor
) -> None:
    """The table has some sequences, none with more than `longest` tokens."""
    query, new, stores, factors, sinks, shape, options = _call(held, tokens)
    (exact, paged, fit, decay), heads, (widest, room, _) = held[:4], held.heads, held.extent.shape
    slots, width, queries = exact.scores.shape[1], shape.width.value, longest * shape.group.value
    room += heads * slots
    at_once = min(len(table), max(1, SCRATCH_BYTES // (room * (2 * width * query[0].itemsize + 8))))
    vectors = (query[0].new_empty(at_once * room * width) for _ in range(2))
    unpacked = Unpacked(*vectors, *(table.new_empty(at_once * room) for _ in range(2)))
    sums, asking = decay.new_empty(at_once * heads * queries), (*query, table if ends is None else ends)

    sizes = table.shape[1] - len(Row._fields), slots, room
    for own in table.split(at_once) if at_once < len(table) else (table,):
        grid, tile = (heads, len(own)), options.unpack["N"]
        prefill.unpack[(pieces(widest, tile) + pieces(slots, tile), *grid)](
            new, exact, paged, fit, unpacked, own, *sizes, stores, shape, **options.unpack
        )
        shared = unpacked, sums, own, *sizes, longest
        prefill.flash[(pieces(queries, options.flash["M"]), *grid)](
            *asking,
            output,
            sinks,
            exact,
            paged,
            *shared,
            *factors,
            shape,
            tiles.power_above(heads),
            **options.flash,
        )
        prefill.score[(pieces(widest + slots, options.score["N"]), *grid)](
            *asking, exact, paged, decay, fit.statistics, *shared, stores, *factors, shape, **options.score
        )


def eviction(held: Held, scoring: Scoring, limits: Tensor, table: Tensor, pinned: int, most: int) -> None:
    """No head of the table's sequences offers or drops more than `most` tokens."""
    shape, options = _compiled(held, 1, 2)
    (exact, paged, fit), (rules, bonus, moments, summary, *notes) = held[:3], scoring
    grid, sizes, tile = (held.heads, len(table)), (pinned, exact.scores.shape[1], most), options.move["N"]
    heads, room = held.heads * len(table), held.extent.shape[1] + held.heads * most
    earned = sums = None
    if rules is not None:
        chunks = pieces(shape.dim.value, evict.CHANNELS.value)
        earned = rules.new_empty(heads * chunks * 2 * most)
        evict.earn[(chunks, *grid)](exact, fit, moments, rules, earned, table, *sizes, shape, **options.earn)
    if summary is not None:
        sums = summary.new_empty(heads * pieces(most, tile) * 2 * shape.width.value)
    ranks = table.new_empty(len(table) * room, dtype=torch.int64)
    lists, bonuses = table.new_empty(heads * (evict.COUNTS.value + 3 * most)), (bonus, rules, earned)
    evict.choose[(1, *grid)](
        exact, paged, *bonuses, limits, ranks, lists, table, *sizes, room, shape, **options.choose
    )
    size = 1 if notes[1] is None else prod(notes[1].shape[1:])
    evict.move[(pieces(most, tile), *grid)](
        exact, paged, fit, *bonuses, *notes, lists, sums, table, *sizes, shape, size, **options.move
    )
    evict.close[(1, *grid)](exact, paged, summary, rules, lists, sums, table, *sizes, shape, tile)
