"""The Triton backend: its results, when it is chosen, and when it gives way to the torch path."""

import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
import torch

from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.kernels import backends, gpu, portable
from kvprune.kernels.codecs import Codec
from kvprune.kernels.gpu import blocks, check, samples
from support import assert_passes_in_its_own_process

needs_triton = pytest.mark.skipif(not gpu.installed(), reason="needs the gpu extra")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA or ROCm device")

VARIANT = samples.Variant(torch.device("cpu"), Codec(torch.float32), Codec(torch.float32), 2, 8, 4)


@needs_triton
@pytest.mark.parametrize("interpret", ["1", pytest.param("0", marks=needs_gpu)], ids=["interpreter", "gpu"])
def test_the_kernels(interpret):
    assert_passes_in_its_own_process(Path(__file__).with_name("gpu_cases.py"), TRITON_INTERPRET=interpret)


def layer_on(device, dtype=torch.float16):
    pool = SimpleNamespace(device=torch.device(device), dtype=dtype)
    return replace(samples.layer(VARIANT, [3], 1), pool=pool)


@needs_triton
@pytest.mark.parametrize("name", ["auto", "triton"])
def test_a_gpu_gets_the_kernels_if_they_pass_their_check(monkeypatch, name):
    monkeypatch.setattr(check, "passes", lambda variant: variant.group == 2)
    assert backends.choose(name, layer_on("cuda"), 2) is backends.TRITON
    assert backends.choose(name, layer_on("cuda"), 3) is backends.TORCH
    assert backends.choose("torch", layer_on("cuda"), 2) is backends.TORCH


@needs_triton
@pytest.mark.parametrize("place", [("cuda", torch.float64), ("mps",), ("cpu",)])
def test_what_the_kernels_cannot_run(monkeypatch, place):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    assert backends.choose("auto", layer_on(*place), 2) is backends.TORCH
    with pytest.raises(KVPruneError, match=r'cannot run this cache.*backend="auto"'):
        backends.choose("triton", layer_on(*place), 2)


def test_without_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert backends.choose("auto", layer_on("cuda"), 2) is backends.TORCH
    with pytest.raises(KVPruneError, match=r"\[gpu\]"):
        backends.choose("triton", layer_on("cuda"), 2)


@needs_triton
def test_a_step_is_two_launches_with_no_wait_and_no_upload_after_the_first_layer(monkeypatch):
    """On the meta device tensors have no contents, so reading one back would fail."""
    from kvprune.kernels.gpu import launch

    kernels = MagicMock()
    for name in ("attend_parts", "join_parts"):
        monkeypatch.setattr(launch, name, kernels)
    variant = VARIANT._replace(device=torch.device("meta"))
    stored, block = samples.layer(variant, [5000, 7], 8), samples.block([3], [1])
    tokens = samples.tokens(variant, 1, 2, 1)
    gpu.attend(samples.layer(variant, [3, 3], 8), block, tokens, None)
    kernels.reset_mock()
    monkeypatch.setattr(blocks, "upload", None)
    gpu.attend(stored, block, tokens, None)
    (heads, parts, _), _ = (call.args[0] for call in kernels.__getitem__.call_args_list)
    assert heads == 2
    assert parts > 10  # the long head is split


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(check, "failures", [])
    pytest.importorskip("triton")
    check.passes.cache_clear()
    yield
    check.passes.cache_clear()


def blurred(stored, block, tokens, output):
    """What one TF32 product would give: ten bits of each query's mantissa."""
    query = (tokens.query.view(torch.int32) & ~0x1FFF).view(torch.float32)
    return portable.attend(stored, block, tokens._replace(query=query), output)


def wrong_when_decoding(stored, block, tokens, output):
    return portable.attend(stored, block, tokens, output) + 0.01 * (tokens.query.shape[2] == 1)


def without_decay(stored, block, tokens, output):
    return portable.attend(replace(stored, decay=torch.ones_like(stored.decay)), block, tokens, output)


def not_a_number(*arguments):
    return portable.attend(*arguments) * torch.nan


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kernel", [blurred, wrong_when_decoding, without_decay, not_a_number])
def test_kernels_that_differ_give_way_with_one_warning(unchecked, monkeypatch, kernel):
    monkeypatch.setattr(gpu, "attend", kernel)
    with pytest.warns(KVPruneWarning, match="differ from the torch path"):
        assert not check.passes(VARIANT)
    assert not check.passes(VARIANT)
    assert len(check.failures) == 1


@pytest.mark.skipif(gpu.interpreting(), reason="the interpreter can run them")
def test_kernels_that_cannot_run_give_way(unchecked):
    with pytest.warns(KVPruneWarning, match="failed to compile or run"):  # no driver takes CPU tensors
        assert not check.passes(VARIANT)


def test_an_old_triton_compiles_nothing(unchecked, monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0+git35c6c7c6")
    monkeypatch.setattr(gpu, "attend", lambda *_: pytest.fail("launched"))
    with pytest.warns(KVPruneWarning, match=r"need Triton 3\.5 or later"):
        assert not check.passes(VARIANT)


@pytest.mark.filterwarnings("error")
def test_running_out_of_memory_is_no_verdict(unchecked, monkeypatch):
    monkeypatch.setattr(gpu, "attend", MagicMock(side_effect=torch.OutOfMemoryError))
    with pytest.raises(torch.OutOfMemoryError):
        check.passes(VARIANT)
    monkeypatch.setattr(gpu, "attend", portable.attend)
    assert check.passes(VARIANT)
