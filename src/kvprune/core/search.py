"""Finding what matches a cue in a text, by token ids alone. A negative id matches nothing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

BLOCK = 8  # tokens; passages are made of these
LONGEST_MATCH = 16

# In blocks: the two windows over which matches are added up; and how a window's worth fades around it.
_SENTENCE, _PARAGRAPH, _BEFORE, _AFTER, _FURTHEST = 5, 24, 2.0, 1.5, 40
_PARAGRAPH_SHARE = 0.7
# In tokens: a question's usual length, the half-life of what comes before it, and that of its end's distance
# from the cue's.
_QUESTION, _FADE, _DISTANCE = 16, 12, 192
# A turn's tokens that give its role, and those searched for a frame; the latest turns that are, and the share
# of them that must have a token; and how much an earlier turn counts.
_ROLE, _TURN, _TURNS, _MOST, _EARLIER = 4, 64, 8, 0.6, 0.15
_LATELY = 32_768  # tokens in which earlier turns are looked for
_TEMPERATURE = 0.12  # a window that scores this share less than the best is 1 / e as likely to be meant
_CHANCE = 0.8  # the best window must lead the mean by this many times log(windows)
_CANDIDATES = 192  # windows that are scored in full
_MOST_HITS = 40_000  # beyond these the commonest tokens are left out, which count for little


class _Hits(NamedTuple):
    """A term is one of the cue's tokens or pairs of tokens, numbered from 1."""

    cue: np.ndarray  # [2, tokens]: each token's term, and that of the pair which it ends
    terms: np.ndarray  # of each hit in the text, sorted
    blocks: np.ndarray  # and where it is


def relevance(text: np.ndarray, cue: np.ndarray, turn_ends: Sequence[int] = ()) -> np.ndarray | None:
    """How likely each block is to hold what the cue is after. None if nothing matches well.

    A window of the text scores log(windows / windows that hold it) for each token of the question. A pair of
    tokens adds by how much it is rarer than both, so that a word of several tokens counts as a word. Where
    the question stands in the cue is not known, so each window takes the stretch that suits it best.
    """
    blocks, read = -(-len(text) // BLOCK), overlap(text, cue)
    frame, start = _frame(np.append(text[-_LATELY:], cue[read:]), cue, turn_ends)
    hits = _hits(text, np.where(np.isin(cue, frame), -1, cue))
    if not len(hits.terms):
        return None
    worth, shares, starts = _rough(hits, blocks)
    own = (len(text) - read) // BLOCK if read else blocks  # from here on the text is the cue itself
    around = np.zeros(len(worth), bool)
    around[hits.terms[(hits.blocks >= own - _PARAGRAPH) & (hits.blocks < own)]] = True
    stretches = _stretches(hits.cue, read, start, around) * worth[:, None]
    keys, used = (
        np.append(hits.terms * np.int64(2**32) + hits.blocks, 2**62),
        np.flatnonzero(stretches.any(1)),
    )

    def scores(first: np.ndarray, width: int) -> np.ndarray:
        wanted = used[:, None] * 2**32 + first
        found = (keys[np.searchsorted(keys, wanted)] < wanted + width).T @ stretches[used]
        found[first + width > own if read else [], :-1] = 0
        return found

    near = scores(starts, _SENTENCE) - shares @ stretches
    if near.max() < _CHANCE * math.log(blocks / _SENTENCE + 1):
        return None
    total = (near + _PARAGRAPH_SHARE * scores(starts - (_PARAGRAPH - _SENTENCE) // 2, _PARAGRAPH)).max(1)
    offsets = np.arange(-_FURTHEST, _FURTHEST)
    fading = np.exp(np.minimum(offsets / _BEFORE, (_SENTENCE - 1 - offsets) / _AFTER).clip(max=0))
    likely = np.exp((total / total.max() - 1) / _TEMPERATURE)[:, None] * fading
    margin = _FURTHEST + _SENTENCE
    reached = (starts[:, None] + offsets + margin).ravel()
    return np.bincount(reached, likely.ravel(), blocks + margin)[margin:][:blocks]


def overlap(text: np.ndarray, cue: np.ndarray) -> int:
    """How many of the cue's first tokens are the text's last."""
    counts = (np.flatnonzero(cue[: len(text)] == text[-1]) + 1)[::-1].tolist()
    return next((count for count in counts if np.array_equal(text[-count:], cue[:count])), 0)


def _frame(text: np.ndarray, cue: np.ndarray, turn_ends: Sequence[int]) -> tuple[np.ndarray, int]:
    """The tokens that every question comes with, which would find the earlier questions; and where the
    last one starts in the cue. The text ends with the cue.

    They are a chat's control tokens, or else stand before most of the places where the cue's end recurs.
    """
    ends = np.flatnonzero(np.isin(cue, turn_ends))
    control, start = cue.take(ends[:, None] + np.arange(_ROLE + 1), mode="clip"), max(ends[:-1], default=0)
    length, places = longest_match(text[:-1], cue)
    if length < 2 or (len(places) == 1 and places[0] < len(text) - 2 * _TURN):
        return control, start
    earlier = [np.unique(text[max(0, end - _TURN) : end]) for end in places[-_TURNS:].tolist()]
    tokens, counts = np.unique(np.concatenate(earlier), return_counts=True)
    usual = np.intersect1d(cue, np.append(cue[-length:], tokens[counts >= max(2, _MOST * len(earlier))]))
    near = np.zeros(len(text), bool)
    near[(np.append(places, len(text))[:, None] - np.arange(_TURN) - 1).clip(0)] = True
    inside, anywhere = (
        np.bincount(each + 1, minlength=cue.max() + 2)[usual + 1] for each in (text[near], text)
    )
    return np.append(control, usual[2 * inside > anywhere]), max(start, places[-1] - len(text) + len(cue))


def _hits(text: np.ndarray, cue: np.ndarray) -> _Hits:
    table, count = np.zeros(max(text.max(), cue.max(), 0) + 2, np.uint16), len(cue) + 1
    table[cue], table[-1] = np.arange(1, count), 0
    own, pair_table = table[cue], np.zeros((count, count), np.uint16)
    pair_table[own[:-1], own[1:]] = count + np.arange(len(cue) - 1)
    pair_table[0] = pair_table[:, 0] = 0
    coded = np.append(table.take(text), np.uint16(0))
    at = np.flatnonzero(coded != 0)
    tokens = coded.take(at)
    pairs = pair_table.take(tokens.astype(np.int32) * count + coded.take(at + 1))
    paired = np.flatnonzero(pairs != 0)
    terms, at = np.concatenate((tokens, pairs[paired])), np.concatenate((at, at[paired]))
    if len(terms) > _MOST_HITS:
        ordered = np.sort(counts := np.bincount(terms))
        rare = np.flatnonzero((counts < ordered[ordered.cumsum() > _MOST_HITS][0]).take(terms))
        terms, at = terms[rare], at[rare]
    order = np.argsort(terms, kind="stable")
    of_cue = np.stack((own, np.append(0, pair_table[own[:-1], own[1:]])))
    return _Hits(of_cue, terms[order].astype(np.int64), at[order] // BLOCK)


def _rough(hits: _Hits, blocks: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each term's worth, the share of windows that hold it, and where the best for the whole cue start."""
    (tokens, pairs), terms, windows = hits.cue, hits.terms, blocks + _SENTENCE
    # The windows, by their last block, in which each hit is the first of its term.
    end = hits.blocks + _SENTENCE
    first = np.maximum(hits.blocks, np.roll(end, 1) * np.append(False, terms[1:] == terms[:-1]))
    shares = np.bincount(terms, end - first, hits.cue.size + 1) / windows
    worth = -np.log(np.where(shares, shares, 1))
    worth[pairs[1:]] = (worth[pairs[1:]] - np.maximum(worth[tokens[:-1]], worth[tokens[1:]])).clip(0)
    scores = (np.bincount(first, worth[terms], windows) - np.bincount(end, worth[terms], windows)).cumsum()
    best = np.argpartition(-scores[:-1], min(_CANDIDATES, windows - 2))[:_CANDIDATES]
    return worth, shares, np.sort(best) - (_SENTENCE - 1)


def _stretches(cue: np.ndarray, read: int, start: int, around: np.ndarray) -> np.ndarray:
    """[terms, stretches]: how much a term counts if the question ends at the cue's end, or a block earlier,
    and so on. The last stretch is the first again, without the `read` tokens.

    An earlier stretch may well be the document's end, so the terms that stand `around` it count half.
    """
    length = cue.shape[1]
    later, ends = np.arange(length)[::-1, None], np.append(np.arange(0, max(1, length - BLOCK), BLOCK), 0)
    weights = np.where(
        later >= ends, 0.5 ** ((later - ends - _QUESTION).clip(0) / _FADE + ends / _DISTANCE), 0
    )
    weights[:read, -1] = 0
    weights[:start] *= _EARLIER
    table = np.zeros((len(around), len(ends)))
    for terms in cue:
        np.maximum.at(table, terms, weights)
    table[around, 1:-1] /= 2
    return table


def longest_match(text: np.ndarray, cue: np.ndarray) -> tuple[int, np.ndarray]:
    """How many of the cue's last tokens stand in the text, up to a limit; and where each such run ends."""
    length, ends = 0, np.zeros(0, np.int64)
    for token in cue[: -LONGEST_MATCH - 1 : -1].tolist():
        if length:
            longer = ends[ends > length]
            longer = longer[text[longer - (length + 1)] == token]
        else:
            longer = np.flatnonzero(text == token) + 1
        if token < 0 or not len(longer):
            break
        length, ends = length + 1, longer
    return length, ends


def surprise(text: np.ndarray, tokens: np.ndarray) -> float:
    """How unlikely a run of the text's tokens is by chance. A token that stands once counts 1."""
    rarities = (math.log(len(text) / np.count_nonzero(text == token)) for token in tokens.tolist())
    return sum(rarities) / math.log(len(text) + 1)
