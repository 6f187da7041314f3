"""How keys and values are stored: as floats, in eight bits, or in four.

`vectors` are [..., 2, dim], a key and a value. Eight and four bits are fitted to each head. A key is turned
back to position 0, the head's mean is taken off, and channels are divided by their spread. The result is
rounded to even levels; for four bits, a Hadamard matrix mixes it first. As the turn is not stored, an endless
stream never rounds again.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from kvprune.kernels.turning import Rotary, by_channel, turn

INT4 = torch.uint8  # a byte holds channel c, and above it channel c + dim / 2
MIDDLE = 7.5
_EXPONENT = 0x7F800000  # of a float32


class Codec(NamedTuple):
    """How the pages, or the open block, hold a key or a value."""

    dtype: torch.dtype
    scaled: bool = False  # whether each vector has a scale
    fitted: bool = False  # whether it is stored relative to its head's statistics

    @classmethod
    def of(cls, storage: torch.dtype, model: torch.dtype) -> "Codec":
        """For a model of that type. A wider one needs scales to stay within the range of float16."""
        if not storage.is_floating_point:
            return cls(storage, scaled=True, fitted=True)
        return cls(storage, scaled=storage == torch.float16 != model)


def encode(vectors: Tensor, dtype: torch.dtype, scaled: bool) -> tuple[Tensor, Tensor | None]:
    """As they are in another type, or else as int8 or float16 with a scale each."""
    if scaled:
        return _with_scales(vectors, dtype)
    return (vectors if vectors.dtype == dtype else vectors.to(dtype)), None


def _with_scales(vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    vectors = vectors.float()
    largest = vectors.abs().amax(-1, keepdim=True).clamp_min_(1e-30)
    if dtype == torch.int8:
        return (vectors / largest.div_(127)).round_().to(dtype), largest.squeeze(-1)
    # A power of two, so that scaling changes no digit.
    scales = (largest.view(torch.int32) & _EXPONENT).view(torch.float32).mul_(2**-14)
    return (vectors / scales).to(dtype), scales.squeeze(-1)


def decode(stored: Tensor, scales: Tensor | None) -> Tensor:
    """What `encode` gave, as float32. May be the stored tensor itself."""
    if scales is not None:
        return stored * scales.unsqueeze(-1)
    return stored if stored.dtype == torch.float32 else stored.float()


def mixed_channels(dim: int, dtype: torch.dtype = INT4) -> int:
    """How many channels the Hadamard matrix mixes. They lie far apart, so a kernel needs no shuffle."""
    if dtype != INT4:
        return 1
    vectors = dim // 8 if dim % 16 == 0 else 2
    return min(8, vectors & -vectors)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def hadamard(dim: int, device: torch.device) -> Tensor:
    """[dim, dim] of 1, -1 and 0. It is symmetric, and its square is `mixed_channels` times the identity."""
    matrix = torch.eye(dim // mixed_channels(dim))
    while len(matrix) < dim:
        matrix = torch.kron(torch.tensor([[1.0, 1.0], [1.0, -1.0]]), matrix)
    return matrix.to(device, torch.float32)


def fit(
    vectors: Tensor, positions: Tensor, squared_queries: Tensor, rotary: Rotary | None, dtype: torch.dtype
) -> Tensor:
    """[heads, 2, 2, dim] means and spreads, from [heads, tokens, 2, dim]. Position -1 is not counted."""
    vectors = vectors.clone()
    turn(vectors[:, :, 0], -positions[..., None], rotary)
    counted = (positions >= 0).float()[..., None, None]
    count = counted.sum(1, keepdim=True).clamp(min=1)
    mean = (vectors * counted).sum(1, keepdim=True) / count
    # In units of the largest deviation, as fourth powers would leave the range of float32.
    unit = vectors.sub_(mean).mul_(counted).abs().amax((1, 3), keepdim=True).clamp_min_(1e-20)
    # From the fourth moment, since the tokens that draw attention are those that stand out.
    variance = vectors.div_(unit).square_().square_().sum(1).div_(count[:, 0]).sqrt_()
    if rotary is not None:  # a query meets both channels of a pair, at some distance
        squared_queries = (
            squared_queries + squared_queries[:, by_channel(rotary, mean.shape[-1], mean.device)[1]]
        )
    squared_queries = squared_queries / squared_queries.amax(-1, keepdim=True).clamp_min_(1e-37)
    weight = torch.stack((squared_queries, torch.ones_like(squared_queries)), 1)
    # The floors keep a channel usable that was quiet in these first tokens only.
    variance += 0.02 * variance.mean(-1, keepdim=True) + 1e-12
    weight += 0.2 * weight.mean(-1, keepdim=True) + 1e-12
    spread = (variance / weight) ** 0.25
    # A key has one step, which its loudest group of mixed channels sets. So the groups are brought closer.
    groups = (variance / spread**2)[:, 0].unflatten(1, (mixed_channels(mean.shape[-1], dtype), -1))
    spread[:, 0] *= (groups.mean(1, keepdim=True) ** 0.25).expand_as(groups).flatten(1)
    # Scales then come out near 1, where float16 holds them well.
    spread *= (variance / spread**2).mean(-1, keepdim=True).sqrt() * unit[:, 0]
    # First tokens that are all alike say nothing of later ones, whose scales must stay in range too.
    least = mean[:, 0].abs().amax(-1, keepdim=True).mul_(1e-4).clamp_min_(1e-5)
    return torch.stack((mean[:, 0], spread * (least / spread.amax(-1, keepdim=True)).clamp_min_(1)), 1)


def encode_fitted(
    vectors: Tensor, positions: Tensor, statistics: Tensor, rotary: Rotary | None, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """[heads, tokens, 2, dim] float32, which is overwritten, as bytes and scales."""
    turn(vectors[:, :, 0], -positions[..., None], rotary)
    mean, spread = statistics.split(1, 1)
    vectors.sub_(mean).div_(spread)
    return _in_four_bits(vectors) if dtype == INT4 else _with_scales(vectors, dtype)


def _in_four_bits(vectors: Tensor) -> tuple[Tensor, Tensor]:
    dim = vectors.shape[-1]
    mixed = vectors @ hadamard(dim, vectors.device)
    square = torch.linalg.vecdot(mixed, mixed).clamp_min_(1e-30)
    # The levels span the largest number. Clipping it would lower the mean error, but queries look just there.
    step = mixed.abs().amax(-1, keepdim=True).clamp_min_(1e-15).div_(8)
    levels = (mixed / step).floor_().clamp_(-8, 7).add_(0.5)
    # The decoded vector's product with the true one equals the true one's square, so logits have no bias.
    scales = square / torch.linalg.vecdot(mixed, levels).clamp_min_(1e-15).mul_(mixed_channels(dim))
    low, high = levels.add_(MIDDLE).chunk(2, -1)
    return torch.add(low, high, alpha=16).to(INT4), scales.clamp_(max=6e4).half()


def decode_fitted(
    stored: Tensor, scales: Tensor, positions: Tensor, statistics: Tensor, rotary: Rotary | None
) -> Tensor:
    """[heads, tokens, 2, any] bytes as float32 keys, turned to `positions`, and values."""
    if stored.dtype == INT4:
        levels = torch.cat((stored & 15, stored >> 4), -1).sub(MIDDLE).mul_(scales.unsqueeze(-1))
        deviations = levels @ hadamard(levels.shape[-1], levels.device)
    else:
        deviations = decode(stored, scales)
    mean, spread = statistics.split(1, 1)
    vectors = torch.addcmul(mean, deviations, spread)
    turn(vectors[:, :, 0], positions[..., None], rotary)
    return vectors
