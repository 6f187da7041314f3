"""Tile sizes. Those for 16-bit heads of 128 channels were timed on an H100, and the others are cut to fit."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch

_SHARED_KB = {(8, 0): 163, (8, 7): 163, (9, 0): 227, (10, 0): 227, (10, 3): 227}  # that a program may take
_OTHER_NVIDIA_KB, _AMD_KB = 99, 64
LARGEST_DIM = 512  # a larger head has no tiles that fit

PARTS, SHORTEST_SPAN, LONGEST_SPAN = 4096, 128, 1024  # of a decode step
FEW_HEADS = 256
GATE_PROGRAMS, GATE_TILE = 512, 64
WALKED_LOGITS = 2**15  # of a token, that one program keeps in registers
LONGEST_TILE = 128  # of tokens


class Target(NamedTuple):
    nvidia: bool
    shared_kb: int


@cache
def target_of(device: torch.device) -> Target:
    if device.type != "cuda":  # the interpreter, which has no PTX
        return Target(False, _SHARED_KB[9, 0])
    if torch.version.hip:
        return Target(False, _AMD_KB)
    return nvidia(torch.cuda.get_device_capability(device))


def nvidia(capability: tuple[int, int]) -> Target:
    return Target(True, _SHARED_KB.get(capability, _OTHER_NVIDIA_KB))


def power_above(size: int) -> int:
    return 1 << max(0, size - 1).bit_length()


def width_of(dim: int) -> int:
    """See `Shape`."""
    return max(16, power_above(dim))


def span_for(slots: int) -> int:
    """The slots in a part of a step, for so many in a layer.

    A small batch needs short parts to fill the GPU, and a large one long parts, as each writes an output.
    """
    return min(LONGEST_SPAN, max(SHORTEST_SPAN, power_above(slots // PARTS)))


def extents_for(slots: np.ndarray, heads: int) -> np.ndarray:
    """[layers, 2]: see `Attention.extents`. Enough, as a rule, for layers with up to so many slots."""
    span = span_for(int(slots.mean()))
    # Fewer slots may have parts of half the length, and each head has two that are not full.
    parts = slots * (2 if span > SHORTEST_SPAN else 1) // span + 2 * heads
    return np.stack((parts, parts * span), 1)


class Tiles(NamedTuple):
    """The options of each kernel's launch."""

    attend: dict[str, int]
    join_few: dict[str, int]
    join_many: dict[str, int]
    unpack: dict[str, int]
    flash: dict[str, int]
    score: dict[str, int]
    earn: dict[str, int]
    choose: dict[str, int]
    move: dict[str, int]


def _products(width: int, itemsize: int, target: Target) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """For `flash` and for `score`: the queries and the keys in a tile, warps, and stages."""
    size = width * itemsize
    if size > 512:
        return (16, 16, 4, 1), (16, 16, 4, 1)
    if itemsize == 4:
        return (64, 16, 4, 1) if size <= 256 else (32, 32, 4, 1), (32, 64, 4, 1)
    if not target.nvidia:
        return ((128, 64, 8, 1), (64, 128, 8, 1)) if size <= 256 else ((64, 32, 4, 1), (32, 64, 4, 1))
    roomy = target.shared_kb >= _SHARED_KB[9, 0]  # the others also keep their queries in registers
    if size == 512:
        return (128, 64, 8, 2) if roomy else (64, 32, 8, 2), (32, 64, 4, 1)
    return (128, 64 if roomy or size < 256 else 32, 8, 3), (64, 128, 8, 3)


@cache
def tiles_for(width: int, itemsize: int, target: Target) -> Tiles:
    """`itemsize` is that of the products: 2, or 4 for float32."""
    size, rows, names = width * itemsize, min(64, 8192 // width), ("M", "N", "num_warps", "num_stages")
    flash, score = (dict(zip(names, each, strict=True)) for each in _products(width, itemsize, target))
    return Tiles(
        attend={"STAGES": 3 if size <= 512 else 1, "num_warps": min(8, max(1, size // 256) * itemsize // 2)},
        join_few={"TILE": rows, "num_warps": 8},
        join_many={"TILE": 4, "num_warps": 1},
        unpack={"N": rows, "num_warps": 8},
        flash=flash,
        score=score,
        earn={"N": 128, "num_warps": 8},
        choose={"N": 4096, "num_warps": 16},
        move={"N": rows // 2, "num_warps": 8},
    )
