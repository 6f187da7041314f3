"""Rating a text's blocks by how well they answer a cue. A negative id matches nothing."""

import math
from typing import NamedTuple

import numpy as np

BLOCK = 8  # tokens; passages are made of these
LONGEST_MATCH = 16

# In blocks: the two windows over which evidence is added up; and how a window's worth fades around it.
_SENTENCE, _PARAGRAPH, _FADE, _FURTHEST = 5, 25, 2.5, 40
_PARAGRAPH_SHARE = 0.7
_PIECE = 3  # blocks of a cue that are taken for one question
_HALF_LIFE = 24  # of a cue's blocks, from its end
_BLIND = (0, 2, 4, 8, 16), (1, 0.65, 0.35, 0.3, 0)  # without a scan: such blocks, and how much they count
_EARLIER = 0.3  # how much the tokens before the last turn count
_TRUST, _DAMPING = 1.5, 0.75  # powers: of the model's attention to a block, and of a block's votes
_SURE = 36  # the best window's votes count 1, or less if they are not this many times the mean
_MATCH = 0.3  # beside that, a token that stands once in the text
_TEMPERATURE = 0.2  # a window that scores this share less than the best is 1 / e as likely to be meant
_CHANCE = 0.8  # without votes, the best window must lead the mean by this many times log(windows)
_CANDIDATES = 192  # windows that are scored in full
_MOST_HITS = 40_000  # beyond these the commonest tokens are left out, which count for little


class Cue(NamedTuple):
    """The tokens among which a prompt's question stands. Places are counted from the text's start."""

    tokens: np.ndarray
    places: np.ndarray  # in order; the last may lie beyond the text
    words: np.ndarray  # false for the tokens that every question comes with
    turn: int  # the place at which the last one starts
    repeats: np.ndarray  # places of earlier copies of what every turn ends with
    is_chat: bool  # whether a template's tokens close it

    @property
    def blocks(self) -> np.ndarray:
        """[blocks, tokens]: the words in each, from the last."""
        numbers = (self.words[::-1].cumsum()[::-1] - 1) // BLOCK
        return (numbers == np.arange(numbers[0] + 1)[:, None]) & self.words


class Scan(NamedTuple):
    """What the model makes of a cue."""

    attention: np.ndarray  # [tokens]: from the cue's end, which tells where the question is
    votes: np.ndarray  # [the cue's blocks, the text's]


class Rating(NamedTuple):
    blocks: np.ndarray  # how likely each of the text's is to hold what the cue is after
    question: np.ndarray  # the places of the piece of the cue that found the best


class _Hits(NamedTuple):
    """A term is one of the cue's tokens or pairs of tokens, numbered from 1."""

    cue: np.ndarray  # [2, tokens]: each token's term, and that of the pair which it ends
    terms: np.ndarray  # of each hit in the text, sorted
    blocks: np.ndarray  # and where it is


def relevance(text: np.ndarray, cue: Cue, scan: Scan | None = None) -> Rating | None:
    """None if nothing matches well.

    Each piece of the cue gives a window of the text its votes, and log(windows / windows that hold it) for
    each of its tokens there. A pair of tokens adds by how much it is rarer than both, so that a word of
    several tokens counts as a word. A window takes the piece that suits it best.
    """
    if not cue.words.any():
        return None
    blocks, text = -(-len(text) // BLOCK), text.copy()
    text[cue.repeats] = -1
    by_block, by_token = _pieces(cue, scan)
    votes, hits = _votes(cue, scan, by_block, blocks), _hits(text, np.where(cue.words, cue.tokens, -1))
    worth, shares, table = _terms(hits, spans := _spans(hits), blocks, by_token)
    unit, read = _MATCH / math.log(blocks + 1), cue.places < len(text)
    rough = _rough(spans, (worth * table.max(1))[hits.terms], blocks) * unit + votes.max(0)
    middles = np.sort(np.argpartition(-rough, min(_CANDIDATES, blocks - 1))[:_CANDIDATES])
    keys, used = np.append(hits.terms * 2**32 + hits.blocks, 2**62), np.flatnonzero(table.any(1))
    # A piece that has been read would find itself.
    own = np.abs(cue.places[read, None] // BLOCK - middles) <= _PARAGRAPH // 2
    allowed = (by_token[:, read] > 0).astype(np.float32) @ own == 0

    def matches(width: int) -> np.ndarray:
        """[pieces, windows], beyond what chance gives."""
        wanted = used[:, None] * 2**32 + middles - width // 2
        found = keys[np.searchsorted(keys, wanted)] < wanted + width
        usual = 1 - (1 - shares[used, None].clip(max=1)) ** (width / _SENTENCE)
        return (table[used] * worth[used, None]).T @ (found - usual) * allowed

    near = matches(_SENTENCE)
    scores = (near + _PARAGRAPH_SHARE * matches(_PARAGRAPH)).clip(0) * unit + votes[:, middles]
    total, best = scores.max(0), scores.max(1).argmax()
    chance = _CHANCE * math.log(blocks / _SENTENCE + 1) * by_token[best].max()
    if not total.any() or (not votes.any() and near[best].max() < chance):
        return None
    likely = np.exp((total / total.max() - 1) / _TEMPERATURE)
    return Rating(_faded(likely, middles, blocks), cue.places[by_token[best] > 0])


def _pieces(cue: Cue, scan: Scan | None) -> tuple[np.ndarray, np.ndarray]:
    """How much the cue's blocks count in each piece, and how much its tokens do."""
    members = cue.blocks
    counts, age = members.sum(1), np.arange(len(members))
    if scan is None:  # then nothing tells whether the last turn refers to the one before
        weights, earlier = np.interp(age, *_BLIND), 0.0
    else:  # a geometric mean, as a few tokens draw attention whatever is asked
        logs = _windows(members @ np.log(scan.attention + 1e-9), _PIECE) / _windows(counts, _PIECE)
        if not cue.is_chat:  # its last words are those that attend, and they favour their neighbours
            logs = logs.clip(max=logs[min(_PIECE, age[-1]) :].max())
        weights, earlier = np.exp(_TRUST * logs) * 0.5 ** (age / _HALF_LIFE), _EARLIER
    weighted = weights[:, None] * members * np.where(cue.places < cue.turn, earlier, 1)
    by_block, later = weighted.sum(1) / counts, age - np.arange(-1, len(age))[:, None]
    pieces = ((later >= 0) & (later < _PIECE)) / (by_block.max() or 1)
    return pieces * by_block, pieces @ weighted


def _faded(likely: np.ndarray, middles: np.ndarray, blocks: int) -> np.ndarray:
    """From windows to the blocks in and around them."""
    offsets = np.arange(-_FURTHEST, _FURTHEST)
    fading = np.exp((_SENTENCE // 2 - np.abs(offsets)).clip(max=0) / _FADE)
    reached = (middles[:, None] + offsets + _FURTHEST).ravel()
    return np.bincount(reached, np.outer(likely, fading).ravel(), blocks + _FURTHEST)[_FURTHEST:][:blocks]


def _votes(cue: Cue, scan: Scan | None, pieces: np.ndarray, blocks: int) -> np.ndarray:
    """[pieces, windows], from 0 to 1."""
    if scan is None or not scan.votes.any():
        return np.zeros((1, blocks))
    votes = scan.votes.astype(np.float64)
    votes[:, cue.repeats // BLOCK] = 0
    votes = pieces @ _windows(votes, _SENTENCE).clip(0) ** _DAMPING
    votes = (votes - votes.mean(1, keepdims=True)).clip(0)
    return votes / (max(votes.max(), _SURE * votes.mean(1).max()) or 1)


def _windows(values: np.ndarray, width: int) -> np.ndarray:
    """The sums around each entry of the last axis."""
    sums = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(width // 2 + 1, width // 2)]).cumsum(-1)
    return sums[..., width:] - sums[..., :-width]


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


def _spans(hits: _Hits) -> tuple[np.ndarray, np.ndarray]:
    """The windows, by their last block, in which each hit is the first of its term."""
    end = hits.blocks + _SENTENCE
    return np.maximum(hits.blocks, np.roll(end, 1) * (np.diff(hits.terms, prepend=0) == 0)), end


def _terms(
    hits: _Hits, spans: tuple[np.ndarray, np.ndarray], blocks: int, by_token: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each one's worth, the share of windows that hold it, and [terms, pieces] how much it counts."""
    (tokens, pairs), (first, end) = hits.cue, spans
    shares = np.bincount(hits.terms, end - first, hits.cue.size + 1) / (blocks + _SENTENCE)
    worth = -np.log(np.where(shares, shares, 1))
    worth[pairs[1:]] = (worth[pairs[1:]] - np.maximum(worth[tokens[:-1]], worth[tokens[1:]])).clip(0)
    table = np.zeros((len(worth), len(by_token)))
    for terms in hits.cue:
        np.maximum.at(table, terms, by_token.T)
    return worth, shares, table


def _rough(spans: tuple[np.ndarray, np.ndarray], worth: np.ndarray, blocks: int) -> np.ndarray:
    """The sum of the hits' worth in the window around each block."""
    begun, ended = (np.bincount(each, worth, blocks + _SENTENCE) for each in spans)
    return (begun - ended).cumsum()[_SENTENCE // 2 :][:blocks]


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
