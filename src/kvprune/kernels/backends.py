"""Choosing the kernel for a layer."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.kernels import cpu, gpu, portable
from kvprune.kernels.contract import Attend, Block, Exchange, Stored
from kvprune.kernels.cpu.build import BuildError
from kvprune.kernels.gpu import check, step
from kvprune.kernels.gpu.samples import Variant

NAMES = ("auto", "cpu", "triton", "torch")


class Backend(NamedTuple):
    name: str
    attend: Attend
    scan: Callable[..., Tensor] | None = None  # `attend` with a review before every token; see `cpu.Eviction`
    exchange: Callable[[Stored, Exchange], Tensor] | None = None  # see `cpu.exchange`
    run: Callable[..., Tensor] | None = None  # see `cpu.run`
    operands: Callable[[Stored, Block], step.Operands] | None = None  # if CUDA graphs can capture its step


TORCH = Backend("torch", portable.attend)
TRITON = Backend("triton", gpu.attend, operands=step.operands)


def choose(name: str, stored: Stored, group: int) -> Backend:
    """The backend for a layer with `group` query heads to a key-value head. "auto" takes the fastest."""
    device, storage, dim = stored.pool.device, stored.pool.dtype, stored.open.shape[-1]
    if name in ("auto", "cpu") and device.type == "cpu" and cpu.supports(stored):
        return _compiled_cpu(stored, group)
    if name in ("auto", "triton") and gpu.supports(stored):
        if device.type == "cuda":  # which is also torch's name for ROCm
            return TRITON if check.passes(Variant.of(stored, group)) else TORCH
        if name == "triton" and device.type == "cpu" and gpu.interpreting():
            return TRITON  # unchecked: falling back would hide from a test the fault that it looks for
    if name in ("auto", "torch"):
        return TORCH
    if name == "triton" and not gpu.installed():
        raise KVPruneError('The "triton" backend needs Triton: pip install ".[gpu]" in the checkout.')
    needs = " It needs a CUDA or ROCm device." if name == "triton" and device.type != "cuda" else ""
    raise KVPruneError(
        f'The "{name}" backend cannot run this cache ({device.type}, {storage}, head size {dim}).{needs} '
        'Use backend="auto".'
    )


def _compiled_cpu(stored: Stored, group: int) -> Backend:
    try:
        cpu.library(stored, group)
    except BuildError as error:
        message = f"The CPU kernel did not compile, so the slower torch path runs: {error}"
        warnings.warn(f"{message}\nTry: pip install --force-reinstall ziglang", KVPruneWarning, stacklevel=3)
        return TORCH
    return Backend("cpu", cpu.attend, cpu.scan, partial(cpu.exchange, group=group), cpu.run)
