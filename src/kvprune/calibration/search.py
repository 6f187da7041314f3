"""From measured costs to each head's setting and curves.

Round one tries a base setting and each change to one of its fields. Round two, on other sequences, tries
each head's combination of the changes that helped, and keeps it if it still does.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kvprune.cache.plan import Setting
from kvprune.calibration.curves import FEWEST_SLOTS, Curves, at_price, choices

BASE = Setting(alpha=0.98, recent=0.4, sinks=1, summary=1.0, novelty=0.002)
CHANGES: tuple[tuple[str, Any], ...] = (
    ("alpha", 0.85),
    ("alpha", 0.996),
    ("recent", 0.12),
    ("recent", 0.8),
    ("sinks", 0),
    ("sinks", 4),
    ("summary", 0.0),
    ("summary", 2.5),
    ("novelty", 0.0),
    ("novelty", 0.015),
)
_SHARES = (0.1, 0.2)  # the budgets for which settings are judged
_LEAST_GAIN = 0.01


class Measured(NamedTuple):
    """Costs summed over sequences: [candidates, heads, grid]. Candidate 0 is the base setting."""

    text: np.ndarray
    recall: np.ndarray


def grid_for(length: int) -> np.ndarray:
    doubling = [length >> halvings for halvings in range(1, 9)]
    return np.unique([slots for slots in (*doubling, length * 3 // 4) if slots >= FEWEST_SLOTS])


def first_candidates(heads: int) -> list[list[Setting]]:
    return [[setting] * heads for setting in (BASE, *(replace(BASE, **{name: v}) for name, v in CHANGES))]


def combine(first: Measured, length: int) -> list[Setting]:
    """For each head and field, the change that helps most, if any does."""
    burden = _burden(first, length)
    settings = []
    for head in burden.T:
        helpful = [i for i in np.argsort(-head[1:]) if head[1 + i] < (1 - _LEAST_GAIN) * head[0]]
        settings.append(replace(BASE, **dict(CHANGES[i] for i in helpful)))  # the best comes last and wins
    return settings


def conclude(
    first: Measured, second: Measured, combined: list[Setting], length: int
) -> tuple[Curves, list[Setting]]:
    base, changed = _burden(second, length)
    better = changed <= base
    pooled = []
    for early, late in zip(first, second, strict=True):
        chosen = np.where(better[:, None], late[1], late[0])
        # Round one saw only the base setting. Its sequences still count, scaled by what the change gains.
        floor = 0.1 * early[0] + 1e-30
        pooled.append((chosen + early[0] * (chosen + floor) / (late[0] + floor))[None])
    text, recall = (_rounded(costs[0]) for costs in _balanced(Measured(*pooled), length))
    return Curves(length, grid_for(length), text, recall), [
        s if b else BASE for s, b in zip(combined, better, strict=True)
    ]


def _balanced(measured: Measured, length: int) -> Measured:
    """Scaled so that the median head costs the same in both measures. Heads that recall then stand out.

    Totals would not do: a few heads make up most of them, and which ones differs from model to model.
    """
    text, recall = measured
    both = (text[0] > 0) & (recall[0] > 0)
    weight = np.median(text[0, both] / recall[0, both]) if both.any() else 0
    unit = max(text[0, :, 0].sum(), 1e-30) / 1000
    return Measured(text / unit, weight * recall / unit)


def _burden(measured: Measured, length: int) -> np.ndarray:
    """[candidates, heads]: the slots that a head would take, plus its remaining cost priced in slots."""
    slots = choices(FEWEST_SLOTS, length)
    pairs = zip(*_balanced(measured, length), strict=True)
    costs = np.stack([Curves(length, grid_for(length), *pair).at(slots, length) for pair in pairs])
    options = np.broadcast_to(slots, costs.shape[1:])
    prices = [at_price(costs[0], options, int(share * length * len(options)))[2] for share in _SHARES]
    return np.sum([(costs / price + slots).min(2) for price in prices], axis=0)


def _rounded(costs: np.ndarray) -> np.ndarray:
    """Three digits: more would be noise, and the file stays readable."""
    return np.array([[float(f"{cost:.3g}") for cost in row] for row in costs])
