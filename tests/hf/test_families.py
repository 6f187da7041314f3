"""Every family of the table in docs/models.md."""

import functools

import pytest
import torch
from transformers import CONFIG_MAPPING

import families
import kvprune
import reference
from families import REFUSED, SUPPORTED, build, run
from kvprune import H2O, Auto, KVPruneError, PrunedCache
from kvprune.hf import routing, trial
from kvprune.hf.architecture import describe
from support import assert_close, auto_rules, kept, read, varied_profile

# One of each way in which a family departs from Llama.
UNUSUAL = [*families.HYBRIDS, "gemma3n_text", "gemma4_text", "gemma4_text:unshared", "gpt_oss", "llama4_text"]


@functools.cache
def built(name):
    model, inputs = build(name)
    return model, inputs, varied_profile(model)


@pytest.mark.parametrize("name", SUPPORTED)
def test_with_room_for_every_token_it_equals_stock(name):
    model, inputs, profile = built(name)
    stock, _ = run(model, inputs, 3)
    assert stock.std() > 0.05
    cases = [(Auto(512, profile), "cpu", None), (H2O(512), "torch", 23)]
    if name in UNUSUAL or name in ("gemma2", "gemma3"):
        cases += [(Auto(512, profile), "torch", 23), (H2O(512), "cpu", None)]
    for policy, backend, chunk in cases:
        cache = PrunedCache(model, policy, backend=backend)
        assert_close(run(model, inputs, 3, past_key_values=cache, prefill_chunk_size=chunk)[0], stock, 1e-3)
        assert cache.get_seq_length() == 42


@pytest.mark.parametrize("name", SUPPORTED)
def test_its_keys_turn_as_described(name):
    model = built(name)[0]
    found = describe(model)
    assert trial.is_tested(model)
    absolute_or_none = ("gpt2", "gpt_bigcode", "gptj", "opt", "jamba", "nemotron_h", "granitemoehybrid")
    assert found.endless == (name not in absolute_or_none)
    if found.endless:
        with routing.routable(model):
            trial.check_rotation(model, found)


def test_only_these_families_count_as_tested():
    kinds = {name.partition(":")[0] for name in SUPPORTED} | {text for text, *_ in families.VISION.values()}
    assert kinds == trial.TESTED


@pytest.mark.parametrize("name", [*UNUSUAL, *families.VISION])
def test_beams_and_a_saved_cache_equal_stock(name, tmp_path):
    if name.endswith("_vl") and not families.IS_RECENT:
        pytest.skip("early releases find Qwen-VL's images by marker tokens, which these prompts lack")
    model, inputs, profile = built(name)
    beams, stock = run(model, inputs, 3, num_beams=2)[0], run(model, inputs, 4)[0]
    written = stock.index_fill(2, torch.tensor(families.IMAGE), -torch.inf).argmax(-1)
    longer = {
        "input_ids": torch.cat((inputs["input_ids"], written[:, :2]), 1),
        "attention_mask": torch.nn.functional.pad(inputs["attention_mask"], (0, 2), value=1),
    }
    for policy, backend in ((Auto(512, profile), "cpu"), (H2O(512), "torch")):
        cache = PrunedCache(model, policy, backend=backend)
        assert_close(run(model, inputs, 3, num_beams=2, past_key_values=cache)[0], beams, 1e-3)
        cache.reset()
        run(model, inputs, 2, past_key_values=cache)
        cache.save(tmp_path / "cache")
        if hasattr(model.base_model, "rope_deltas"):
            model.base_model.rope_deltas = None  # as in another process
        loaded = PrunedCache.load(tmp_path / "cache", model, backend=backend)
        assert_close(run(model, longer, 2, past_key_values=loaded)[0], stock[:, 2:], 1e-3)


@pytest.mark.parametrize("name", [*UNUSUAL, *families.VISION])
def test_with_a_small_budget_it_equals_the_masked_reference(name):
    model, inputs, profile = built(name)
    # The row without padding, and its image.
    inputs = {key: given[len(given) // 2 :] for key, given in inputs.items() if key != "attention_mask"}
    inputs = {key: given[:, :30] if given.shape == (1, 40) else given for key, given in inputs.items()}
    tokens = inputs.pop("input_ids")
    h2o, auto = PrunedCache(model, H2O(12, every=4), backend="torch"), PrunedCache(model, Auto(14, profile))
    for cache, rule in (
        (h2o, reference.Rule(12, recent=0.5, every=4)),
        (auto, auto_rules(model, Auto(14, profile), 30)),
    ):
        logits, positions = reference.run(model, tokens[0], rule, **inputs)
        ours = run(model, inputs | {"input_ids": tokens}, 1, past_key_values=cache, prefill_chunk_size=17)[0]
        assert_close(ours[0, 0], logits[-1], 1e-3)
        assert kept(cache) == positions


@pytest.mark.parametrize("name", [*UNUSUAL, "gemma3"])
def test_with_a_small_budget_its_bytes_stop_growing(name):
    model, _, profile = built(name)
    tokens = torch.randint(3, 90, (1, 96))
    for policy in (H2O(24, every=8), Auto(24, profile)):
        cache = PrunedCache(model, policy)
        for part in tokens.split(48, 1):
            assert read(model, cache, part).isfinite().all()
            assert 0 < cache.nbytes <= cache.max_nbytes(96) == cache.max_nbytes(10**6)


@pytest.mark.parametrize(("name", "reason"), REFUSED.items())
def test_the_others_are_refused_by_name(name, reason):
    model = build(name)[0]
    with pytest.raises(KVPruneError, match=f"{type(model).__name__} is not supported.*{reason}"):
        kvprune.enable(model, H2O(8))


def test_latent_attention_in_layers_that_differ_is_refused():
    families.require("dots3_note_text")
    with torch.device("meta"):
        model = families.AutoModelForCausalLM.from_config(CONFIG_MAPPING["dots3_note_text"]())
    with pytest.raises(KVPruneError, match="latent attention"):
        kvprune.enable(model, H2O(8))


def test_learned_is_refused_on_shared_keys():
    with pytest.raises(KVPruneError, match=r"Learned.*Gemma4ForCausalLM.*share"):
        PrunedCache(built("gemma4_text")[0], kvprune.Learned())
