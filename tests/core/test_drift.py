"""Streams that pass the model's trained length."""

import pytest
import torch

from kvprune import H2O, Auto, KVPruneError, PrunedCache, Window
from support import (
    FAMILIES,
    assert_close,
    kept,
    named_test_policy,
    random_tokens,
    read,
    tiny_model,
    varied_profile,
)

ROTARY = [family for family in FAMILIES if family not in ("gpt2", "opt")]


def short_model(family, **overrides):
    shorter = {"original_max_position_embeddings": 32} if family == "phi3" else {}
    return tiny_model(family, max_position_embeddings=32, **shorter, **overrides)


@pytest.mark.parametrize("family", ROTARY)
def test_moving_keys_keeps_their_distances(family):
    tokens, short, long = random_tokens(1, 100), short_model(family), tiny_model(family)
    ours = read(short, PrunedCache(short, Window(10, sinks=0)), tokens, [40, 1, 59])
    assert_close(ours, read(long, PrunedCache(long, Window(10, sinks=0)), tokens), 1e-3)


def test_sinks_stay_within_the_trained_length():
    model, tokens = short_model("llama", num_hidden_layers=1), random_tokens(1, 300)
    logits = read(model, PrunedCache(model, Window(8, sinks=2)), tokens)
    # With one layer, that is a fresh run on the kept tokens: the sinks in front, the others at the far end.
    fresh = model(tokens[:, [0, 1, *range(294, 300)]], position_ids=torch.tensor([[0, 1, *range(26, 32)]]),
                  attention_mask=torch.ones(1, 8))  # fmt: skip
    assert_close(logits[0, -1], fresh.logits[0, -1], 1e-3)


@pytest.mark.parametrize("name", ["h2o", "auto", "learned"])
def test_splits_and_neighbours_change_nothing(name, tmp_path):
    model, tokens, mask = short_model("llama"), random_tokens(2, 120), torch.ones(2, 120)
    policy = named_test_policy(name, model, tmp_path)
    mask[0, :13] = 0
    together, alone = PrunedCache(model, policy), PrunedCache(model, policy, backend="torch")
    logits = read(model, together, tokens, [63, 57], mask)
    assert_close(read(model, alone, tokens[:1, 13:], [50] + [1] * 57)[0], logits[0, 13:], 1e-3)
    assert kept(alone) == kept(together)


@pytest.mark.parametrize("storage", [None, "int4"])
def test_past_the_trained_length_no_head_hoards_the_stream(storage):
    model = tiny_model("llama", max_position_embeddings=512, num_hidden_layers=12)
    profile = varied_profile(model)
    profile.curves.recall[0] = 1e9  # the first head wants every token
    cache, tokens = PrunedCache(model, Auto(32, profile), storage=storage), random_tokens(1, 900)
    read(model, cache, tokens[:, :500])
    assert len(cache.positions(0, 0)) > 400
    read(model, cache, tokens[:, 500:])
    assert 7 * 32 < len(cache.positions(0, 0)) < 9 * 32
    assert cache.nbytes <= cache.max_nbytes(900)


def test_phi3_keeps_its_pruned_cache_at_the_trained_length():
    model = short_model("phi3")
    cache = PrunedCache(model, H2O(8))
    model.generate(random_tokens(1, 40), cache=cache, max_new_tokens=5, do_sample=False)
    assert cache.positions(0, 0)[-1] == 43


@pytest.mark.parametrize("family", ["gpt2", "opt"])
def test_absolute_positions_end_with_a_message(family):
    model = short_model(family)
    cache = PrunedCache(model, H2O(8))
    with pytest.raises(KVPruneError, match="limit of 32 positions"):
        model.generate(random_tokens(1, 30), cache=cache, max_new_tokens=9, do_sample=False)
    assert cache.positions(0, 0)[-1] == 31


def test_a_trained_model_reads_on_past_its_length(smollm2, smollm2_tokenizer, document, monkeypatch):
    """SmolLM2, told that it was trained on 256 tokens, loses little when it moves its keys."""
    tokens = torch.tensor([smollm2_tokenizer(document).input_ids[:600]])

    def loss():
        logits = read(smollm2, PrunedCache(smollm2, Window(128)), tokens)
        return torch.nn.functional.cross_entropy(logits[0, 300:-1], tokens[0, 301:])

    unmoved = loss()
    monkeypatch.setattr(smollm2.config, "max_position_embeddings", 256)
    assert 0 < abs(loss() - unmoved) < 0.05
