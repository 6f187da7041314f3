"""Which profile Auto picks."""

import errno
import os
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import accelerate
import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, MistralForCausalLM

import kvprune
from kvprune import H2O, Auto, KVPruneError, KVPruneWarning, Profile, PrunedCache
from kvprune.calibration import library
from kvprune.calibration.library import find_profile, stored_path
from kvprune.hf.fingerprint import fingerprint_of
from support import ROOT, assert_close, random_tokens, read, tiny_model

FIXTURES = ROOT / "tests" / "fixtures"
SHIPPED = ROOT / "src" / "kvprune" / "data" / "profiles"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("KVPRUNE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(library, "_unstored", [])
    return tmp_path / "cache" / "profiles"


def short_model(seed=0):
    return tiny_model("llama", seed, max_position_embeddings=16)


def quick(model):
    return kvprune.calibrate(model, length=16, effort="quick")


def store(profile):
    profile.save(stored_path(profile.fingerprint, profile.effort))
    return profile


def test_first_use_calibrates_quickly_and_once(folder, capsys):
    model = short_model()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: PrunedCache(model, Auto(8)), range(2)))
    (notice,) = (line for line in capsys.readouterr().err.splitlines() if "calibrating" in line)
    assert "thorough profile, run: kvprune calibrate" in notice
    PrunedCache(model.bfloat16(), Auto(8))
    assert capsys.readouterr().err == ""
    assert [Profile.load(file).effort for file in folder.iterdir()] == ["quick"]


def test_a_process_that_calibrates_meanwhile_spoils_nothing(folder, monkeypatch):
    model, synced = short_model(), os.fsync

    def the_other_writes_too(descriptor):
        monkeypatch.setattr(os, "fsync", synced)
        assert not list(folder.glob("*.json"))
        find_profile(model, None)

    monkeypatch.setattr(os, "fsync", the_other_writes_too)
    profile = find_profile(model, None)
    assert [Profile.load(file) for file in folder.iterdir()] == [profile]


def test_a_profile_that_cannot_be_stored_is_still_made_only_once(tmp_path):
    (tmp_path / "cache").touch()
    with pytest.warns(KVPruneWarning, match="KVPRUNE_CACHE"):
        first = find_profile(short_model(), None)
    assert find_profile(short_model(), None) is first


def test_thorough_beats_quick_and_then_stored_beats_shipped(llama, tmp_path, monkeypatch):
    monkeypatch.setattr(library, "_SHIPPED", tmp_path)
    stored = store(quick(llama))
    marked = replace(stored, fingerprint=replace(stored.fingerprint, name="shipped"))
    marked.save(tmp_path / "llama.json")
    assert find_profile(llama, None) == stored
    replace(marked, effort="thorough").save(tmp_path / "llama.json")
    assert find_profile(llama, None) == replace(marked, effort="thorough")
    thorough = store(replace(stored, effort="thorough"))
    store(stored)
    assert find_profile(llama, None) == thorough


def test_a_file_is_parsed_once(llama, monkeypatch):
    store(quick(llama))
    first = find_profile(llama, None)
    monkeypatch.delattr(Profile, "load")
    assert find_profile(llama, None) is first


def fine_tuned(model):
    for weight in model.parameters():
        weight.data += 0.02 * torch.randn_like(weight)
    return model


def adapted(model):
    return get_peft_model(model, LoraConfig(target_modules=["q_proj"], init_lora_weights=False)).eval()


def rounded_to_four_bits(model):
    for weight in model.parameters():
        step = weight.abs().max().item() / 7
        weight.data = (weight.data / step).round() * step
    return model


@pytest.mark.parametrize("derived", [fine_tuned, adapted, rounded_to_four_bits])
def test_a_relative_uses_its_bases_profile_until_it_has_its_own(llama, derived, capsys):
    base = store(replace(quick(llama), effort="thorough"))
    model = derived(llama)
    assert find_profile(model, None) == find_profile(model, base) == base
    assert capsys.readouterr().err.count("using the profile of llama") == 1
    own = store(quick(model))
    assert find_profile(model, None) == own
    assert find_profile(tiny_model("llama"), None) == base


def test_a_saved_cache_does_not_pass_to_a_fine_tune(llama, tmp_path):
    PrunedCache(llama, H2O(9)).save(tmp_path / "saved")
    with pytest.raises(KVPruneError, match="another model"):
        PrunedCache.load(tmp_path / "saved", fine_tuned(llama))


def test_models_that_only_share_a_shape_are_not_related(llama):
    others = [fingerprint_of(fine_tuned(tiny_model("llama", seed))) for seed in range(1, 20)]
    assert not any(map(fingerprint_of(llama).is_related, others))
    assert not any(map(others[0].is_related, others[1:]))


def test_an_old_profile_of_a_sliding_window_model_warns_and_is_not_picked(folder, tmp_path):
    model = MistralForCausalLM.from_pretrained(
        FIXTURES / "model", sliding_window=20, max_position_embeddings=32
    )
    old = Profile.load(FIXTURES / "profile-v1-sliding.json")
    old.save(tmp_path / "again.json")
    for given in (old, FIXTURES / "profile-v1-sliding.json", tmp_path / "again.json"):
        with pytest.warns(KVPruneWarning, match="Calibrate again"):
            cache = PrunedCache(model, Auto(32, given))
    tokens = random_tokens(1, 30)
    assert_close(read(model, cache, tokens), read(model, None, tokens))
    store(old)
    with warnings.catch_warnings(action="error"):
        assert find_profile(model, None).version == 3


def test_an_old_profile_of_another_model_stays_good(folder):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "model")
    folder.mkdir(parents=True)
    shutil.copy(FIXTURES / "profile-v1.json", stored_path(fingerprint_of(model), "thorough"))
    with warnings.catch_warnings(action="error"):
        assert find_profile(model, None) == find_profile(model, FIXTURES / "profile-v1.json")


@pytest.mark.parametrize("where", ["cpu", "disk", "checkpoint"])
def test_an_offloaded_model_calibrates_and_accepts_its_own_files(llama, where, tmp_path):
    def offloaded(model, name):
        if where == "cpu":
            return accelerate.cpu_offload(model, torch.device("cpu"))
        if where == "disk":
            return accelerate.disk_offload(model, tmp_path / name, torch.device("cpu"))
        model.save_pretrained(tmp_path / name)
        places = {"model": "disk", "lm_head": "disk"}
        return type(model).from_pretrained(tmp_path / name, device_map=places, offload_folder=tmp_path / name)

    expected, model = quick(llama), offloaded(tiny_model("llama"), "own")
    if not any(hasattr(module, "_hf_hook") for module in model.modules()):
        pytest.skip("this release of transformers cannot run a model that is all on disk")
    assert all(weight.is_meta for weight in model.parameters())
    with warnings.catch_warnings(action="error", category=KVPruneWarning):
        profile = quick(model)
    assert profile.fingerprint.weights == expected.fingerprint.weights
    assert profile.curves.text == pytest.approx(expected.curves.text, rel=0.02)
    cache = PrunedCache(model, Auto(8, profile))
    read(model, cache, random_tokens(1, 20))
    cache.save(tmp_path / "saved")
    assert PrunedCache.load(tmp_path / "saved", model).get_seq_length() == 20
    with pytest.raises(KVPruneError, match="another model"):
        PrunedCache.load(tmp_path / "saved", offloaded(tiny_model("llama", seed=1), "other"))


@pytest.mark.parametrize("file", sorted(SHIPPED.glob("*.json")), ids=lambda file: file.stem)
def test_a_shipped_profile_opens_and_is_what_the_docs_say(file, tmp_path):
    profile = Profile.load(file)
    profile.save(tmp_path / "again.json")
    assert Profile.load(tmp_path / "again.json") == profile
    page = (ROOT / "docs" / "calibration.md").read_text(encoding="utf-8")
    (row,) = [line for line in page.splitlines() if f"/{profile.fingerprint.name}`" in line]
    assert f"| {profile.effort} | {profile.curves.length:,} |" in row


@pytest.mark.parametrize("home", ["unreadable", "missing"])
def test_without_a_home_folder_nothing_is_stored(home, tmp_path, monkeypatch):
    def refuse(call):
        def guarded(path, *args, **kwargs):
            if str(tmp_path / "home" / "x")[:-1] in str(path):
                raise PermissionError(errno.EACCES, "Permission denied", str(path))
            return call(path, *args, **kwargs)

        return guarded

    def folder(_):
        if home == "missing":
            raise RuntimeError("Could not determine home directory.")
        return tmp_path / "home" / ".cache"

    monkeypatch.delenv("KVPRUNE_CACHE")
    monkeypatch.setattr("platformdirs.user_cache_dir", folder)
    monkeypatch.setattr("kvprune.calibration.library._unstored", [])
    for name in ("stat", "scandir", "mkdir"):  # root may read any folder
        monkeypatch.setattr(os, name, refuse(getattr(os, name)))
    model = tiny_model("llama", max_position_embeddings=32)
    with pytest.warns(KVPruneWarning, match="Set KVPRUNE_CACHE"):
        profile = find_profile(model, None)
    assert find_profile(model, None) is profile
