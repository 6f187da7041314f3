"""Compiles the kernels for an A100, with the very arguments that they are launched with. Needs no GPU."""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from kvprune.kernels import gpu
from kvprune.kernels.gpu import check

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(gpu.interpreting(), reason="the interpreter compiles nothing")

SHARED_BYTES = 48 * 1024  # what every CUDA device gives a program


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """Launches compile for sm_80 instead of running. Holds each kernel's binaries, by name and hash."""
    from triton.backends.compiler import GPUTarget

    absent_device = SimpleNamespace(
        get_current_device=lambda: str(tmp_path),
        get_current_stream=lambda _: None,
        get_current_target=lambda: GPUTarget("cuda", 80, 32),
    )
    binaries, run = defaultdict(dict), triton.JITFunction.run

    def only_compile(kernel, *arguments, warmup, **options):
        binary = run(kernel, *arguments, warmup=True, **options)
        binaries[binary.name][binary.hash] = binary

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(triton.runtime.driver, "_active", absent_device)
    monkeypatch.setattr(triton.JITFunction, "run", only_compile)
    return binaries


@pytest.mark.parametrize(
    ("query", "storage", "group", "dim", "calibrated", "lengths"),
    [
        (torch.bfloat16, torch.bfloat16, 4, 128, True, (1, 70)),
        (torch.float16, torch.int8, 3, 80, True, (1,)),
        (torch.float32, torch.float32, 1, 20, False, (1,)),
    ],
    ids=["bfloat16", "int8", "float32"],
)
def test_compiles_for_sm_80(compiled, query, storage, group, dim, calibrated, lengths):
    from kvprune.kernels.gpu import launch

    variant = check.Variant(torch.device("cpu"), query, storage, group, dim, calibrated)
    for length in (*lengths, *(2 * length for length in lengths)):
        positions = np.tile(np.arange(length, dtype=np.int32), (2, 1))
        tokens = check._tokens(variant, positions, 16 * length + 1, length, variant.device)
        launch.attend(check._slots(variant, 9, variant.device), tokens)

    # Other lengths, windows and caps reuse the binaries that the self-check has run.
    counts = {name: len(binaries) for name, binaries in compiled.items()}
    assert counts == {"logits": len(lengths), "scan": 1, "mix": len(lengths)}
    for binaries in compiled.values():
        for binary in binaries.values():
            assert binary.asm["cubin"]
            assert ".target sm_80" in binary.asm["ptx"]
            assert binary.metadata.shared <= SHARED_BYTES
