"""Before the kernels touch a real cache, they must equal the torch path on a made-up one of its kind."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.errors import KVPruneWarning
from kvprune.kernels import layout, portable
from kvprune.kernels.layout import Slots, Tokens

_TOLERANCE = 2e-4  # rounding stays well below this, and a single TF32 product does not
# torch brings its own Triton, whatever our extra asks for. 3.2 crashes the process while compiling `mix`.
_OLDEST_TRITON = (3, 5)


class Variant(NamedTuple):
    """All that the compiled kernels depend on."""

    device: torch.device
    query: torch.dtype
    storage: torch.dtype
    group: int
    dim: int
    calibrated: bool

    @classmethod
    def of(cls, slots: Slots, tokens: Tokens) -> "Variant":
        query, keys = tokens.query, slots.keys
        group = query.shape[1] // tokens.key.shape[1]
        return cls(keys.device, query.dtype, keys.dtype, group, keys.shape[1], slots.means.shape[1] > 0)


@cache
def passes(variant: Variant) -> bool:
    try:
        problem = _outdated() or _find_difference(variant)
    except torch.OutOfMemoryError:
        raise  # no verdict on the kernels, so the next call tries again
    except Exception as error:  # Triton fails in many types: import, C compiler, ptxas, driver
        problem = f"they failed to compile or run ({type(error).__name__}: {error})"
    if problem:
        warnings.warn(
            f"The Triton kernels are not used on {variant.device} for {variant.storage} storage and head "
            f"size {variant.dim}: {problem}. The slower torch path runs instead; "
            'backend="torch" chooses it without this warning.',
            KVPruneWarning,
            stacklevel=2,
        )
    return not problem


def _outdated() -> str | None:
    from triton import __version__ as version

    if tuple(map(int, version.split(".")[:2])) >= _OLDEST_TRITON:
        return None
    return f"they need Triton {'.'.join(map(str, _OLDEST_TRITON))} or later, and this is {version}"


def _find_difference(variant: Variant) -> str | None:
    from kvprune.kernels.gpu import launch

    # The torch path runs on the CPU, where CUDA's TF32 settings cannot blur it.
    cpu, prompt = torch.device("cpu"), launch.BLOCK + 2
    seen = max(launch.SCAN_TILE // variant.group, launch.SPAN) + 3  # more than one tile of every kernel
    ours, theirs = _slots(variant, seen, variant.device), _slots(variant, seen, cpu)
    # Of the two rows, the first is well under way and the second starts with padding.
    positions = np.stack((seen + np.arange(prompt + 2), np.arange(-2, prompt).clip(-1))).astype(np.int32)
    for seed, part in enumerate(np.split(positions, [prompt, prompt + 1], axis=1)):
        output = launch.attend(ours, _tokens(variant, part, seen + 4, seed, variant.device))
        expected = portable.attend(theirs, _tokens(variant, part, seen + 4, seed, cpu))
        wanted = theirs.tensors() | {"outputs": expected}
        for name, tensor in (ours.tensors() | {"outputs": output}).items():
            if not torch.allclose(tensor.cpu().double(), wanted[name].double(), _TOLERANCE, _TOLERANCE):
                return f"their {name} differ from the torch path's"
    return None


def _noise(seed: int, *shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape, np.float32))


def _slots(variant: Variant, seen: int, device: torch.device) -> Slots:
    """Two rows of two unequal heads. The first row has read `seen` tokens."""
    room, count = np.array([seen + 2, 7, 1, 12]), np.array([seen, 7, 0, 0])
    total, dim = int(room.sum()), variant.dim
    table = np.stack((np.cumsum(room) - room, room, count, room, [2, 3, 1, 4], [0, 2, 0, 1]), 1)
    positions = np.full(total, -1, np.int32)
    positions[:seen], positions[room[0] : room[0] + 7] = np.arange(seen), np.arange(seen - 7, seen)
    keys, values, scales = layout.encode(_noise(0, total, dim), _noise(1, total, dim), variant.storage)
    tensors = {
        "keys": keys,
        "values": values,
        "scales": _noise(2, total, 0) if scales is None else scales,
        "scores": _noise(3, total).abs() * 10,  # far enough apart that rounding does not pick the victim
        "positions": torch.from_numpy(positions),
        "marks": _noise(4, total, int(variant.calibrated)).abs(),
        "means": _noise(5, 4, layout.MEAN_ROWS * variant.calibrated, dim).abs(),
    }
    tensors["means"][2:] = 0
    return Slots(
        **{name: tensor.contiguous().to(device) for name, tensor in tensors.items()},
        table=table.astype(np.int32),
        tuning=np.tile(np.array([0.9, 0.5, 0.3], np.float32), (4, 1)),
    )


def _tokens(variant: Variant, positions: np.ndarray, window: int, seed: int, device: torch.device) -> Tokens:
    shape = (positions.shape[1], variant.dim)
    query = _noise(10 + seed, 2, 2 * variant.group, *shape).to(variant.query).to(device)
    key, value = _noise(20 + seed, 2, 2, 2, *shape)
    key, value, scales = layout.encode(key, value, variant.storage)
    stored = key.to(device), value.to(device), None if scales is None else scales.to(device)
    softcap = 5.0 if seed % 2 else None
    return Tokens(query, *stored, positions.copy(), 2 * variant.dim**-0.5, softcap, window, None)
