"""Learned pruning at inference, on random gates."""

import pytest

from kvprune import KVPruneError, Learned, PrunedCache
from kvprune.policies.learned.gates import Gates
from support import assert_close, kept, random_gates, random_tokens, read, tiny_model


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("sets", [1, 2])
def test_a_token_stays_until_some_later_one_drops_it(llama, sets, backend, tmp_path):
    path, tokens = random_gates(llama, tmp_path / "gates", sets), random_tokens(1, 80)
    cache, gates = PrunedCache(llama, Learned(path), backend=backend), Gates.load(path)
    read(llama, cache, tokens, [50, 1, 1, 28])
    inputs = llama.model.layers[0].input_layernorm(llama.model.embed_tokens(tokens[0]))
    for head in range(2):
        query, key = inputs @ gates.query[0, head % sets], inputs @ gates.key[0, head % sets]
        drops = (query @ key.T / 2 + gates.bias[0, head % sets] <= 0).tril(-gates.recent)
        expected = [0] + [j for j in range(1, 80) if not drops[:, j].any()]
        assert cache.positions(0, head) == expected
        assert 5 < len(expected) < 70


@pytest.mark.parametrize("family", ["llama", "mistral"])
@pytest.mark.parametrize("budget", [None, 10])
def test_backends_agree_with_a_cap_and_a_window(family, budget, tmp_path):
    model, tokens = tiny_model(family), random_tokens(2, 70)
    policy = Learned(random_gates(model, tmp_path / "gates"), budget)
    fused, plain = PrunedCache(model, policy), PrunedCache(model, policy, backend="torch")
    assert_close(read(model, fused, tokens, [40] + [1] * 30), read(model, plain, tokens))
    assert kept(fused, 1) == kept(plain, 1)
    assert max(len(head) for layer in kept(fused) for head in layer) <= (budget or 70)


def test_bytes_follow_what_is_kept(llama, tmp_path):
    cache = PrunedCache(llama, Learned(random_gates(llama, tmp_path / "gates", bias=1.5)))
    read(llama, cache, random_tokens(1, 250))
    slot = 2 * 16 * 4 + 8 + 4 * 4
    assert cache._core.kept < 4 * 250 / 3
    assert cache._core.kept * slot < cache.nbytes < 1.15 * (cache._core.kept + 4 * 7) * slot


def test_missing_or_foreign_gates_name_the_command(llama, tmp_path):
    with pytest.raises(KVPruneError, match="kvprune train --model"):
        PrunedCache(llama, Learned())
    with pytest.raises(KVPruneError, match="another model"):
        PrunedCache(tiny_model("llama", seed=1), Learned(random_gates(llama, tmp_path / "gates")))


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_a_limit_that_falls_as_a_factor_grows(backend, tmp_path):
    """Once there are slots enough for `every`, the block doubles, and fewer tokens stay sealed."""
    model, tokens = tiny_model("llama", max_position_embeddings=4096), random_tokens(1, 3600)
    policy = Learned(random_gates(model, tmp_path / "gates", bias=9.0), "10x", every=128)
    stepped, whole = (PrunedCache(model, policy, backend=backend) for _ in range(2))
    stage = stepped._core.plan.stage
    fall = next(position for position in range(32, 3500) if stage(32, position).every == 128)
    assert stage(32, fall).limits[0][0, 0] < stage(32, fall - 1).limits[0][0, 0]
    # A call that ends just there frees what the gates have dropped, before the review that the limit is for.
    splits = [32, fall - 32, 1, 3599 - fall]
    assert_close(read(model, stepped, tokens, splits), read(model, whole, tokens, [32, 3568]), 1e-3)
    assert kept(stepped) == kept(whole)


def test_a_subclass_keeps_its_sinks(llama, tmp_path):
    class Anchored(Learned):
        sinks = 9

    cache = PrunedCache(llama, Anchored(random_gates(llama, tmp_path / "gates", bias=0.0), 16))
    read(llama, cache, random_tokens(1, 80))
    assert all(head[:9] == list(range(9)) for layer in kept(cache) for head in layer)
