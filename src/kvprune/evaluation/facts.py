"""Made-up facts, hidden in a text at known depths."""

import random
from itertools import cycle, islice
from typing import NamedTuple

from kvprune.errors import KVPruneError
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.windows import windows_of

FACTS_PER_CONTEXT = 5

# The kind of answer, a question, and the words that the answer follows, in the fact and when it is asked for.
_WORDINGS = (
    ("number", "What is the pass key for the garden gate?", "The pass key for the garden gate is"),
    ("name", "What is the name of the lighthouse keeper?", "The name of the lighthouse keeper is"),
    ("number", "Which ticket won the spring lottery?", "The spring lottery was won by ticket number"),
    ("name", "Where is the silver bell buried?", "The silver bell is buried in the village of"),
    ("number", "What is the serial number of the red bicycle?", "The serial number of the red bicycle is"),
    ("name", "What is the baker's parrot called?", "The baker's parrot is called"),
    ("number", "Which code opens the museum safe?", "The museum safe opens with the code"),
    ("name", "Who painted the blue windmill?", "The blue windmill was painted by"),
)
_SYLLABLES = (
    (
        "Bran",
        "Cor",
        "Dal",
        "Fen",
        "Gar",
        "Hal",
        "Jor",
        "Kel",
        "Lum",
        "Mor",
        "Nor",
        "Pel",
        "Tar",
        "Vel",
        "Zan",
    ),
    ("a", "e", "i", "o", "u"),
    ("bek", "dor", "fax", "gan", "lith", "mir", "nock", "pol", "rith", "ston", "vik", "wick"),
)
_SENTENCE_REACH = 30  # how many tokens a fact may move, to follow the end of a sentence


class Fact(NamedTuple):
    kind: str
    depth: float  # 0 is the start of the context and 1 its end
    question: list[int]
    answer: list[int]


class Context(NamedTuple):
    tokens: list[int]
    facts: list[Fact]
    sequel: list[int]  # how the text goes on


def make_contexts(subject: Subject, text: str, count: int, length: int, seed: int) -> list[Context]:
    """Each context has one fact in each fifth. Over all contexts the depths are evenly spread."""
    fillers, start = windows_of(subject, text, count, length), subject.start
    chance, contexts = random.Random(seed), []
    for index, filler in zip(range(count), cycle(fillers)):
        depths = [(band + (index + 0.5) / count) / FACTS_PER_CONTEXT for band in range(FACTS_PER_CONTEXT)]
        # Rotated, so that every wording comes up at every depth.
        wordings = islice(cycle(_WORDINGS), index, None)
        made = [_make_fact(subject, *pair, chance) for pair in zip(wordings, depths, strict=False)]
        facts = [fact for _, fact in made]
        asking = max(len(fact.question + fact.answer) for fact in facts)
        taken = len(start) + sum(len(statement) for statement, _ in made) + asking
        if length < taken + FACTS_PER_CONTEXT:
            raise KVPruneError(
                f"A length of {length} has no room for facts of {taken} tokens. Raise --length."
            )
        endless = cycle(filler[len(start) :])
        tokens, sequel = list(islice(endless, length - taken)), list(islice(endless, taken - len(start)))
        places = [_sentence_end(subject, tokens, fact.depth) for fact in facts]
        for place, (statement, _) in reversed(list(zip(places, made, strict=True))):
            tokens[place:place] = statement
        contexts.append(Context(start + tokens, facts, sequel))
    return contexts


def _make_fact(
    subject: Subject, wording: tuple[str, str, str], depth: float, chance: random.Random
) -> tuple[list[int], Fact]:
    kind, question, lead = wording
    answer = (
        chance.randrange(10_000, 100_000) if kind == "number" else "".join(map(chance.choice, _SYLLABLES))
    )
    asked = f"\n\n{question} {lead}"
    cue = subject.encode(asked)
    fact = Fact(kind, depth, cue, subject.encode(f"{asked} {answer}")[len(cue) :])
    return subject.encode(f" {lead} {answer}. Remember that."), fact


def _sentence_end(subject: Subject, tokens: list[int], depth: float) -> int:
    wanted = round(depth * len(tokens))
    reach = min(_SENTENCE_REACH, len(tokens) // (4 * FACTS_PER_CONTEXT))
    near = range(max(1, wanted - reach), min(len(tokens), wanted + reach) + 1)
    ends = [at for at in near if subject.tokenizer.decode(tokens[at - 1]).rstrip().endswith((".", "!", "?"))]
    return min(ends, key=lambda at: abs(at - wanted), default=wanted)
