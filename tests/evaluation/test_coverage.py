import numpy as np
import pytest
import torch

import kvprune
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.measures import coverage
from kvprune.evaluation.measures.survival import dense_calls, of_head, survival
from kvprune.evaluation.subject import Subject
from kvprune.hf.dense import dense_weights
from support import assert_close, kept, named_test_policy, random_tokens, tiny_model


@torch.no_grad()
@pytest.mark.parametrize(("name", "family"), [("h2o", "gemma2"), ("auto", "llama"), ("learned", "llama")])
def test_survival_is_what_the_cache_holds_after_each_token(name, family, tmp_path):
    model, tokens = tiny_model(family), random_tokens(60)
    candidate = Candidate(name, named_test_policy(name, model, tmp_path))
    subject = Subject(model, None, [candidate])
    last, held = survival(subject, candidate, tokens.tolist())
    cache = subject.new_cache(candidate, [60])
    for time in range(60):
        model(tokens[None, time : time + 1], cache=cache)
        assert kept(cache) == [
            [np.flatnonzero(head[: time + 1] >= time).tolist() for head in layer] for layer in last
        ]
    assert (np.concatenate(last) < 59).mean() > 0.2
    unrecorded = subject.new_cache(candidate)
    subject.read(unrecorded, tokens.tolist(), last=1)
    assert held == unrecorded.nbytes


@torch.no_grad()
def test_dense_weights_are_the_models_own(llama):
    tokens = random_tokens(1, 30)
    stock = llama(tokens, output_attentions=True).attentions
    calls = dense_calls(Subject(llama, None, [Candidate("h2o", kvprune.H2O(8))]), tokens[0].tolist())
    assert_close(dense_weights(of_head(calls[1], 1)), stock[1][:, 2:])


def test_even_attention_is_dense_and_favours_early_tokens():
    found = coverage.describe_weights((torch.ones(50, 50).tril() / torch.arange(1, 51)[:, None])[None])
    assert found["sparsity"] == 0 and found["accumulated_position_correlation"] == pytest.approx(-1)
    assert found["accumulated_best_by_position"].tolist() == [1, 0, 0, 0, 0]


def test_attention_to_oneself_is_sparse_and_decay_favours_late_tokens():
    found = coverage.describe_weights(torch.eye(50)[None])
    assert found["sparsity"] == pytest.approx(1 - 2 / 51) and found["top_tenth_share"] == pytest.approx(0.1)
    assert found["decayed_best_by_position"].tolist() == [0, 0, 0, 0, 1]


def test_cosine_to_the_ideal_mask_by_hand():
    weights, one = torch.tensor([[[1.0, 0.0], [0.75, 0.25]]]), torch.tensor([1, 1])
    found = coverage.compare_with_ideal(weights, torch.tensor([0, 1]), one)
    cosine = 1 / np.hypot(1, 0.25) / np.hypot(1, 0.75)
    assert found == pytest.approx({"cosine": cosine, "attention_kept": 0.625, "ideal_attention_kept": 0.875})


def test_a_drop_is_put_down_to_the_token_after_the_last_use():
    marks = np.array([coverage.is_punctuation(token) for token in ("A", " b", ".\n", " ", " c")])
    assert coverage.describe_drops(np.array([[[1, 1, 2, 4, 4]]]), marks) == {
        "kept_by_position": [0, 0, 0, 1, 1],
        "drops_at_punctuation": pytest.approx(2 / 3),
    }


def test_the_ideal_mask_bounds_every_policy(subject_for, document):
    _, small, whole = coverage.evaluate(subject_for(budgets=["20%", "100%"]), document, 2, 60)["rows"]
    assert small["attention_kept"]["value"] < small["ideal_attention_kept"]["value"] < 0.99
    assert small["cosine"]["value"] < 0.99 and whole["cosine"]["value"] == pytest.approx(1)
    assert sum(small["kept_by_position"]) == pytest.approx(1)
