"""All that the library does with a model that is not on the CPU, from before its first cache is made."""

import copy
from contextlib import nullcontext

import pytest
import torch
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from tests.backends.stand_in import DEVICE, Running
from tests.plugin.engine import mixed_run, prepared

import kvprune
from kvprune import H2O, Auto, Learned, PrunedCache, SnapKV
from support import assert_close, kept, random_gates, random_tokens, read, tiny_model, varied_profile

pytestmark = pytest.mark.filterwarnings("error:Calibrating without gradients")


@pytest.fixture(autouse=True)
def running():
    with Running(), torch.autograd.set_multithreading_enabled(False):  # the stand-in has no threads
        yield


def moved(model):
    return copy.deepcopy(model).to(DEVICE)


def as_default(wanted):
    return DEVICE if wanted else nullcontext()


def test_the_stand_in_has_the_limits_of_mps():
    numbers = torch.tensor([2**32, 1], device=DEVICE)
    assert numbers.topk(1).indices.item() == 1
    for forbidden in (
        numbers.double,
        numbers.numpy,
        lambda: numbers + torch.ones(2),
        lambda: numbers.take(numbers % 2),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            forbidden()


@pytest.mark.parametrize(
    ("name", "storage", "is_default"),
    [
        ("auto", None, True),
        ("10x", None, True),
        ("h2o", "float16", True),
        ("snapkv", "int8", True),
        ("learned", "int4", False),
    ],
)
def test_reading_saving_and_loading_equal_the_cpus(name, storage, is_default, tmp_path):
    host = tiny_model(
        "mistral" if name == "h2o" else "llama", max_position_embeddings=32, num_hidden_layers=1
    )
    policy = {
        "auto": Auto(20, varied_profile(host), every=5),
        "10x": Auto("10x", varied_profile(host), floor=20, every=4),
        "h2o": H2O(12, every=4),
        "snapkv": SnapKV(20),
        "learned": Learned(random_gates(host, tmp_path / "gates")),
    }[name]
    tokens, mask = random_tokens(2, 42), torch.ones(2, 42)
    mask[1, :7] = 0

    def run(model):
        given, real = tokens.to(model.device), mask.to(model.device)
        cache = PrunedCache(model, policy, storage=storage, backend="torch")
        first = read(model, cache, given[:, :28], mask=real[:, :28])
        cache.save(tmp_path / "cache")
        cache = PrunedCache.load(tmp_path / "cache", model, backend="torch")
        cache.extend(copy.deepcopy(cache))
        cache.batch_select_indices([0, 3])
        return torch.cat((first, read(model, cache, given[:, 28:], [12, 1, 1])), 1).cpu(), kept(cache, 1)

    logits, positions = run(host)
    with as_default(is_default):
        found = run(moved(host))
    assert_close(found[0], logits)
    assert found[1] == positions


@pytest.mark.parametrize(("effort", "is_default"), [("quick", False), ("thorough", True)])
def test_calibration_equals_the_cpus(effort, is_default):
    llama = tiny_model("llama", num_hidden_layers=1)
    expected = kvprune.calibrate(llama, length=16, effort=effort)
    with as_default(is_default):
        found = kvprune.calibrate(moved(llama), length=16, effort=effort)
    assert found.fingerprint == expected.fingerprint
    assert found.curves.text == pytest.approx(expected.curves.text, rel=0.02, abs=1e-3)


@pytest.mark.parametrize(
    ("family", "is_default"), [("llama", False), ("cohere", True)]
)  # cohere gets a trial
def test_the_default_from_its_first_use(family, is_default, tmp_path, monkeypatch):
    monkeypatch.setenv("KVPRUNE_CACHE", str(tmp_path))
    host, tokens = tiny_model(family, max_position_embeddings=48, num_hidden_layers=1), random_tokens(1, 20)
    expected = host.generate(tokens, max_new_tokens=4, do_sample=False)
    with as_default(is_default):
        kvprune.enable(model := moved(host))
        found = model.generate(tokens.to(DEVICE), max_new_tokens=4, do_sample=False)
        inline = moved(host)
        again = inline.generate(
            tokens.to(DEVICE), past_key_values=PrunedCache(inline), max_new_tokens=4, do_sample=False
        )
    assert found.tolist() == again.tolist() == expected.tolist()


def test_passages_and_pins_equal_the_cpus():
    host, text = tiny_model("llama", num_hidden_layers=1), random_tokens(1, 140)

    def run(model):
        cache = PrunedCache(model, H2O(64, every=16), backend="torch", reread=True, pin=5)
        prompt = torch.cat((text, text[:, 20:36]), 1).to(model.device)
        return model.generate(prompt, cache=cache, max_new_tokens=3).tolist(), cache.passages(), kept(cache)

    expected = run(host)
    with as_default(True):
        assert run(moved(host)) == expected and expected[1]


def test_a_scan_and_its_votes(monkeypatch):
    monkeypatch.setattr("kvprune.core.reread._SCANNED", 0)
    host = tiny_model("llama", num_hidden_layers=4, max_position_embeddings=1024)
    policy, text, scans = Auto(280, varied_profile(host)), random_tokens(1, 640), []
    monkeypatch.setattr("kvprune.core.search.relevance", lambda *given: scans.append(given[2]))
    for model in (host, moved(host)):
        read(model, cache := PrunedCache(model, policy, backend="torch", reread=8), text.to(model.device))
        cache.reread(text[0, 200:216])
    assert scans[0].votes.any()
    for expected, ours in zip(*scans, strict=True):
        assert ours == pytest.approx(expected, abs=0.02)


def test_a_model_that_is_spread_over_two_devices(llama, tmp_path):
    spread, tokens = copy.deepcopy(llama), random_tokens(1, 40)
    last = spread.model.layers[1].to(DEVICE)
    add_hook_to_module(last, AlignDevicesHook(DEVICE, io_same_device=True))
    policy = Auto(24, kvprune.calibrate(spread, length=16, effort="quick"), every=8)
    cache = PrunedCache(spread, policy)
    first = read(spread, cache, tokens[:, :30])
    cache.save(tmp_path / "cache")
    second = read(spread, PrunedCache.load(tmp_path / "cache", spread), tokens[:, 30:], [9, 1])
    assert_close(torch.cat((first, second), 1), read(llama, PrunedCache(llama, policy), tokens))


def test_vllms_mixed_steps_and_passages_equal_the_cpus():
    host, plan, _ = prepared("llama", "10x", reread=True, pin=2)
    wanted = mixed_run(host, plan, "torch", (200, 3), steps=12)
    assert_close(mixed_run(moved(host), plan, "torch", (200, 3), steps=12), wanted, 2e-2)
