import copy
import json
import subprocess
import sys

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from kvprune import H2O, KVPruneError, PrunedCache
from support import POLICY_NAMES, ROOT, assert_close, kept, random_tokens, read, tiny_model

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("storage", [None, "bfloat16", "int8", "int4"])
def test_copies_and_files_continue_as_the_original(llama, policy, storage, tmp_path):
    tokens, cache = random_tokens(2, 90), PrunedCache(llama, policy, storage=storage)
    read(llama, cache, tokens[:, :60])
    cache.save(tmp_path / "cache")
    others = [copy.deepcopy(cache), copy.copy(cache), PrunedCache.load(tmp_path / "cache", llama)]
    assert [other.nbytes for other in others] == [cache.nbytes] * 3
    expected = read(llama, cache, tokens[:, 60:], [1, 1, 28])
    for other in others:
        assert torch.equal(read(llama, other, tokens[:, 60:], [1, 1, 28]), expected)
        assert kept(other, 1) == kept(cache, 1)


def test_an_empty_cache_keeps_its_policy(llama, tmp_path):
    PrunedCache(llama, H2O(0.5)).save(tmp_path / "cache")
    cache = PrunedCache.load(tmp_path / "cache", llama)
    read(llama, cache, random_tokens(1, 30))
    assert len(cache.positions(0, 0)) == 15


@pytest.fixture
def saved(llama, tmp_path):
    cache = PrunedCache(llama, H2O(9))
    read(llama, cache, random_tokens(1, 30))
    cache.save(tmp_path / "cache.safetensors")
    return tmp_path / "cache.safetensors"


def test_a_fresh_process_continues(llama, saved, tmp_path):
    llama.save_pretrained(tmp_path / "model")
    script = (
        "import sys, torch, kvprune, transformers;"
        "model = transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1]);"
        "cache = kvprune.PrunedCache.load(sys.argv[2], model);"
        "print(model(torch.tensor([[5, 6]]), cache=cache).logits.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "model", saved])
    tokens = torch.cat((random_tokens(1, 30), torch.tensor([[5, 6]])), 1)
    assert_close(
        torch.tensor(json.loads(printed)),
        read(llama, PrunedCache(llama, H2O(9)), tokens, [30, 2])[:, 30:],
        1e-6,
    )


@pytest.mark.parametrize("name", POLICY_NAMES)
def test_files_of_format_version_1_continue(name):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "model")
    expected = load_file(FIXTURES / "continuations.safetensors")
    cache = PrunedCache.load(FIXTURES / f"cache-v1-{name}.safetensors", model)
    assert_close(read(model, cache, expected["tokens"])[0, -1], expected[name])


@pytest.mark.parametrize("name", ["auto", "10x", "h2o", "snapkv", "learned"])
def test_files_of_format_version_2_continue(name):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "model")
    expected = load_file(FIXTURES / "continuations-v2.safetensors")
    cache = PrunedCache.load(FIXTURES / f"cache-v2-{name}.safetensors", model)
    first, last = read(model, cache, expected["tokens"])[0, [0, -1]]
    assert_close(first, expected[name][0])
    if name != "10x":  # what it seals from now on is rounded with another step
        assert_close(last, expected[name][1])


def rewrite(path, tensors=(), **metadata):
    with safe_open(path, "pt") as opened:
        metadata = opened.metadata() | metadata
    save_file({name: t.clone() for name, t in load_file(path).items()} | dict(tensors), path, metadata)


@pytest.mark.parametrize("size", [0, 5, 200, -1])
def test_cut_short(llama, saved, size):
    saved.write_bytes(saved.read_bytes()[:size])
    with pytest.raises(KVPruneError, match="cut short"):
        PrunedCache.load(saved, llama)


@pytest.mark.parametrize("other", [{"seed": 1}, {"num_hidden_layers": 3}])
def test_another_model(saved, other):
    with pytest.raises(KVPruneError, match="another model"):
        PrunedCache.load(saved, tiny_model("llama", **other))


def test_newer_version(llama, saved):
    rewrite(saved, format_version="3")
    with pytest.raises(KVPruneError, match="newer format version"):
        PrunedCache.load(saved, llama)


@pytest.mark.parametrize("name", ["rooms", "counts", "page", "sealed.positions"])
def test_a_table_that_points_outside_the_slots(llama, saved, name):
    rewrite(saved, {f"layers.1.{name}": load_file(saved)[f"layers.1.{name}"] * 100})
    with pytest.raises(KVPruneError, match="layer 1 is inconsistent"):
        PrunedCache.load(saved, llama)


def test_a_failed_save_keeps_the_old_file(llama, saved, monkeypatch):
    def fail(tensors, path, metadata):
        path.write_bytes(b"half")
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr("kvprune.formats.save_file", fail)
    with pytest.raises(OSError, match="disk full"):
        PrunedCache(llama, H2O(3)).save(saved)
    assert (list(saved.parent.iterdir()), saved.read_bytes()) == ([saved], before)
