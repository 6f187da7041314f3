"""Which of a prompt's tokens may hold its question: its end, and the start of its last turn."""

from collections.abc import Sequence

import numpy as np

from kvprune.core.search import Cue, longest_match

LATEST = 192  # the most tokens from a prompt's end
_FIRST = 64, 128  # and from around its last turn's start, at least and at most
_SHARE = 14  # between those, a cue is one such part of the text
_CONTEXT = 64  # tokens before the last turn, to which it may refer
_ROLE, _OPENING = 4, 12  # control tokens after a turn's end; and the most with which a reply opens
# A turn's tokens that are searched for a frame, the latest turns that are, and the share that must agree.
_TURN, _TURNS, _MOST = 64, 8, 0.6
_LATELY = 32_768  # tokens in which earlier turns are looked for


def cue_of(text: np.ndarray, new: np.ndarray, turn_ends: Sequence[int] = ()) -> Cue:
    """`new` are the prompt's new tokens. The text may end with their first."""
    latest = new[-LATEST:]
    whole = np.append(text, latest[overlap(text, latest) :])
    end, (start, control) = len(whole), _last_turn(whole, turn_ends)
    frame, earlier = _frame(whole[-_LATELY:], latest)
    earlier = earlier + max(0, end - _LATELY)
    recent = earlier[earlier >= end - LATEST] if len(frame) else []
    start = max(start, end - len(new), *recent)

    count = int(np.clip(end // _SHARE - LATEST, *_FIRST))
    places = np.union1d(max(1, start - count // 4) + np.arange(count), np.arange(end - LATEST, end))
    places = places[(places >= max(0, start - _CONTEXT)) & (places < end)]
    tokens = whole[places]
    words = (tokens >= 0) & ~np.isin(tokens, frame) & ~np.isin(places, control)
    is_chat = bool(np.isin(whole[-_OPENING:], turn_ends).any())
    repeats = [_same_ending(whole, each) for each in earlier.tolist() if is_chat and each <= len(text)]
    return Cue(tokens, places, words, start, np.concatenate([np.zeros(0, int), *repeats]), is_chat)


def overlap(text: np.ndarray, cue: np.ndarray) -> int:
    """How many of the cue's first tokens are the text's last."""
    counts = (np.flatnonzero(cue[: len(text)] == text[-1]) + 1)[::-1].tolist()
    return next((count for count in counts if np.array_equal(text[-count:], cue[:count])), 0)


def _last_turn(text: np.ndarray, turn_ends: Sequence[int]) -> tuple[int, np.ndarray]:
    """Where it starts, apart from a reply that has just begun; and the places of a chat's control tokens."""
    ends = np.flatnonzero(np.isin(text, turn_ends))
    control = (ends[:, None] + np.arange(_ROLE + 1)).ravel()
    if not len(ends) or ends[-1] < len(text) - _TURN:
        return max(ends, default=0), control
    closing, start = ends[-1], max(ends[:-1], default=0)
    if closing >= len(text) - _OPENING:
        control = np.append(control, np.arange(closing, len(text)))
    # Some templates do not close a system message. The rarer of the next two tokens opens a turn.
    found = (np.flatnonzero(text[:closing] == each) for each in text[closing + 1 : closing + 3])
    opened = min(filter(len, found), key=len, default=ends[:0])
    if 0 < len(opened) <= len(ends) + 1 and opened[-1] > start + _ROLE:
        return opened[-1], np.append(control, opened[-1] + np.arange(_ROLE - 1))
    return start, control


def _frame(text: np.ndarray, latest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tokens that every question comes with, which would find the earlier questions; and where those end.

    They stand before most of the places at which the text's end recurs.
    """
    length, places = longest_match(text[:-1], latest)
    if length < 2 or (len(places) == 1 and places[0] < len(text) - 2 * _TURN):
        return text[:0], places[: int(length >= 2)]
    earlier = [np.unique(text[max(0, end - _TURN) : end]) for end in places[-_TURNS:].tolist()]
    tokens, counts = np.unique(np.concatenate(earlier), return_counts=True)
    usual = np.append(latest[-length:], tokens[counts >= max(2, _MOST * len(earlier))])
    usual, near = np.intersect1d(latest, usual), np.zeros(len(text), bool)
    near[(np.append(places, len(text))[:, None] - np.arange(_TURN) - 1).clip(0)] = True
    inside, anywhere = (
        np.bincount(each + 1, minlength=latest.max() + 2)[usual + 1] for each in (text[near], text)
    )
    return usual[2 * inside > anywhere], places[-_TURNS:]


def _same_ending(text: np.ndarray, end: int) -> np.ndarray:
    """The places before `end` that hold the text's last tokens."""
    count = min(end, LATEST)
    is_same = (text[end - count : end] == text[-count:])[::-1]
    return np.arange(end - int(is_same.cumprod().sum()), end)
