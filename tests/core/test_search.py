"""Finding passages by token ids."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kvprune.core import search
from kvprune.core.search import BLOCK


def prose(length, seed=0):
    """Tokens as frequent as words are."""
    return np.minimum(np.random.default_rng(seed).zipf(1.2, length), 30_000).astype(np.int32)


def best(text, cue, blocks=8):
    return np.argsort(-search.relevance(text, np.array(cue)))[:blocks] * BLOCK


@pytest.mark.parametrize("length", [300, 8000, 1_000_000])
def test_a_few_rare_tokens_in_another_order_find_their_sentence(length):
    text, at = prose(length), length // 3 // BLOCK * BLOCK
    text[at : at + 12 : 4] = [40_001, 40_002, 40_003]
    assert {at, at + BLOCK} <= set(best(text, [1, 40_003, 2, 40_001, 1, 40_002, 3]))


def test_a_question_is_found_behind_a_documents_end_and_before_an_instruction():
    text, question = prose(4000), [40_001, 40_002, 40_003, 40_004, 40_005]
    text[800:810:2] = question
    cue = [*text[-60:], *question, *prose(50, 1)]
    assert 800 in best(text, cue)


def test_the_cue_does_not_find_itself():
    text = prose(4000)
    text[-20:] = text[800:820] = np.arange(40_000, 40_020)
    assert best(text, text[-40:]).max() < 1000


@pytest.mark.parametrize("turn_ends", [(), (40_010,)])
@pytest.mark.parametrize("earlier", [1, 5])
@pytest.mark.parametrize("in_one_call", [False, True])
def test_earlier_questions_and_their_frame_do_not_distract(turn_ends, earlier, in_one_call):
    text, opening, closing = prose(4000), [40_010, 40_011, 40_012], [40_010, 40_011, 40_013, 40_014, 40_015]
    text[800:806:2], text[2400:2408:2] = [40_001, 40_002, 40_003], [40_004, 40_005, 40_006, 40_007]
    turn = [*opening, 40_004, 40_005, 40_006, 40_007, *closing]
    turns = [token for seed in range(earlier) for token in (*turn, *prose(30, seed + 1))]
    question = [*opening, 40_003, 40_001, 40_002, *closing]
    whole = np.array([*text, *turns, *question])
    text, cue = (whole[:-48], whole[-128:]) if in_one_call else (whole[: -len(question)], np.array(question))
    assert 800 in np.argsort(-search.relevance(text, cue, turn_ends))[:6] * BLOCK


def test_a_pair_tells_apart_what_its_tokens_do_not():
    """As in Chinese, where a character takes several common tokens."""
    text = np.random.default_rng(0).integers(0, 40, 4000).astype(np.int32)
    assert {1600, 1608} <= set(best(text, text[1600:1620]))


@pytest.mark.parametrize("cue", [[50_000, 50_001], [1, 2, 1, 3], [-1, -1]])
def test_absent_common_and_unknown_tokens_find_nothing(cue):
    text = prose(4000)
    text[500:520] = -1
    assert search.relevance(text, np.array(cue)) is None


@given(*[st.lists(st.integers(-1, 3), min_size=1, max_size=60)] * 2)
def test_any_text_and_cue(text, cue):
    found = search.relevance(np.array(text, np.int32), np.array(cue))
    assert found is None or (found.shape == (-(-len(text) // BLOCK),) and np.isfinite(found).all())

    def ends(length):
        wanted = cue[-length:]
        return [
            end
            for end in range(length, len(text) + 1)
            if text[end - length : end] == wanted and -1 not in wanted
        ]

    longest = max((n for n in range(1, min(len(cue), search.LONGEST_MATCH) + 1) if ends(n)), default=0)
    length, where = search.longest_match(np.array(text), np.array(cue))
    assert (length, where.tolist()) == (longest, ends(longest) if longest else [])
