"""Stretches of a text with things to recall hidden in them."""

import random
from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

from kvprune.errors import KVPruneError
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.tasks.facts import KINDS, PER_KIND
from kvprune.evaluation.windows import windows_of

_SENTENCE_REACH = 30  # how many tokens a statement may move, to follow the end of a sentence


class Fact(NamedTuple):
    kind: str
    depth: float  # 0 is the start of the context and 1 its end
    question: list[int]
    answer: list[int]


class Context(NamedTuple):
    tokens: list[int]
    facts: list[Fact]
    sequel: list[int]  # how the text goes on


def make_contexts(
    subject: Subject,
    text: str,
    count: int,
    length: int,
    seed: int,
    kinds: Sequence[str] = ("facts",),
    clear: int = 0,
) -> list[Context]:
    """Over all contexts the depths are evenly spread. Nothing is hidden in the last `clear` tokens."""
    fillers, start = windows_of(subject, text, count, length), subject.start
    chance, contexts = random.Random(seed), []
    for index, filler in zip(range(count), cycle(fillers)):
        hidden = [each for kind in kinds for each in KINDS[kind](index, (index + 0.5) / count, chance)]
        hidden.sort(key=lambda each: each.depth)
        statements = [subject.encode(each.statement) for each in hidden]
        facts = [_encoded(subject, each.kind, each.depth, *pair) for each in hidden for pair in each.asked]
        asking = max(len(fact.question + fact.answer) for fact in facts)
        taken = len(start) + sum(map(len, statements)) + asking
        if length < taken + clear + PER_KIND:
            raise KVPruneError(
                f"A length of {length} has no room for facts of {taken} tokens. Raise --length."
            )
        endless = cycle(filler[len(start) :])
        tokens, sequel = list(islice(endless, length - taken)), list(islice(endless, taken - len(start)))
        places = [_sentence_end(subject, tokens[: len(tokens) - clear], each.depth) for each in hidden]
        for place, statement in reversed(list(zip(places, statements, strict=True))):
            tokens[place:place] = statement
        contexts.append(Context(start + tokens, facts, sequel))
    return contexts


def _encoded(subject: Subject, kind: str, depth: float, question: str, answer: str) -> Fact:
    cue = subject.encode(f"\n\n{question}")
    return Fact(kind, depth, cue, subject.encode(f"\n\n{question} {answer}")[len(cue) :])


def _sentence_end(subject: Subject, tokens: list[int], depth: float) -> int:
    wanted = round(depth * len(tokens))
    reach = min(_SENTENCE_REACH, len(tokens) // (4 * PER_KIND))
    near = range(max(1, wanted - reach), min(len(tokens), wanted + reach) + 1)
    ends = [at for at in near if subject.tokenizer.decode(tokens[at - 1]).rstrip().endswith((".", "!", "?"))]
    return min(ends, key=lambda at: abs(at - wanted), default=wanted)
