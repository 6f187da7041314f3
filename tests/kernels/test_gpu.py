"""The Triton backend: its results, when it is chosen, and when it gives way to the torch path."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.kernels import backends, gpu, portable
from kvprune.kernels.gpu import check
from support import ROOT

needs_triton = pytest.mark.skipif(not gpu.installed(), reason="needs the gpu extra")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

VARIANT = check.Variant(torch.device("cpu"), torch.float32, torch.float32, 2, 8, True)


@needs_triton
@pytest.mark.parametrize("interpret", ["1", pytest.param("0", marks=needs_cuda)], ids=["interpreter", "cuda"])
def test_the_kernels(interpret):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    result = subprocess.run(
        [*command, Path(__file__).with_name("gpu_cases.py")],
        cwd=ROOT,
        env=os.environ | {"TRITON_INTERPRET": interpret},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr


def keys_on(device, dtype=torch.float16):
    return SimpleNamespace(device=torch.device(device), dtype=dtype, shape=(0, 80))


@needs_triton
def test_cuda_gets_the_checked_kernels_where_they_apply():
    assert backends.choose("auto", keys_on("cuda"), None) is gpu.attend
    assert backends.choose("triton", keys_on("cuda"), None) is gpu.attend
    assert backends.choose("torch", keys_on("cuda"), None).func is portable.attend
    for keys, rule in (
        (keys_on("cuda"), max),
        (keys_on("cuda", torch.float64), None),
        (keys_on("mps"), None),
    ):
        assert backends.choose("auto", keys, rule).func is portable.attend
        with pytest.raises(KVPruneError, match="cannot run this cache"):
            backends.choose("triton", keys, rule)


@needs_triton
def test_the_cpu_is_refused_without_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(KVPruneError, match="cannot run this cache"):
        backends.choose("triton", keys_on("cpu"), None)


def test_without_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert backends.choose("auto", keys_on("cuda"), None).func is portable.attend
    with pytest.raises(KVPruneError, match=r"\[gpu\]"):
        backends.choose("triton", keys_on("cuda"), None)


@pytest.fixture
def launch(monkeypatch):
    """The launching module, with a short self-check that has not run yet."""
    pytest.importorskip("triton")
    from kvprune.kernels.gpu import launch

    for name in ("BLOCK", "SCAN_TILE", "SPAN"):
        monkeypatch.setattr(launch, name, 16)
    check.passes.cache_clear()
    yield launch
    check.passes.cache_clear()


def assert_equals_the_torch_path():
    ours, theirs = (check._slots(VARIANT, 9, VARIANT.device) for _ in range(2))
    tokens = check._tokens(VARIANT, np.array([[9, 10], [0, 1]], np.int32), 99, 0, VARIANT.device)
    assert torch.equal(gpu.attend(ours, tokens), portable.attend(theirs, tokens))
    assert all(torch.equal(tensor, getattr(theirs, name)) for name, tensor in ours.tensors().items())


def blurred(slots, tokens):
    """What one TF32 product would give: ten bits of each query's mantissa."""
    query = (tokens.query.view(torch.int32) & ~0x1FFF).view(torch.float32)
    return portable.attend(slots, tokens._replace(query=query))


def wrong_when_decoding(slots, tokens):
    return portable.attend(slots, tokens) + 0.01 * (tokens.query.shape[2] == 1)


def not_a_number(slots, tokens):
    return portable.attend(slots, tokens) * torch.nan


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kernel", [blurred, wrong_when_decoding, not_a_number])
def test_kernels_that_differ_give_way_with_one_warning(launch, monkeypatch, kernel):
    monkeypatch.setattr(launch, "attend", kernel)
    with pytest.warns(KVPruneWarning, match="differ from the torch path"):
        assert_equals_the_torch_path()
    assert_equals_the_torch_path()


@pytest.mark.skipif(gpu.interpreting(), reason="the interpreter can run them")
def test_kernels_that_cannot_run_give_way(launch):
    with pytest.warns(KVPruneWarning, match="failed to compile or run"):  # no driver takes CPU tensors
        assert_equals_the_torch_path()


def test_an_old_triton_compiles_nothing(launch, monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0+git35c6c7c6")
    monkeypatch.setattr(launch, "attend", lambda *_: pytest.fail("launched"))
    with pytest.warns(KVPruneWarning, match=r"need Triton 3\.5 or later"):
        assert_equals_the_torch_path()


@pytest.mark.filterwarnings("error")
def test_running_out_of_memory_is_no_verdict(launch, monkeypatch):
    def exhausted(slots, tokens):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(launch, "attend", exhausted)
    with pytest.raises(torch.OutOfMemoryError):
        check.passes(VARIANT)
    monkeypatch.setattr(launch, "attend", portable.attend)
    assert check.passes(VARIANT)
