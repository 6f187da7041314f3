"""Faults that nobody has found yet: the first-use trial and `kvprune check`, with planted ones."""

import json
from functools import partial

import pytest
import torch
from transformers.models.llama.modeling_llama import LlamaAttention

import kvprune
from families import build, run
from kvprune import H2O, KVPruneError, PrunedCache
from kvprune.checking import check_model
from kvprune.hf import routing, trial
from kvprune.native.build import BuildError
from support import assert_close, random_tokens, read, tiny_model


def plant(monkeypatch, change):
    """Changes what our attention is given."""
    right = routing.Reader.__call__
    monkeypatch.setattr(routing.Reader, "__call__", lambda self, call: right(self, change(self, call)))


def rescaled(_, call):
    return call._replace(scaling=call.scaling * 1.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_untested_family_is_tried_once_and_left_as_it_was(dtype):
    model, calls = tiny_model("helium").to(dtype).train(), []
    model.lm_head.register_forward_hook(lambda *_: calls.append(1))
    state, attributes = torch.get_rng_state(), set(vars(model))
    PrunedCache(model, H2O(8))
    tried = len(calls)
    PrunedCache(model, H2O(8))
    assert len(calls) == tried > 0
    assert torch.equal(torch.get_rng_state(), state)
    assert all(module.training for module in model.modules())
    assert set(vars(model)) == attributes


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_untested_family_that_differs_is_refused_unless_switched_off(dtype, monkeypatch):
    plant(monkeypatch, rescaled)
    model = tiny_model("helium").to(dtype)
    with pytest.raises(KVPruneError, match=r"HeliumForCausalLM is not supported.*differ.*KVPRUNE_CHECK=0"):
        kvprune.enable(model, H2O(8))
    monkeypatch.setenv("KVPRUNE_CHECK", "0")
    assert PrunedCache(model, H2O(8)).get_seq_length() == 0


def test_a_window_that_only_the_masks_know_is_caught(monkeypatch):
    from transformers.masking_utils import create_sliding_window_causal_mask

    model = tiny_model("helium", sliding_window=8, layer_types=["full_attention"] * 2)
    monkeypatch.setattr(f"{type(model).__module__}.create_causal_mask", create_sliding_window_causal_mask)
    with pytest.raises(KVPruneError, match="differ from stock"):
        PrunedCache(model, H2O(8))


def test_a_tested_family_is_tried_if_its_code_is_someone_elses(llama, monkeypatch):
    class Own(LlamaAttention):
        pass

    plant(monkeypatch, rescaled)
    PrunedCache(llama, H2O(8))
    llama.model.layers[0].self_attn.__class__ = Own
    with pytest.raises(KVPruneError, match="differ from stock"):
        PrunedCache(llama, H2O(8))


@pytest.mark.parametrize("name", ["stablelm", "cohere", "olmoe", "lfm2_moe", "qwen3_5_moe_text", "bamba"])
def test_relatives_work_without_being_named(name):
    from families import HYBRID, require

    own = {"lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2}, "qwen3_5_moe_text": HYBRID}
    own["bamba"] = {"attn_layer_indices": [1, 3]}
    require("lfm2" if name in own else name)
    model, inputs = build(name, **own.get(name, {}))
    stock = run(model, inputs, 3)[0]
    kvprune.enable(model, H2O(512))
    assert_close(run(model, inputs, 3, prefill_chunk_size=16)[0], stock, 1e-3)


def test_keys_that_turn_otherwise_are_never_moved(monkeypatch):
    model = tiny_model("llama", max_position_embeddings=32)
    cache = PrunedCache(model, H2O(8))
    monkeypatch.setattr(f"{type(model).__module__}.rotate_half", lambda x: x.flip(-1))
    read(model, cache, random_tokens(1, 32))
    with pytest.raises(KVPruneError, match="cannot pass its 32 positions"):
        read(model, cache, random_tokens(1, 1))


@pytest.fixture(scope="module")
def windowed(tmp_path_factory, smollm2_tokenizer):
    folder = tmp_path_factory.mktemp("windowed")
    tiny_model(
        "mistral", sliding_window=80, vocab_size=len(smollm2_tokenizer), hidden_size=16
    ).save_pretrained(folder)
    smollm2_tokenizer.save_pretrained(folder)
    return folder


def test_check_passes_a_sound_model(command, windowed):
    code, output, _ = command("check", "--model", windowed)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in output.splitlines() if "|" in line][
        2:
    ]
    assert code == 0
    assert {row[0] for row in rows} >= {"plain", "padded", "chunked", "past the window"}
    assert {tuple(row[1:3]) for row in rows} >= {(p, b) for p in ("H2O", "Auto") for b in ("cpu", "torch")}
    assert {row[-1] for row in rows} == {"ok"}


def test_check_names_the_cases_that_fail(command, windowed, monkeypatch):
    def fault(reading, call):
        if reading.padded:
            raise IndexError("planted")
        return rescaled(reading, call) if reading.chunk.work.after.seen.max() > 80 else call

    plant(monkeypatch, fault)
    code, output, _ = command("check", "--model", windowed, "--json")
    report = json.loads(output)
    assert (code, report["ok"], report["family"]) == (1, False, "mistral")
    results = {(each["case"], each["result"]) for each in report["checks"] if "evicting" not in each["case"]}
    assert results == {
        ("plain", "ok"),
        ("chunked", "ok"),
        ("padded", "error"),
        ("past the window", "mismatch"),
    }


def test_check_fails_a_kernel_that_does_not_compile(llama, monkeypatch):
    def broken(*_):
        raise BuildError("planted")

    monkeypatch.setattr("kvprune.native.build.library", broken)
    assert {(each.backend, each.result) for each in check_model(llama)} == {("torch", "ok"), ("cpu", "error")}


@pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="this torch has only the older setting"
)
@pytest.mark.parametrize(("precision", "tolerance"), [("tf32", 0.2), ("ieee", 1e-3)])
def test_the_newer_setting_for_tf32(llama, monkeypatch, request, precision, tolerance):
    logits = torch.randn(4, 9)
    monkeypatch.setattr(trial.layers, "input_device", lambda _: torch.device("cuda"))
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = precision
    assert trial.difference(llama, logits, logits) == (0, tolerance)
