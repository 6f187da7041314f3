"""Compiles the kernels for an A100 and an MI300, with the very arguments of their launches. Needs no GPU."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from kvprune.backends import triton as gpu
from kvprune.backends.triton import TritonBackend, check
from kvprune.core.codecs import Codec, Int4, Int8, Scaled
from kvprune.core.schema import EXPIRY, PRIOR
from kvprune.core.spec import Rope
from support import variant

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(gpu.interpreting(), reason="the interpreter compiles nothing")

SHARED_BYTES = 48 * 1024  # what every GPU gives a program
NVIDIA, AMD = ("cuda", 80, 32), ("hip", "gfx942", 64)
CPU = torch.device("cpu")
FLOATS, HALVES = Codec(torch.float32), Scaled(torch.float16)
FOUR_BITS = variant(
    CPU, Int4(), Codec(torch.bfloat16), 4, 128, 32, 2, (PRIOR, EXPIRY), rope=Rope((0.5,) * 64)
)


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
    ("target", "kind", "lengths"),
    [
        (NVIDIA, FOUR_BITS, (1, 2)),
        (AMD, FOUR_BITS, (1, 2)),
        (NVIDIA, variant(CPU, FLOATS, FLOATS, 8, 512, 1), (5, 32)),
        (AMD, variant(CPU, Int8(), HALVES, 3, 80, 8, 1, (PRIOR,), rope=Rope((0.5,) * 10)), (7, 32)),
    ],
    ids=["sm_80-int4-step", "gfx942-int4-step", "sm_80-float32-prompt", "gfx942-int8-prompt"],
)
def test_compiles(binaries, target, kind, lengths):
    short, long = lengths
    layer = check.made_up_layer(kind, [0, 0], short)
    TritonBackend().attend(
        layer, check.made_up_step(layer, [0], [short]), check.made_up_tokens(kind, short), None
    )
    # Other sizes, windows, caps and sinks reuse the binaries that the check on first use has run.
    kind = kind._replace(schema=replace(kind.schema, spec=replace(kind.schema.spec, window=100)), pinned=5)
    layer, tokens = check.made_up_layer(kind, [700, 3, 9, 1], 43), check.made_up_tokens(kind, 2 * long)
    tokens = tokens._replace(softcap=30.0, sinks=tokens.query[0, :, 0], vectors=None)
    TritonBackend().attend(layer, check.made_up_step(layer, [1, 0], [long, long]), tokens, None)

    assert sorted(binary.name for binary in binaries.values()) == ["attend_parts", "join_parts"]
    for binary in binaries.values():
        code, assembly = ("cubin", "ptx") if target == NVIDIA else ("hsaco", "amdgcn")
        assert binary.asm[code]
        assert ("sm_80" if target == NVIDIA else "gfx942") in binary.asm[assembly]
        assert "tt.atomic" not in binary.asm["ttir"]
        assert binary.metadata.shared <= SHARED_BYTES
