"""Finding passages by token ids and by votes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kvprune.core import search
from kvprune.core.cue import cue_of
from kvprune.core.search import BLOCK, Scan


def prose(length, seed=0):
    """Tokens as frequent as words are."""
    return np.minimum(np.random.default_rng(seed).zipf(1.2, length), 30_000).astype(np.int32)


def relevance(text, new, turn_ends=()):
    found = search.relevance(text, cue_of(text, new, turn_ends))
    return found and found.blocks


def best(text, cue, blocks=8):
    return np.argsort(-relevance(text, np.array(cue)))[:blocks] * BLOCK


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
    assert 800 in np.argsort(-relevance(text, cue, turn_ends))[:6] * BLOCK


END, OPENING = 40_010, 40_011
CLOSING = [END, 5, OPENING, 40_013, 5]


def scanned(whole, asked, voted=None):
    """The rating, if the model attends to the tokens that are `asked`, and they vote for that block."""
    text, cue = whole[:-48], cue_of(whole[:-48], whole, [END])
    votes, is_asked = np.zeros((len(cue.blocks), -(-len(text) // BLOCK))), np.isin(cue.places, asked)
    if voted is not None:
        votes[:, voted // BLOCK] = cue.blocks @ is_asked
    return search.relevance(text, cue, Scan(np.where(is_asked, 0.01, 0.001), votes))


@pytest.mark.parametrize("closes_system", [True, False])
@pytest.mark.parametrize("by_votes", [True, False])
def test_a_question_before_its_document_is_found_and_finds_its_passage(closes_system, by_votes):
    system, document = [OPENING, *prose(400, 1), *[END] * closes_system, 5, OPENING, 40_012, 5], prose(6000)
    question, at = np.arange(40_020, 40_036), len(system) + 16 + 3000
    if not by_votes:
        document[3000:3016:2] = question[::2]
    whole = np.array([*system, *question, *document, *CLOSING])
    found = scanned(whole, len(system) + np.arange(16), at if by_votes else None)
    assert at // BLOCK in np.argsort(-found.blocks)[:6] and len(system) + 8 in found.question


def test_instructions_that_end_every_turn_do_not_find_themselves():
    text, rules = prose(4000), [*range(41_000, 41_140), *CLOSING]
    text[800:806:2] = question = [40_001, 40_002, 40_003]
    whole = np.array([*text, *prose(12, 1), *rules, *prose(300, 2), END, 5, OPENING, 6, 5, *question, *rules])
    found = scanned(whole, len(whole) - np.arange(len(rules) + 4))
    assert abs(found.blocks.argmax() * BLOCK - 800) <= 24


def test_a_follow_up_finds_what_the_turn_before_was_about():
    text, asked = prose(4000), [40_001, 40_002, 40_003, 40_004]
    text[800:808:2] = asked
    follow_up = np.array([END, 5, OPENING, 6, 5, 50_000, 1, 2, 50_001, *CLOSING])
    text = np.array([*text, *asked, *CLOSING, 1, 3, *follow_up[:1]])
    cue = cue_of(text, follow_up, [END])
    votes = np.zeros((len(cue.blocks), -(-len(text) // BLOCK)))
    votes[1, 100] = 1
    assert abs(search.relevance(text, cue, Scan(np.ones(len(cue.tokens)), votes)).blocks.argmax() - 100) <= 2


def test_a_pair_tells_apart_what_its_tokens_do_not():
    """As in Chinese, where a character takes several common tokens."""
    text = np.random.default_rng(0).integers(0, 40, 4000).astype(np.int32)
    assert {1600, 1608} <= set(best(text, text[1600:1620]))


@pytest.mark.parametrize("cue", [[50_000, 50_001], [1, 2, 1, 3], [-1, -1]])
def test_absent_common_and_unknown_tokens_find_nothing(cue):
    text = prose(4000)
    text[500:520] = -1
    assert relevance(text, np.array(cue)) is None


@given(*[st.lists(st.integers(-1, 3), min_size=1, max_size=60)] * 2)
def test_any_text_and_cue(text, cue):
    found = relevance(np.array(text, np.int32), np.array(cue))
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
