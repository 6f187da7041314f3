"""A model as the cache needs to know it, and how its keys depend on their positions."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import gcd
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.core.device import constant, ordinary

# However far an endless stream has been shifted, the first few tokens keep their own positions.
FRONT = 4


@dataclass(frozen=True)
class Rope:
    """A layer's rotary position embedding. The rotated channels come first."""

    frequencies: tuple[float, ...]  # the angle per position of each pair of channels
    interleaved: bool = False  # whether a pair is two neighbours, and not one channel of each half

    def __hash__(self) -> int:
        return hash(self.frequencies[-1:])  # it is looked up in every step

    @cached_property
    def rates(self) -> np.ndarray:
        """The frequencies as int32, of which 2**32 are a turn. A product wraps, and so loses no digits."""
        turns = np.array(self.frequencies, np.float32).astype(np.float64) / (2 * np.pi)
        return np.round(turns * 2**32).astype(np.int64).astype(np.int32)


@dataclass(frozen=True)
class LayerSpec:
    """One attention layer that has keys of its own."""

    heads: int  # key-value heads
    dim: int
    window: int | None = None  # a query sees this many positions, its own included
    chunk: int | None = None  # a query sees only positions in its own chunk of this many
    rope: Rope | None = None  # None if its keys are not rotated, or not in a way that we know
    value_dim: int | None = None  # if its values are narrower than its keys

    @cached_property
    def runs(self) -> tuple[int, int] | None:
        """Narrow values get zeros: in each run of so many channels, the first so many are theirs.

        Four bits mix the channels that lie a run apart, so the zeros stay zeros, and are not stored.
        """
        if not self.value_dim or not (count := gcd(self.dim, self.value_dim, 2**30) // 2 * 2):
            return None
        return self.dim // count, self.value_dim // count

    def side_by_side(self, key: Tensor, value: Tensor) -> Tensor:
        """[..., 2, dim] from [..., dim] each."""
        if narrower := key.shape[-1] - value.shape[-1]:
            run, kept = self.runs or (self.dim, self.dim - narrower)
            value = torch.nn.functional.pad(value.unflatten(-1, (-1, kept)), (0, run - kept)).flatten(-2)
        return torch.stack((key, value), -2)

    def without_zeros(self, output: Tensor, width: int) -> Tensor:
        """For values that had this width."""
        run, kept = self.runs or (self.dim, width)
        return output if width == self.dim else output.unflatten(-1, (-1, run))[..., :kept].flatten(-2)

    @property
    def reach(self) -> int | None:
        """The most tokens that a query sees."""
        return self.window or self.chunk

    def oldest_seen(self, positions: np.ndarray) -> np.ndarray:
        """The first position within the reach of each query; never negative."""
        if self.chunk:
            return (positions - positions % self.chunk).clip(0)
        return (positions - (self.window - 1)).clip(0) if self.window else positions * 0


@dataclass(frozen=True)
class ModelSpec:
    layers: tuple[LayerSpec, ...]
    dtype: torch.dtype = torch.float32
    max_positions: int | None = None  # the length that it was trained for
    endless: bool = False  # whether a sequence may pass that length, by being shifted back
    shares_keys: bool = False  # whether further layers attend to these layers' tokens
    name: str = "this model"  # for messages

    @cached_property
    def reach(self) -> int | None:
        """The most tokens that a query sees in any layer."""
        reaches = [each.reach for each in self.layers if each.reach]
        return max(reaches) if len(reaches) == len(self.layers) else None

    def stock_bytes(self, tokens: int, windows: bool = True) -> int:
        """What an unpruned cache holds for one sequence, at 16 bits."""
        held = ((each, min(tokens, each.reach) if windows and each.reach else tokens) for each in self.layers)
        return sum(2 * each.heads * (each.dim + (each.value_dim or each.dim)) * count for each, count in held)

    def shift(self, positions: np.ndarray) -> np.ndarray:
        """How far a sequence has been moved back when the token at each position is read.

        At its trained length it moves back by an eighth of that. Tokens that would fall off the front stay
        there, and are not rotated again. So angles stay small, and rounding errors do not pile up.
        """
        assert self.max_positions
        stride = max(1, self.max_positions // 8)
        return ((positions - self.max_positions) // stride + 1).clip(0) * stride


def shifted(positions: Any, shift: Any) -> Any:
    """Where the model takes these tokens to be. Takes and gives arrays or tensors."""
    return (positions - shift).clip(min=positions.clip(max=FRONT))


@lru_cache(maxsize=64)
@ordinary
def pairs_of(rope: Rope, device: torch.device) -> Tensor:
    """[2, pairs]: their first channels, and their second."""
    channels = torch.arange(2 * len(rope.frequencies), device=device)
    return channels.view(-1, 2).T if rope.interleaved else channels.view(2, -1)


@lru_cache(maxsize=64)
@ordinary
def by_channel(rope: Rope, dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each channel's signed frequency, and the other channel of its pair."""
    first, second = pairs_of(rope, torch.get_default_device())
    signed, partner = torch.zeros(dim, dtype=torch.float32), torch.arange(dim)
    signed[second] = torch.tensor(rope.frequencies, dtype=torch.float32)
    signed[first] = -signed[second]
    partner[first], partner[second] = second, first
    return signed.to(device), partner.to(device)


def rotate(keys: Tensor, steps: Tensor, rope: Rope | None, far: bool = False) -> Tensor:
    """Applies RoPE for `steps` [..., 1] positions to float32 keys [..., dim], in place.

    Steps that go `far` beyond a model's length must be whole numbers; see `Rope.rates`.
    """
    if rope is None:
        return keys
    pairs = len(rope.frequencies)
    if rope.interleaved:
        first, second = keys[..., : 2 * pairs : 2], keys[..., 1 : 2 * pairs : 2]
    else:
        first, second, _ = keys.split_with_sizes((pairs, pairs, keys.shape[-1] - 2 * pairs), -1)
    if far:
        phases = steps.long() * constant(tuple(rope.rates.tolist()), torch.int64, keys.device)
        angles = phases.bitwise_and_(2**32 - 1).float().mul_(2 * np.pi / 2**32)
    else:
        angles = steps * constant(rope.frequencies, torch.float32, keys.device)
    cos, sin = angles.cos(), angles.sin_()
    moved = first * sin
    first.mul_(cos).addcmul_(second, sin, value=-1)
    torch.addcmul(moved, second, cos, out=second)
    return keys
