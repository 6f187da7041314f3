"""Running tasks of lm-evaluation-harness for every candidate, and pairing their samples."""

import difflib
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from numbers import Real
from typing import Any

import numpy as np
from lm_eval.evaluator import evaluate
from lm_eval.tasks import TaskManager
from transformers import set_seed

from kvprune.errors import KVPruneError
from kvprune.evaluation.harness import SubjectLM
from kvprune.evaluation.measures.accuracy import compare_calibration, compare_scores, confidence_of
from kvprune.evaluation.statistics import Estimate
from kvprune.evaluation.sweep import Record, Sweeps
from kvprune.files import existing_file


def run_tasks(
    sweeps: Sweeps, names: Sequence[str], shots: int | None, limit: int | None, seed: int
) -> list[Record]:
    subject, runs = sweeps.subject, []
    with redirect_stdout(sys.stderr):  # some tasks print
        loaded = _load(names, shots)
        # The first pass scores all candidates, in one sweep. The others find their answers ready.
        for index in range(len(subject.candidates)):
            set_seed(seed % 2**32)
            for task in loaded["tasks"].values():
                task.set_fewshot_seed(seed=seed)
            model = SubjectLM(subject, index, sweeps)
            runs.append((evaluate(model, loaded, limit=limit, bootstrap_iters=0), model.held_bytes))
    full, rows = runs[0][0], []
    for task, key in _metrics(full):
        members = list(loaded["groups"][task].get_all_tasks()) if task in loaded["groups"] else []
        for candidate, (result, held) in zip(subject.candidates, runs, strict=True):
            sizes = [size for name in (task, *(m.task_name for m in members)) for size in held.get(name, ())]
            row = {"task": task, "metric": key.removesuffix(",none"), "bytes": round(np.mean(sizes or 0))}
            rows.append(candidate.to_json() | row | _compare(result, full, task, key))
    return rows


def _load(names: Sequence[str], shots: int | None) -> Any:
    files = [str(existing_file(name)) for name in names if name.endswith((".yaml", ".yml"))]
    manager = TaskManager(include_defaults=len(files) < len(names))  # listing them all takes seconds
    for name in names:
        if not name.endswith((".yaml", ".yml")) and name not in manager.all_tasks:
            close = difflib.get_close_matches(name, manager.all_tasks)
            hint = f"Did you mean {' or '.join(close)}?" if close else "`lm-eval ls tasks` lists them."
            raise KVPruneError(f"The harness has no task {name!r}. {hint} For a JSONL file use --file.")
    try:
        loaded = manager.load(list(names))
    except Exception as error:  # a task may run any code to fetch its data
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise KVPruneError(
            f"Cannot load {', '.join(names)}: {reason}. Check that the task's data can be reached."
        ) from None
    for name, task in loaded["tasks"].items():
        if getattr(task, "UNSAFE_CODE", False) or getattr(task, "MULTIMODAL", False):
            raise KVPruneError(
                f"The task {name} needs images or sound, or runs code that the model writes. To allow "
                "such code, use `python -m kvprune.evaluation.harness --confirm_run_unsafe_code`."
            )
        own = task.get_config("num_fewshot")
        # As in the harness, a task that asks for no examples never gets any.
        task.set_config(key="num_fewshot", value=own or 0 if shots is None or own == 0 else shots)
    return loaded


def _metrics(result: Any) -> Iterator[tuple[str, str]]:
    for task, values in result["results"].items():
        for key, value in values.items():
            if "," in key and "_stderr," not in key and isinstance(value, Real):
                yield task, key


def _compare(ours: Any, full: Any, task: str, key: str) -> Record:
    metric, _, chosen_filter = key.partition(",")
    totals = [float(run["results"][task][key]) for run in (ours, full)]
    samples = [
        [s for s in run["samples"].get(task, ()) if s["filter"] == chosen_filter] for run in (ours, full)
    ]
    values = [[sample.get(metric) for sample in each] for each in samples]
    if not all(map(_is_mean, totals, values)):  # such as a group's total, or a perplexity
        return {
            "samples": len(samples[0]) or None,
            "score": Estimate(value=totals[0], low=None, high=None),
            "change": Estimate(value=totals[0] - totals[1], low=None, high=None),
        }
    row = compare_scores(*values)
    if metric == "acc" and full["configs"][task]["output_type"] == "multiple_choice":
        row |= compare_calibration(*([(_confidence(s), s["acc"]) for s in each] for each in samples))
    return row


def _is_mean(total: float, values: list[Any]) -> bool:
    numbers = bool(values) and all(isinstance(value, Real | np.bool_) for value in values)
    return numbers and math.isclose(total, np.mean(values), abs_tol=1e-9)


def _confidence(sample: Record) -> float:
    answers = sample["filtered_resps"]
    if "acc_mutual_info" in sample:  # the second half scores the choices without their context
        answers = answers[: len(answers) // 2]
    return confidence_of([log_probability for log_probability, _ in answers])
