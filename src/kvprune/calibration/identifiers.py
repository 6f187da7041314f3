"""Made-up statements that tie a long number, a UUID or a name to a key, all in the same words."""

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

    @property
    def marks(self) -> list[bool]:
        return [self.value.start <= at < self.value.stop for at in range(len(self.tokens))]


def _number(chance: Random) -> str:
    return str(chance.randrange(10 ** (digits := chance.randint(3, 8)), 10 ** (digits + 1)))


def _uuid(chance: Random) -> str:
    return str(uuid.UUID(int=chance.getrandbits(128), version=4))


def _name(chance: Random) -> str:
    sounds = ("bcdfghjklmnprstvwz", "aeiou", ("", "", "l", "m", "n", "r", "s", "th"))
    return "".join(chance.choice(each) for _ in range(chance.randint(3, 4)) for each in sounds).title()


_KINDS = (_number, _uuid, _name, _number, _name)


def statements(tokenizer: Any, chance: Random) -> Iterator[Statement]:
    """Endless, since keys that share one of their two words make the hardest distractors."""
    wording = chance.choice(_WORDINGS)
    for lap in count():
        keys = [
            f"{quality}-{thing}{lap or ''}" for quality in _QUALITIES.split() for thing in _THINGS.split()
        ]
        for index, key in enumerate(chance.sample(keys, len(keys))):
            value, cue = _KINDS[index % len(_KINDS)](chance), "\n" + wording.format(key)
            before, through, whole = (
                tokenizer(text, add_special_tokens=False)["input_ids"]
                for text in (cue, f"{cue} {value}", f"{cue} {value}.\n")
            )
            yield Statement(whole, slice(len(before), len(through)))
