"""How Auto shares out and uses its slots."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kvprune
from kvprune import Auto, PrunedCache
from kvprune.policies.auto.curves import Curves
from support import assert_close, divergence, kept, random_tokens, read, tiny_model, varied_profile

GRID = np.array([4, 16, 64, 128])


@given(
    seed=st.integers(0, 999),
    mean=st.integers(1, 600),
    length=st.integers(1, 3000),
    window=st.integers(2, 4000),
)
def test_the_total_is_kept_and_no_head_gets_more_than_it_can_use(seed, mean, length, window):
    random = np.random.default_rng(seed)
    text, recall = np.exp(random.normal(0, 4, (2, 10, 4))) * (random.random((2, 10, 1)) < 0.8)
    caps = np.array([window, 10**9] * 5)
    shares = Curves(256, GRID, text, recall).share_out(mean, max(mean, length), caps)
    assert shares.sum() == np.minimum(mean, caps).sum()
    assert ((shares >= 1) & (shares <= np.minimum(caps, max(mean, length)))).all()


@pytest.mark.parametrize("length", [256, 1024])
def test_a_head_that_recalls_keeps_everything_at_any_length(length):
    recall = np.zeros((10, 4))
    recall[3] = 1
    shares = Curves(256, GRID, np.tile(0.1 / GRID, (10, 1)), recall).share_out(
        length // 5, length, np.full(10, 10**9)
    )
    assert shares[3] == length
    assert np.ptp(np.delete(shares, 3)) < length // 20


@pytest.mark.parametrize("prefill", ["streaming", "dense"])
@pytest.mark.parametrize("family", ["llama", "gemma2"])
def test_backends_and_splits_agree(family, prefill):
    model, tokens = tiny_model(family), random_tokens(2, 130)
    policy = Auto(14, varied_profile(model), prefill=prefill)
    fused, plain = PrunedCache(model, policy), PrunedCache(model, policy, backend="torch")
    assert_close(read(model, fused, tokens, [40, 60] + [1] * 30), read(model, plain, tokens, [40, 90]))
    assert kept(fused, 1) == kept(plain, 1)
    assert len({len(head) for layer in kept(fused) for head in layer}) > 1


def test_the_size_never_changes_once_the_budget_is_reached(llama):
    cache, sizes = PrunedCache(llama, Auto(14, varied_profile(llama))), set()
    read(llama, cache, random_tokens(1, 14))
    for token in random_tokens(300, 1, 1):
        read(llama, cache, token)
        sizes.add(cache.nbytes)
        assert cache.kept <= 4 * 14
    assert len(sizes) == 1


@pytest.mark.parametrize("budget", [1.0, 60, 10**6])
def test_nothing_is_lost_while_the_text_fits_the_budget(llama, budget):
    tokens, policy = random_tokens(1, 60), Auto(budget, varied_profile(llama))
    assert_close(read(llama, PrunedCache(llama, policy), tokens), read(llama, None, tokens))


def test_the_summary_slot_is_exact_where_attention_is_even(llama, tmp_path):
    for layer in llama.model.layers:
        layer.self_attn.q_proj.weight.data.zero_()
    profile = kvprune.calibrate(llama, length=32, effort="quick")
    assert {setting.summary for setting in profile.settings} == {1}
    tokens = random_tokens(1, 100)
    assert_close(
        read(llama, PrunedCache(llama, Auto(6, profile)), tokens, [70] + [1] * 30), read(llama, None, tokens)
    )


@pytest.mark.parametrize(("budget", "storage"), [(40, None), (14, None), (200, "int4"), ("10x", None)])
def test_a_subclass_keeps_its_sinks_in_every_head(budget, storage, tmp_path):
    class Anchored(Auto):
        sinks = 13

    model = tiny_model("llama", max_position_embeddings=1024)
    cache = PrunedCache(model, Anchored(budget, varied_profile(model)), storage=storage)
    read(model, cache, random_tokens(1, 300))
    cache.save(tmp_path / "cache")
    cache = PrunedCache.load(tmp_path / "cache", model)
    read(model, cache, random_tokens(1, 400))
    assert all(head[:13] == list(range(13)) for layer in kept(cache) for head in layer)
    assert cache.nbytes <= cache.max_nbytes(700, 300)


def test_a_subclass_that_gives_all_slots_to_the_newest_tokens(llama):
    class Recent(Auto):
        recent = 1.0

    cache = PrunedCache(llama, Recent(30, varied_profile(llama)))
    read(llama, cache, random_tokens(1, 200))
    for head in (head for layer in kept(cache) for head in layer):
        later = [position for position in head if position >= 4]
        assert later == list(range(200 - len(later), 200))


def test_a_subclass_may_ask_for_the_base_classs_own_value(llama):
    class Undecayed(Auto):
        alpha, recent = 1.0, 0.0

    profile, tokens = varied_profile(llama), random_tokens(1, 90)
    plain = tuple(
        replace(each, alpha=1.0, recent=0.0, novelty=0.0, salience=0.0) for each in profile.settings
    )
    caches = [
        PrunedCache(llama, each)
        for each in (Undecayed(30, profile), Auto(30, replace(profile, settings=plain)))
    ]
    assert_close(*(read(llama, cache, tokens) for cache in caches))
    assert kept(caches[0]) == kept(caches[1])


def test_a_small_budget_loses_little_to_its_blocks(distilgpt2, gpt2_tokenizer, document):
    tokens = torch.tensor([gpt2_tokenizer(document).input_ids[:600]])
    stock = read(distilgpt2, None, tokens)
    usual, shortest = (
        divergence(read(distilgpt2, PrunedCache(distilgpt2, Auto(102, every=every)), tokens), stock)
        for every in (None, 1)
    )
    assert usual < 1.08 * shortest
