"""Turning keys by a position, as a rotary model does."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

# However far an endless stream has moved back, the first few tokens keep their own positions.
FRONT = 4


@dataclass(frozen=True)
class Rotary:
    """How a layer's keys are turned by their positions. The turned channels come first."""

    frequencies: tuple[float, ...]  # the angle per position of each pair of channels
    interleaved: bool = False  # whether a pair is two neighbours, and not one channel of each half

    def __hash__(self) -> int:
        return hash(self.frequencies[-1:])  # it is looked up in every step


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def by_channel(rotary: Rotary, dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each channel's signed frequency, and the other channel of its pair."""
    pairs = torch.arange(len(rotary.frequencies))
    first, second = (2 * pairs, 2 * pairs + 1) if rotary.interleaved else (pairs, pairs + len(pairs))
    signed, partner = torch.zeros(dim, dtype=torch.float32), torch.arange(dim)
    signed[second] = torch.tensor(rotary.frequencies, dtype=torch.float32)
    signed[first] = -signed[second]
    partner[first], partner[second] = second, first
    return signed.to(device), partner.to(device)


def turn(keys: Tensor, steps: Tensor, rotary: Rotary | None) -> Tensor:
    """float32 keys [..., dim], turned in place by `steps` [..., 1] positions."""
    if rotary is None:
        return keys
    signed, partner = by_channel(rotary, keys.shape[-1], keys.device)
    angles = steps * signed
    others = keys.gather(-1, partner.expand_as(keys))
    return keys.mul_(angles.cos()).addcmul_(others, angles.sin_())


def shifted(positions: Tensor, shift: Tensor) -> Tensor:
    """Where the model takes these tokens to be, once their row has moved back by `shift`."""
    return torch.maximum(positions - shift, positions.clamp(max=FRONT))
