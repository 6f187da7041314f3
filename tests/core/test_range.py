"""Keys and values with a large bias, or far outside the range of float16."""

import copy
from dataclasses import replace

import pytest
import torch

from kvprune import H2O, Auto, PrunedCache
from support import assert_close, divergence, random_tokens, read, tiny_model, varied_profile

BACKENDS = ["cpu", "torch"]


def test_a_key_bias_costs_eight_bits_next_to_nothing(distilgpt2, gpt2_tokenizer, document):
    tokens, biased = torch.tensor([gpt2_tokenizer(document).input_ids[:400]]), copy.deepcopy(distilgpt2)
    for layer in (0, -1):
        biased.transformer.h[layer].attn.c_attn.bias.data[768 + 5 : 2 * 768 : 64] += 250

    def loss(storage):
        cache = PrunedCache(biased, H2O(400, every=16), storage=storage)
        return divergence(read(biased, cache, tokens)[:, 260:], stock)

    stock = read(distilgpt2, None, tokens)[:, 260:]
    assert loss("int8") < 1e-4 < loss("int4") < 1e-2


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("oddity", ["slow bias", "fast bias", "value bias", "loud channel"])
def test_more_bits_are_never_worse(oddity, backend):
    options = {"use_sliding_window": False, "layer_types": ["full_attention"] * 2}
    model = tiny_model("qwen2", initializer_range=0.1, max_position_embeddings=1024, **options)
    for attention in (layer.self_attn for layer in model.model.layers):
        if oddity == "loud channel":  # a pair, as they turn together
            attention.k_proj.weight.data[3::8] *= 100
            attention.q_proj.weight.data[3::8] /= 100
        elif oddity == "value bias":
            attention.v_proj.bias.data[3::16], attention.o_proj.weight.data[:, 3::16] = 300, 0
        else:
            channel = 7 if oddity == "slow bias" else 0
            attention.k_proj.bias.data[channel::16], attention.q_proj.weight.data[channel::8] = 300, 0
    tokens = random_tokens(1, 400)
    stock = read(model, None, tokens)
    for policy in (Auto(400, varied_profile(model)), H2O(400, every=16)):
        eight, four = (
            divergence(read(model, PrunedCache(model, policy, storage=each, backend=backend), tokens), stock)
            for each in ("int8", "int4")
        )
        assert 0 < eight < four / 30


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("storage", ["float16", "int8", "int4"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_size_of_keys_and_values_does_not_matter(dtype, storage, backend):
    model, tokens = tiny_model("llama", num_hidden_layers=1).to(dtype), random_tokens(1, 90)

    def logits(policy, factor):
        scaled = copy.deepcopy(model)
        attention = scaled.model.layers[0].self_attn
        for name, by in (("k", factor), ("q", 1 / factor), ("v", factor), ("o", 1 / factor)):
            getattr(attention, f"{name}_proj").weight.data *= by  # a power of two, which rounds nothing
        profile = varied_profile(scaled)
        unprobed = tuple(replace(each, salience=0.0) for each in profile.settings)  # probes know a key's size
        policy = policy or Auto(40, replace(profile, settings=unprobed), every=8)
        return read(scaled, PrunedCache(scaled, policy, storage=storage, backend=backend), tokens, [87, 1, 2])

    for policy in (None, H2O(40)):
        for factor in (2.0**20, 2.0**40):
            assert_close(logits(policy, factor), logits(policy, 1), 1e-3 if dtype == torch.float32 else 0.1)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("storage", ["int8", "int4"])
def test_a_codec_that_was_fitted_to_one_repeated_token_still_serves(storage, backend):
    model = tiny_model("llama", num_hidden_layers=1, initializer_range=0.1, max_position_embeddings=1024)
    tokens = torch.cat((torch.full((1, 260), 5), random_tokens(1, 140)), 1)
    stock, cache = (
        read(model, None, tokens),
        PrunedCache(model, H2O(400, every=8), storage=storage, backend=backend),
    )
    assert (read(model, cache, tokens) - stock)[:, 300:].std() < (
        0.15 if storage == "int4" else 0.01
    ) * stock.std()
