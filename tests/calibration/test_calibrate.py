import json

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM

import kvprune
import reference
from kvprune import A2SF, H2O, Auto, KVPruneError, Profile, PrunedCache, Window
from kvprune.calibration import replay
from kvprune.calibration.joint import joint_costs
from kvprune.core.spec import LayerSpec
from kvprune.hf.dense import dense_attention
from kvprune.hf.routing import AttentionCall
from kvprune.policies.auto.profile import Setting
from support import ROOT, random_tokens, read, tiny_model


def test_an_effect_is_the_first_order_change_of_the_loss():
    random = torch.Generator().manual_seed(0)
    query, key, value = (torch.randn(1, heads, 40, 16, generator=random) for heads in (4, 2, 2))
    gradient = torch.randn(1, 40, 4, 16, generator=random)
    call = AttentionCall(0, query, key, value, None, 0.25, None, None, 0.0)
    layer = LayerSpec(2, 16)
    effects = replay.effects(call, layer, gradient, [[Setting(0.9, 0.25)] * 2], np.array([8, 20]))

    def output_with(slots):
        left, block = Setting(0.9, 0.25).limits(slots), replay.block_for(40)
        rule = reference.Rule(
            slots, 0.9, reviews=lambda at, forced: left if forced or at % block == 0 else None
        )
        return reference.masked_attention(query[0], key[0], value[0], rule, 0.25)[0]

    exact, *pruned = map(output_with, (40, 8, 20))
    expected = [((output - exact) * gradient[0]).reshape(40, 2, -1).sum(2).T for output in pruned]
    np.testing.assert_allclose(effects[0], torch.stack(expected, 1), atol=1e-4)

    query.requires_grad_()
    output = replay.pruned_attention(call, layer, [Setting(0.9, 0.25)] * 2, [8, 20])
    torch.testing.assert_close(output[0], torch.cat((pruned[0][:, :2], pruned[1][:, 2:]), 1))
    ours, dense = (torch.autograd.grad(each, query, gradient)[0] for each in (output, dense_attention(call)))
    torch.testing.assert_close(ours, dense)


def test_heads_that_err_on_the_same_tokens_cost_more_together():
    errors = np.zeros((4, 1, 300), np.float32)
    errors[0, 0, :100], errors[1, 0, :100], errors[2, 0, 100:200], errors[3, 0, :100] = 1, 2, 2, -9
    (costs,) = joint_costs([errors], np.array([8]), 64)[:, :, 0]
    # The second meets the first: twice their product, less its standard error. Cancelling earns nothing.
    np.testing.assert_allclose(costs, [100, 400 + 2 * (200 - 20), 400, 8100])


@pytest.mark.parametrize(
    ("family", "context", "effort"),
    [
        ("gpt2", torch.inference_mode, "thorough"),
        ("gemma2", torch.no_grad, "thorough"),
        ("opt", torch.no_grad, "quick"),
        ("gpt_neox", torch.inference_mode, "quick"),
        ("mixtral", torch.inference_mode, "quick"),
    ],
)
def test_calibration_leaves_the_model_and_the_random_state_alone(family, context, effort):
    model = tiny_model(family).train()
    state, attributes = torch.get_rng_state(), [set(vars(module)) for module in model.modules()]
    with context():
        profile = kvprune.calibrate(model, length=16, effort=effort)
    assert (profile.curves.text[:, 0] > 0).all()
    assert model.training
    assert all(weight.grad is None for weight in model.parameters())
    assert torch.equal(torch.get_rng_state(), state)
    assert [set(vars(module)) for module in model.modules()] == attributes


def test_frozen_bfloat16_and_quantised_weights_give_like_curves(distilgpt2, gpt2_tokenizer, document):
    class Int8(torch.nn.Module):
        def __init__(self, layer):
            super().__init__()
            self.scale, self.bias = layer.weight.abs().amax(0) / 127, layer.bias
            self.numbers = torch.nn.Parameter((layer.weight / self.scale).round().to(torch.int8), False)

        def forward(self, inputs):
            return inputs @ (self.numbers * self.scale) + self.bias

    def measured(model):
        profile = kvprune.calibrate(model, gpt2_tokenizer, [document[:260]], 32, "quick")
        PrunedCache(distilgpt2, Auto(0.2, profile))  # still the same model
        return np.log(profile.curves.text[:, 0] + 1e-6)

    exact = measured(distilgpt2)
    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").requires_grad_(False).bfloat16()
    for block in model.transformer.h:
        block.mlp.c_fc = Int8(block.mlp.c_fc)
    assert np.corrcoef(measured(model), exact)[0, 1] > 0.9


def test_texts_from_a_list_a_file_or_a_folder(tiny_chat_path, smollm2_tokenizer, document, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(tiny_chat_path)
    (tmp_path / "texts.jsonl").write_text("\r\n" + json.dumps({"text": document[:500]}) + "\r\n", "utf-16")
    sources = ([document[:500]], tmp_path / "texts.jsonl", str(tmp_path), [document[500:1000]])
    listed, file, folder, other = (
        kvprune.calibrate(model, smollm2_tokenizer, each, 32, "quick") for each in sources
    )
    assert listed == file == folder != other
    with pytest.raises(KVPruneError, match="needs 32"):
        kvprune.calibrate(model, smollm2_tokenizer, ["Too short."], 32)


@pytest.fixture
def saved(llama, tmp_path):
    profile = kvprune.calibrate(llama, length=32, effort="quick")
    profile.save(tmp_path / "profile.json")
    assert Profile.load(tmp_path / "profile.json") == profile
    return tmp_path / "profile.json"


def test_a_profile_fits_its_model_in_any_type_and_no_other(llama, saved):
    for dtype in (torch.float16, torch.bfloat16):
        PrunedCache(llama.to(dtype), Auto(8, saved))
    with pytest.raises(KVPruneError, match="another model"):
        PrunedCache(tiny_model("llama", seed=1), Auto(8, saved))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:300], "cut short"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "newer"),
        (lambda text: text.replace('"head": 1', '"head": 0', 1), "missing or listed twice"),
        (lambda text: text.replace('"alpha": 0', '"alpha": 7', 1), "alpha"),
        (lambda text: text.replace('"alpha": 0', '"probe": [NaN], "alpha": 0', 1), "finite"),
        (lambda text: text.replace('"quick"', '"some"'), "effort 'some'"),
        (lambda text: "[]", "not a kvprune profile"),
    ],
)
def test_damaged_profiles(saved, damage, message):
    saved.write_text(damage(saved.read_text()))
    with pytest.raises(KVPruneError, match=message):
        Profile.load(saved)


@pytest.mark.parametrize("version", [1, 2])
def test_a_profile_of_an_earlier_format_opens(version):
    model = AutoModelForCausalLM.from_pretrained(ROOT / "tests" / "fixtures" / "model")
    cache = PrunedCache(model, Auto(10, ROOT / "tests" / "fixtures" / f"profile-v{version}.json"))
    read(model, cache, random_tokens(1, 51))
    assert 4 * 8 < cache.kept <= 4 * 10


def test_auto_beats_the_uniform_policies_on_real_text(gpt2, gpt2_tokenizer, document):
    tokens = torch.tensor([gpt2_tokenizer(document).input_ids[:512]])

    def loss(policy):
        logits = read(gpt2, policy and PrunedCache(gpt2, policy), tokens)
        return torch.nn.functional.cross_entropy(logits[0, :-1], tokens[0, 1:])

    full = loss(None)
    assert loss(Auto(0.2)) - full < 0.25 * (min(loss(each(0.2)) for each in (H2O, A2SF, Window)) - full)


def test_a_tenth_of_the_bytes_loses_little_with_the_shipped_profile(smollm2, smollm2_tokenizer):
    text = (ROOT / "examples" / "handbook.txt").read_text(encoding="utf-8")
    tokens = torch.tensor([smollm2_tokenizer(text).input_ids[:1200]])

    def predictions(cache):
        return smollm2(tokens, logits_to_keep=192, past_key_values=cache).logits[0].log_softmax(1)

    full, cache = predictions(None), PrunedCache(smollm2, Auto("10x"))
    divergence = (full.exp() * (full - predictions(cache))).sum(1).mean()
    assert cache.nbytes <= tokens.numel() * 30 * 3 * 256 / 10
    assert divergence < 0.03


def test_values_may_be_narrower_than_keys():
    random = torch.Generator().manual_seed(0)
    query, key, value = (torch.randn(1, heads, 40, 16, generator=random) for heads in (4, 2, 2))
    wide = AttentionCall(0, query, key, value, None, 0.25, None, None, 0.0)
    gradient, rest = torch.randn(1, 40, 4, 16, generator=random), ([[Setting(0.9, 0.25)] * 2], np.array([8]))
    gradient[..., 10:] = 0
    narrow = replay.effects(wide._replace(value=value[..., :10]), LayerSpec(2, 16), gradient[..., :10], *rest)
    np.testing.assert_allclose(narrow, replay.effects(wide, LayerSpec(2, 16), gradient, *rest), atol=1e-5)
