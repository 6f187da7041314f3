"""Choosing the kernel for a layer."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.kernels import gpu, portable
from kvprune.kernels.layout import Slots, Tokens

NAMES = ("auto", "cpu", "triton", "torch")

Kernel = Callable[[Slots, Tokens], Tensor]


def choose(name: str, keys: Tensor, rule: portable.Rule | None) -> Kernel:
    """The kernel for stored `keys` like these. "auto" takes the fastest that can run them."""
    if name in ("auto", "cpu") and rule is None and keys.device.type == "cpu":
        from kvprune.kernels import cpu

        if cpu.supports(keys.shape[-1], keys.dtype):
            return cpu.attend
    if name in ("auto", "triton") and rule is None:
        if keys.device.type == "cuda" and gpu.supports(keys.dtype):
            return gpu.attend
        if name == "triton" and keys.device.type == "cpu" and gpu.interpreting() and gpu.supports(keys.dtype):
            return gpu.attend_unchecked
    if name in ("auto", "torch"):
        return partial(portable.attend, rule=rule)
    if name == "triton" and not gpu.installed():
        raise KVPruneError('The "triton" backend needs Triton: pip install ".[gpu]" in the checkout.')
    raise KVPruneError(
        f'The "{name}" backend cannot run this cache ({keys.device.type}, {keys.dtype}, head size '
        f'{keys.shape[-1]}{", a custom scoring rule" if rule else ""}). Use backend="auto".'
    )
