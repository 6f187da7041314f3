"""Estimates with 95% confidence intervals."""

import math
from collections.abc import Callable
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

_Z = 1.959964
_RESAMPLES = 1000


class Estimate(TypedDict):
    value: float
    low: float | None  # one sample has no interval
    high: float | None


def t_quantile(degrees: int) -> float:
    """Student's 97.5% point. Over the angle atan(t / sqrt(degrees)) the density is a power of the cosine."""
    edges = np.linspace(0, min(math.pi / 2, 12 / math.sqrt(degrees)), 20_001)
    mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (degrees - 1))
    return math.sqrt(degrees) * math.tan(np.interp(0.95 * mass[-1], mass, edges[1:]))


def mean(samples: ArrayLike, then: Callable[[float], float] = float) -> Estimate:
    """Student's interval, put through the rising function `then`. For a paired one, pass differences."""
    values = np.asarray(samples, np.float64)
    centre = float(values.mean())
    if len(values) < 2:
        return Estimate(value=then(centre), low=None, high=None)
    margin = t_quantile(len(values) - 1) * float(values.std(ddof=1)) / math.sqrt(len(values))
    return Estimate(value=then(centre), low=then(centre - margin), high=then(centre + margin))


def proportion(hits: ArrayLike) -> Estimate:
    """Wilson's interval, which stays honest when all or none are hits."""
    values = np.asarray(hits, np.float64)
    count, share = len(values), float(values.mean())
    centre = (count * share + _Z**2 / 2) / (count + _Z**2)
    margin = _Z * math.sqrt(count * share * (1 - share) + _Z**2 / 4) / (count + _Z**2)
    return Estimate(value=share, low=max(0.0, centre - margin), high=min(1.0, centre + margin))


def proportion_change(hits: ArrayLike, baseline: ArrayLike) -> Estimate:
    """Agresti and Min's paired interval, which has a width even if the two agree on every sample."""
    change = np.asarray(hits, np.float64) - np.asarray(baseline, np.float64)
    count, won, lost = len(change) + 2, int((change > 0).sum()) + 0.5, int((change < 0).sum()) + 0.5
    centre, margin = (won - lost) / count, _Z * math.sqrt(won + lost - (won - lost) ** 2 / count) / count
    return Estimate(
        value=float(change.mean()), low=max(-1.0, centre - margin), high=min(1.0, centre + margin)
    )


def resampled(samples: np.ndarray, statistic: Callable[[np.ndarray], float]) -> Estimate:
    """The percentile bootstrap over rows, for a statistic that is no mean."""
    if len(samples) < 2:
        return Estimate(value=statistic(samples), low=None, high=None)
    chance = np.random.default_rng(0)
    values = [statistic(chance.choice(samples, len(samples))) for _ in range(_RESAMPLES)]
    low, high = np.quantile(values, (0.025, 0.975)).tolist()
    return Estimate(value=statistic(samples), low=low, high=high)
