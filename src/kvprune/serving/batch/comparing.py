"""Answering a batch job's rows with the full cache and under each budget, and comparing the answers.

They run on the server's engine, so a budget that is chosen here does the same as a `kv_budget` there.
"""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.core.reread import QUESTION
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.evaluation import statistics
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.measures.divergence import token_divergences
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, report, smallest_within, sweep
from kvprune.hf.cache import kept_shares
from kvprune.serving.batch.rows import Defaults, Row, columns_of, request_of
from kvprune.serving.budgets import CacheBudget
from kvprune.serving.config import Settings
from kvprune.serving.engine.prefill import WORTH_A_SNAPSHOT
from kvprune.serving.engine.prefix_cache import shared_length
from kvprune.serving.engine.sequence import Prompt, Sequence, SequenceGroup, TokenChooser
from kvprune.serving.protocol.request import NO_BUDGET, Request
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service

# Prompts that share at least a tenth of their tokens get one budget, if the longest is at most this much
# longer. A factor's bytes stay the same for that long after a first call, too.
_ALIKE = 1.1


@dataclass
class Case:
    """One prompt of a row."""

    row: Row
    name: str | None  # the row's id
    request: Request
    prompt: Prompt
    sized_for: int  # the length of which a budget is a share or a factor


class _Recording:
    """Keeps the log-probabilities from which another sampler chooses."""

    def __init__(self, sampler: TokenChooser) -> None:
        self._sampler = sampler
        self.predictions: list[Tensor] = []

    @property
    def complete(self) -> bool:
        return self._sampler.complete

    def __call__(self, logits: Tensor, tokens: list[int]) -> int:
        self.predictions.append(logits.log_softmax(0))
        return self._sampler(logits, tokens)


class _Forcing:
    """Writes the full cache's answer, and keeps how far each prediction is from that cache's."""

    complete = False

    def __init__(self, answer: list[int], predictions: list[Tensor]) -> None:
        self._answer, self._predictions = answer, predictions
        self.divergences: list[float] = []

    def __call__(self, logits: Tensor, tokens: list[int]) -> int:
        step = len(self.divergences)
        nats = token_divergences(logits.log_softmax(0)[None], self._predictions[step][None])
        self.divergences.append(max(0.0, nats.item()))
        return self._answer[step]


def compare(
    subject: Subject,
    service: Service,
    settings: Settings,
    rows: list[Row],
    defaults: Defaults,
    tolerance: float | None,
    shading: bool = False,
) -> tuple[Record, list[list[int]]]:
    """The report, and the tokens of each of its prompts. `shading` adds to an answer what was `kept`."""
    cases, skipped = _cases(service, rows, defaults)
    ordered, pruned = _by_prefix(cases), subject.candidates[1:]
    budgets = [service.budgets.of(subject.new_cache(each)) for each in pruned]

    def prepare(index: int) -> Callable[[Candidate], Record]:
        service.engine.prefixes.keep_only_prefixes_of(ordered[index].prompt)
        (full,) = service.group(*_planned(ordered[index], service.budgets.asked(NO_BUDGET))).sequences
        full.sampler = recording = _Recording(full.sampler)
        _finish(service, ordered[index], full)
        measure = partial(_measure, service, ordered[index], full, recording.predictions, shading)
        own = {"bytes": subject.full_bytes(len(full.tokens) - 1), "same": True, "divergence": 0.0}
        return lambda each: _answer(full) | own if each is FULL else measure(budgets[pruned.index(each)])

    depends_on = [[each.text for each in rows], asdict(defaults), service.max_context, settings.pin, shading]
    results = sweep(subject, "prompts", list(range(len(cases))), prepare, depends_on)
    places = {id(case): index for index, case in enumerate(ordered)}
    results = [[records[places[id(case)]] for case in cases] for records in results]
    lines = [each.to_json() | _summary(own) for each, own in zip(subject.candidates, results, strict=True)]
    prompts = [{"row": each.row.number, "id": each.name, "tokens": len(each.prompt.tokens)} for each in cases]
    stated = {
        "prompts": len(cases),
        "mean_prompt_tokens": round(np.mean(column(prompts, "tokens"))),
        "answer_tokens": sum(column(results[0], "tokens")),
        "tolerance": tolerance,
    }
    found = report(subject, "prompts", stated, lines, prompts=prompts, skipped=skipped)
    if tolerance is not None:
        found["smallest"] = smallest_within(lines[1:], tolerance)
    return found, [each.prompt.tokens for each in cases]


def _cases(service: Service, rows: list[Row], defaults: Defaults) -> tuple[list[Case], list[Record]]:
    """And the rows that a batch job would refuse."""
    cases, skipped = [], []
    for row in rows:
        try:
            given = request_of(row, columns := columns_of(row), defaults)
            # Sampling would change answers by chance, and hide what the budget does.
            request = replace(
                given, n=1, echo=False, logprobs=None, sampling=given.sampling | {"temperature": 0}
            )
            if request.max_tokens == 0:
                raise Refusal("It asks for no answer.")
            name = columns.get("custom_id" if row.openai else "id")
            own = [
                Case(row, None if name is None else str(name), request, each, len(each.tokens))
                for each in service.prompter.prompts(request, interactive=False)
            ]
            for case in own:
                service.group(*_planned(case, service.budgets.asked(NO_BUDGET)))
            cases += own
        except Refusal as refusal:
            skipped.append({"row": row.number, "line": row.line, "error": str(refusal)})
    if skipped:
        first = "Line {line}: {error}".format_map(skipped[0])
        if not cases:
            raise KVPruneError(f"No row can be answered. {first}")
        warnings.warn(
            f"{len(skipped):,} of {len(rows):,} rows are left out. {first}", KVPruneWarning, stacklevel=2
        )
    return cases, skipped


def _by_prefix(cases: list[Case]) -> list[Case]:
    """In an order in which each shared prefix is read once. Sets their forks, and what they are sized for."""
    ordered = sorted(cases, key=lambda each: each.prompt.key.tolist())
    # A prompt's last tokens are read after its passages have come back, so it starts from before them.
    shared = [
        min(shared_length(one.prompt.key, other.prompt.key), len(other.prompt.key) - QUESTION)
        for one, other in pairwise(ordered)
    ]
    run: list[Case] = []
    for index, case in enumerate(ordered):
        forks = np.unique(np.minimum.accumulate(shared[index:])).astype(int)
        case.prompt = replace(case.prompt, forks=tuple(forks[forks > 0].tolist()))
        run.append(case)
        if index == len(shared) or shared[index] < max(2 * WORTH_A_SNAPSHOT, case.sized_for / 10):
            shortest = 0
            for each in sorted(run, key=lambda each: each.sized_for):
                each.sized_for = shortest = (
                    shortest if each.sized_for <= shortest * _ALIKE else each.sized_for
                )
            run = []
    return ordered


def _planned(case: Case, budget: CacheBudget) -> tuple[Request, list[Prompt], CacheBudget]:
    return case.request, [budget.planned(case.prompt, case.sized_for)], budget


def _finish(service: Service, case: Case, *sequences: Sequence) -> None:
    service.run(group := SequenceGroup(list(sequences)))
    if group.error is not None:
        raise KVPruneError(f"The row in line {case.row.line} failed: {group.error}")


def _measure(
    service: Service,
    case: Case,
    full: Sequence,
    predictions: list[Tensor],
    shading: bool,
    budget: CacheBudget,
) -> Record:
    kept: Record = {}

    def look(cache: PrunedCache, row: int) -> None:
        shares = kept_shares(cache, row)[: len(case.prompt.tokens)]
        kept["kept"] = "".join(map(str, np.ceil(shares * 9).astype(int)))

    free, forced = (service.group(*_planned(case, budget)).sequences[0] for _ in range(2))
    free.max_tokens, forced.max_tokens = full.max_tokens, full.new_tokens
    free.at_the_end = look if shading else None
    forced.sampler = forcing = _Forcing(full.tokens[len(case.prompt.tokens) :], predictions)
    _finish(service, case, free, forced)
    assert free.footprint is not None
    measured = {
        "bytes": free.footprint.nbytes,
        "same": _outcome(free) == _outcome(full),
        "divergence": float(np.mean(forcing.divergences)),
        "pinned": free.prompt.pinned,
        "reread": free.passages,
    }
    return _answer(free) | kept | measured


def _answer(sequence: Sequence) -> Record:
    calls = [f"{each.name}({each.arguments})" for each in sequence.calls]
    text = "\n".join([sequence.text, *calls] if sequence.text else calls)
    return {"text": text, "reasoning_content": sequence.thought, "tokens": sequence.new_tokens}


def _outcome(sequence: Sequence) -> str:
    """A thought counts only where the answer was cut off in it."""
    return _answer(sequence)["text"] or sequence.thought


def _summary(records: list[Record]) -> Record:
    same, held = np.array(column(records, "same")), statistics.mean(column(records, "bytes"))
    return {
        "bytes": round(held["value"]),
        "held": held,
        "unchanged": int(same.sum()),
        "same": statistics.proportion(same),
        "change": statistics.proportion(~same),
        "divergence": statistics.mean(column(records, "divergence"), lambda nats: max(0.0, nats)),
        "answers": records,
    }
