"""Made-up statements that tie a long number or a UUID to a key, all in the same words."""

import uuid
from collections.abc import Iterator
from itertools import count
from random import Random
from typing import Any, NamedTuple

_WORDINGS = (
    "The tracking reference of the {} shipment is",
    "Account {} has the identifier",
    "The licence issued to {} reads:",
    '"{}" was filed under',
    "Record for {}:",
    "The token that unlocks {} is",
)
_QUALITIES = "amber brisk cold dusty eager faint grand hollow idle lucky mild narrow pale quiet rapid steep"
_THINGS = "anchor badger canyon drum ember falcon garden hammer island kettle ladder meadow otter pebble"


class Statement(NamedTuple):
    tokens: list[int]
    value: slice  # the tokens of the identifier


def statements(tokenizer: Any, chance: Random) -> Iterator[Statement]:
    """Endless, since keys that share one of their two words make the hardest distractors."""
    wording = chance.choice(_WORDINGS)
    for lap in count():
        keys = [
            f"{quality}-{thing}{lap or ''}" for quality in _QUALITIES.split() for thing in _THINGS.split()
        ]
        for index, key in enumerate(chance.sample(keys, len(keys))):
            digits = chance.randint(5, 9)
            number = chance.randrange(10 ** (digits - 1), 10**digits)
            value = uuid.UUID(int=chance.getrandbits(128), version=4) if index % 4 == 1 else number
            cue = "\n" + wording.format(key)
            before, through, whole = (
                tokenizer(text, add_special_tokens=False)["input_ids"]
                for text in (cue, f"{cue} {value}", f"{cue} {value}.\n")
            )
            yield Statement(whole, slice(len(before), len(through)))
