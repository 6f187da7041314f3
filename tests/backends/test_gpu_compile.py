"""Compiles the kernels for GPUs that are not there, with the very arguments of their launches."""

import re
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from kvprune.backends import triton as gpu
from kvprune.backends.torch.walk import Block
from kvprune.backends.triton import TritonBackend, check, made_up, tiles
from kvprune.core.codecs import Codec, Int4, Int8, Scaled
from kvprune.core.fields import EXPIRY, PRIOR, Field, Place
from kvprune.core.parts import Gating, Scorer
from kvprune.core.spec import LayerSpec, ModelSpec, Rope
from kvprune.policies.auto.profile import Setting
from kvprune.policies.auto.scorer import AutoScorer
from support import variant

triton = pytest.importorskip("triton")
launch = pytest.importorskip("kvprune.backends.triton.launch")
pytestmark = pytest.mark.skipif(gpu.interpreting(), reason="the interpreter compiles nothing")

SHARED_KB = {"sm_80": 163, "sm_89": 99, "sm_90": 227, "sm_120": 99, "gfx942": 64}
STEP, BLOCK = ["prepare", "attend", "join", "credit"], ["unpack", "flash", "score"]
EVICTION = ["earn", "choose", "move", "close"]

CPU, ROPE, PARTIAL = torch.device("cpu"), Rope((0.5,) * 64), Rope((0.5,) * 10)
FLOATS, BRAIN_FLOATS = Codec(torch.float32), Codec(torch.bfloat16)
AUTO = AutoScorer(ModelSpec((LayerSpec(2, 128),)), [[Setting(0.9, 0.5, 0, 1.0, 0.1)] * 2])
DEFAULT = variant(CPU, Int4(), BRAIN_FLOATS, 4, 128, 32, 3, AUTO.fields(128), rope=ROPE)


@pytest.fixture
def compiler(target, monkeypatch, tmp_path):
    """Launches of the `wanted` kernels compile for the target, and none runs. Holds their `binaries`."""
    from triton.backends.compiler import GPUTarget

    if is_amd := target.startswith("gfx"):
        theirs = GPUTarget("hip", target, 64)
    else:
        theirs = GPUTarget("cuda", int(target[3:]), 32)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: divmod(theirs.arch, 10))
    monkeypatch.setattr(torch.version, "hip", "7.0" if is_amd else None)
    ours = tiles.target_of.__wrapped__(torch.device("cuda"))
    absent_device = SimpleNamespace(
        get_current_device=lambda: str(tmp_path),
        get_current_stream=lambda _: None,
        get_current_target=lambda: theirs,
    )
    found, run = SimpleNamespace(wanted=STEP + BLOCK + EVICTION, binaries={}), triton.JITFunction.run

    def only_compile(kernel, *arguments, warmup, **options):
        if kernel.__name__ in found.wanted:
            binary = run(kernel, *arguments, warmup=True, **options)
            found.binaries[binary.hash] = binary

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(tiles, "target_of", lambda _: ours)
    monkeypatch.setattr(triton.runtime.driver, "_active", absent_device)
    monkeypatch.setattr(triton.JITFunction, "run", only_compile)
    return found


def assert_each_fits(compiler, target):
    binaries = compiler.binaries.values()
    assert sorted(binary.name for binary in binaries) == sorted(compiler.wanted)
    for binary in binaries:
        code, assembly = ("hsaco", "amdgcn") if target.startswith("gfx") else ("cubin", "ptx")
        assert binary.asm[code] and target in binary.asm[assembly]
        assert "tt.atomic" not in binary.asm["ttir"]
        assert binary.metadata.shared <= SHARED_KB[target] * 1024


def machine_code(binary, folder):
    """Each instruction's address, and its text."""
    (path := folder / "kernel.cubin").write_bytes(binary.asm["cubin"])
    listing = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-sass", path], text=True)
    return [
        (int(address, 16), text) for address, text in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", listing)
    ]


def loop_with(name, code):
    """The instructions of the shortest loop that has this one."""
    jumps = ((address, re.search(r"BRA.*0x([0-9a-f]+)", text)) for address, text in code)
    loops = ([text for at, text in code if int(jump[1], 16) <= at <= end] for end, jump in jumps if jump)
    return min((loop for loop in loops if any(name in text for text in loop)), key=len)


@pytest.mark.parametrize("target", SHARED_KB)
def test_the_default_compiles_once_and_its_step_spills_nothing(compiler, target, tmp_path):
    for trial in (check._attended, check._evicted):
        trial(lambda layer: TritonBackend(layer, AUTO), DEFAULT, 0)
    # Other sizes, sinks and shared keys reuse the binaries that the check on first use has run.
    kind, done = DEFAULT._replace(lasting=16), [1, 0, 16]
    layer, tokens = made_up.layer(kind, [700, 3, 9, 1, 0, 0], done, 48, room=16), made_up.tokens(kind, 34)
    tokens = tokens._replace(sinks=tokens.query[0, :, 0], vectors=None)
    TritonBackend(layer, AUTO).attend(layer, made_up.step(layer, done, [1, 1, 32], 16), tokens, None)
    TritonBackend(layer, AUTO).run(
        layer, made_up.eviction(layer, done, np.array([[16, 1], [0, 0], [0, 0]])), None, None
    )
    assert_each_fits(compiler, target)

    (attend,) = (binary for binary in compiler.binaries.values() if binary.name == "attend")
    if target.startswith("gfx"):
        assert re.search(r"\.vgpr_spill_count:\s+0\n", attend.asm["amdgcn"])
    else:
        code = machine_code(attend, tmp_path)
        assert not [text for _, text in code if re.search(r"\b(LDL|STL)\b", text)]
        assert len(loop_with("MUFU.SIN", code)) < 32 * 27  # for a tile of 32 slots


@pytest.mark.parametrize("target", SHARED_KB)
def test_the_walks_and_the_gates_compile(compiler, target, tmp_path):
    compiler.wanted = ["walk", "walk_in_tiles", "gate", "note"]
    for keys in (2048, 9000):
        numbers = (torch.zeros(1, size, dtype=torch.int32) for size in (keys, keys, keys, 2, 4))
        floats = torch.zeros(1, 2, 4, keys), torch.zeros(1, keys)
        gpu.walked(Block(*floats, *numbers, torch.ones(1), torch.zeros(1, 4), 0))
    gated = EXPIRY, Field("gate_keys", Place.PAGES | Place.EXACT, shape=(64,))
    layer = made_up.layer(variant(CPU, BRAIN_FLOATS, BRAIN_FLOATS, 4, 128, 8, 0, gated), [3, 3], [0], 1)
    shape, gating = (
        TritonBackend(layer, Scorer()).shape,
        Gating(torch.zeros(1, 2, 2, 64), torch.zeros(2), 1, 8),
    )
    for kernel in (launch.gates, launch.gate_keys):
        kernel(shape, torch.zeros(64, dtype=torch.int32), 0, 1, gating)
    assert_each_fits(compiler, target)
    if not target.startswith("gfx"):
        (walk,) = (binary for binary in compiler.binaries.values() if binary.name == "walk")
        assert not [text for _, text in machine_code(walk, tmp_path) if re.search(r"\b(LDL|STL)\b", text)]


@pytest.mark.parametrize(
    ("target", "kind", "kernels"),
    [
        ("sm_89", variant(CPU, FLOATS, FLOATS, 8, 512, 1, 1, (EXPIRY,)), "attend flash score"),
        (
            "sm_89",
            variant(CPU, Int8(), Scaled(torch.float16), 24, 80, 8, 1, (PRIOR,), rope=PARTIAL),
            "attend",
        ),
        ("sm_90", variant(CPU, Int4(), BRAIN_FLOATS, 2, 256, 16, window=100), "flash"),
        ("gfx942", variant(CPU, FLOATS, FLOATS, 1, 512, 32, window=100), "flash"),
    ],
    ids=["float32", "int8", "large-head", "amd-float32"],
)
def test_the_largest_tiles_fit(compiler, target, kind, kernels):
    compiler.wanted = kernels.split()
    layer, tokens = made_up.layer(kind, [9, 0, 3, 3], [0, 0], 5), made_up.tokens(kind, 6)
    TritonBackend(layer, Scorer()).attend(
        layer, made_up.step(layer, [0, 0], [5, 1]), tokens._replace(softcap=30.0), None
    )
    assert_each_fits(compiler, target)
