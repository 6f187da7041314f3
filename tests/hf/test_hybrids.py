"""Recurrent state follows the cache wherever its rows go."""

import copy

import pytest
import torch

import kvprune
from families import HYBRIDS, build, run
from kvprune import H2O, Auto, KVPruneError, PrunedCache
from support import assert_close, random_tokens, read, varied_profile


@pytest.fixture(scope="module", params=["qwen3_5_text", "falcon_h1"])
def hybrid(request):
    model = build(request.param)[0]
    return model, (H2O(16), Auto(16, varied_profile(model)))


def test_rows_join_and_leave(hybrid):
    model, policies = hybrid
    long, short, later = random_tokens(2, 40), random_tokens(1, 9, seed=1), random_tokens(1, 3, seed=2)
    for policy in policies:
        ours = PrunedCache(model, policy)
        other = copy.deepcopy(ours)
        read(model, ours, long)
        read(model, other, short)
        twin = copy.deepcopy(other)
        ours.extend(other)
        ours.batch_select_indices([2, 1])
        together = read(model, ours, later.expand(2, -1), 1)
        assert_close(together[:1], read(model, twin, later, 1), 1e-3)
        alone = read(model, PrunedCache(model, policy), torch.cat((long[1:], later), 1))
        assert_close(together[1:], alone[:, -3:], 1e-3)


def test_state_counts_in_the_bytes(hybrid):
    model, (policy, _) = hybrid
    tokens, cache = random_tokens(2, 40), PrunedCache(model, policy)
    read(model, cache, tokens)
    stock = [
        layer for layer in run(model, {"input_ids": tokens}, 1)[1].layers if hasattr(layer, "conv_states")
    ]
    state = sum(layer.conv_states[0].nbytes + layer.recurrent_states[0].nbytes for layer in stock)
    assert cache.nbytes - cache._core.nbytes == state + 2 * 8  # and the digest
    assert cache.nbytes <= 2 * cache.max_nbytes(40)
    cache.reset()
    assert cache.nbytes == 0


def test_undoing_is_refused(hybrid):
    model, (policy, _) = hybrid
    cache = PrunedCache(model, policy)
    with pytest.raises(KVPruneError, match=f"recurrent layers of {model.config.model_type}"):
        model.generate(random_tokens(1, 9), cache=cache, prompt_lookup_num_tokens=3, max_new_tokens=4)
    with pytest.raises(KVPruneError, match="recurrent"):
        cache.activate_past_recording()
    assert read(model, cache, random_tokens(1, 9)).isfinite().all()


@pytest.mark.parametrize("name", HYBRIDS)
def test_a_row_padded_on_the_right_equals_its_solo_run(name):
    model, tokens, mask = build(name)[0], random_tokens(2, 30), torch.ones(2, 30, dtype=torch.long)
    mask[0, 3:5] = mask[0, 12:] = 0
    kvprune.enable(model, H2O(8))
    together = run(model, {"input_ids": tokens, "attention_mask": mask}, 2, prefill_chunk_size=7)[0]
    assert_close(together[:1], run(model, {"input_ids": tokens[:1, mask[0].bool()]}, 2)[0], 1e-3)
