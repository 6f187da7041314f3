"""The α-sigmoid: the logistic function at α = 1, and ever closer to a step as α grows."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from kvprune.errors import KVPruneError

FINAL_ALPHA = 8.0
_BISECTIONS = 54  # one for each bit of a float64
_TABLE_STEPS = 8192  # enough for float32 up to FINAL_ALPHA
_TABLE_REACH = 20.0  # beyond it even the logistic function is 0 or 1 in float32


def alpha_sigmoid(z: Tensor, alpha: float) -> Tensor:
    """The p in [0, 1] that maximises p·z plus the Tsallis entropy of p.

    It is exactly 0 or 1 where |z| ≥ 1 / (α - 1). α = 2 gives clip((z + 1) / 2), α = 3 gives clip(z + ½).
    """
    if not 1 <= alpha < math.inf:
        raise KVPruneError(f"alpha must be at least 1 and finite; got {alpha!r}.")
    return z.sigmoid() if alpha == 1 else _AlphaSigmoid.apply(z, alpha)


def cosine_alpha(progress: float) -> float:
    """α when a share `progress` of the training is done."""
    return 1 + (FINAL_ALPHA - 1) * (1 - math.cos(math.pi * progress)) / 2


class _AlphaSigmoid(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, alpha: float) -> Tensor:
        flat = z.reshape(-1)
        # Most gates are saturated, so only the others are solved and remembered. NaN is passed on.
        inside = (flat.abs() >= _reach(alpha)).logical_not_().nonzero().squeeze(1)
        unsolved = flat[inside]
        exact = z.dtype == torch.float64 or alpha > FINAL_ALPHA
        solved = (_bisect if exact else _interpolate)(unsolved, alpha).to(z.dtype)
        ctx.save_for_backward(inside, solved)
        ctx.alpha = alpha
        return (flat > 0).to(z.dtype).index_copy_(0, inside, solved).view(z.shape)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (gradient,) = gradients
        inside, p = ctx.saved_tensors
        slope = (p.pow(ctx.alpha - 2) + (1 - p).pow(ctx.alpha - 2)).reciprocal()
        slope.masked_fill_((p == 0) | (p == 1), 0)
        flat = gradient.reshape(-1)
        return torch.zeros_like(flat).index_copy_(0, inside, flat[inside] * slope).view(gradient.shape), None


def _reach(alpha: float) -> float:
    return 1 / (alpha - 1)


def _bisect(z: Tensor, alpha: float) -> Tensor:
    """Solve p^(α-1) - (1-p)^(α-1) = (α-1) z."""
    power = alpha - 1
    goal = power * z.double()
    p = torch.full_like(goal, 0.5)
    for halving in range(2, _BISECTIONS):
        # expm1, because both powers are nearly 1 when α is.
        reached = (power * p.log()).expm1() - (power * (-p).log1p()).expm1()
        p += (goal - reached).sign() * 0.5**halving
    return p.where(~goal.isnan(), goal)


@lru_cache(maxsize=2)
def _table(alpha: float, device: torch.device) -> tuple[Tensor, float]:
    """The function's distance from 1 at evenly spaced z ≥ 0, and the number of entries in a unit of z."""
    density = _TABLE_STEPS / min(_reach(alpha), _TABLE_REACH)
    table = _bisect(-torch.arange(_TABLE_STEPS + 2, dtype=torch.float64) / density, alpha)
    table[-2:] = 0
    return table.float().to(device), density


def _interpolate(z: Tensor, alpha: float) -> Tensor:
    table, density = _table(alpha, z.device)
    place = (z.float().abs() * density).clamp_(max=_TABLE_STEPS)
    below = place.nan_to_num().int()
    gap = torch.lerp(table.index_select(0, below), table.index_select(0, below + 1), place - below)
    return gap.where(z < 0, 1 - gap)
