import json
from types import SimpleNamespace

import huggingface_hub
import pytest
import torch
from transformers import DynamicCache, GptOssConfig

from families import HYBRIDS, build
from kvprune import H2O, Auto, PrunedCache
from kvprune.evaluation import weights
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
    assert pruned[0]["factor"] == pytest.approx(min(10, tokens / 100), rel=0.05)


@torch.no_grad()
@pytest.mark.parametrize("family", ["gemma2", "gemma3n_text", *HYBRIDS])
def test_windows_and_recurrent_states_count_as_in_the_stock_cache(plan, family):
    model = build(family)[0]
    full = plan(model, "--tokens", 200, "--json")["rows"][0]
    model(random_tokens(1, 200), past_key_values=(stock := DynamicCache(config=model.config)))
    assert full["bytes"] == pytest.approx(stock_bytes(stock), rel=0.01)


@pytest.fixture
def planned(command, tmp_path):
    """For what is in the folder."""
    return lambda: json.loads(command("plan", "-m", tmp_path, "--tokens", 4096, "-b", "10x", "--json")[1])


def test_gpt_oss_is_counted_as_published(planned, command, tmp_path):
    skipped = ["model.layers.*.self_attn", "model.layers.*.mlp.router", "model.embed_tokens", "lm_head"]
    quantisation = {"quant_method": "mxfp4", "modules_to_not_convert": skipped}
    config = GptOssConfig(num_hidden_layers=24, num_local_experts=32, quantization_config=quantisation)
    config.save_pretrained(tmp_path)
    report = planned()
    assert (report["dtype"], report["dtype_assumed"], report["weights"]) == ("bfloat16", True, "estimated")
    assert report["weight_bytes"] == pytest.approx(13.76e9, rel=0.01)
    assert report["rows"][0]["bytes"] == pytest.approx(12 * (4096 + 128) * 2 * 8 * 64 * 2, rel=0.01)


@pytest.mark.parametrize("dtype", ["float16", "float32"])
def test_an_unstated_type_is_that_of_the_weights(planned, llama, tmp_path, dtype):
    llama.to(getattr(torch, dtype)).save_pretrained(tmp_path, max_shard_size="100KB")
    llama.config.dtype = None
    llama.config.save_pretrained(tmp_path)
    assert planned().items() >= {"dtype": dtype, "dtype_assumed": False}.items()


def test_a_model_on_the_hub_is_counted_by_its_files_headers(llama, monkeypatch):
    llama.config.dtype, llama.config.quantization_config = None, {"quant_method": "awq", "bits": 4}
    headers = SimpleNamespace(parameter_count={"I32": 1000, "F16": 300, "F32": 5, "F8_E4M3": 7})
    monkeypatch.setattr(weights, "load_config", lambda _: llama.config)
    monkeypatch.setattr(huggingface_hub, "get_safetensors_metadata", lambda _: headers)
    found = weights.as_published("someone/tiny", "auto")[1]
    assert found == {"dtype": "float16", "dtype_assumed": False, "weight_bytes": 4627, "weights": "counted"}


@pytest.mark.parametrize(
    ("settings", "bits"),
    [
        ({"quant_method": "gptq", "bits": 4, "group_size": 32}, 4.625),
        ({"quant_method": "bitsandbytes", "load_in_4bit": True}, 4.5),
        ({"quant_method": "fp8"}, 8),
        ({"config_groups": {"0": {"input_activations": {"num_bits": 4}, "weights": {"num_bits": 8}}}}, 8),
        ({"quant_method": "unheard of"}, 32),
    ],
)
def test_quantised_weights_are_counted_at_their_bits(plan, llama, settings, bits):
    matrices = sum(each.numel() for each in llama.model.layers.parameters() if each.ndim == 2)
    llama.config.quantization_config = settings
    found = plan(llama, "--tokens", 9, "-b", "10x", "--json")
    assert found["weight_bytes"] == 4 * (llama.num_parameters() - matrices) + matrices * bits / 8
    assert found["weights"] == ("unquantised" if bits == 32 else "estimated")


@pytest.mark.parametrize("arguments", [("plan", "--tokens", 9), ("generate", "Hello")])
def test_custom_code_is_refused_without_a_question(command, tmp_path, arguments):
    config = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    code, output, errors = command(*arguments, "-m", tmp_path, stdin=b"y\n")
    assert (code, output) == (1, "") and "needs code of its own" in errors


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
