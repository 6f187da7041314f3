"""Values that are narrower than keys, as in MiMo-V2-Flash."""

import pytest
import torch

from kvprune import H2O, Auto, PrunedCache
from support import assert_close, kept, random_tokens, read, tiny_model, varied_profile

SIZES = {"head_dim": 48, "n_routed_experts": 2, "num_experts_per_tok": 2, "moe_intermediate_size": 8}


def mimo(value_dim):
    return tiny_model(
        "mimo_v2_flash", v_head_dim=value_dim, sliding_window=40, max_position_embeddings=1024, **SIZES
    )


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize(("storage", "error"), [(None, 1e-4), ("int8", 0.02), ("int4", 0.25)])
def test_they_take_only_their_own_bytes(storage, error, backend, tmp_path):
    tokens, sizes = random_tokens(1, 300), []
    for model in (mimo(48), mimo(32)):
        cache, stock = (
            PrunedCache(model, H2O(320, every=8), storage=storage, backend=backend),
            read(model, None, tokens),
        )
        first = read(model, cache, tokens[:, :280])
        cache.save(tmp_path / "cache")
        cache = PrunedCache.load(tmp_path / "cache", model, backend=backend)
        logits = torch.cat((first, read(model, cache, tokens[:, 280:], 1)), 1)
        assert (logits - stock).std() < error * stock.std()
        sizes.append(cache.nbytes)
    assert sizes[1] < 0.9 * sizes[0]


@pytest.mark.parametrize("budget", [40, "10x"])
def test_the_backends_agree_under_auto_with_passages(budget):
    model, tokens = mimo(32), random_tokens(1, 260)
    caches = [
        PrunedCache(model, Auto(budget, varied_profile(model)), backend=each, reread=8)
        for each in ("cpu", "torch")
    ]
    for cache in caches:
        read(model, cache, tokens[:, :240])
        assert cache.reread(tokens[0, 30:46])
    assert_close(*(read(model, each, tokens[:, 240:], [1] * 10 + [10]) for each in caches), 0.02)
    assert kept(caches[0]) == kept(caches[1])
