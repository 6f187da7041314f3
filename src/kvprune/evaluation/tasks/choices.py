"""Accuracy on local task files, and on tasks of lm-evaluation-harness."""

from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from kvprune.evaluation.measures.accuracy import compare_calibration, compare_scores, confidence_of
from kvprune.evaluation.scoring import Score, batches_of, by_request, encode_request, score_batch
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, Sweeps, report
from kvprune.evaluation.tasks.questions import Question


class _Answer(NamedTuple):
    hit: bool
    normalised_hit: bool | None  # by log-probability per character, where the choices differ in length
    confidence: float | None
    held_bytes: float


def evaluate(
    subject: Subject,
    files: Mapping[str, list[Question]],
    harness_tasks: Sequence[str],
    shots: int | None,
    limit: int | None,
    seed: int,
) -> Record:
    rows, harness_rows = [], []
    with Sweeps(subject) as sweeps:
        if harness_tasks:  # first, so that a wrong name shows at once
            from kvprune.evaluation.tasks.harness_tasks import run_tasks

            harness_rows = run_tasks(sweeps, harness_tasks, shots, limit, seed)
        answers = _answer_all(sweeps, files)
    for name, each in answers.items():
        rows += _rows(subject, name, each)
    if len(answers) > 1:
        pooled = [
            [answer for part in parts for answer in part] for parts in zip(*answers.values(), strict=True)
        ]
        rows += [row for row in _rows(subject, "all files", pooled) if row["metric"] == "acc"]
    settings = {"shots": shots, "limit": limit, "seed": seed}
    result = report(subject, "tasks", settings, harness_rows + rows)
    if harness_tasks:
        result["versions"]["lm-eval"] = version("lm-eval")
    return result


def _answer_all(sweeps: Sweeps, files: Mapping[str, list[Question]]) -> dict[str, list[list[_Answer]]]:
    """For each file, each candidate's answers."""
    subject, answers = sweeps.subject, {}
    for name, questions in files.items():
        asked = [[encode_request(subject, *choice) for choice in each.choices] for each in questions]
        batches = batches_of(request for requests in asked for request in requests)
        results = sweeps.run(name, batches, lambda batch: partial(score_batch, subject, batch))
        answers[name] = [
            [
                _answer(each, [scores[r] for r in requests])
                for each, requests in zip(questions, asked, strict=True)
            ]
            for scores in (by_request(batches, records) for records in results)
        ]
    return answers


def _answer(question: Question, scores: list[Score]) -> _Answer:
    held = float(np.mean([score.held_bytes for score in scores]))
    if len(scores) == 1:
        return _Answer(scores[0].greedy, None, None, held)
    totals = [score.log_probability for score in scores]
    endings = [ending for _, ending in question.choices]
    per_character = np.divide(totals, [len(ending.strip()) for ending in endings])
    normalised = int(per_character.argmax()) == question.gold if len(set(endings)) > 1 else None
    return _Answer(int(np.argmax(totals)) == question.gold, normalised, confidence_of(totals), held)


def _rows(subject: Subject, task: str, answers: list[list[_Answer]]) -> list[Record]:
    plain, normalised, full = [], [], answers[0]
    for candidate, ours in zip(subject.candidates, answers, strict=True):
        row = candidate.to_json() | {
            "task": task,
            "bytes": round(np.mean([each.held_bytes for each in ours])),
        }
        plain.append(row | {"metric": "acc"} | compare_scores(*([a.hit for a in x] for x in (ours, full))))
        sure = [[(a.confidence, a.hit) for a in x if a.confidence is not None] for x in (ours, full)]
        if len(sure[0]) == len(ours):
            plain[-1] |= compare_calibration(*sure)
        if any(each.normalised_hit is not None for each in ours):
            hits = (
                [a.hit if a.normalised_hit is None else a.normalised_hit for a in x] for x in (ours, full)
            )
            normalised.append(row | {"metric": "acc_norm"} | compare_scores(*hits))
    return plain + normalised
