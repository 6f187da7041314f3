"""From measured costs to each head's setting and curves.

Round one tries a base setting and each change to one of its fields. Round two, on other sequences, tries
each head's combination of the changes that helped, and keeps it if it still does. Its texts are read with
all heads pruned, so that the gradient also points to what only the full cache made easy.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kvprune.cache.plan import Setting
from kvprune.calibration.curves import FEWEST_SLOTS, Curves, at_price, choices
from kvprune.calibration.joint import joint_costs, squared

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
_PRUNED_SHARE = 0.12  # of the model in round two


class Measured(NamedTuple):
    """For each kind of sequence, [candidates, heads, grid]. Candidate 0 is the base setting."""

    text: np.ndarray
    recall: np.ndarray


class Round(NamedTuple):
    costs: Measured
    effects: Measured  # token by token, of the first few candidates: [candidates, heads, grid, tokens]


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


def pruned_slots(first: Measured, length: int) -> list[int]:
    """Each head's slots while round two reads its texts."""
    text, recall = (costs[0] for costs in _balanced(first))
    mean, caps = max(FEWEST_SLOTS, int(_PRUNED_SHARE * length)), np.full(len(text), length)
    return Curves(length, grid_for(length), text, recall).share_out(mean, length, caps).tolist()


def conclude(
    first: Round, second: Round, combined: list[Setting], length: int
) -> tuple[Curves, list[Setting]]:
    base, changed = _burden(second.costs, length)
    better = changed <= base
    chosen, pooled = (better.astype(int), np.arange(len(better))), []
    for early_cost, early, late_cost, late in zip(*first, *second, strict=True):
        # Round one kept only the base setting. Its sequences still count, scaled by what the change gains.
        floor = 0.1 * early_cost[0] + 1e-30
        gain = np.sqrt((late_cost[chosen] + floor) / (late_cost[0] + floor)).astype(np.float32)
        pooled.append(np.concatenate((early[0] * gain[:, :, None], late[chosen]), axis=2))
    for effects, weight in zip(pooled, _weights(*map(squared, pooled)), strict=True):
        effects *= np.sqrt(weight)
    grid = grid_for(length)
    text, recall = map(_rounded, joint_costs(pooled, grid, length))
    settings = [setting if kept else BASE for setting, kept in zip(combined, better, strict=True)]
    return Curves(length, grid, text, recall), settings


def _weights(text: np.ndarray, recall: np.ndarray) -> tuple[float, float]:
    """Scales at which the median head costs the same in both measures. Heads that recall then stand out.

    Totals would not do: a few heads make up most of them, and which ones differs from model to model.
    """
    both = (text > 0) & (recall > 0)
    weight = np.median(text[both] / recall[both]) if both.any() else 0
    unit = max(text[:, 0].sum(), 1e-30) / 1000
    return 1 / unit, weight / unit


def _balanced(measured: Measured) -> Measured:
    text, recall = _weights(measured.text[0], measured.recall[0])
    return Measured(text * measured.text, recall * measured.recall)


def _burden(measured: Measured, length: int) -> np.ndarray:
    """[candidates, heads]: the slots that a head would take, plus its remaining cost priced in slots."""
    slots = choices(FEWEST_SLOTS, length)
    pairs = zip(*_balanced(measured), strict=True)
    costs = np.stack([Curves(length, grid_for(length), *pair).at(slots, length) for pair in pairs])
    options = np.broadcast_to(slots, costs.shape[1:])
    prices = [at_price(costs[0], options, int(share * length * len(options)))[2] for share in _SHARES]
    return np.sum([(costs / price + slots).min(2) for price in prices], axis=0)


def _rounded(costs: np.ndarray) -> np.ndarray:
    """Three digits: more would be noise, and the file stays readable."""
    return np.array([[float(f"{cost:.3g}") for cost in row] for row in costs])
