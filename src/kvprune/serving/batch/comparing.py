"""Answering a batch job's rows with the full cache and under each budget, and comparing the answers.

They run on the server's engine, so a budget that is chosen here does the same as a `kv_budget` there.
"""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import compress, pairwise

import numpy as np
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.chat_template import as_parts
from kvprune.core.reread import QUESTION
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.evaluation import statistics
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.measures.divergence import token_divergences
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, report, smallest_within, sweep
from kvprune.hf.cache import kept_shares
from kvprune.serving.batch import THOUGHT_TOKENS
from kvprune.serving.batch.rows import Defaults, Row, columns_of, request_of, sets_limit
from kvprune.serving.batch.thoughts import AfterThought, read_as_chat
from kvprune.serving.budgets import CacheBudget
from kvprune.serving.config import Settings
from kvprune.serving.engine.prefill import WORTH_A_SNAPSHOT
from kvprune.serving.engine.prefix_cache import shared_length
from kvprune.serving.engine.sampling import Sampler, SamplingParams
from kvprune.serving.engine.sequence import Prompt, Sequence, SequenceGroup
from kvprune.serving.protocol.request import NO_BUDGET, Request
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service

# Prompts that share at least a tenth of their tokens get one budget, if the longest is at most this much
# longer. A factor's bytes stay the same for that long after a first call, too.
_ALIKE = 1.1
_MOST_PREDICTIONS = 512  # that are kept of one reply, as each has a number for every token of the vocabulary


@dataclass
class Case:
    """One prompt of a row."""

    row: Row
    name: str | None  # the row's id
    request: Request
    prompt: Prompt
    sized_for: int  # the length of which a budget is a share or a factor
    text: str  # the user's last message, or else the whole prompt
    answer_tokens: int | None = None  # the most after a thought, where the request has room for one


class _Recording:
    """An observer that keeps the log-probabilities, evenly spaced in a long reply."""

    def __init__(self) -> None:
        self._step, self._stride = 0, 1
        self.predictions: dict[int, Tensor] = {}  # by step

    def __call__(self, logits: Tensor) -> None:
        if self._step % self._stride == 0:
            self.predictions[self._step] = logits.float().log_softmax(0).cpu()
        if len(self.predictions) > _MOST_PREDICTIONS:
            self.predictions, self._stride = dict(list(self.predictions.items())[::2]), 2 * self._stride
        self._step += 1


class _Forcing:
    """Writes the full cache's answer, and observes how far each prediction is from that cache's."""

    def __init__(self, answer: list[int], predictions: dict[int, Tensor]) -> None:
        self._answer, self._predictions, self._step = answer, predictions, 0
        self.divergences: list[float] = []

    @property
    def forced(self) -> int:
        return self._answer[self._step]

    def accept(self, token: int) -> None:
        self._step += 1

    def __call__(self, logits: Tensor) -> None:
        if self._step in self._predictions:
            nats = token_divergences(
                logits.float().log_softmax(0).cpu()[None], self._predictions[self._step][None]
            )
            self.divergences.append(max(0.0, nats.item()))


def compare(
    subject: Subject,
    service: Service,
    settings: Settings,
    rows: list[Row],
    defaults: Defaults,
    thought_tokens: int,
    tolerance: float | None,
    shading: bool = False,
) -> tuple[Record, list[Case]]:
    """The report, and its prompts. `shading` adds to an answer what was `kept`."""
    cases, skipped = _cases(subject, service, rows, defaults, thought_tokens)
    ordered, pruned = _by_prefix(cases), subject.candidates[1:]
    budgets = [service.budgets.of(subject.new_cache(each)) for each in pruned]

    def prepare(index: int) -> Callable[[Candidate], Record]:
        service.engine.prefixes.keep_only_prefixes_of(ordered[index].prompt)
        full = _sequence(subject, service, ordered[index], service.budgets.asked(NO_BUDGET))
        full.observers += (recording := _Recording(),)
        _finish(service, ordered[index], full)
        measure = partial(_measure, subject, service, ordered[index], full, recording.predictions, shading)
        own = _answer(full)
        own |= {"bytes": subject.full_bytes(len(full.tokens) - 1), "same": _same(own, own), "divergence": 0.0}
        return lambda each: own if each is FULL else measure(budgets[pruned.index(each)])

    def upgrade(index: int, records: list[Record]) -> list[Record]:
        """They hold if the full cache still answers as it did, and no thought was cut off."""
        now, limit = prepare(index)(FULL), ordered[index].answer_tokens or ordered[index].request.max_tokens
        cut = [each["tokens"] == limit for each in records]
        thought = any(each["reasoning_content"] for each in compress(records, cut))
        if thought or not records[0].items() <= now.items():
            return []
        return [now, *(each | {"cut": _cut(each, at)} for each, at in zip(records[1:], cut[1:], strict=True))]

    depends_on = [[each.text for each in rows], asdict(defaults), service.max_context, settings.pin, shading]
    if thought_tokens != THOUGHT_TOKENS:  # or runs that earlier releases began would not be found
        depends_on.append(thought_tokens)
    results = sweep(subject, "prompts", list(range(len(cases))), prepare, depends_on, upgrade)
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
    return found, cases


def _cases(
    subject: Subject, service: Service, rows: list[Row], defaults: Defaults, thought_tokens: int
) -> tuple[list[Case], list[Record]]:
    """And the rows that a batch job would refuse."""
    cases, skipped = [], []
    thinking, unpruned = service.prompter.thinking, service.budgets.asked(NO_BUDGET)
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
            asked = _last_message(request)
            own = [
                Case(
                    row,
                    None if name is None else str(name),
                    request,
                    each,
                    len(each.tokens),
                    asked or subject.tokenizer.decode(each.tokens),
                )
                for each in service.prompter.prompts(request, interactive=False)
            ]
            for case in own:
                most = service.group(*_planned(case, unpruned)).sequences[0].max_tokens
                # A row's own limit takes in its thought, as it will in the server.
                if (thinking.style or thinking.own) and not sets_limit(row, columns):
                    left = min(most + thought_tokens, unpruned.context - len(case.prompt.tokens))
                    room = unpruned.fitting(unpruned.planned(case.prompt), left, most)
                    case.request, case.answer_tokens = replace(request, max_tokens=room), most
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


def _last_message(request: Request) -> str:
    content = next((each["content"] for each in reversed(request.messages) if each["role"] == "user"), "")
    return " ".join(part.get("text", "[image]") for part in as_parts(content))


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


def _sequence(subject: Subject, service: Service, case: Case, budget: CacheBudget) -> Sequence:
    (sequence,) = service.group(*_planned(case, budget)).sequences
    sequence.shows_thought = True  # even if the row hides it, as it tells where the answer begins
    if not case.request.chat:
        read_as_chat(sequence, service.prompter.thinking, subject.tokenizer, case.request.stop)
    if case.answer_tokens is not None:
        sequence.observers += (AfterThought(sequence, case.answer_tokens),)
    return sequence


def _finish(service: Service, case: Case, *sequences: Sequence) -> None:
    service.run(group := SequenceGroup(list(sequences)))
    if group.error is not None:
        raise KVPruneError(f"The row in line {case.row.line} failed: {group.error}")


def _measure(
    subject: Subject,
    service: Service,
    case: Case,
    full: Sequence,
    predictions: dict[int, Tensor],
    shading: bool,
    budget: CacheBudget,
) -> Record:
    kept: Record = {}

    def look(cache: PrunedCache, row: int) -> None:
        shares = kept_shares(cache, row)[: len(case.prompt.tokens)]
        kept["kept"] = "".join(map(str, np.ceil(shares * 9).astype(int)))

    free, forced = (_sequence(subject, service, case, budget) for _ in range(2))
    forced.max_tokens = full.new_tokens
    free.at_the_end = look if shading else None
    forcing = _Forcing(full.tokens[len(case.prompt.tokens) :], predictions)
    forced.sampler, forced.observers = Sampler(SamplingParams(), forcing=forcing), (forcing,)
    _finish(service, case, free, forced)
    assert free.footprint is not None
    measured = {
        "bytes": free.footprint.nbytes,
        "same": _same(_answer(free), _answer(full)),
        "divergence": float(np.mean(forcing.divergences)),
        "pinned": free.prompt.pinned,
        "pins": free.prompt.pins,
        "reread": free.passages,
    }
    return _answer(free) | kept | measured


def _answer(sequence: Sequence) -> Record:
    calls = [f"{each.name}({each.arguments})" for each in sequence.calls]
    text = "\n".join([sequence.text, *calls] if sequence.text else calls)
    answer = {"text": text, "reasoning_content": sequence.thought, "tokens": sequence.new_tokens}
    return answer | {"cut": _cut(answer, sequence.finish_reason == "length")}


def _cut(answer: Record, at_limit: bool) -> str | None:
    """Where a reply broke off: before any answer, whether at the limit or not, or within one."""
    if not answer["text"] and (at_limit or answer["reasoning_content"]):
        return "thought"
    return "answer" if at_limit else None


def _same(one: Record, other: Record) -> bool:
    """An answer that never began equals none."""
    return one["text"] == other["text"] and "thought" not in (one["cut"], other["cut"])


def _summary(records: list[Record]) -> Record:
    same, held = np.array(column(records, "same")), statistics.mean(column(records, "bytes"))
    return {
        "bytes": round(held["value"]),
        "held": held,
        "unchanged": int(same.sum()),
        "unanswered": column(records, "cut").count("thought"),
        "cut_short": column(records, "cut").count("answer"),
        "same": statistics.proportion(same),
        "change": statistics.proportion(~same),
        "divergence": statistics.mean(column(records, "divergence"), lambda nats: max(0.0, nats)),
        "answers": records,
    }
