"""Choosing the stretches of a text that are measured."""

from kvprune.errors import KVPruneError
from kvprune.evaluation.subject import Subject

# More than any tokenizer averages, so a stretch of this many characters a token fills its window.
CHARACTERS_PER_TOKEN = 64


def windows_of(subject: Subject, text: str, count: int, length: int) -> list[list[int]]:
    """Up to `count` evenly spaced windows that do not overlap. A shorter text is one window."""
    start = subject.start
    body, stretch = length - len(start), length * CHARACTERS_PER_TOKEN
    if len(text) > count * stretch:  # tokenising all of a large file would take longer than the run
        found = [subject.encode(text[at : at + stretch])[:body] for at in _spread(len(text), stretch, count)]
        if all(len(window) == body for window in found):
            return [start + window for window in found]
    tokens = subject.encode(text)
    if len(start + tokens) < 2:
        raise KVPruneError("The text is a single token, so there is nothing to measure. Give a longer one.")
    return [start + tokens[at : at + body] for at in _spread(len(tokens), body, count)]


def _spread(total: int, size: int, count: int) -> list[int]:
    count = max(1, min(count, total // size))
    return [index * (total // count) for index in range(count)]
