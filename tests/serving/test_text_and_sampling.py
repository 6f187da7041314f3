import math
import random

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tests.backends.test_launches import Operations, Reads
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from kvprune.replies.detokenizer import Detokenizer
from kvprune.serving.engine import sampling
from kvprune.serving.engine.sampling import Sampler, SamplingParams, choose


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


def written(sampler, logits, prompt, count):
    tokens = list(prompt)
    for _ in range(count):
        tokens.append(int(choose(logits[None], [sampler.wish(tokens, len(logits))])[0]))
        sampler.accept(tokens[-1])
    return tokens[len(prompt) :]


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
    shares = torch.tensor(written(sampler, logits, [0], 1000)).bincount(minlength=4) / 1000
    assert shares.tolist() == pytest.approx([weight / sum(weights) for weight in weights], rel=0.3)


def test_a_wide_nucleus_is_not_cut_short():
    sampler, logits = Sampler(SamplingParams(top_p=0.5, seed=0)), -torch.arange(4000) * 1e-6
    assert 1800 < max(written(sampler, logits, [], 100)) <= 2000


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [({"presence_penalty": 1.0}, [0, 1, 0, 0, 0, 0]), ({"frequency_penalty": 0.4}, [0, 0, 1, 0, 1, 0])],
)
def test_openais_penalties_count_what_was_written_and_not_the_prompt(penalty, expected):
    sampler = Sampler(SamplingParams(temperature=0, **penalty))
    assert written(sampler, torch.tensor([2.0, 1.5, 0.0]), [0, 0, 0], 6) == expected


def varied_wishes(count, vocabulary):
    chance, wishes = random.Random(0), []
    for seed in range(count):
        params = SamplingParams(
            chance.choice([0, 0.5, 1, 2]),
            chance.choice([1, 0.9, 0.3]),
            chance.choice([0, 5, 600, 10**6]),
            chance.choice([0, 0.01]),
            chance.choice([1, 1.5]),
            chance.choice([0, 1.0]),
            logit_bias=chance.choice([{}, {3: 4.0}]),
            seed=seed,
        )
        sampler = Sampler(params)
        sampler.wish([1, 2], vocabulary)
        sampler.accept(7)
        wishes.append(sampler.wish([1, 2, 7], vocabulary))
    return wishes


@pytest.mark.parametrize("is_cpu", [True, False], ids=["cpu", "as elsewhere"])
def test_a_rows_token_is_the_same_in_any_batch(monkeypatch, is_cpu):
    """In bfloat16 many logits are equal."""
    logits = torch.randn(60, 1003, generator=torch.Generator().manual_seed(0)).bfloat16()
    wishes = varied_wishes(*logits.shape)
    alone = [int(choose(row[None], [wish])[0]) for row, wish in zip(logits, wishes, strict=True)]
    monkeypatch.setattr(sampling, "_AT_ONCE", 25 * 1003)
    monkeypatch.setattr(torch.Tensor, "is_cpu", is_cpu)
    assert choose(logits, wishes)[0].tolist() == alone != logits.argmax(1).tolist()


def test_a_draw_never_waits_and_launches_no_more_for_more_rows(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    counts = []
    for rows in (20, 20, 200):
        logits, wishes = torch.randn(rows, 1003), varied_wishes(rows, 1003)
        with Reads() as reads, Operations() as operations:
            choose(logits, wishes)
        counts.append(operations.called.total())
        assert not reads.waits + operations.waits
    assert counts[1] == counts[2]


def test_logits_that_are_not_finite_are_told_and_give_a_token_that_can_be_read():
    logits, wish = torch.zeros(3, 9), Sampler(SamplingParams(top_p=0.5)).wish([], 9)
    logits[0, 4], logits[1] = torch.nan, -torch.inf
    tokens, finite = choose(logits, [wish] * 3)
    assert finite.tolist() == [False, False, True] and all(0 <= each < 9 for each in tokens.tolist())
