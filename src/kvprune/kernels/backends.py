"""Choosing the kernel for a layer."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.kernels import cpu, portable
from kvprune.kernels.contract import Attend, Stored
from kvprune.kernels.cpu.build import BuildError

NAMES = ("auto", "cpu", "triton", "torch")


class Backend(NamedTuple):
    name: str
    attend: Attend
    scan: Callable[..., Tensor] | None = None  # `attend` with a review before every token; see `cpu.Eviction`


TORCH = Backend("torch", portable.attend)
CPU = Backend("cpu", cpu.attend, cpu.attend)


def choose(name: str, stored: Stored, group: int) -> Backend:
    """The backend for a layer with `group` query heads to a key-value head. "auto" takes the fastest."""
    device, storage, dim = stored.pool.device, stored.pool.dtype, stored.open.shape[-1]
    if name in ("auto", "cpu") and device.type == "cpu" and cpu.supports(dim, storage):
        try:
            cpu.library(stored, group)
        except BuildError as error:
            message = f"The CPU kernel did not compile, so the slower torch path runs: {error}"
            warnings.warn(
                f"{message}\nTry: pip install --force-reinstall ziglang", KVPruneWarning, stacklevel=2
            )
            return TORCH
        return CPU
    if name in ("auto", "torch"):
        return TORCH
    raise KVPruneError(
        f'The "{name}" backend cannot run this cache ({device.type}, {storage}, head size {dim}). '
        'Use backend="auto".'
    )
