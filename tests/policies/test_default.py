"""The policy of a caller who names none."""

import itertools
import json
import pickle
from dataclasses import replace

import pytest
import torch

import kvprune
from families import SUPPORTED, build, run
from kvprune import Auto, KVPruneError, PrunedCache
from kvprune.backends.torch import TorchBackend
from kvprune.calibration import library
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.serving.service import Service
from support import ROOT, assert_close, random_tokens, read, tiny_model, varied_profile


@pytest.fixture
def profiled(tmp_path, monkeypatch):
    monkeypatch.setenv("KVPRUNE_CACHE", str(tmp_path))

    def store(model):
        varied_profile(model).save(library.stored_path(fingerprint_of(model), "thorough"))
        return model

    return store


def test_the_floor_comes_and_goes_with_the_default_budget():
    assert Auto() == Auto("10x", floor=512) == pickle.loads(pickle.dumps(Auto())) != Auto("10x")
    assert replace(Auto(), every=8) == Auto("10x", floor=512, every=8)
    assert replace(Auto(), budget=256) == Auto(256)


@pytest.mark.parametrize(
    ("budget", "floor"), [("10x", 0), ("10x", 1.5), ("10x", True), (0.2, 512), ("1MB", 512)]
)
def test_a_bad_floor(budget, floor):
    with pytest.raises(KVPruneError, match="floor"):
        Auto(budget, floor=floor)


@pytest.mark.parametrize(("reread", "whole"), [(None, 950), (False, 1200)])
def test_it_holds_the_bytes_of_512_tokens_and_then_a_tenth(profiled, tmp_path, reread, whole):
    model, token = (
        profiled(tiny_model("llama", head_dim=64, max_position_embeddings=8192)),
        2 * 2 * 2 * 64 * 2,
    )
    cache = PrunedCache(model, reread=reread)
    read(model, cache, random_tokens(1, 20))
    cache.save(tmp_path / "cache")
    cache = PrunedCache.load(tmp_path / "cache", model)
    read(model, cache, text := random_tokens(1, whole - 20))
    assert cache.kept == 4 * whole
    read(model, cache, random_tokens(1, 4000 - whole))
    assert reread is False or cache.reread(text[0, 100:116])  # which fills the passages' room
    assert 0.95 * 512 * token < cache.nbytes <= 512 * token
    read(model, cache, random_tokens(1, 4000))
    assert 0.8 * 800 * token < cache.nbytes <= 800 * token


@pytest.mark.parametrize("name", SUPPORTED)
def test_a_short_exchange_equals_stock_on_every_family(name, profiled):
    model, inputs = build(name)
    stock, _ = run(profiled(model), inputs, 2)
    kvprune.enable(model, backend="torch")
    assert_close(run(model, inputs, 2)[0], stock)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_nothing_is_rounded_while_everything_fits(profiled, backend):
    model = profiled(tiny_model("llama", head_dim=64, max_position_embeddings=2048))
    tokens, allowed = random_tokens(1, 520), 512 * 2 * 2 * 2 * 64 * 2
    cache, stock, errors, rounded = PrunedCache(model, backend=backend), read(model, None, tokens), [], []
    for start, end in itertools.pairwise([0, 200, *range(201, 521)]):
        errors.append(float((read(model, cache, tokens[:, start:end]) - stock[:, start:end]).abs().max()))
        rounded.append(cache._core.sequences.rounded[0])
        assert cache.nbytes <= min(cache.max_nbytes(end, 200), allowed)
    # In float32 and then at 16 bits, each until the budget is full.
    first, second = rounded.index(1), rounded.index(2)
    assert 200 + first > 0.88 * 256 and 200 + second > 0.85 * 512 and cache.nbytes > 0.96 * allowed
    assert max(errors[:first]) < 2e-4 < max(errors[first:second]) < 0.05 < max(errors[second:])
    assert cache.kept == 4 * 520


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_short_prompt_is_one_block_and_takes_only_its_own_bytes(profiled, dtype, monkeypatch):
    model, blocks, attend = profiled(tiny_model("llama", head_dim=64).to(dtype)), [], TorchBackend.attend
    monkeypatch.setattr(
        TorchBackend, "attend", lambda *given: blocks.append(given[2].longest) or attend(*given)
    )
    cache = PrunedCache(model, backend="torch")
    read(model, cache, random_tokens(1, 120))
    assert blocks == [120, 120]
    assert cache.nbytes < 1.33 * 120 * 2 * 2 * 2 * 64 * dtype.itemsize


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_rows_of_every_length_hold_only_their_own_bytes_in_one_batch(profiled, backend):
    model = profiled(tiny_model("llama", head_dim=64, max_position_embeddings=2048, num_hidden_layers=1))
    lengths, tokens = [1700, 230, 30, 470], random_tokens(4, 1740)
    mask = torch.arange(1740) >= 1700 - torch.tensor(lengths)[:, None]
    cache, held = PrunedCache(model, backend=backend), 0
    logits = read(model, cache, tokens, [1700] + [1] * 40, mask)  # two of them are rounded on their way
    for row, length in enumerate(lengths):
        alone = PrunedCache(model, backend=backend)
        assert_close(
            logits[row, mask[row]], read(model, alone, tokens[None, row, mask[row]], [length, 40])[0], 0.02
        )
        held += alone.nbytes
    assert_close(logits[2, mask[2]], read(model, None, tokens[None, 2, mask[2]])[0])
    assert cache.nbytes < 1.05 * held


def test_odd_heads_with_rope_are_rounded_and_read_by_blocks_and_by_steps(profiled):
    model = profiled(tiny_model("gpt_neox", hidden_size=68, max_position_embeddings=512))
    tokens, cache = random_tokens(1, 500), PrunedCache(model, reread=False)
    stock = read(model, None, tokens)
    assert (read(model, cache, tokens, [498, 1, 1]) - stock)[:, -8:].std() < 0.02 * stock.std()
    assert cache._core.plan.storage.paged.name == "int8" and cache._core.lost(0)


def test_heads_of_an_odd_size_get_eight_bits(profiled):
    model, tokens = (
        profiled(tiny_model("gpt2", hidden_size=60, max_position_embeddings=512)),
        random_tokens(1, 400),
    )
    cache, stock = PrunedCache(model, reread=False), read(model, None, tokens)
    assert 0 < (read(model, cache, tokens) - stock).std() < 0.02 * stock.std()
    assert cache._core.plan.storage.paged.dtype == torch.int8


def test_it_follows_a_model_whose_type_changes(profiled, llama):
    kvprune.enable(profiled(llama).half())
    llama.float().model.layers[0].self_attn.v_proj.weight.data *= 1e6
    inputs = {"input_ids": random_tokens(1, 20)}
    logits = run(llama, inputs, 2)[0]
    kvprune.disable(llama)
    assert_close(logits, run(llama, inputs, 2)[0], 0.05)


@pytest.mark.parametrize("length", [200, None], ids=["short", "long"])
def test_a_trained_model_answers_as_with_the_stock_cache(smollm2, smollm2_tokenizer, length):
    handbook = (ROOT / "examples" / "handbook.txt").read_text(encoding="utf-8")
    text = "The code for the front door is 5172. " + handbook[:length] if length else handbook
    messages = [{"role": "user", "content": f"{text}\nWhat is the code for the front door?"}]
    inputs = smollm2_tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt")
    ours, stock = (
        smollm2.generate(**inputs, max_new_tokens=14, do_sample=False, past_key_values=cache).tolist()
        for cache in (PrunedCache(smollm2), None)
    )
    assert ours == stock


@pytest.mark.parametrize("name", ["generate", "chat", "chat --file", "serve", "batch"])
def test_the_commands_have_it(name, command, tiny_chat_path, tmp_path, monkeypatch):
    chosen, prompts = [], tmp_path / "prompts.jsonl"
    prompts.write_text(json.dumps({"prompt": "Hello"}))

    def note(model, policy, **_):
        chosen.append(policy)
        raise KVPruneError("Far enough.")

    monkeypatch.setattr("kvprune.cli.session.PrunedCache", note)
    monkeypatch.setattr(Service, "load", lambda settings: note(None, settings.policy))
    own = {
        "generate": ["Hello"],
        "chat --file": ["--file", ROOT / "examples" / "document.txt"],
        "serve": ["--port", 0],
        "batch": [prompts, "-o", tmp_path / "answers.jsonl"],
    }
    command(name.split()[0], "--model", tiny_chat_path, "--no-pack", *own.get(name, ()))
    assert chosen == [Auto("10x", floor=512)]
