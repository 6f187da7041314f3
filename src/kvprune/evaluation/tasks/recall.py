"""Whether facts read long ago can still be recalled. No question is seen while the context is read."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.evaluation import statistics
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.measures import TAIL
from kvprune.evaluation.measures.accuracy import answers_kept
from kvprune.evaluation.measures.divergence import tail_summary, token_divergences, token_losses
from kvprune.evaluation.scoring import judge
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, report, sweep
from kvprune.evaluation.tasks.contexts import Context, Fact, make_contexts
from kvprune.evaluation.tasks.facts import PER_KIND

_BANDS = 5


def evaluate(
    subject: Subject,
    text: str,
    count: int,
    lengths: Sequence[int | None],
    seed: int,
    kinds: Sequence[str] = ("facts",),
    tail: int = TAIL,
) -> Record:
    sizes = list(dict.fromkeys(map(subject.fit_length, lengths)))
    contexts = [each for size in sizes for each in make_contexts(subject, text, count, size, seed, kinds)]
    results = sweep(subject, "recall", contexts, partial(_prepare, subject, tail), tail)
    rows = []
    for index, size in enumerate(sizes):
        part = slice(index * count, (index + 1) * count)
        for candidate, records in zip(subject.candidates, results, strict=True):
            rows.append(candidate.to_json() | {"length": size} | summary(records[part], results[0][part]))
    settings = {"contexts": count, "facts": count * PER_KIND * len(kinds), "lengths": sizes, "seed": seed}
    return report(subject, "recall", settings | {"kinds": list(kinds)}, rows, tail=tail)


def read_context(subject: Subject, candidate: Candidate, tokens: list[int], tail: int) -> tuple[Any, Tensor]:
    """The cache that has read the tokens, and its predictions of the last `tail` of them."""
    tail, cache = min(tail, len(tokens) - 1), subject.new_cache(candidate)
    if not isinstance(cache, PrunedCache) and (early := tokens[: -tail - 1]):
        # A quantised cache rounds only what earlier calls gave it.
        subject.read(cache, early, last=1)
        tokens = tokens[len(early) :]
    return cache, subject.read(cache, tokens, last=tail + 1)[:-1]


def judge_tail(predicted: Tensor, full: Tensor, tokens: list[int]) -> Record:
    losses = token_losses(predicted, torch.tensor(tokens[-len(predicted) :]))
    divergences = token_divergences(predicted, full)
    return {"tail_loss": losses.mean().item(), "tail_divergence": divergences.mean().item()}


def ask(subject: Subject, cache: Any, fact: Fact) -> Record:
    return {"kind": fact.kind, "depth": fact.depth} | ask_a_copy(subject, cache, fact.question, fact.answer)


def ask_a_copy(
    subject: Subject, cache: Any, question: list[int], answer: list[int], before: Sequence[int] = ()
) -> Record:
    """So that no question helps another."""
    own = subject.copy_of(cache)
    likelihood, recalled = judge(subject.forced(own, question, answer, before), answer)
    found = {"recalled": recalled, "log_probability": likelihood}
    return found | ({"bytes": own.nbytes} if isinstance(own, PrunedCache) and own.passages() else {})


def most_held(subject: Subject, cache: Any, cases: list[Record]) -> int:
    """Passages take their room only once they come back."""
    return max([subject.held_bytes(cache), *(case.pop("bytes", 0) for case in cases)])


def _prepare(subject: Subject, tail: int, context: Context) -> Callable[[Candidate], Record]:
    baseline = subject.candidates[0]
    unasked = [read_context(subject, baseline, context.tokens, tail)]  # popped, to free the full cache
    full = unasked[0][1]

    def measure(candidate: Candidate) -> Record:
        if candidate is not baseline:
            unasked.clear()
        cache, predicted = (
            unasked.pop() if unasked else read_context(subject, candidate, context.tokens, tail)
        )
        cases = [ask(subject, cache, fact) for fact in context.facts]
        found = {"bytes": most_held(subject, cache, cases), "cases": cases}
        return found | judge_tail(predicted, full, context.tokens)

    return measure


def summary(records: list[Record], full: list[Record]) -> Record:
    def grid(of: list[Record], name: str) -> np.ndarray:
        return np.array([column(record["cases"], name) for record in of])  # [contexts, questions]

    hits, known, kinds = grid(records, "recalled"), grid(full, "recalled"), grid(records, "kind")
    bands = (grid(records, "depth") * _BANDS).astype(int)
    return {
        "bytes": round(np.mean(column(records, "bytes"))),
        "recalled": int(hits.sum()),
        "recall": statistics.proportion(hits.ravel()),
        "change": statistics.proportion_change(hits.ravel(), known.ravel()),
        "kept": answers_kept(hits, known),
        "kept_by_kind": {
            kind: answers_kept(hits[kinds == kind], known[kinds == kind])
            for kind in np.unique(kinds).tolist()
        },
        "log_probability": statistics.mean(grid(records, "log_probability").mean(1)),
        "by_depth": [float(hits[bands == band].mean()) if band in bands else None for band in range(_BANDS)],
        "cases": [case for record in records for case in record["cases"]],
    } | tail_summary(records, full)
