"""Telling from an answer's latest token that no passage is due, as a search in every row would be slow."""

from array import array
from typing import Any

import numpy as np

from kvprune.core import reread
from kvprune.core.reread import Passages
from kvprune.hf.state import State

_FACTORS = _A, _B, _C, _D = 2654435761, 2246822519, 3266489917, 668265263  # of a hash
_LONG_ANSWER = 4096  # the filter has a word for each token, but for those of a longer answer


def _bits(hashes: Any) -> Any:
    """Three of a word's. Of numbers or arrays."""
    return 1 << (hashes >> 17 & 31) | 1 << (hashes >> 22 & 31) | 1 << (hashes >> 27 & 31)


class Follower:
    """One sequence's. It has a Bloom filter of its runs of four tokens: no shorter match counts."""

    def __init__(self, tokens: list[int], prompt: int, most_new: int, lossless: int) -> None:
        """`tokens` grows with the answer. No token is lost up to the length `lossless`."""
        self._tokens, self._since, self._lossless, self._read = tokens, prompt, lossless, len(tokens) - 1
        ids = np.array(tokens[: self._read], np.int64)
        runs = sum(ids[at:][: max(0, len(ids) - 3)] * factor for at, factor in enumerate(_FACTORS))
        known = np.zeros(len(tokens) + min(most_new, _LONG_ANSWER), np.uint32)
        np.bitwise_or.at(known, runs % len(known), np.asarray(_bits(runs), np.uint32))
        self._known = array("I", known.tobytes())
        self._expected: list[int] = []  # while it goes on with these, from the last, a passage holds its copy

    def is_due(self, read: int) -> bool:
        """Whether to `search`, now that the cache has read so many tokens. Call it for each number."""
        if read == self._read or read < len(_FACTORS):
            return False
        a, b, c, d = self._tokens[read - 4 : read]
        self._read, known, run = read, self._known, a * _A + b * _B + c * _C + d * _D
        before = known[place := run % len(known)]
        known[place] = after = before | _bits(run)
        if self._expected:
            if self._expected.pop() == d:
                return False
            self._expected = []
        return before == after and read > self._lossless

    def search(self, state: State, row: int) -> Passages | None:
        assert state.transcript is not None
        text = state.transcript.caught_up(state.core, row, self._tokens)
        text, match = text._replace(since=self._since, following=text.end), reread.match_of(text)
        text, found = reread.for_answer(state.core, row, text, match)
        self._since = text.since
        if found is None:
            self._expected = reread.held_copy(state.core, row, text, match)[::-1].tolist()
        return found
