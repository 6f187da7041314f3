import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from kvprune.replies.detokenizer import Detokenizer
from kvprune.serving.engine.sampling import Sampler, SamplingParams


def streamed(tokenizer, tokens, stops=(), before=()):
    stream, pieces = Detokenizer(tokenizer, stops, before), []
    for token in tokens:
        if not stream.stopped:
            pieces.append(stream.add(token))
    return [*pieces, stream.flush()]


@given(text=st.text("ab é😀\n"), stop=st.text("ab é😀\n", min_size=1, max_size=3))
def test_the_pieces_add_up_to_the_text_before_the_stop(tokenizer, text, stop):
    pieces = streamed(tokenizer, tokenizer.encode(text), [stop], before=tokenizer.encode("日本"))
    assert "".join(pieces) == text.partition(stop)[0]


def test_text_is_held_only_while_it_may_become_a_stop(tokenizer):
    assert streamed(tokenizer, tokenizer.encode("xabyab"), ["abc"]) == ["x", "", "", "aby", "", "", "ab"]


def test_the_earliest_stop_in_one_token_wins(gpt2_tokenizer):
    assert (
        "".join(streamed(gpt2_tokenizer, gpt2_tokenizer.encode("a wonderful day"), ["ful", "nd"])) == "a wo"
    )


def test_spaces_survive_a_tokenizer_that_strips_the_first():
    inner = Tokenizer(models.WordLevel({"▁one": 0, "▁two": 1}, "▁one"))
    inner.decoder = decoders.Metaspace()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=inner)
    assert "".join(streamed(tokenizer, [1, 0], before=[0])) == " two one"
    assert "".join(streamed(tokenizer, [1, 0])) == "two one"


@pytest.mark.parametrize(
    ("params", "weights"),
    [
        ({}, [1, 6, 0, 3]),
        ({"temperature": 0.5}, [1, 36, 0, 9]),
        ({"top_p": 0.7}, [0, 6, 0, 3]),
        ({"top_p": 0}, [0, 1, 0, 0]),
        ({"temperature": 1e-300}, [0, 1, 0, 0]),
        ({"top_k": 2}, [0, 6, 0, 3]),
        ({"top_k": 2, "top_p": 0.65}, [0, 1, 0, 0]),
        ({"min_p": 0.2}, [0, 6, 0, 3]),
        ({"min_p": 0.2, "top_p": 0.65}, [0, 6, 0, 3]),
        ({"logit_bias": {0: math.log(3), 1: -100.0}}, [3, 0, 0, 3]),
    ],
)
def test_samples_follow_the_distribution(params, weights):
    sampler, logits = Sampler(SamplingParams(seed=0, **params)), torch.tensor([0.1, 0.6, 0, 0.3]).log()
    shares = torch.tensor([sampler(logits, [0]) for _ in range(1000)]).bincount(minlength=4) / 1000
    assert shares.tolist() == pytest.approx([weight / sum(weights) for weight in weights], rel=0.3)


def test_a_wide_nucleus_is_not_cut_short():
    sampler, logits = Sampler(SamplingParams(top_p=0.5, seed=0)), -torch.arange(4000) * 1e-6
    assert 1800 < max(sampler(logits, []) for _ in range(100)) <= 2000


@pytest.mark.parametrize(
    ("penalty", "written"),
    [({"presence_penalty": 1.0}, [0, 1, 0, 0, 0, 0]), ({"frequency_penalty": 0.4}, [0, 0, 1, 0, 1, 0])],
)
def test_openais_penalties_count_what_was_written_and_not_the_prompt(penalty, written):
    sampler = Sampler(SamplingParams(temperature=0, **penalty))
    assert [sampler(torch.tensor([2.0, 1.5, 0.0]), [0, 0, 0]) for _ in range(6)] == written
