import copy
import json
import subprocess
import sys
from functools import partial
from random import Random
from types import SimpleNamespace

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from kvprune import H2O, Auto, KVPruneError, Learned, PrunedCache
from kvprune.core.fields import UNLIMITED, Place
from kvprune.core.plan import Plan
from kvprune.training.checkpoint import Checkpoint
from kvprune.training.settings import Settings
from support import (
    POLICY_NAMES,
    ROOT,
    assert_close,
    kept,
    paged_vectors,
    random_gates,
    random_tokens,
    read,
    tiny_model,
    varied_profile,
)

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


# The files that are rounded again as they load, and their bits.
CONVERTED = dict.fromkeys(
    ("v2-10x", "v2-int4", "v3-10x", "v4-int4", "v4-10x", "v4-shifted", "v4-wide-10x"), 4
)
CONVERTED |= dict.fromkeys(("v3-int8", "v4-int8", "v4-3x", "v4-learned", "v4-wide-int8"), 8)


@pytest.fixture
def former_prices(monkeypatch):
    """Bytes buy a few slots less than they did. With the former number, a file goes on as it did."""

    def sizes(plan, layer, rounded=UNLIMITED):
        schema = (plan.wide_schemas if plan.is_wide(rounded) else plan.schemas)[layer]
        slot, exact, head = map(schema.slot_bytes, Place)
        exact -= 4 + 4 * (not plan.reread and not schema.has(Place.PAGES, "expiry"))
        is_early = rounded < plan.rounds and plan.storage.unrounded
        return exact + 8 - 4 * bool(plan.reread) if is_early else slot, exact, head

    def nbytes(plan, paged, window, page, waste=0, pinned=0, passages=0, rounded=UNLIMITED):
        total, pages = 8 + passages * plan._passage_bytes, -(-(paged + waste) // page)
        for layer in plan.spec.layers:
            slot, exact, head = sizes(plan, layer, rounded)
            held = pages * page * slot + (plan.schemas[layer].fixed + window) * exact + head + 4 * (pages + 3)
            total += layer.heads * held + slot + 8
        return total

    monkeypatch.setattr(Plan, "_bytes", nbytes)
    monkeypatch.setattr("kvprune.policies.auto.plan.exact_slots", lambda page: 1)
    monkeypatch.setattr("kvprune.policies.auto.plan._INDEX_HEADS", 0)
    monkeypatch.setattr(
        Plan, "_exact_token_bytes", lambda plan, own: sum(x.heads * sizes(plan, x)[1] for x in own)
    )
    monkeypatch.setattr("kvprune.core.plan._FLAT_IDS_SHARE", 0)


def assert_continues(logits, expected, name, tolerance=5e-3):
    """As in the release that wrote the file, or as near as one more rounding leaves these sharp models."""
    if name not in CONVERTED:
        return assert_close(logits, expected, tolerance)
    errors = (logits - expected) / expected.std()
    assert errors.std() < 0.02 if CONVERTED[name] == 8 else errors[..., 0, :].std() < 0.25  # then they part


@pytest.mark.parametrize("name", CONVERTED)
def test_converted_keys_and_values_are_one_rounding_from_those_that_were_saved(name):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / ("model-wide" if "wide" in name else "model"))
    expected = load_file(FIXTURES / "decoded-v4.safetensors")[name].float()
    found = paged_vectors(PrunedCache.load(FIXTURES / f"cache-{name}.safetensors", model))
    errors = (found - expected).std((0, 2)) / expected.std(0).mean(1)
    assert (errors < {4: 0.13, 8: 0.01}[CONVERTED[name]]).all()


@pytest.mark.parametrize("name", POLICY_NAMES)
def test_files_of_format_version_1_continue(name):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "model")
    expected = load_file(FIXTURES / "continuations.safetensors")
    cache = PrunedCache.load(FIXTURES / f"cache-v1-{name}.safetensors", model)
    assert_close(read(model, cache, expected["tokens"])[0, -1], expected[name])


@pytest.mark.parametrize("name", ["auto", "10x", "h2o", "snapkv", "learned"])
@pytest.mark.usefixtures("former_prices")
def test_files_of_format_version_2_continue(name):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "model")
    expected = load_file(FIXTURES / "continuations-v2.safetensors")
    cache = PrunedCache.load(FIXTURES / f"cache-v2-{name}.safetensors", model)
    assert_continues(read(model, cache, expected["tokens"])[0, [0, -1]], expected[name], f"v2-{name}", 2e-4)


@pytest.mark.parametrize("name", ["int8", "3x", "float16", "int4"])
@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.usefixtures("former_prices")
def test_each_storage_of_format_version_2_continues_and_is_saved_again(name, backend, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "model")
    expected = load_file(FIXTURES / "continuations-v2-storages.safetensors")
    PrunedCache.load(FIXTURES / f"cache-v2-{name}.safetensors", model).save(tmp_path / "cache")
    cache = PrunedCache.load(tmp_path / "cache", model, backend=backend)
    assert_continues(read(model, cache, expected["tokens"])[0, [0, -1]], expected[name], f"v2-{name}")


@pytest.mark.parametrize("name", ["10x", "int8", "float16"])
@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.usefixtures("former_prices")
def test_format_version_3_continues_with_a_row_whose_codec_is_not_fitted_yet(name, backend, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "model")
    expected = load_file(FIXTURES / "continuations-v3.safetensors")
    PrunedCache.load(FIXTURES / f"cache-v3-{name}.safetensors", model).save(tmp_path / "cache")
    cache = PrunedCache.load(tmp_path / "cache", model, backend=backend)
    assert_continues(read(model, cache, expected["tokens"])[:, [0, -1]], expected[name], f"v3-{name}")


FORMAT_4 = "float32 bfloat16 float16 int8 int4 10x 3x h2o learned shifted wide-10x wide-int8".split()  # noqa: SIM905


@pytest.mark.parametrize("name", FORMAT_4)
@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.usefixtures("former_prices")
def test_format_version_4_keeps_every_token_with_its_passages_and_pins(name, backend, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / ("model-wide" if "wide" in name else "model"))
    expected = load_file(FIXTURES / "continuations-v4.safetensors")
    PrunedCache.load(FIXTURES / f"cache-v4-{name}.safetensors", model).save(tmp_path / "cache")
    cache, held = PrunedCache.load(tmp_path / "cache", model, backend=backend), expected[f"{name}.held"]
    for row, layers in enumerate(held):
        assert kept(cache, row) == [[head.nonzero()[:, 0].tolist() for head in layer] for layer in layers]
    assert cache.passages() == [(48, 56)] and cache.pinned() == [(0, 3), (20, 24)]
    assert_continues(
        read(model, cache, expected["tokens"][: len(held)])[:, [0, -1]], expected[name], f"v4-{name}"
    )
    assert cache.pinned()[-1] == (held.shape[-1] + 5, held.shape[-1] + 7)


@pytest.mark.parametrize(
    "file", sorted(FIXTURES.glob("cache-v*[!d].safetensors")), ids=lambda each: each.stem
)
def test_an_old_file_goes_on_within_todays_budget(file):
    model = AutoModelForCausalLM.from_pretrained(
        FIXTURES / ("model-wide" if "wide" in file.stem else "model")
    )
    cache = PrunedCache.load(file, model)
    assert read(model, cache, random_tokens(cache.batch_size, 70), [1] * 20 + [50]).isfinite().all()
    now = cache._core.sequences
    assert cache.nbytes <= sum(map(cache.max_nbytes, now.seen.tolist(), now.prompt.tolist()))


def test_a_file_that_its_own_release_refused():
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "model-wide")
    cache = PrunedCache.load(FIXTURES / "cache-v4-once-refused.safetensors", model)
    assert cache.get_seq_length() == 690 and cache.positions(0, 0)[-1] == 689
    assert read(model, cache, random_tokens(1, 20)).isfinite().all()


YARN = {"rope_type": "yarn", "rope_theta": 1e4, "factor": 4.0, "original_max_position_embeddings": 64}


@pytest.mark.parametrize(
    ("family", "saved", "changed", "named"),
    [
        ("llama", {}, {"rope_parameters": {"rope_type": "default", "rope_theta": 2e4}}, "RoPE frequencies"),
        ("llama", {}, {"rope_parameters": YARN}, "RoPE"),
        (
            "llama",
            {"rope_parameters": YARN},
            {"rope_parameters": YARN | {"attention_factor": 2.0}},
            "RoPE scale",
        ),
        ("llama", {}, {"rms_norm_eps": 0.1}, "rms_norm_eps"),
        ("llama", {}, {"max_position_embeddings": 24}, "trained length"),
        ("mistral", {}, {"sliding_window": 10}, "windows"),
        ("gemma2", {}, {"attn_logit_softcapping": None}, "attn_logit_softcapping"),
        ("gemma2", {}, {"query_pre_attn_scalar": 16}, "query_pre_attn_scalar"),
        ("gpt2", {}, {"scale_attn_by_inverse_layer_idx": False}, "scale_attn_by_inverse_layer_idx"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_same_weights_under_other_settings(family, saved, changed, named, tmp_path):
    model = tiny_model(family, **saved)
    read(model, cache := PrunedCache(model, H2O(9)), random_tokens(1, 30))
    cache.save(tmp_path / "cache")
    with pytest.raises(KVPruneError, match=named):
        PrunedCache.load(tmp_path / "cache", tiny_model(family, **changed))


def test_settings_that_change_no_key_may_differ(saved):
    model = tiny_model(
        "llama", max_position_embeddings=9000, pad_token_id=0, attention_dropout=0.1, use_cache=False
    )
    assert PrunedCache.load(saved, model.to(torch.bfloat16)).get_seq_length() == 30


def test_an_unread_cache_keeps_what_it_expects(tmp_path):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "model")
    cache = PrunedCache(model, H2O(0.5))
    cache.expect([40])
    cache.save(tmp_path / "cache")
    for file in (tmp_path / "cache", FIXTURES / "cache-v2-unread.safetensors"):
        cache = PrunedCache.load(file, model)
        read(model, cache, random_tokens(1, 60), 10)
        assert len(cache.positions(0, 0)) == 20


def rewrite(path, tensors=(), plan=(), **metadata):
    """As a file of format 2, which has no checksum to give a change away."""
    with safe_open(path, "pt") as opened:
        metadata = opened.metadata() | {"format_version": "2"} | metadata
    metadata.pop("checksum", None)
    metadata["plan"] = json.dumps(json.loads(metadata["plan"]) | dict(plan))
    save_file({name: t.clone() for name, t in load_file(path).items()} | dict(tensors), path, metadata)


@pytest.mark.parametrize("kind", ["cache", "gates", "checkpoint"])
def test_damage_anywhere_is_noticed(llama, saved, kind, tmp_path):
    if kind == "cache":
        file, load = saved, lambda: PrunedCache.load(saved, llama)
    elif kind == "gates":
        file, load = random_gates(llama, tmp_path / "gates"), lambda: PrunedCache(llama, Learned(file))
    else:
        checkpoint = partial(Checkpoint, tmp_path / "gates", llama, Settings(), "digest")
        state = SimpleNamespace(state=lambda: {"weights": torch.randn(999)})
        checkpoint().write(3, SimpleNamespace(), state)
        file, load = checkpoint().path, checkpoint
    whole, chance = file.read_bytes(), Random(0)
    load()
    for start in range(0, len(whole), len(whole) // 24):
        end = min(start + 512, len(whole))
        flipped = bytes([whole[start] ^ 1]) + whole[start + 1 : end]
        for damage in {bytes(end - start), chance.randbytes(end - start), flipped} - {whole[start:end]}:
            file.write_bytes(whole[:start] + damage + whole[end:])
            with pytest.raises(KVPruneError, match=r"damaged|not a kvprune"):
                load()


def test_a_file_that_has_lost_its_checksum(llama, saved):
    rewrite(saved, format_version="3")
    with pytest.raises(KVPruneError, match="checksum"):
        PrunedCache.load(saved, llama)


@pytest.mark.parametrize("lowered", ["share", "bytes", "prompt"])
@pytest.mark.parametrize("every", [1, 8])
@pytest.mark.parametrize("name", ["auto", "h2o", "learned"])
def test_a_file_that_holds_more_than_its_budget(llama, name, every, lowered, tmp_path, monkeypatch):
    gates, file = random_gates(llama, tmp_path / "gates", bias=9.0), tmp_path / "cache"
    make = {
        "auto": partial(Auto, profile=varied_profile(llama)),
        "h2o": H2O,
        "learned": partial(Learned, gates),
    }
    cache = PrunedCache(llama, make[name](0.8, every=every))
    read(llama, cache, random_tokens(1, 100))
    cache.save(file)
    if lowered == "prompt":
        rewrite(file, {"rows.prompt": torch.tensor([20])})
    else:
        rewrite(file, plan={"budget": {"kind": lowered, "value": 0.2 if lowered == "share" else 20_000}})
    with pytest.raises(KVPruneError, match="more tokens than its budget"):
        PrunedCache.load(file, llama)

    # Even unchecked, no head loses the room for what it holds.
    monkeypatch.setattr("kvprune.upgrading._within_budget", lambda _: True)
    for backend in ("cpu", "torch"):
        cache = PrunedCache.load(file, llama, backend=backend)
        assert read(llama, cache, random_tokens(1, 50), [1] * 30 + [20]).isfinite().all()
        assert all(len(set(head)) == len(head) <= 100 for layer in kept(cache) for head in layer)


@pytest.mark.parametrize(
    "plan",
    [
        {"budget": {"kind": "factor", "value": 0}},
        {"budget": {"kind": "pints", "value": 9}},
        {"setting": {"alpha": 2}},
        {"setting": {"sinks": -4}},
        {"open": ["int4", True]},
        {"floor": 0},
    ],
    ids=str,
)
def test_a_plan_that_no_policy_gives(llama, saved, plan):
    rewrite(saved, plan=plan)
    with pytest.raises(KVPruneError, match=r"damaged|floor"):
        PrunedCache.load(saved, llama)


def test_a_token_that_is_held_twice(llama, saved):
    rewrite(saved, {"layers.1.paged.positions": load_file(saved)["layers.1.paged.positions"].clamp(max=3)})
    with pytest.raises(KVPruneError, match="layer 1 is inconsistent"):
        PrunedCache.load(saved, llama)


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
    rewrite(saved, format_version="7")
    with pytest.raises(KVPruneError, match="newer format version"):
        PrunedCache.load(saved, llama)


@pytest.mark.parametrize("name", ["paged.pages", "paged.counts", "exact.counts", "paged.positions"])
def test_a_table_that_points_outside_the_slots(llama, saved, name):
    rewrite(saved, {f"layers.1.{name}": load_file(saved)[f"layers.1.{name}"] * 10_000 + 1})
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


def test_a_write_that_the_system_refuses_names_the_file(llama, saved):
    resource = pytest.importorskip("resource")
    cache, limits = PrunedCache.load(saved, llama), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Cannot write .*cache.safetensors.*too large") as caught:
            cache.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert isinstance(caught.value, KVPruneError)
    assert list(saved.parent.iterdir()) == [saved] and PrunedCache.load(saved, llama).kept == cache.kept
