"""The text tier: a sequence's token ids, and which of its passages an engine should read again.

The engine runs `Passages.tokens` through its model, with no cache, and hands the keys and values of the
`stored` ones to `KVCache.bring_back`. `read` does that for many. In a long text, `for_questions` first has
the engine run each `Question`'s tokens in the same way.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from kvprune.core import search
from kvprune.core.cache import KVCache
from kvprune.core.cue import LATEST, cue_of, overlap
from kvprune.core.search import BLOCK, LONGEST_MATCH, Cue, Scan
from kvprune.core.spec import shifted

QUESTION = 48  # a prompt's last tokens, which are read after the passages have come back
UNKNOWN = -1  # the id of an image's token, or of an embedding
MOST_TOKENS = 2048  # of one forward pass over passages, in all its rows

_SCANNED = 1024  # in a shorter text, a scan would add too much to the prompt's time
_LEAD_IN = 16  # tokens before a passage, which are read with it and not kept
_QUOTED, _AFTER_A_QUOTE = 4, 5  # a cue's last tokens that make a quote, and the blocks that must follow it
_SURELY_QUOTED, _AFTER_A_SURE_QUOTE = 8, 20  # in tokens; these come back before any others
# A token that a head sees twice draws more attention. That helps an answer, and harms ordinary text. So it
# lasts for this many tokens after a prompt, or for more after a short one, a quote or a chat's turn.
_TWICE, _TWICE_IF_ASKED = 6, 24
_BEHIND, _AHEAD = 8, 4  # tokens of a followed passage before the match's end, and the fewest after it
_COPYING = 6  # matching tokens, with which an answer that reaches a passage's end is taken to go on
_SURPRISE = 3.0  # of those that bring a new passage; see `search.surprise`
_MATCHES = 128  # the latest places that a copy may come from
_PAUSE = 12  # tokens after a followed passage, which bound the time that following can take

Match = tuple[int, np.ndarray]
_Row = TypeVar("_Row", "Passages", "Question")


class Text(NamedTuple):
    ids: np.ndarray = np.zeros(0, np.int32)  # the newest. It is replaced, never changed.
    end: int = 0  # the position after them
    first: int = UNKNOWN  # the sequence's first token, on which models park spare attention
    since: int = 0  # where the tokens start that may bring a new passage
    following: int = -1  # the `end` at which an answer goes on

    @property
    def start(self) -> int:
        return self.end - len(self.ids)

    def then(self, ids: np.ndarray, limit: int) -> "Text":
        """With these tokens added, and without the oldest beyond `limit`."""
        end, ids, first = self.end + len(ids), ids[max(0, len(ids) - limit) :], ids[:1]
        kept = np.concatenate((self.ids[max(0, len(self.ids) + len(ids) - limit) :], ids), dtype=np.int32)
        return self._replace(ids=kept, end=end, first=self.first if self.end or not end else int(first[0]))

    def up_to(self, end: int) -> "Text":
        return self._replace(ids=self.ids[: max(0, end - self.start)].copy(), end=end)


class Passages(NamedTuple):
    sequence: int
    slot: int  # they take the place of the passages from this slot on
    tokens: np.ndarray
    positions: np.ndarray  # of the tokens, in order
    stored: np.ndarray  # which of the tokens are kept, the most wanted first
    twice_until: int  # see `KVCache.bring_back`

    @property
    def spans(self) -> list[tuple[int, int]]:
        return spans(self.positions[self.stored])

    def bring_back(self, cache: KVCache, vectors: Sequence[Tensor]) -> None:
        """For each passage layer, `vectors` is [tokens, heads, 2, dim] of all its `tokens`."""
        cache.bring_back(
            self.sequence, self.slot, self.positions[self.stored], vectors, self.twice_until, self.stored
        )


class Question(NamedTuple):
    sequence: int
    text: Text
    new: np.ndarray  # the prompt's new tokens, of which the last may be unread
    cue: Cue

    @property
    def tokens(self) -> np.ndarray:
        """That a scan reads."""
        return np.append(self.text.first, self.cue.tokens).clip(0)

    @property
    def positions(self) -> np.ndarray:
        """As if all of the cue had just been read."""
        return np.append(0, np.arange(self.text.end - len(self.cue.tokens), self.text.end))


def model_positions(positions: np.ndarray, shift: int, offset: int) -> np.ndarray:
    """Tokens that an endless stream has pushed to its front line up there, so that they keep an order."""
    steps = np.arange(len(positions))
    return np.maximum.accumulate((shifted(positions, shift) + offset - steps).clip(0)) + steps


def for_questions(
    cache: KVCache,
    prompts: Iterable[tuple[int, Text, np.ndarray]],
    scans_of: Callable[[Sequence[Question]], Sequence[Scan]],
    turn_ends: Sequence[int] = (),
    most_tokens: int = MOST_TOKENS,
) -> dict[int, Passages | None]:
    """What answers each sequence's new tokens best, in the place of all earlier passages.

    `scans_of` runs the model over a group. `turn_ends` close a chat's turns.
    """
    questions = [
        Question(sequence, text, new, cue_of(text.ids, new, turn_ends))
        for sequence, text, new in prompts
        if len(new) and len(text.ids) and cache.lost(sequence) and cache.reserve(sequence).passages
    ]
    scans: dict[int, Scan] = {}
    for group in _groups([each for each in questions if _is_worth_a_scan(cache, each)], most_tokens):
        scans.update(zip((each.sequence for each in group), scans_of(group), strict=True))
    return {each.sequence: _answering(cache, each, scans.get(each.sequence), turn_ends) for each in questions}


def _is_worth_a_scan(cache: KVCache, question: Question) -> bool:
    """Not while the mean head holds half of the text."""
    length, prompt = question.text.end, int(cache.sequences.prompt[question.sequence])
    is_pruned = length >= _SCANNED and 2 * cache.plan.size(prompt, length - 1).slots < length
    return is_pruned and bool(question.cue.words.any())


def _answering(
    cache: KVCache, question: Question, scan: Scan | None, turn_ends: Sequence[int]
) -> Passages | None:
    sequence, text, new, cue = question
    latest, room = new[-LATEST:], cache.reserve(sequence).passages
    rating, wanted = search.relevance(text.ids, cue, scan), []
    length, ends = search.longest_match(text.ids[:-1], latest)
    if length >= _SURELY_QUOTED and len(ends) <= 2 and not np.isin(latest[-length:], turn_ends).any():
        wanted.append(np.arange(-4, room if rating is None else _AFTER_A_SURE_QUOTE)[:, None] + ends)
    if rating is not None:
        worth, asked = rating
        # Many heads have lost a question that does not stand last, and nearly all one before its document.
        later = len(text.ids) - asked[-1]
        if scan is not None and later > 0 and len(asked) * (2 if later > LATEST else 3) <= room:
            wanted.append(asked)
        for block in (ends[-_QUOTED:] // BLOCK).tolist() if length >= _QUOTED else ():
            after = worth[block : block + _AFTER_A_QUOTE]
            np.maximum(after, worth[max(0, block - 2) : block + 1].max(), out=after)
        blocks = np.flatnonzero(worth)
        wanted.append(blocks[np.argsort(-worth[blocks], kind="stable"), None] * BLOCK + np.arange(BLOCK))
    if not wanted:
        return None
    positions = np.concatenate(wanted, axis=None)
    first = np.sort(np.unique(positions, return_index=True)[1])
    is_asked = len(latest) < LATEST or length >= _SURELY_QUOTED or np.isin(latest, turn_ends).any()
    twice = len(latest) - overlap(text.ids, latest) + (_TWICE_IF_ASKED if is_asked else _TWICE)
    return _passages(cache, sequence, text, positions[first] + text.start, 0, room, twice)


def match_of(text: Text) -> Match:
    """How many of its last tokens stand earlier in it, and the positions after the latest such runs."""
    length, ends = search.longest_match(text.ids[:-1], text.ids)
    return length, ends[-_MATCHES:] + text.start


def held_copy(cache: KVCache, sequence: int, text: Text, match: Match) -> np.ndarray:
    """Tokens with which an answer may go on while `for_answer` finds nothing, as its passages hold them."""
    (length, ends), passages = match, cache.sequences.passages[sequence]
    if length < _COPYING or not len(ends := ends[_among(ends - 1, passages)]):
        return text.ids[:0]
    held = int(_among(ends[-1] + np.arange(len(passages) + 1), passages).argmin())
    return text.ids[ends[-1] - text.start :][: max(0, held - _AHEAD)]


def _among(positions: np.ndarray, passages: np.ndarray) -> np.ndarray:
    return (positions[..., None] == passages).any(-1)  # for so few, `np.isin` takes many times as long


def for_answer(
    cache: KVCache, sequence: int, text: Text, match: Match | None = None
) -> tuple[Text, Passages | None]:
    """Before each step. If the answer's last tokens stand earlier in the text, what comes next there."""
    text = text._replace(since=text.since if text.following == text.end else text.end, following=text.end + 1)
    if not (lost := cache.lost(sequence)):
        return text, None
    (length, ends), passages = match or match_of(text), cache.sequences.passages[sequence]
    own = min(length, text.end - text.since)
    if length >= _COPYING and (copied := _among(ends - 1, passages)).any():
        ends = ends[copied]
    elif own <= _SURPRISE or search.surprise(text.ids, text.ids[-own:]) < _SURPRISE:  # no token counts 1
        return text, None
    coming, room = ends[:, None] + np.arange(_AHEAD), cache.reserve(sequence).passages
    if not room or not (_is_missing(text, coming, lost) & ~_among(coming, passages)).any(1).all():
        return text, None
    # The better half of the question's passages stays, until the answer is plainly a copy.
    slot = 0 if length == LONGEST_MATCH else min(room // 2, int((passages >= 0).sum()))
    wanted = ends[-1] - min(_BEHIND, room // 8) + np.arange(room)
    twice = room if length == LONGEST_MATCH else length
    found = _passages(cache, sequence, text, wanted[~np.isin(wanted, passages[:slot])], slot, room, twice)
    return text._replace(since=text.end + _PAUSE), found


def read(
    cache: KVCache,
    wanted: Sequence[Passages | None],
    vectors_of: Callable[[Sequence[Passages]], Sequence[Tensor]],
    most_tokens: int = MOST_TOKENS,
) -> None:
    """Brings passages back, a group at a time.

    `vectors_of` runs the model over a group. It gives [rows, tokens, heads, 2, dim] for each passage layer.
    """
    for group in _groups([each for each in wanted if each is not None], most_tokens):
        vectors = vectors_of(group)
        for row, each in enumerate(group):
            each.bring_back(cache, [layer[row] for layer in vectors])


def _groups(rows: list[_Row], most_tokens: int) -> list[list[_Row]]:
    at_once = max(1, most_tokens // max((len(each.tokens) for each in rows), default=1))
    return [rows[first : first + at_once] for first in range(0, len(rows), at_once)]


def _is_missing(text: Text, positions: np.ndarray, lost: range) -> np.ndarray:
    """Whether each can be read again, and is not surely held by every head."""
    inside = (positions >= max(lost.start, text.start)) & (positions < min(lost.stop, text.end))
    known = text.ids.take(positions - text.start, mode="clip") != UNKNOWN
    return inside & known


def _passages(
    cache: KVCache, sequence: int, text: Text, wanted: np.ndarray, slot: int, room: int, twice: int
) -> Passages | None:
    wanted = wanted[_is_missing(text, wanted, cache.lost(sequence))][: room - slot]
    if not len(wanted):
        return None
    positions = np.unique(wanted[:, None] - np.arange(_LEAD_IN + 1))
    positions = np.append(0, positions[positions >= max(1, text.start)])
    tokens = np.append(text.first, text.ids[positions[1:] - text.start])
    tokens, positions = tokens[tokens != UNKNOWN], positions[tokens != UNKNOWN]
    return Passages(sequence, slot, tokens, positions, np.searchsorted(positions, wanted), text.end + twice)


def spans(positions: np.ndarray) -> list[tuple[int, int]]:
    """The runs among some positions, each as its start and its stop. A negative one is none."""
    ordered = np.unique(positions[positions >= 0])
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if len(ordered) else []
    return [(int(run[0]), int(run[-1]) + 1) for run in runs]
