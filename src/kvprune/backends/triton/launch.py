"""Queues the kernels. All sizes come from the host, never from a tensor's contents, so nothing waits."""

from functools import cache

import torch
import triton.language as tl
from torch import Tensor

from kvprune.backends.triton.arguments import Call, Held, Layer, Parts, Shape, Tier
from kvprune.backends.triton.kernels import attend_parts, join_parts
from kvprune.core.codecs import Int4
from kvprune.core.parts import Tokens
from kvprune.core.schema import HIDDEN

# Tiles; see `Shape`. A pass with few queries, such as a decode step, has the smaller one.
FEW_QUERIES, MANY_QUERIES, SLOTS, DEPTH, WIDTH, SCORED = 16, 32, 32, 32, 128, 128
PROGRAMS = 1024  # long heads are split until there are about this many
SHORTEST_SPAN = 256
MOST_PARTS = 32
# A block that exceeds either is read in several passes.
MOST_QUERIES = 4096  # of a head
SCRATCH_BYTES = 256 * 2**20


def attend(held: Held, table: Tensor, positions: Tensor, tokens: Tokens, output: Tensor) -> None:
    """Two launches for each pass. `positions` are those of the exact tier."""
    (longest, sequences, _), (heads, slots, _, dim) = table.shape, held.exact_vectors.shape
    sequence_heads, widest = heads // sequences, _round_up(len(held.widest), 16)
    group = tokens.query.shape[1] // sequence_heads
    line, exact_line = _round_up(len(held.scores), 16), _round_up(heads * slots, 16)

    at_once = min(longest, max(1, MOST_QUERIES // group))
    span = _span((line + exact_line) * _pieces(at_once * group, MANY_QUERIES), widest + slots)
    count = _pieces(widest, span) + _pieces(slots, span)
    floats = (line, exact_line, heads * count * dim, heads * count)  # of scratch, for each query of a head
    at_once = min(at_once, max(1, SCRATCH_BYTES // (4 * group * sum(floats))))
    logits, exact_logits, outputs, sums = (held.scores.new_empty(at_once * group * each) for each in floats)

    given = {name: each for name, each in held._asdict().items() if name in Tier._fields and name != "prior"}
    own = {name.removeprefix("exact_"): each for name, each in held._asdict().items() if "exact_" in name}
    exact = Tier(exact_logits, exact_line, positions=positions, prior=held.prior, **own)
    layer = Layer(Tier(logits, line, **given), exact, held.starts, held.counts, held.decay)
    parts = Parts(outputs, sums, span, widest)
    tile = FEW_QUERIES if at_once * group <= FEW_QUERIES else MANY_QUERIES
    width = min(WIDTH, max(16, 1 << (dim - 1).bit_length()))
    shape = _shape(held, group, tile, width)
    score_tiles = _pieces(widest, SCORED) + _pieces(slots, SCORED)
    for first in range(0, longest, at_once):
        block = table[first : first + at_once]
        tiles = _pieces(len(block) * group, tile) * _pieces(dim, width)
        arguments = (layer, _call(tokens, output, block), parts, shape, sequence_heads, slots, len(block))
        decays = int(first == 0 and tokens.vectors is not None)
        # One stage, which keeps the tiles within every device's shared memory.
        attend_parts[heads, count, tiles](*arguments, num_stages=1)
        join_parts[heads, tiles + score_tiles](*arguments, decays, num_stages=1)


def _span(work: int, widest: int) -> int:
    # Each of the two tiers may end in a part that is not full.
    return _round_up(max(SHORTEST_SPAN, work // PROGRAMS, _pieces(widest, MOST_PARTS - 2)), SLOTS)


def _call(tokens: Tokens, output: Tensor, block: Tensor) -> Call:
    query, factors = tokens.query, (float(tokens.scaling), float(tokens.softcap or 0))
    sinks = _no_sinks(query.shape[1], query.device) if tokens.sinks is None else tokens.sinks
    assert output.stride(2) == 1
    tensors = query, query.stride()[:2], query.stride(2), output, output.stride()[:2]
    return Call(*tensors, sinks.float().contiguous(), block, *factors)


@cache  # never dropped, as a CUDA graph may hold its address
def _no_sinks(query_heads: int, device: torch.device) -> Tensor:
    return torch.full((query_heads,), HIDDEN, dtype=torch.float32, device=device)


def _shape(held: Held, group: int, tile: int, width: int) -> Shape:
    # NVIDIA's default, one TF32 product, keeps ten bits, which would change what is evicted. Three add up to
    # float32 accuracy. AMD has no such mode, and multiplies float32 as it is.
    precision, dim = "ieee" if torch.version.hip else "tf32x3", held.exact_vectors.shape[-1]
    mixed = Int4().mixed_channels(dim) if held.vectors.dtype == Int4.dtype else 1
    layer = group, dim, (len(held.scores) - 1) // (len(held.table) - 1), mixed
    tiles = tile, SLOTS, min(DEPTH, width), width, SCORED, MOST_PARTS
    return Shape(*map(tl.constexpr, (*layer, precision, *tiles)))


def _pieces(size: int, piece: int) -> int:
    return -(-size // piece)


def _round_up(size: int, piece: int) -> int:
    return _pieces(size, piece) * piece
