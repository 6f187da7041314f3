"""How keys and values are stored: as floats, in eight bits, or in four.

`vectors` are [..., 2, dim], a key and a value. Four bits need each head's statistics. A key is turned back to
position 0; the head's mean is taken off; channels are divided by their spread and mixed by a Hadamard matrix;
and the result is rounded to 16 even levels. As the turn is not stored, an endless stream never rounds again.
"""

from functools import lru_cache

import torch
from torch import Tensor

from kvprune.kernels.turning import Rotary, by_channel, turn

INT4 = torch.uint8  # a byte holds channel c, and above it channel c + dim / 2
MIDDLE = 7.5


def encode(vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """As floats or int8, with the scales if there are any."""
    if dtype != torch.int8:
        return (vectors if vectors.dtype == dtype else vectors.to(dtype)), None
    vectors = vectors.float()
    scales = vectors.abs().amax(-1, keepdim=True).clamp_min_(1e-30).div_(127)
    return (vectors / scales).round_().to(torch.int8), scales.squeeze(-1)


def decode(stored: Tensor, scales: Tensor | None) -> Tensor:
    """Floats or int8 as float32. May be the stored tensor itself."""
    if scales is not None:
        return stored * scales.unsqueeze(-1)
    return stored if stored.dtype == torch.float32 else stored.float()


def mixed_channels(dim: int) -> int:
    """How many channels the Hadamard matrix mixes. They lie far apart, so a kernel needs no shuffle."""
    vectors = dim // 8 if dim % 16 == 0 else 2
    return min(8, vectors & -vectors)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def hadamard(dim: int, device: torch.device) -> Tensor:
    """[dim, dim] of 1, -1 and 0. It is symmetric, and its square is `mixed_channels` times the identity."""
    matrix = torch.eye(dim // mixed_channels(dim))
    while len(matrix) < dim:
        matrix = torch.kron(torch.tensor([[1.0, 1.0], [1.0, -1.0]]), matrix)
    return matrix.to(device)


def fit_int4(vectors: Tensor, positions: Tensor, squared_queries: Tensor, rotary: Rotary | None) -> Tensor:
    """[heads, 2, 2, dim] means and spreads, from [heads, tokens, 2, dim]. Position -1 is not counted."""
    vectors = vectors.clone()
    turn(vectors[:, :, 0], -positions[..., None], rotary)
    counted = (positions >= 0).float()[..., None, None]
    count = counted.sum(1, keepdim=True).clamp(min=1)
    mean = (vectors * counted).sum(1, keepdim=True) / count
    # From the fourth moment, since the tokens that draw attention are those that stand out.
    variance = vectors.sub_(mean).mul_(counted).square_().square_().sum(1).div_(count[:, 0]).sqrt_()
    if rotary is not None:  # a query meets both channels of a pair, at some distance
        squared_queries = (
            squared_queries + squared_queries[:, by_channel(rotary, mean.shape[-1], mean.device)[1]]
        )
    weight = torch.stack((squared_queries, torch.ones_like(squared_queries)), 1)
    # The floors keep a channel usable that was quiet in these first tokens only.
    variance += 0.02 * variance.mean(-1, keepdim=True) + 1e-12
    weight += 0.2 * weight.mean(-1, keepdim=True) + 1e-12
    spread = (variance / weight) ** 0.25
    # A key has one step, which its loudest group of mixed channels sets. So the groups are brought closer.
    groups = (variance / spread**2)[:, 0].unflatten(1, (mixed_channels(mean.shape[-1]), -1))
    spread[:, 0] *= (groups.mean(1, keepdim=True) ** 0.25).expand_as(groups).flatten(1)
    # Scales then come out near 1, where float16 holds them well.
    size = (variance / spread**2).mean(-1, keepdim=True).sqrt().clamp(min=1e-2)
    return torch.stack((mean[:, 0], spread * size), 1)


def encode_int4(
    vectors: Tensor, positions: Tensor, statistics: Tensor, rotary: Rotary | None
) -> tuple[Tensor, Tensor]:
    """[heads, tokens, 2, dim] float32, which is overwritten, as bytes and float16 scales."""
    dim = vectors.shape[-1]
    turn(vectors[:, :, 0], -positions[..., None], rotary)
    mean, spread = statistics.split(1, 1)
    mixed = vectors.sub_(mean).div_(spread) @ hadamard(dim, vectors.device)
    square = torch.linalg.vecdot(mixed, mixed).clamp_min_(1e-30)
    # The levels span the largest number. Clipping it would lower the mean error, but queries look just there.
    step = mixed.abs().amax(-1, keepdim=True).clamp_min_(1e-15).div_(8)
    levels = (mixed / step).floor_().clamp_(-8, 7).add_(0.5)
    # The decoded vector's product with the true one equals the true one's square, so logits have no bias.
    scales = square / torch.linalg.vecdot(mixed, levels).clamp_min_(1e-15).mul_(mixed_channels(dim))
    low, high = levels.add_(MIDDLE).chunk(2, -1)
    return torch.add(low, high, alpha=16).to(INT4), scales.clamp_(max=6e4).half()


def decode_int4(
    stored: Tensor, scales: Tensor, positions: Tensor, statistics: Tensor, rotary: Rotary | None
) -> Tensor:
    """[heads, tokens, 2, dim / 2] bytes as float32 keys, turned to `positions`, and values."""
    levels = torch.cat((stored & 15, stored >> 4), -1).sub(MIDDLE).mul_(scales.unsqueeze(-1))
    mean, spread = statistics.split(1, 1)
    vectors = torch.addcmul(mean, levels @ hadamard(levels.shape[-1], levels.device), spread)
    turn(vectors[:, :, 0], positions[..., None], rotary)
    return vectors
