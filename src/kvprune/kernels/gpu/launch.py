"""Queues the kernels. All sizes come from the host, never from a tensor's contents, so nothing waits."""

from functools import cache

import torch
import triton.language as tl
from torch import Tensor

from kvprune.kernels import codecs
from kvprune.kernels.contract import HIDDEN, Tokens
from kvprune.kernels.gpu.arguments import Call, Layer, Parts, Region, Shape
from kvprune.kernels.gpu.attention import attend_parts
from kvprune.kernels.gpu.held import Held
from kvprune.kernels.gpu.joining import join_parts

# Tiles; see `Shape`. A pass with few queries, such as a decode step, has the smaller one.
FEW_QUERIES, MANY_QUERIES, SLOTS, DEPTH, WIDTH, SCORED = 16, 32, 32, 32, 128, 128
PROGRAMS = 1024  # long heads are split until there are about this many
SHORTEST_SPAN = 256
MOST_PARTS = 32
# A block that exceeds either is read in several passes.
MOST_QUERIES = 4096  # of a head
SCRATCH_BYTES = 256 * 2**20


def attend(held: Held, table: Tensor, tokens: Tokens, output: Tensor) -> None:
    """Two launches for each pass."""
    (longest, rows, _), (heads, columns, _, dim) = table.shape, held.open.shape
    row_heads, widest = heads // rows, _round_up(held.widest, 16)
    group = tokens.query.shape[1] // row_heads
    line, open_line = _round_up(len(held.scores), 16), _round_up(heads * columns, 16)

    at_once = min(longest, max(1, MOST_QUERIES // group))
    span = _span((line + open_line) * _pieces(at_once * group, MANY_QUERIES), widest + columns)
    count = _pieces(widest, span) + _pieces(columns, span)
    floats = (line, open_line, heads * count * dim, heads * count)  # of scratch, for each query of a head
    at_once = min(at_once, max(1, SCRATCH_BYTES // (4 * group * sum(floats))))
    logits, open_logits, outputs, sums = (held.scores.new_empty(at_once * group * each) for each in floats)

    regions = _sealed(held, logits, line), _open(held, open_logits, open_line)
    layer = Layer(*regions, held.starts, held.counts, held.decay)
    parts = Parts(outputs, sums, span, widest)
    tile = FEW_QUERIES if at_once * group <= FEW_QUERIES else MANY_QUERIES
    width = min(WIDTH, max(16, 1 << (dim - 1).bit_length()))
    shape = _shape(held, group, tile, width)
    score_tiles = _pieces(widest, SCORED) + _pieces(columns, SCORED)
    for first in range(0, longest, at_once):
        block = table[first : first + at_once]
        tiles = _pieces(len(block) * group, tile) * _pieces(dim, width)
        arguments = (layer, _call(tokens, output, block), parts, shape, row_heads, columns, len(block))
        decays = int(first == 0 and not tokens.shared)
        # One stage, which keeps the tiles within every device's shared memory.
        attend_parts[heads, count, tiles](*arguments, num_stages=1)
        join_parts[heads, tiles + score_tiles](*arguments, decays, num_stages=1)


def _span(work: int, widest: int) -> int:
    # Each of the two regions may end in a part that is not full.
    return _round_up(max(SHORTEST_SPAN, work // PROGRAMS, _pieces(widest, MOST_PARTS - 2)), SLOTS)


def _sealed(held: Held, logits: Tensor, line: int) -> Region:
    region = Region(held.pool, held.scales, held.scores, held.expiry, logits, line)
    region = region._replace(table=held.table, positions=held.positions, statistics=held.statistics)
    return region._replace(frequencies=held.frequencies, partners=held.partners)


def _open(held: Held, logits: Tensor, line: int) -> Region:
    return Region(held.open, held.open_scales, held.open_scores, held.open_expiry, logits, line, held.prior)


def _call(tokens: Tokens, output: Tensor, block: Tensor) -> Call:
    query, factors = tokens.query, (float(tokens.scaling), float(tokens.softcap or 0))
    sinks = _no_sinks(query.shape[1], query.device) if tokens.sinks is None else tokens.sinks
    assert output.stride(3) == 1
    tensors = query, query.stride()[:3], query.stride(3), output, output.stride()[:3]
    return Call(*tensors, sinks.float().contiguous(), block, *factors)


@cache  # never dropped, as a CUDA graph may hold its address
def _no_sinks(query_heads: int, device: torch.device) -> Tensor:
    return torch.full((query_heads,), HIDDEN, dtype=torch.float32, device=device)


def _shape(held: Held, group: int, tile: int, width: int) -> Shape:
    # NVIDIA's default, one TF32 product, keeps ten bits, which would change what is evicted. Three add up to
    # float32 accuracy. AMD has no such mode, and multiplies float32 as it is.
    precision, dim = "ieee" if torch.version.hip else "tf32x3", held.open.shape[-1]
    layer = group, dim, held.page, held.lead, codecs.mixed_channels(dim, held.pool.dtype)
    tiles = tile, SLOTS, min(DEPTH, width), width, SCORED, MOST_PARTS
    return Shape(*map(tl.constexpr, (*layer, precision, *tiles)))


def _pieces(size: int, piece: int) -> int:
    return -(-size // piece)


def _round_up(size: int, piece: int) -> int:
    return _pieces(size, piece) * piece
