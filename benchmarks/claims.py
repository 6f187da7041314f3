"""The papers' comparisons that need a rule which is no policy of kvprune's. Each runs on the real cache.

python benchmarks/claims.py --file data/wikitext2-test.txt
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kvprune import H2O, Policy, Step
from kvprune.evaluation import statistics
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.measures.survival import dense_calls
from kvprune.evaluation.scoring import judge
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, sweep
from kvprune.evaluation.windows import windows_of
from kvprune.files import read_text
from kvprune.hf.dense import dense_weights
from kvprune.loading import load_model

BUDGET = 0.2
ONE_PIECE = 512  # up to here a layer reads all tokens before the next one starts, as `Foresight` assumes


@dataclass(frozen=True)
class WithoutHeavyHitters(H2O):
    """Evicts the token with the most attention so far."""

    def score(self, step: Step) -> Tensor:
        return step.scores - step.attention


@dataclass(frozen=True)
class Foresight(H2O):
    """Scores a token by the attention that it gets in the whole unpruned window, the future included."""

    totals: list[Iterator[Tensor]] = field(default_factory=list)  # one item: [heads, tokens] for each call

    def score(self, step: Step) -> Tensor:
        return next(self.totals[0]).gather(1, step.positions.long().clamp(min=0))


@dataclass(frozen=True)
class Strided(Policy):
    """Half of the slots for the newest tokens, and half for every tenth token from the first."""

    recent: float = 0.5

    def score(self, step: Step) -> Tensor:
        return (step.positions % round(2 / BUDGET) == 0).float()


def totals_for_each_call(subject: Subject, window: list[int]) -> Iterator[Tensor]:
    for call in dense_calls(subject, window):
        totals = dense_weights(call)[0].sum(1).unflatten(0, (subject.architecture.heads, -1)).sum(1)
        yield from [totals] * len(window)


def loss(subject: Subject, window: list[int], candidate: Candidate) -> Record:
    if isinstance(candidate.policy, Foresight):
        candidate.policy.totals[:] = [iter(list(totals_for_each_call(subject, window)))]
    predicted = subject.read(subject.new_cache(candidate), window)
    if isinstance(candidate.policy, Foresight):
        assert next(candidate.policy.totals.pop(), None) is None, "the rule was not called as assumed"
    return {"loss": -judge(predicted[:-1], window[1:])[0] / (len(window) - 1)}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", required=True)
    parser.add_argument("--model", default="openai-community/gpt2")
    parser.add_argument("--windows", type=int, default=16)
    parser.add_argument("--length", type=int, default=128, help=f"at most {ONE_PIECE}")
    given = parser.parse_args()
    if given.length > ONE_PIECE:
        parser.error(f"--length is at most {ONE_PIECE}")

    rules = [
        Candidate(kind.__name__, kind(BUDGET)) for kind in (H2O, Foresight, WithoutHeavyHitters, Strided)
    ]
    subject = Subject(*load_model(given.model, pack_for=64), [FULL, *rules])
    windows = windows_of(subject, read_text(given.file), given.windows, given.length)
    results = sweep(subject, "claims", windows, lambda window: partial(loss, subject, window))
    losses = np.array([column(records, "loss") for records in results])
    print(f"{given.model}: {len(windows)} windows of {len(windows[0])} tokens, 95% intervals")
    for candidate, ours in zip(subject.candidates, losses, strict=True):
        changes = (statistics.mean(ours - other, math.expm1) for other in losses[:2])
        full, h2o = (" ".join(f"{x:+.1%}" for x in each.values() if x is not None) for each in changes)
        print(f"{candidate.name:20} {math.exp(ours.mean()):9.2f}   against full {full}   against H2O {h2o}")


if __name__ == "__main__":
    main()
