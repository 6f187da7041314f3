"""The parts of a calibration: text, probes, gradients and effects."""

import re
import warnings

import numpy as np
import pytest
import torch
from transformers import CONFIG_MAPPING, AutoModelForCausalLM

import families
import kvprune
from kvprune import KVPruneError, KVPruneWarning
from kvprune.calibration import corpus, effects, gradients, search
from kvprune.calibration.joint import squared
from kvprune.calibration.passes import exact_attention
from kvprune.calibration.probes import Probe, with_repeats
from kvprune.hf import dense, routing
from kvprune.hf.architecture import describe
from kvprune.hf.layers import attention_modules
from kvprune.hf.obstacles import find_obstacle
from support import random_tokens, tiny_model

UNUSUAL = [
    "qwen3_next",
    "lfm2",
    "nemotron_h",
    "falcon_h1",
    "gemma3n_text",
    "gemma4_text",
    "gpt_oss",
    "llama4_text",
    "gemma3",
    "qwen2_5_vl",
]


def seeded():
    return torch.Generator().manual_seed(0)


def built(name):
    if name.partition(":")[0] not in CONFIG_MAPPING:
        pytest.skip("this release of transformers lacks the family")
    model = families.build(name)[0]
    if "newer transformers" in (find_obstacle(model, attention_modules(model)) or ""):
        pytest.skip("this release of transformers is too old for the family")
    return model


def gradients_of(model, probe):
    found = []
    gradients.with_gradients(model, probe, lambda call, gradient: found.append(gradient), exact_attention)
    return found[::-1]


@pytest.mark.parametrize("name", ["gemma2", "granite", *UNUSUAL])
def test_slices_and_checkpoints_give_the_whole_passes_gradient(name, monkeypatch):
    model, tokens, outputs = built(name), random_tokens(1, 30) % 90, []

    def attend(call):
        outputs.append(dense.dense_attention(call))
        return outputs[-1]

    with routing.routable(model):
        logits = dense.run(model, tokens, attend).logits
    loss = torch.nn.functional.cross_entropy(logits[0, :-1], tokens[0, 1:], reduction="sum")
    monkeypatch.setattr(gradients, "_LOGITS_AT_ONCE", 12 * logits.shape[-1])
    expected = torch.autograd.grad(loss, outputs)
    torch.testing.assert_close(gradients_of(model, Probe(tokens[0], None)), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_bfloat16_gives_the_gradient_of_float32(family):
    model, probe = tiny_model(family, initializer_range=0.05), Probe(random_tokens(30), None)
    exact, rounded = (
        torch.cat(gradients_of(model.to(each), probe)) for each in (torch.float32, torch.bfloat16)
    )
    assert (rounded - exact).norm() < 0.03 * exact.norm()


@pytest.mark.parametrize(
    ("name", "effort"), [*((name, "quick") for name in UNUSUAL), ("gemma4_text:unshared", "thorough")]
)
def test_each_stored_head_of_an_unusual_model_is_measured(name, effort):
    model = built(name)
    with warnings.catch_warnings(action="error", category=KVPruneWarning):
        profile = kvprune.calibrate(model, length=16, effort=effort)
    assert profile.heads == tuple(shape.heads for shape in describe(model).shapes)
    assert (profile.curves.text[:, 0] > 0).all()


def test_a_layer_that_reads_anothers_keys_adds_to_its_effects(monkeypatch):
    model = built("gemma3n_text")
    found = describe(model)
    heads = tuple(shape.heads for shape in found.shapes)
    monkeypatch.setattr(effects.replay, "effects", lambda *_: np.ones((1, 1, 1, 20), np.float32))
    meter = effects.Meter(model, heads, gradients.with_gradients, lambda: None)
    trial = effects.Trial([[search.BASE] * sum(heads)], np.array([8]), False)
    (outcome,) = meter.measure([Probe(random_tokens(20) % 90, None)], [trial])
    readers = np.repeat(np.bincount(found.sources), heads)
    assert readers.max() > 1
    assert outcome.costs[0, :, 0].tolist() == (20 * readers**2).tolist()


@pytest.mark.parametrize("failure", ["detached", "raising", "zeros"])
def test_without_gradients_the_heads_that_matter_are_still_found(llama, failure):
    class Opaque(torch.autograd.Function):
        @staticmethod
        def forward(ctx, output):
            return output.clone()

    cuts = {"detached": torch.Tensor.detach, "raising": Opaque.apply, "zeros": lambda x: x.detach() + 0 * x}
    for layer in llama.model.layers:
        layer.self_attn.v_proj.weight.data[:16] *= 0.01
        layer.self_attn.o_proj.register_forward_hook(lambda module, args, output: cuts[failure](output))
    with pytest.warns(KVPruneWarning, match="without gradients"):
        profile = kvprune.calibrate(llama, length=32)
    faint, strong = profile.curves.text[:, 0].reshape(2, 2).T
    assert (strong > 100 * faint).all()
    assert profile.effort == "quick"


def test_folding_keeps_costs_and_their_overlaps():
    first, other = np.random.default_rng(1).normal(1, 1, (2, 20_000)).astype(np.float32)
    whole = np.stack((first, other, first + other))
    assert squared(effects.folded(whole, 3000)) == pytest.approx(squared(whole), rel=0.08)


def test_a_large_models_effects_are_bounded(llama, monkeypatch):
    monkeypatch.setattr(effects, "_EFFECTS_PER_CANDIDATE", 40)
    meter = effects.Meter(llama, (2, 2), gradients.with_gradients, lambda: None)
    trial = effects.Trial([[search.BASE] * 4], np.array([8]), True)
    (outcome,) = meter.measure([Probe(random_tokens(32), None)], [trial])
    assert outcome.effects.shape == (1, 4, 1, 10)


def test_a_change_keeps_its_ratio_between_the_coarse_budgets():
    grid = search.grid_for(1024)
    assert (grid.tolist(), search.coarse(grid).tolist()) == ([24, 48, 96, 192, 384, 768], [24, 96, 384])
    base = (1 / grid)[None, None]
    costs = search.on_whole_grid(base, base[..., ::2] * [1, 4, 1], grid)
    assert costs[1, 0] * grid == pytest.approx([1, 2, 4, 2, 1, 1], rel=1e-3)


@pytest.mark.parametrize("length", [16, 21, 100, 300, 1024])
@pytest.mark.parametrize("with_identifiers", [False, True])
def test_what_counts_as_repeated_stands_earlier(length, with_identifiers, gpt2_tokenizer):
    tokenizer = gpt2_tokenizer if with_identifiers else None
    tokens, repeated, _ = with_repeats(torch.arange(length) + 1000, 50_000, tokenizer, seeded())
    assert len(tokens) == len(repeated) == length
    edges = np.flatnonzero(np.diff(repeated.numpy(), prepend=False, append=False)).reshape(-1, 2)
    earlier = tokens[: edges[0, 0]]
    for start, end in edges:
        assert (earlier.unfold(0, end - start + 2, 1) == tokens[start - 2 : end]).all(1).any()


def test_recall_is_replayed_at_shares_of_what_was_read_before_the_question():
    grid, position = np.array([10, 40, 80]), torch.arange(100)
    assert Probe(position, position == 50).slots_for(grid).tolist() == [10, 20, 40]
    assert Probe(position, None).slots_for(grid).tolist() == [10, 40, 80]


def test_identifiers_are_asked_for_among_distractors(gpt2_tokenizer):
    tokens, repeated, _ = with_repeats(torch.full((1024,), 262), 50_000, gpt2_tokenizer, seeded())
    text, asked = gpt2_tokenizer.decode(tokens), gpt2_tokenizer.decode(tokens[repeated])
    for pattern in (r" (\d{5,9})\.", r"[0-9a-f]{8}-[0-9a-f-]{27}"):
        assert {(text.count(value), value in asked) for value in re.findall(pattern, text)} == {
            (2, True),
            (1, False),
        }


def test_quick_reads_the_packages_text_with_the_tokenizer_beside_the_weights(tiny_chat_path, monkeypatch):
    model = AutoModelForCausalLM.from_pretrained(tiny_chat_path)
    tokenizer = corpus.local_tokenizer(model)
    short, long = (corpus.bundled_window(model, tokenizer, length, seeded()) for length in (768, 1024))
    assert long.shape == (1, 1024) and torch.equal(short[0, 1:], long[0, -767:])  # both are its end
    monkeypatch.delattr(corpus, "sample")
    assert kvprune.calibrate(model, length=32, effort="quick").effort == "quick"


def test_a_tokenizer_that_is_missing_or_does_not_fit_is_not_used(llama, gpt2_tokenizer, tmp_path):
    llama.config.name_or_path = str(tmp_path)
    llama.save_pretrained(tmp_path)
    assert corpus.local_tokenizer(llama) is None
    gpt2_tokenizer.save_pretrained(tmp_path)
    assert corpus.local_tokenizer(llama) is None
    with pytest.raises(KVPruneError, match="its own tokenizer"):
        kvprune.calibrate(llama, gpt2_tokenizer, length=32, effort="quick")


def test_an_unknown_effort_is_refused(llama):
    with pytest.raises(KVPruneError, match='"quick" or "thorough"'):
        kvprune.calibrate(llama, effort="fast")
