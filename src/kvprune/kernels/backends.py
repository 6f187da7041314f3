"""Choosing the kernel for a layer."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.kernels import portable
from kvprune.kernels.layout import Slots, Tokens

NAMES = ("auto", "cpu", "torch")

Kernel = Callable[[Slots, Tokens], Tensor]


def choose(name: str, keys: Tensor, rule: portable.Rule | None) -> Kernel:
    """The kernel for stored `keys` like these. "auto" takes the fastest that can run them."""
    if name != "torch" and rule is None and keys.device.type == "cpu":
        from kvprune.kernels import cpu

        if cpu.supports(keys.shape[-1], keys.dtype):
            return cpu.attend
    if name in ("auto", "torch"):
        return partial(portable.attend, rule=rule)
    raise KVPruneError(
        f'The "{name}" backend cannot run this cache ({keys.device.type}, {keys.dtype}, head size '
        f'{keys.shape[-1]}{", a custom scoring rule" if rule else ""}). Use backend="auto".'
    )
