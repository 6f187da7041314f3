"""People's questions on a long text, and exact quotes from it. The text is pruned before any is seen."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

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
    kind: str  # "question" or "quote"
    shared: float  # the share of its words that stand in its paragraph
    question: list[int]
    answer: list[int]


class Context(NamedTuple):
    tokens: list[int]
    cases: list[Case]


def make_contexts(
    subject: Subject, paragraphs: Sequence[Paragraph], length: int, limit: int | None, seed: int
) -> Iterator[Context]:
    """Paragraphs in their order. Earlier ones fill the last context, and are not asked about again."""
    encoded, first = [subject.encode(f"\n\n{each.text}") for each in paragraphs], 0
    while first < len(paragraphs):
        room, end = length - len(subject.start) - _ASKING * (1 + _SHOTS // 2), first
        while end < len(paragraphs) and len(encoded[end]) <= room:
            room, end = room - len(encoded[end]), end + 1
        if end > first:
            yield _context(subject, paragraphs, encoded, range(first, end), length, limit, seed)
        first = max(end, first + 1)


def _context(
    subject: Subject,
    paragraphs: Sequence[Paragraph],
    encoded: list[list[int]],
    own: range,
    length: int,
    limit: int | None,
    seed: int,
) -> Context:
    pairs = [(*pair, paragraphs[at].text) for at in own for pair in paragraphs[at].questions]
    shots = sorted(pairs, key=lambda each: len(each[0]) + 3 * len(each[1]))[: min(_SHOTS, len(pairs) // 4)]
    solved = subject.encode("".join(f"{_posed(question)} {answer}" for question, answer, _ in shots))
    text = [token for at in own for token in encoded[at]] + solved
    others = [token for at in (*range(own.stop, len(encoded)), *range(own.start)) for token in encoded[at]]
    tokens = (others + text)[-(length - len(subject.start) - _ASKING) :]
    questions = [_question(subject, *each) for each in pairs if each not in shots]
    sentences = (subject.encode(each) for at in own for each in _SENTENCE_END.split(paragraphs[at].text))
    quotes = [
        Case("quote", 1.0, subject.encode("\n\n") + each[:_QUOTE], each[_QUOTE : 2 * _QUOTE])
        for each in sentences
        if len(each) >= 2 * _QUOTE
    ]
    most = subject.architecture.max_positions or 2 * length
    fitting = [each for each in questions if len(tokens + each.question + each.answer) < most]
    return Context(subject.start + tokens, subsample(fitting, limit, seed) + subsample(quotes, limit, seed))


def _posed(question: str) -> str:
    return f"\n\nQuestion: {question}\nAnswer:"


def _question(subject: Subject, question: str, answer: str, paragraph: str) -> Case:
    words, known = (set(_WORD.findall(each.lower())) for each in (question, paragraph))
    cue = subject.encode(_posed(question))
    written = subject.encode(f"{_posed(question)} {answer}")[len(cue) :] or subject.encode(answer)
    return Case("question", len(words & known) / max(1, len(words)), cue, written)


def measure(subject: Subject, context: Context, candidate: Candidate) -> Record:
    subject.read(cache := subject.new_cache(candidate), context.tokens, last=1)
    cases = [recall.ask_a_copy(subject, cache, each.question, each.answer) for each in context.cases]
    return {"bytes": recall.most_held(subject, cache, cases), "cases": cases}


def evaluate(
    subject: Subject,
    paragraphs: Sequence[Paragraph],
    count: int | None,
    lengths: Sequence[int | None],
    limit: int | None,
    seed: int,
) -> Record:
    sizes = list(dict.fromkeys(subject.fit_length(each, _USUAL_LENGTH) for each in lengths))
    by_size = []
    for size in sizes:
        made = (each for each in make_contexts(subject, paragraphs, size, limit, seed) if each.cases)
        by_size.append(list(islice(made, count)))
        if not by_size[-1]:
            raise KVPruneError(f"No paragraph with something to ask fits in {size} tokens. Raise --length.")
    contexts = [each for own in by_size for each in own]
    results, rows = sweep(subject, "qa", contexts, lambda each: partial(measure, subject, each)), []
    for size, own, end in zip(sizes, by_size, np.cumsum(list(map(len, by_size))), strict=True):
        part, tokens = slice(end - len(own), end), round(np.mean([len(each.tokens) for each in own]))
        for candidate, records in zip(subject.candidates, results, strict=True):
            found = summary(own, records[part], results[0][part])
            rows.append(
                candidate.to_json() | {"length": size, "tokens": tokens, "contexts": len(own)} | found
            )
    return report(subject, "qa", {"lengths": sizes, "limit": limit, "seed": seed}, rows)


def summary(contexts: list[Context], records: list[Record], full: list[Record]) -> Record:
    def flat(of: list[Record], name: str) -> np.ndarray:
        return np.array([case[name] for record in of for case in record["cases"]])

    hits, known = flat(records, "recalled"), flat(full, "recalled")
    added = flat(full, "log_probability") - flat(records, "log_probability")
    asked = np.array([case.kind == "question" for each in contexts for case in each.cases])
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
        "quotes": of(~asked),
    }
