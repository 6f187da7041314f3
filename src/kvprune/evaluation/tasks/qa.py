"""People's questions on a long text, and exact quotes from it. The text is pruned before any is read."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from kvprune.core.fields import UNLIMITED
from kvprune.core.reread import QUESTION
from kvprune.errors import KVPruneError
from kvprune.evaluation import statistics
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.measures.accuracy import answers_kept
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, report, sweep
from kvprune.evaluation.tasks import recall
from kvprune.evaluation.tasks.questions import subsample
from kvprune.evaluation.tasks.squad import Paragraph

_USUAL_LENGTH = 4096
_QUOTE = 12  # tokens that are given, and tokens that must follow
_SHOTS = 3  # solved questions at a context's end, without which a small model never answers tersely
_ASKING = 64  # tokens of a length that are left for a question and its answer
_SENTENCE_END = re.compile(r"(?<=[.!?])\s+|(?<=[\u3002\uff01\uff1f])")
_WORD = re.compile(r"[\u3040-\u9fff]|[^\W\u3040-\u9fff]+")  # a Chinese or Japanese character counts as one


class Case(NamedTuple):
    kind: str  # "question", "quote", or a question that is "translated" or "instructed"
    shared: float  # the share of its words that stand in its paragraph
    question: list[int]
    answer: list[int]


class Context(NamedTuple):
    tokens: list[int]
    cases: list[Case]


class Asking(NamedTuple):
    limit: int | None = None  # of each kind of case, on one context
    seed: int = 0
    instructions: str = ""  # each question is also asked with these after it
    same_call: bool = False  # whether a question is part of its context's prompt


class _Asked(NamedTuple):
    question: str
    answer: str
    paragraph: str
    translations: list[str]


def make_contexts(
    subject: Subject, paragraphs: Sequence[Paragraph], length: int, asking: Asking
) -> Iterator[Context]:
    """Paragraphs in their order. Earlier ones fill the last context, and are not asked about again."""
    encoded, first = [subject.encode(f"\n\n{each.text}") for each in paragraphs], 0
    length -= len(subject.encode(asking.instructions))
    while first < len(paragraphs):
        room, end = length - len(subject.start) - _ASKING * (1 + _SHOTS // 2), first
        while end < len(paragraphs) and len(encoded[end]) <= room:
            room, end = room - len(encoded[end]), end + 1
        if end > first:
            yield _context(subject, paragraphs, encoded, range(first, end), length, asking)
        first = max(end, first + 1)


def _context(
    subject: Subject,
    paragraphs: Sequence[Paragraph],
    encoded: list[list[int]],
    own: range,
    length: int,
    asking: Asking,
) -> Context:
    asked = [
        _Asked(*pair, each.text, [language[number] for language in each.translations])
        for each in paragraphs[own.start : own.stop]
        for number, pair in enumerate(each.questions)
    ]
    shots = sorted(asked, key=lambda each: len(each.question) + 3 * len(each.answer))
    shots = shots[: min(_SHOTS, len(asked) // 4)]
    # They take turns in the languages, and so show that an answer is in the text's.
    examples = (
        f"{_posed(_in_turn([each.question, *each.translations], at))} {each.answer}"
        for at, each in enumerate(shots)
    )
    text = [token for at in own for token in encoded[at]] + subject.encode("".join(examples))
    others = [token for at in (*range(own.stop, len(encoded)), *range(own.start)) for token in encoded[at]]
    tokens = (others + text)[-(length - len(subject.start) - _ASKING) :]
    sentences = (subject.encode(each) for at in own for each in _SENTENCE_END.split(paragraphs[at].text))
    quotes = [
        Case("quote", 1.0, subject.encode("\n\n") + each[:_QUOTE], each[_QUOTE : 2 * _QUOTE])
        for each in sentences
        if len(each) >= 2 * _QUOTE
    ]
    most = subject.architecture.max_positions or UNLIMITED
    ways = (
        _ways(subject, each, at, asking.instructions) for at, each in enumerate(asked) if each not in shots
    )
    fitting = [
        own for own in ways if all(len(tokens) + len(each.question + each.answer) < most for each in own)
    ]
    questions = [each for own in subsample(fitting, asking.limit, asking.seed) for each in own]
    return Context(subject.start + tokens, questions + subsample(quotes, asking.limit, asking.seed))


def _in_turn(choices: list[str], number: int) -> str:
    return choices[number % len(choices)]


def _posed(question: str) -> str:
    return f"\n\nQuestion: {question}\nAnswer:"


def _ways(subject: Subject, asked: _Asked, number: int, instructions: str) -> list[Case]:
    wordings = {"question": asked.question}
    if asked.translations:
        wordings["translated"] = _in_turn(asked.translations, number)
    if instructions:
        wordings["instructed"] = f"{asked.question}\n{instructions}"
    return [_question(subject, *each, asked) for each in wordings.items()]


def _question(subject: Subject, kind: str, question: str, asked: _Asked) -> Case:
    words, known = (set(_WORD.findall(each.lower())) for each in (question, asked.paragraph))
    cue = subject.encode(_posed(question))
    written = subject.encode(f"{_posed(question)} {asked.answer}")[len(cue) :] or subject.encode(asked.answer)
    return Case(kind, len(words & known) / max(1, len(words)), cue, written)


def measure(subject: Subject, context: Context, candidate: Candidate, same_call: bool = False) -> Record:
    """In one call, a short question's passages come back before the context's last tokens are read."""
    tokens, cache = context.tokens, subject.new_cache(candidate, [len(context.tokens)])
    shared = max(1, len(tokens) - QUESTION * same_call)
    subject.read(cache, tokens[:shared], last=1)
    rest, before = tokens[shared:], tokens[:shared] if same_call else []
    cases = [
        recall.ask_a_copy(subject, cache, rest + each.question, each.answer, before) for each in context.cases
    ]
    return {"bytes": recall.most_held(subject, cache, cases), "cases": cases}


def evaluate(
    subject: Subject,
    paragraphs: Sequence[Paragraph],
    count: int | None,
    lengths: Sequence[int | None],
    asking: Asking,
) -> Record:
    sizes = list(dict.fromkeys(subject.fit_length(each, _USUAL_LENGTH) for each in lengths))
    by_size = []
    for size in sizes:
        made = (each for each in make_contexts(subject, paragraphs, size, asking) if each.cases)
        by_size.append(list(islice(made, count)))
        if not by_size[-1]:
            raise KVPruneError(f"No paragraph with something to ask fits in {size} tokens. Raise --length.")
    contexts = [each for own in by_size for each in own]
    measured, rows = partial(measure, subject, same_call=asking.same_call), []
    results = sweep(subject, "qa", contexts, lambda each: partial(measured, each), asking.same_call or None)
    for size, own, end in zip(sizes, by_size, np.cumsum(list(map(len, by_size))), strict=True):
        part, tokens = slice(end - len(own), end), round(np.mean([len(each.tokens) for each in own]))
        for candidate, records in zip(subject.candidates, results, strict=True):
            found = summary(own, records[part], results[0][part])
            rows.append(
                candidate.to_json() | {"length": size, "tokens": tokens, "contexts": len(own)} | found
            )
    settings = {"lengths": sizes, "limit": asking.limit, "seed": asking.seed}
    if asking.instructions:
        settings["instruction_tokens"] = len(subject.encode(asking.instructions))
    return report(subject, "qa", settings | ({"same_call": True} if asking.same_call else {}), rows)


def summary(contexts: list[Context], records: list[Record], full: list[Record]) -> Record:
    def flat(of: list[Record], name: str) -> np.ndarray:
        return np.array([case[name] for record in of for case in record["cases"]])

    hits, known = flat(records, "recalled"), flat(full, "recalled")
    added = flat(full, "log_probability") - flat(records, "log_probability")
    kinds = np.array([case.kind for each in contexts for case in each.cases])
    asked = kinds == "question"
    shared = np.array([case.shared for each in contexts for case in each.cases])
    reworded = np.zeros(len(asked), bool)
    reworded[np.flatnonzero(asked)[np.argsort(shared[asked], kind="stable")[: asked.sum() // 3]]] = True

    def of(chosen: np.ndarray) -> Record:
        nats = {"nats": added[chosen & known], "nats_on_all": added[chosen]}
        found = {"asked": int(chosen.sum()), "kept": answers_kept(hits[chosen], known[chosen])}
        return found | {name: statistics.mean(own) if len(own) else None for name, own in nats.items()}

    return {
        "bytes": round(np.mean(column(records, "bytes"))),
        "right": statistics.proportion(hits),
        "kept": answers_kept(hits, known),
        "questions": of(asked),
        "reworded": of(reworded),
        "quotes": of(kinds == "quote"),
    } | {kind: of(kinds == kind) for kind in ("translated", "instructed") if kind in kinds}
