"""Whether facts read long ago can still be recalled. No question is seen while the context is read."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from kvprune.evaluation import intervals
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.facts import FACTS_PER_CONTEXT, Context, make_contexts
from kvprune.evaluation.scoring import judge
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, report, sweep


def evaluate(subject: Subject, text: str, count: int, lengths: Sequence[int | None], seed: int) -> Record:
    sizes = list(dict.fromkeys(map(subject.fit_length, lengths)))
    contexts = [context for size in sizes for context in make_contexts(subject, text, count, size, seed)]
    results = sweep(subject, "recall", contexts, lambda context: partial(_ask, subject, context))
    rows = []
    for index, size in enumerate(sizes):
        part = slice(index * count, (index + 1) * count)
        for candidate, records in zip(subject.candidates, results, strict=True):
            rows.append(candidate.to_json() | {"length": size} | summary(records[part], results[0][part]))
    settings = {"contexts": count, "facts": count * FACTS_PER_CONTEXT, "lengths": sizes, "seed": seed}
    return report(subject, "recall", settings, rows)


def _ask(subject: Subject, context: Context, candidate: Candidate) -> Record:
    cache = subject.new_cache(candidate)
    subject.read(cache, context.tokens, last=1)
    cases = []
    for fact in context.facts:
        predicted = subject.read(copy.deepcopy(cache), fact.question + fact.answer[:-1], len(fact.answer))
        likelihood, recalled = judge(predicted, fact.answer)
        cases.append(
            {"kind": fact.kind, "depth": fact.depth, "recalled": recalled, "log_probability": likelihood}
        )
    return {"bytes": subject.held_bytes(cache), "cases": cases}


def summary(records: list[Record], full: list[Record]) -> Record:
    def grid(of: list[Record], name: str) -> np.ndarray:
        return np.array([column(record["cases"], name) for record in of])  # [contexts, depths]

    hits = grid(records, "recalled")
    return {
        "bytes": round(np.mean(column(records, "bytes"))),
        "recalled": int(hits.sum()),
        "recall": intervals.proportion(hits.ravel()),
        "change": intervals.proportion_change(hits.ravel(), grid(full, "recalled").ravel()),
        "log_probability": intervals.mean(grid(records, "log_probability").mean(1)),
        "by_depth": hits.mean(0).tolist(),
        "cases": [case for record in records for case in record["cases"]],
    }
