"""Compiles the kernels for an A100 and an MI300, with the very arguments of their launches. Needs no GPU."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from kvprune.kernels import gpu
from kvprune.kernels.codecs import INT4, Codec
from kvprune.kernels.gpu import samples
from kvprune.kernels.turning import Rotary

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(gpu.interpreting(), reason="the interpreter compiles nothing")

SHARED_BYTES = 48 * 1024  # what every GPU gives a program
NVIDIA, AMD = ("cuda", 80, 32), ("hip", "gfx942", 64)
CPU = torch.device("cpu")
FLOATS, HALVES = Codec(torch.float32), Codec(torch.float16, scaled=True)
FOUR, EIGHT = (Codec(kind, scaled=True, fitted=True) for kind in (INT4, torch.int8))
FOUR_BITS = samples.Variant(CPU, FOUR, Codec(torch.bfloat16), 4, 128, 32, 2, True, True, Rotary((0.5,) * 64))


@pytest.fixture
def binaries(target, monkeypatch, tmp_path):
    """Launches compile for the target instead of running. Holds the binaries by their hashes."""
    from triton.backends.compiler import GPUTarget

    absent_device = SimpleNamespace(
        get_current_device=lambda: str(tmp_path),
        get_current_stream=lambda _: None,
        get_current_target=lambda: GPUTarget(*target),
    )
    found, run = {}, triton.JITFunction.run

    def only_compile(kernel, *arguments, warmup, **options):
        binary = run(kernel, *arguments, warmup=True, **options)
        found[binary.hash] = binary

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(torch.version, "hip", "7.0" if target == AMD else None)
    monkeypatch.setattr(triton.runtime.driver, "_active", absent_device)
    monkeypatch.setattr(triton.JITFunction, "run", only_compile)
    return found


@pytest.mark.parametrize(
    ("target", "variant", "lengths"),
    [
        (NVIDIA, FOUR_BITS, (1, 2)),
        (AMD, FOUR_BITS, (1, 2)),
        (NVIDIA, samples.Variant(CPU, FLOATS, FLOATS, 8, 512, 1), (5, 32)),
        (AMD, samples.Variant(CPU, EIGHT, HALVES, 3, 80, 8, 1, True, rotary=Rotary((0.5,) * 10)), (7, 32)),
    ],
    ids=["sm_80-int4-step", "gfx942-int4-step", "sm_80-float32-prompt", "gfx942-int8-prompt"],
)
def test_compiles(binaries, target, variant, lengths):
    short, long = lengths
    tokens = samples.tokens(variant, 1, 1, short)
    gpu.attend(samples.layer(variant, [0], short), samples.block([0], [short]), tokens, None)
    # Other sizes, windows, caps and sinks reuse the binaries that the check on first use has run.
    stored = replace(samples.layer(variant, [700, 3, 9, 1], 48 - variant.lead), window=100)
    tokens = samples.tokens(variant, 2, 2, long)
    tokens = tokens._replace(softcap=30.0, sinks=tokens.query[0, :, 0, 0], shared=True)
    gpu.attend(stored, samples.block([1, 0], [long, long]), tokens, None)

    assert sorted(binary.name for binary in binaries.values()) == ["attend_parts", "join_parts"]
    for binary in binaries.values():
        code, assembly = ("cubin", "ptx") if target == NVIDIA else ("hsaco", "amdgcn")
        assert binary.asm[code]
        assert ("sm_80" if target == NVIDIA else "gfx942") in binary.asm[assembly]
        assert "tt.atomic" not in binary.asm["ttir"]
        assert binary.metadata.shared <= SHARED_BYTES
