"""The CPU kernel, compiled for arm64 and run under qemu, in place of this machine's.

Each call's memory is copied to the emulated program, with its pointers moved, and back.
"""

import ctypes
import mmap
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import reference
from kvprune import H2O, Auto, PrunedCache
from kvprune.backends import cpu
from kvprune.native import build, threads
from reference import Rule
from support import (
    assert_close,
    assert_mostly_close,
    kept,
    random_tokens,
    read,
    tiny_model,
    varied_profile,
)

BASE, ROOM = 0x40000000, 2**26
_FLAGS = "-target aarch64-linux-none -O3 -ffp-contract=fast -nostdlib -static"
_STRUCTURES = ctypes.Structure, ctypes.Array


def buffers_in(held, found, depth=5):
    """Adds the address, the size and the object of all memory that these objects lead to."""
    if isinstance(held, torch.Tensor):
        found[held.untyped_storage().data_ptr()] = held.untyped_storage().nbytes(), held
    elif isinstance(held, np.ndarray):
        whole = held.base if isinstance(held.base, np.ndarray) else held
        found.setdefault(whole.ctypes.data, (whole.nbytes, whole))
    elif isinstance(held, _STRUCTURES):
        found[ctypes.addressof(held)] = ctypes.sizeof(held), held
    elif depth:
        members = held if isinstance(held, list | tuple) else getattr(held, "__dict__", {}).values()
        for each in members:
            buffers_in(each, found, depth - 1)


def pointers_in(held):
    """The addresses of a structure's pointers."""
    if isinstance(held, ctypes.Array):
        return [at for each in held for at in pointers_in(each)]
    found = []
    for name, kind in getattr(held, "_fields_", ()):
        own = ctypes.addressof(held) + getattr(type(held), name).offset
        found += [own] if kind is ctypes.c_void_p else pointers_in(getattr(held, name))
    return found


class Emulated:
    def __init__(self, qemu, folder):
        self.qemu, self.folder, self.programs, self.calls = qemu, folder, {}, 0
        with (folder / "memory").open("w+b") as file:
            file.truncate(ROOM)
            self.memory = mmap.mmap(file.fileno(), ROOM)
        self.start = ctypes.addressof(ctypes.c_char.from_buffer(self.memory))

    def program(self, defines):
        if defines not in self.programs:
            target, source = (
                self.folder / f"host{len(self.programs)}",
                Path(__file__).with_name("arm64_host.c"),
            )
            flags = f"{_FLAGS} -DBASE={BASE} -DROOM={ROOM}"
            folders = [f"-I{each}" for each in (cpu.SOURCE.parent, Path(build.__file__).parent)]
            command = [sys.executable, "-m", "ziglang", "cc", *flags.split(), *defines, *folders, source]
            subprocess.run([*command, "-o", target], check=True)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
            self.programs[defines] = subprocess.Popen([self.qemu, target], cwd=self.folder, **pipes)
        return self.programs[defines]

    def run(self, function, argument, workers):
        """Stands in for `threads.run`, and takes what the call refers to from its caller."""
        caller, found = sys._getframe(1).f_locals, {}
        layer, backend = caller["layer"], caller["self"]
        tiers = layer.paged, layer.exact, layer.state
        held = [(each.pool.pages, each.table, each.starts, each.counts) for each in tiers]
        buffers_in([caller["call"], cpu._scratch.array, held, *caller.values()], found)
        places, end = {}, 0
        for address, (size, _) in found.items():
            places[address], end = end + address % 64 * bool(end), end + size // 64 * 64 + 128
            ctypes.memmove(self.start + places[address], address, size)
        assert end < ROOM

        def moved(address):
            start = max(each for each, (size, _) in found.items() if each <= address <= each + size)
            return places[start] + address - start

        for at in (
            at for _, held in found.values() if isinstance(held, _STRUCTURES) for at in pointers_in(held)
        ):
            if (pointer := ctypes.c_uint64.from_address(self.start + moved(at))).value:
                pointer.value = BASE + moved(pointer.value)
        program = self.program(tuple(cpu.defines_for(layer.schema, layer.group, backend.rope)))
        program.stdin.write(order := function.__name__[:1].encode())
        assert program.stdout.read(1) == order
        for address, (size, held) in found.items():
            if isinstance(held, torch.Tensor):
                ctypes.memmove(address, self.start + places[address], size)
        self.calls += 1


@pytest.fixture
def emulated(tmp_path, monkeypatch):
    if (qemu := shutil.which("qemu-aarch64")) is None:
        pytest.skip("needs the system package qemu-user")
    arm = Emulated(qemu, tmp_path)
    monkeypatch.setattr(threads, "run", arm.run)
    monkeypatch.setattr(build, "_FLAGS", [*build._FLAGS, "-DLANES=8"])  # Python sizes the scratch by its own
    build._attempt.cache_clear()
    yield
    build._attempt.cache_clear()
    for program in arm.programs.values():
        program.communicate()
    assert arm.calls


def test_floats_equal_the_reference(emulated):
    model, tokens = tiny_model("llama"), random_tokens(1, 150)
    cache, (logits, positions) = (
        PrunedCache(model, H2O(80)),
        reference.run(model, tokens[0], Rule(80, recent=0.5)),
    )
    assert_close(read(model, cache, tokens, [140, 1, 1, 8])[0], logits)
    assert kept(cache) == positions


@pytest.mark.parametrize("budget", ["10x", "5x"])
def test_auto_equals_the_torch_path_through_every_rounding(emulated, budget):
    model = tiny_model("llama", num_hidden_layers=1, head_dim=64, max_position_embeddings=1024)
    tokens, mask, policy = random_tokens(2, 420), torch.ones(2, 420), Auto(budget, varied_profile(model))
    mask[0, :13] = 0
    fused, plain = (PrunedCache(model, policy, backend=name) for name in ("cpu", "torch"))
    ours, theirs = (read(model, each, tokens, [400, *[1] * 20], mask)[1] for each in (fused, plain))
    assert_mostly_close(ours, theirs)
    assert kept(fused) == kept(plain)
