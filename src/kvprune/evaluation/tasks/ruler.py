"""RULER's score on each candidate's cache. A context is read, and pruned, before its question is seen."""

from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from kvprune.api import PrunedCache
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.measures.accuracy import answers_kept, compare_scores
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, report, sweep
from kvprune.evaluation.tasks.haystacks import TASKS, make_haystacks
from kvprune.progress import announced

_USUAL_LENGTH = 2048


class Sample(NamedTuple):
    task: str
    length: int
    context: list[int]
    question: list[int]
    answers: list[str]
    max_new_tokens: int


def make_samples(
    subject: Subject, task: str, prose: str, count: int, length: int, new: int | None, seed: int
) -> list[Sample]:
    samples = []
    for context, question, answers in make_haystacks(task, subject.tokenizer, prose, count, length, seed):
        # Tokenised as one text, as the harness would, and cut where the question starts.
        alone, whole = (subject.start + subject.encode(text) for text in (context, context + question))
        cut = next((at for at, token in enumerate(alone) if token != whole[at]), len(alone))
        most = min(new or TASKS[task], length - len(whole))
        samples.append(Sample(task, length, whole[:cut], whole[cut:], answers, most))
    return samples


def answer(subject: Subject, sample: Sample, candidate: Candidate) -> Record:
    """Writes greedily. An answer counts wherever it stands, so writing ends once all have come."""
    cache = subject.new_cache(candidate)
    subject.read(cache, sample.context, last=1)
    held, predicted, written = subject.held_bytes(cache), subject.ask(cache, sample.question), []
    if isinstance(cache, PrunedCache) and cache.passages():
        held = cache.nbytes
    ends = {subject.tokenizer.eos_token_id, *np.ravel(subject.model.generation_config.eos_token_id).tolist()}
    while True:
        written.append(int(predicted.argmax()))
        text = subject.tokenizer.decode(written, skip_special_tokens=True)
        found = [each.lower() in text.lower() for each in sample.answers]
        if all(found) or written[-1] in ends or len(written) >= sample.max_new_tokens:
            return {"bytes": held, "found": found, "text": text}
        predicted = subject.write_on(cache, written[-1])


def evaluate(
    subject: Subject,
    tasks: Sequence[str],
    prose: str,
    count: int,
    lengths: Sequence[int | None],
    new: int | None,
    seed: int,
) -> Record:
    sizes = list(dict.fromkeys(subject.fit_length(each, _USUAL_LENGTH) for each in lengths))
    with announced("Making RULER's samples"):
        samples = [
            sample
            for size in sizes
            for task in tasks
            for sample in make_samples(subject, task, prose, count, size, new, seed)
        ]
    results = sweep(subject, "ruler", samples, lambda sample: partial(answer, subject, sample))
    rows = []
    for size in sizes:
        for task in [*tasks, "all"] if len(tasks) > 1 else tasks:
            at = [i for i, each in enumerate(samples) if each.length == size and task in (each.task, "all")]
            tokens = round(np.mean([len(samples[i].context) for i in at]))
            for candidate, records in zip(subject.candidates, results, strict=True):
                found = summary([records[i] for i in at], [results[0][i] for i in at])
                rows.append(candidate.to_json() | {"task": task, "length": size, "tokens": tokens} | found)
    result = report(subject, "ruler", {"samples": count, "lengths": sizes, "seed": seed}, rows)
    result["versions"]["lm-eval"] = version("lm-eval")
    return result


def summary(records: list[Record], full: list[Record]) -> Record:
    """The score is RULER's: the share of a sample's answers that were written. Each answer is kept or not."""
    ours, theirs = column(records, "found"), column(full, "found")
    return compare_scores(*([float(np.mean(found)) for found in each] for each in (ours, theirs))) | {
        "bytes": round(np.mean(column(records, "bytes"))),
        "kept": answers_kept(np.concatenate(ours), np.concatenate(theirs)),
        "texts": column(records, "text"),
    }
