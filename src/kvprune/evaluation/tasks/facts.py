"""Made-up things to recall: facts in prose, rows of a table, and needles."""

import random
import uuid
from collections.abc import Callable
from itertools import cycle, islice
from typing import NamedTuple

PER_KIND = 5  # questions in a context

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
    "Bran Cor Dal Fen Gar Hal Jor Kel Lum Mor Nor Pel Tar Vel Zan",
    "a e i o u",
    "bek dor fax gan lith mir nock pol rith ston vik wick",
)
_ADJECTIVES = "amber brisk dusty eager faint gentle hollow jolly lofty narrow proud rustic"
_NOUNS = "anchor barrel candle drum engine feather glacier hammer island kettle ladder meadow"
_TABLE_HEAD, _TABLE_ROWS = "| Member | Locker |\n|---|---|\n", 12


class Hidden(NamedTuple):
    kind: str
    depth: float
    statement: str
    asked: list[tuple[str, str]]  # the words that call for an answer, and that answer


def _name(chance: random.Random) -> str:
    return "".join(chance.choice(choices.split()) for choices in _SYLLABLES)


def _facts(index: int, phase: float, chance: random.Random) -> list[Hidden]:
    """One in each fifth, `phase` of the way through it. Rotated, so each wording comes at every depth."""
    found = []
    for band, (kind, question, lead) in enumerate(islice(cycle(_WORDINGS), index, index + PER_KIND)):
        answer = str(chance.randrange(10_000, 100_000)) if kind == "number" else _name(chance)
        asked = [(f"{question} {lead}", answer)]
        found.append(Hidden(kind, (band + phase) / PER_KIND, f" {lead} {answer}. Remember that.", asked))
    return found


def _table(index: int, phase: float, chance: random.Random) -> list[Hidden]:
    """One table, in which nothing marks the rows that will be asked for."""
    rows: dict[str, int] = {}
    while len(rows) < _TABLE_ROWS:
        rows[_name(chance)] = chance.randrange(1000, 10_000)
    lines = "".join(f"| {name} | {number} |\n" for name, number in rows.items())
    asked = [(f"{_TABLE_HEAD}| {name} |", str(rows[name])) for name in chance.sample(list(rows), PER_KIND)]
    return [Hidden("table", phase, f"\n\n{_TABLE_HEAD}{lines}\n", asked)]


def _needles(index: int, phase: float, chance: random.Random) -> list[Hidden]:
    """Numbers and UUIDs under several keys, worded as in RULER (arXiv 2404.06654), between the facts."""
    keys = zip(*(chance.sample(words.split(), PER_KIND) for words in (_ADJECTIVES, _NOUNS)), strict=True)
    found = []
    for band, key in enumerate(map("-".join, keys)):
        if (index + band) % 2:
            sort, value = "uuid", str(uuid.UUID(int=chance.getrandbits(128), version=4))
        else:
            sort, value = "number", str(chance.randrange(10**6, 10**7))
        statement = f" One of the special magic {sort}s for {key} is: {value}."
        asked = [(f"The special magic {sort} for {key} is:", value)]
        found.append(Hidden("needle", (band + (phase + 0.5) % 1) / PER_KIND, statement, asked))
    return found


KINDS: dict[str, Callable[[int, float, random.Random], list[Hidden]]] = {
    "facts": _facts,
    "table": _table,
    "needles": _needles,
}
