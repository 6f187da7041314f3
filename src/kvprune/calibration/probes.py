"""The sequences that a model is measured on."""

from collections.abc import Iterable
from random import Random
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.calibration.identifiers import Statement, statements

_SPAN, _CUE = 10, 4
# Shares of a sequence's tokens.
_SPANS_ALONE, _SPANS_BESIDE_IDENTIFIERS = 1 / 6, 1 / 10
_STATED, _ASKED = 1 / 4, 1 / 7


class Probe(NamedTuple):
    tokens: Tensor  # [length]
    repeated: Tensor | None  # [length] bool: the tokens that can be known only by looking far back
    identifiers: Tensor | None = None  # [length] bool

    def slots_for(self, grid: np.ndarray) -> np.ndarray:
        """Where to replay. Recall hangs on the share of the text that is kept when the question comes."""
        if self.repeated is None:
            return grid
        read = self.repeated.nonzero().float().mean().item() / len(self.tokens)
        return np.maximum(grid[0], grid * read).round().astype(grid.dtype)


def with_repeats(text: Tensor, vocabulary: int, tokenizer: Any, random: torch.Generator) -> Probe:
    """The text with spans from all over its first part repeated at its end, in another order.

    With a tokenizer it also states identifiers, and ends by stating some of them again.
    """
    length, chance = len(text), Random(int(torch.randint(2**31, (), generator=random)))
    stated = _fitting(statements(tokenizer, chance), _STATED * length) if tokenizer is not None else []
    asked = _fitting(stated, _ASKED * length)
    added = sum(len(each.tokens) for each in stated + asked)
    count = max(1, int(length * (_SPANS_BESIDE_IDENTIFIERS if asked else _SPANS_ALONE)) // _SPAN)
    span = min(_SPAN, (length - added - 1) // 2)
    body, starts = _with_spans(text[: length - added - count * span], count, span, vocabulary, random)

    # Statements go in before a span, never inside one. From the back, so that the starts stay true.
    tokens, places = body.tolist(), [starts[i * count // len(stated)] for i in range(len(stated))]
    marks = [False] * len(tokens)
    for place, statement in zip(reversed(places), chance.sample(stated, len(stated)), strict=True):
        tokens[place:place], marks[place:place] = statement.tokens, statement.marks
    spans = [Statement(body[start : start + span].tolist(), slice(_CUE, span)) for start in starts]
    repeated = [False] * len(tokens)
    for statement in chance.sample(spans, count) + chance.sample(asked, len(asked)):
        tokens += statement.tokens
        repeated += statement.marks
        marks += [mark and statement in asked for mark in statement.marks]
    return Probe(*map(torch.tensor, (tokens, repeated, marks)))


def _fitting(offered: Iterable[Statement], room: float) -> list[Statement]:
    """The first statements, as many as have room."""
    taken = []
    for statement in offered:
        if (room := room - len(statement.tokens)) < 0:
            break
        taken.append(statement)
    return taken


def _with_spans(
    text: Tensor, count: int, span: int, vocabulary: int, random: torch.Generator
) -> tuple[Tensor, list[int]]:
    """The changed text, and where its spans start.

    A span opens with a cue from the text. It goes on as the text does, or with other tokens of the text,
    or with any tokens at all: a fact may be made of common words or of rare ones.
    """
    tokens, pitch = text.clone(), len(text) * 9 // 10 // count
    offsets = torch.randint(max(1, pitch - span), (count,), generator=random)
    starts = (1 + torch.arange(count) * pitch + offsets).tolist()
    for index, start in enumerate(starts):
        drawn = torch.randint(len(text) if index % 3 == 1 else vocabulary, (span - _CUE,), generator=random)
        if index % 3:
            tokens[start + _CUE : start + span] = text[drawn] if index % 3 == 1 else drawn
    return tokens, starts
