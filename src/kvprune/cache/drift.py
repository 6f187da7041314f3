"""Keeping an endless stream within the distances that a rotary model was trained for.

When a row reaches the trained length, all its positions move back by a stride. Tokens that would fall
off the front stay there, just behind the first few, and are not rotated again. So angles stay small, and
rounding errors do not pile up however long the stream runs.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kvprune.kernels import layout
from kvprune.kernels.layout import Slots

_FRONT = 4


@dataclass(frozen=True)
class Drift:
    trained: int
    frequencies: tuple[np.ndarray, ...]  # for each layer

    @property
    def stride(self) -> int:
        return max(1, self.trained // 8)

    def shift(self, position: np.ndarray) -> np.ndarray:
        """How far the token at `position` is moved back before the model sees it."""
        return np.where(
            position < self.trained, 0, ((position - self.trained) // self.stride + 1) * self.stride
        )

    def next_move(self, position: np.ndarray) -> np.ndarray:
        """The first position after this one that has another shift."""
        return self.trained + self.shift(position)

    def move(self, slots: Slots, layer: int, old: np.ndarray, new: np.ndarray) -> None:
        """Rotates the stored keys from each task's old shift to its new one."""
        room, position = slots.table[:, layout.ROOM], slots.positions.cpu().numpy()
        front = np.minimum(position, _FRONT)
        steps = np.maximum(position - np.repeat(new, room), front) - np.maximum(
            position - np.repeat(old, room), front
        )
        moving = torch.from_numpy(np.flatnonzero(steps)).to(slots.keys.device)
        keys = self._rotated(
            layout.decode(slots.keys[moving], slots.scales[moving], 0), steps[steps != 0], layer
        )
        if slots.scales.shape[1]:
            keys, slots.scales[moving, :1] = layout.quantise(keys)
        slots.keys[moving] = keys.to(slots.keys.dtype)
        for row in (layout.EVICTED_KEY, layout.KEY_MEAN) if slots.means.shape[1] else ():
            slots.means[:, row] = self._rotated(slots.means[:, row], old - new, layer)

    def _rotated(self, keys: Tensor, steps: np.ndarray, layer: int) -> Tensor:
        angles = steps[:, None] * self.frequencies[layer].astype(np.float64)
        cos, sin = (torch.from_numpy(f(angles).astype(np.float32)).to(keys.device) for f in (np.cos, np.sin))
        half = angles.shape[1]
        a, b, rest = keys[:, :half], keys[:, half : 2 * half], keys[:, 2 * half :]
        return torch.cat((a * cos - b * sin, b * cos + a * sin, rest), dim=1)
