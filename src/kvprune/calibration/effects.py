"""What pruning each head does to each token's objective, over a few sequences."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kvprune.calibration import replay
from kvprune.calibration.gradients import Walk
from kvprune.calibration.joint import squared
from kvprune.calibration.passes import exact_attention
from kvprune.calibration.probes import Probe
from kvprune.calibration.salience import Regression
from kvprune.errors import KVPruneError
from kvprune.hf.architecture import describe
from kvprune.hf.routing import AttentionCall, Handler
from kvprune.policies.auto.profile import Setting

_EFFECTS_PER_CANDIDATE = 3_000_000  # of one sequence; a larger model's are folded to this many


class Trial(NamedTuple):
    candidates: Sequence[Sequence[Setting]]  # each holds one setting for every head of the model
    grid: np.ndarray
    detailed: bool  # whether the effects are kept, or only their costs


class Outcome(NamedTuple):
    costs: np.ndarray  # [candidates, heads, grid]
    effects: np.ndarray  # [candidates, heads, grid, tokens of all sequences], or no tokens


class Meter:
    """Measures a model that has `heads` key-value heads in its stored layers."""

    def __init__(self, model: Any, heads: tuple[int, ...], walk: Walk, tick: Callable[[], None]) -> None:
        self._model, self._walk, self._tick = model, walk, tick
        self._starts, self._shapes = np.cumsum((0, *heads)), describe(model).shapes
        self._regressions = [Regression(shape.rope) for shape in self._shapes]

    def with_probes(self, settings: Sequence[Setting]) -> list[Setting]:
        """Every head's setting, with what the sequences so far have taught its probe."""
        parts = zip(self._regressions, pairwise(self._starts), strict=True)
        return [own for each, (start, end) in parts for own in each.applied_to(settings[start:end])]

    def pruned(self, settings: Sequence[Setting], slots: Sequence[int]) -> Handler:
        """Attention in which every head has this setting and these slots."""
        settings = self.with_probes(settings)

        def attend(call: AttentionCall) -> Tensor:
            heads = self._heads_of(call)
            return replay.pruned_attention(call, self._shapes[call.layer], settings[heads], slots[heads])

        return attend

    def _heads_of(self, call: AttentionCall) -> slice:
        return slice(self._starts[call.layer], self._starts[call.layer + 1])

    def measure(
        self, probes: Sequence[Probe], trials: Sequence[Trial], attend: Handler = exact_attention
    ) -> list[Outcome]:
        heads, length = self._starts[-1], len(probes[0].tokens)
        width = min(length, max(1, _EFFECTS_PER_CANDIDATE // (heads * max(len(t.grid) for t in trials))))
        sizes = [(len(trial.candidates), heads, len(trial.grid)) for trial in trials]
        outcomes = [
            Outcome(np.zeros(size), np.zeros((*size, len(probes) * width * trial.detailed), np.float32))
            for size, trial in zip(sizes, trials, strict=True)
        ]
        for index, probe in enumerate(probes):
            found = [np.zeros((*size, width), np.float32) for size in sizes]
            self._add_effects(probe, trials, attend, found)
            for trial, effects, outcome in zip(trials, found, outcomes, strict=True):
                outcome.costs[...] += squared(effects)
                if trial.detailed:
                    outcome.effects[..., index * width : (index + 1) * width] = effects
                if not np.isfinite(outcome.costs).all():
                    raise KVPruneError("The model's outputs are not finite. Load it in bfloat16 or float32.")
        return outcomes

    def _add_effects(
        self, probe: Probe, trials: Sequence[Trial], attend: Handler, totals: list[np.ndarray]
    ) -> None:
        def visit(call: AttentionCall, gradient: Tensor) -> None:
            heads, regression = self._heads_of(call), self._regressions[call.layer]
            if probe.identifiers is not None:
                regression.add(call.key[0], probe.identifiers)
            for trial, total in zip(trials, totals, strict=True):
                candidates = [regression.applied_to(each[heads]) for each in trial.candidates]
                effects = replay.effects(
                    call, self._shapes[call.layer], gradient, candidates, probe.slots_for(trial.grid)
                )
                # Added, since a layer that reads another's keys counts for that layer's heads.
                total[:, heads] += folded(effects, total.shape[-1])
            self._tick()

        self._walk(self._model, probe, visit, attend)


def folded(effects: np.ndarray, width: int) -> np.ndarray:
    """Sums tokens, with random signs, into `width` columns. That keeps sums of products, on average."""
    length = effects.shape[-1]
    if length <= width:
        return effects
    signed = effects * np.random.default_rng(0).choice(np.array([-1, 1], np.float32), length)
    for start in range(width, length, width):
        signed[..., : min(width, length - start)] += signed[..., start : start + width]
    return signed[..., :width]
