"""Building and running the CPU kernel, also as other machines would."""

import ctypes
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import families
from kvprune import H2O, Auto, KVPruneWarning, PrunedCache
from kvprune.backends import cpu
from kvprune.backends.torch import blocks
from kvprune.core.codecs import Codec, Int4
from kvprune.core.schema import Schema
from kvprune.core.spec import LayerSpec, Rope
from kvprune.native import build, threads
from kvprune.packing import panels
from support import (
    assert_close,
    assert_mostly_close,
    backends_of,
    kept,
    random_tokens,
    read,
    tiny_model,
    varied_profile,
)


@pytest.fixture
def rebuilt():
    build._attempt.cache_clear()
    yield
    build._attempt.cache_clear()


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def assert_long_heads_equal_the_torch_path():
    """Long enough that threads share a head, in a block and in a step."""
    model, tokens = (
        tiny_model("llama", num_hidden_layers=1, max_position_embeddings=1024),
        random_tokens(1, 700),
    )
    for policy in (Auto(520, varied_profile(model)), H2O(690)):
        fused, plain = (PrunedCache(model, policy, backend=name) for name in ("cpu", "torch"))
        assert_close(read(model, fused, tokens, [694, 1, 1, 3, 1]), read(model, plain, tokens, [694, 6]))
        assert kept(fused) == kept(plain)
        assert backends_of(fused) == {"cpu"}


def test_in_torchs_threads(three_threads):
    assert threads._openmp() is not None or sys.platform == "win32"
    assert_long_heads_equal_the_torch_path()


def test_in_threads_of_its_own(three_threads, monkeypatch):
    monkeypatch.setattr(threads, "_openmp", lambda: None)
    assert_long_heads_equal_the_torch_path()


@pytest.mark.parametrize("lanes", [8, 16])
def test_with_the_lanes_of_avx2_and_of_avx_512(rebuilt, monkeypatch, lanes):
    monkeypatch.setattr(build, "_FLAGS", [*build._FLAGS, f"-DLANES={lanes}"])
    assert_long_heads_equal_the_torch_path()
    model = tiny_model("llama", num_hidden_layers=1, head_dim=64, max_position_embeddings=1024)
    policy, tokens = Auto("10x", varied_profile(model)), random_tokens(1, 420)
    fused, plain = (PrunedCache(model, policy, backend=name) for name in ("cpu", "torch"))
    ours, theirs = (read(model, each, tokens, [400, *[1] * 20]) for each in (fused, plain))
    assert_mostly_close(ours, theirs)
    assert kept(fused) == kept(plain)


@pytest.mark.parametrize("works", [True, False])
def test_the_systems_clang_comes_first_and_ziglang_is_left_if_it_fails(works, monkeypatch, tmp_path):
    real = f'exec {sys.executable} -m ziglang cc -nostdlib "$@"'
    (clang := tmp_path / "clang").write_text(
        f"#!/bin/sh\n: > {tmp_path}/called\n{real if works else 'exit 1'}\n"
    )
    clang.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("KVPRUNE_KERNELS", str(tmp_path))
    if works:
        monkeypatch.setattr(build, "_compile", lambda *_: pytest.fail("ziglang was needed."))
    assert ctypes.c_int64.in_dll(build.compiled(panels.SOURCE, "-DNARROW=1"), "lanes").value in (8, 16)
    assert (tmp_path / "called").exists()


def test_groups_of_heads_change_nothing_on_the_torch_path(monkeypatch):
    monkeypatch.setattr(blocks, "_GROUP_COSTS", (0, 0))
    model = families.build("gpt_oss", max_position_embeddings=1024, sliding_window=200)[0]
    tokens, mask, policy = random_tokens(3, 300), torch.ones(3, 300), Auto(90, varied_profile(model))
    mask[0, :170] = 0
    fused, plain = (PrunedCache(model, policy, backend=name, pin=5) for name in ("cpu", "torch"))
    ours, theirs = (read(model, each, tokens, [250, 50], mask)[mask.bool()] for each in (fused, plain))
    assert_close(ours, theirs, 1e-3)
    assert kept(fused) == kept(plain)


def test_the_torch_path_reads_a_long_block_in_slices(monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_LOGITS", 100_000)
    assert_long_heads_equal_the_torch_path()


@pytest.mark.parametrize(
    "target", ["-target aarch64-macos -mcpu=apple_m1", "-target x86_64-windows -mcpu=znver4"]
)
@pytest.mark.parametrize("source", [cpu.SOURCE, panels.SOURCE], ids=["kernel", "linear"])
def test_compiles_for_other_machines(target, source, tmp_path):
    schema = Schema(LayerSpec(1, 16), Int4(), Codec(torch.bfloat16))
    constants = " ".join([*cpu.defines_for(schema, 1, Rope((0.5,) * 8)), "-DNARROW=1"])
    command = [
        sys.executable,
        "-m",
        "ziglang",
        "cc",
        "-c",
        "-O1",
        "-Wall",
        "-Werror",
        *f"{target} {constants}".split(),
    ]
    subprocess.run(
        [*command, f"-I{Path(build.__file__).parent}", source, "-o", tmp_path / "kernel.o"], check=True
    )
    assert (tmp_path / "kernel.o").stat().st_size > 1000


def test_a_failed_build_warns_and_takes_the_torch_path(llama, rebuilt, monkeypatch):
    tokens = random_tokens(1, 30)
    expected = read(llama, PrunedCache(llama, H2O(9), backend="torch"), tokens)
    monkeypatch.setattr(build, "_FLAGS", [*build._FLAGS, "--no-such-flag"])
    with pytest.warns(KVPruneWarning, match="did not compile"):
        assert torch.equal(read(llama, PrunedCache(llama, H2O(9)), tokens), expected)


def test_with_nowhere_to_keep_it(llama, rebuilt, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("KVPRUNE_KERNELS", str(tmp_path / "file" / "kernels"))
    cache = PrunedCache(llama, H2O(9))
    read(llama, cache, random_tokens(1, 30))
    assert backends_of(cache) == {"cpu"}


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:999] + bytes(999) + data[1998:]]
)
def test_a_damaged_kernel_is_built_again(damage, monkeypatch, tmp_path):
    monkeypatch.setenv("KVPRUNE_KERNELS", str(tmp_path / "first"))
    build.compiled(panels.SOURCE, "-DNARROW=1")
    (whole,) = (tmp_path / "first").glob("kernel-*")
    # In another folder, since this process has the whole one mapped.
    monkeypatch.setenv("KVPRUNE_KERNELS", str(tmp_path))
    (tmp_path / whole.name).write_bytes(damaged := damage(whole.read_bytes()))
    assert ctypes.c_int64.in_dll(build.compiled(panels.SOURCE, "-DNARROW=1"), "lanes").value in (8, 16)
    (rebuilt,) = tmp_path.glob("kernel-*")
    assert rebuilt.read_bytes() != damaged
    monkeypatch.setattr(build, "_compile", lambda *_: pytest.fail("A whole kernel was built again."))
    build.compiled(panels.SOURCE, "-DNARROW=1")


def test_a_c_runtime_is_built_once_and_again_if_it_is_damaged(monkeypatch, tmp_path):
    runtimes = []

    def failing_in_the_kept_one(command, env, **_):
        runtimes.append(Path(env["ZIG_GLOBAL_CACHE_DIR"]))
        return subprocess.CompletedProcess(command, int(len(runtimes) == 3), "", "damaged")

    monkeypatch.setenv("KVPRUNE_KERNELS", str(tmp_path))
    monkeypatch.setattr(subprocess, "run", failing_in_the_kept_one)
    for name in ("first", "second", "third"):
        build._compile(["-shared"], tmp_path / name / "kernel.dll")
    assert runtimes == [tmp_path / "zig"] * 3 + [tmp_path / "third"]
