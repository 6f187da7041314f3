"""From measured costs to each head's setting and curves.

Round one tries a base setting and, at every other budget, each change to one of its fields. Round two, on
other sequences, tries each head's combination of the changes that helped, and keeps it if it still does. Its
texts are read with all heads pruned, so that the gradient also points to what only the full cache made easy.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kvprune.calibration.joint import joint_costs, squared
from kvprune.policies.auto.curves import FEWEST_SLOTS, Curves, at_price, choices
from kvprune.policies.auto.profile import Setting

BASE = Setting(alpha=0.98, recent=0.4, sinks=1, summary=1.0, novelty=0.0005, salience=0.005)
CHANGES: tuple[tuple[str, Any], ...] = (
    ("alpha", 0.85),
    ("alpha", 0.996),
    ("recent", 0.12),
    ("recent", 0.8),
    ("sinks", 0),
    ("summary", 0.3),
    ("summary", 2.0),
    ("novelty", 0.0),
    ("novelty", 0.004),
    ("salience", 0.001),
    ("salience", 0.015),
)
_SHARES = (0.1, 0.25)  # the budgets for which settings are judged
_LEAST_GAIN = 0.01
_FEWEST_MEASURED = 24  # a head holds about this many between two evictions, whatever its share
_MOST_POINTS = 10
_PRUNED_SHARE = 0.12  # of the model in round two


class Measured(NamedTuple):
    """For each kind of sequence, [candidates, heads, grid]. Candidate 0 is the base setting."""

    text: np.ndarray
    recall: np.ndarray


class Round(NamedTuple):
    costs: Measured
    effects: Measured  # token by token, of the first few candidates: [candidates, heads, grid, tokens]


def grid_for(length: int) -> np.ndarray:
    """The budgets to measure: halvings of three quarters of the length."""
    fewest = min(_FEWEST_MEASURED, max(FEWEST_SLOTS, length // 8))
    halvings = [length * 3 // 4 >> times for times in range(_MOST_POINTS)]
    return np.unique([slots for slots in halvings if slots >= fewest])


def coarse(grid: np.ndarray) -> np.ndarray:
    """Where the changes are tried. A replay takes time in proportion to its slots."""
    return grid[-2::-2][::-1]


def changed_settings() -> list[Setting]:
    return [replace(BASE, **{name: value}) for name, value in CHANGES]


def on_whole_grid(base: np.ndarray, changed: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """[1 + changes, heads, grid]. Between the coarse points, a change keeps its ratio to the base's cost."""
    known, floor = coarse(grid), 1e-6 * base.max(2, keepdims=True) + 1e-30
    ratios = np.log((changed + floor) / (base[..., np.isin(grid, known)] + floor))
    spread = np.stack([np.interp(np.log(grid), np.log(known), row) for row in np.eye(len(known))])
    return np.concatenate((base, base * np.exp(ratios @ spread)))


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
    settings = [setting if kept else BASE for setting, kept in zip(combined, better, strict=True)]
    return curves_of(pooled, length), settings


def curves_of(effects: list[np.ndarray], length: int) -> Curves:
    """From the [heads, grid, tokens] effects on text and on recall, which are scaled in place."""
    for each, weight in zip(effects, _weights(*map(squared, effects)), strict=True):
        each *= np.sqrt(weight)
    grid = grid_for(length)
    return Curves(length, grid, *map(_rounded, joint_costs(effects, grid, length)))


def _weights(text: np.ndarray, recall: np.ndarray) -> tuple[float, float]:
    """Scales at which recall costs the median head half of what text does. Heads that recall stand out.

    Totals would not do: a few heads make up most of them, and which ones differs from model to model.
    """
    both = (text > 0) & (recall > 0)
    weight = np.median(text[both] / recall[both]) / 2 if both.any() else 0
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
