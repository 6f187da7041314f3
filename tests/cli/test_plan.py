import json

import pytest
import torch
from transformers import DynamicCache

from families import HYBRIDS, build
from kvprune import H2O, Auto, PrunedCache
from kvprune.evaluation.sizes import stock_bytes
from support import random_tokens, tiny_model, varied_profile


@pytest.fixture
def plan(command, tmp_path):
    def run(model, *options):
        model.config.dtype = model.dtype
        model.config.save_pretrained(tmp_path)  # and no weights
        code, output, errors = command("plan", "-m", tmp_path, *options)
        assert code == 0, errors
        return json.loads(output) if "--json" in options else output

    return run


@torch.no_grad()
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("tokens", [289, 3000])
def test_it_gives_the_bytes_that_the_caches_then_hold(plan, dtype, tokens):
    model = tiny_model("llama", head_dim=64, max_position_embeddings=4096).to(dtype)
    options = "--tokens", tokens, "--memory", "10MB", "-p", "auto,h2o", "-b", "10x,64", "--json"
    full, *pruned = plan(model, *options)["rows"]
    ids, stock, profile = random_tokens(1, tokens), DynamicCache(), varied_profile(model)
    model(ids, past_key_values=stock)
    assert full["bytes"] == stock_bytes(stock) and full["sequences"] == 10_000_000 // full["bytes"]
    policies = Auto("10x", profile), Auto(64, profile), H2O("10x"), H2O(64)
    for row, policy in zip(pruned, policies, strict=True):
        model(ids, cache=(cache := PrunedCache(model, policy, reread=row is pruned[0])))
        assert row is not pruned[0] or cache.reread(ids[0, 20:40])
        assert 0.9 * row["bytes"] < cache.nbytes <= row["bytes"]
    assert pruned[0]["factor"] == pytest.approx(min(10, tokens / 100), rel=0.03)


@torch.no_grad()
@pytest.mark.parametrize("family", ["gemma2", "gemma3n_text", *HYBRIDS])
def test_windows_and_recurrent_states_count_as_in_the_stock_cache(plan, family):
    model = build(family)[0]
    full = plan(model, "--tokens", 200, "--json")["rows"][0]
    model(random_tokens(1, 200), past_key_values=(stock := DynamicCache(config=model.config)))
    assert full["bytes"] == pytest.approx(stock_bytes(stock), rel=0.01)


def test_the_table_has_a_line_for_each_budget_and_length(plan, llama):
    text = plan(llama, "--tokens", "100,1000", "--memory", "1GB", "--dtype", "float16")
    assert text.count("auto") == 8 and "fit in 1.0 GB" in text and "float16" in text
    assert "made for at most 256 tokens" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--tokens", "0"), "--tokens"),
        (("--tokens", "8k"), "whole numbers"),
        (("--tokens", "9", "--memory", "8"), "--memory must be a size"),
        (("--tokens", "9", "-p", "learned"), "eval prompts"),
        (("--tokens", "9"), "does not exist"),
    ],
)
def test_mistakes_are_named(command, options, message):
    code, _, errors = command("plan", "-m", "./missing", *options)
    assert code == 1 and message in errors
