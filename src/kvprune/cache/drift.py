"""Keeping an endless stream within the distances that a rotary model was trained for.

When a row reaches the trained length, all its positions move back by a stride. Tokens that would fall
off the front stay there, just behind the first few, and are not rotated again. So angles stay small, and
rounding errors do not pile up however long the stream runs.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from kvprune.cache.layer import Layer
from kvprune.cache.pages import runs
from kvprune.kernels import codecs
from kvprune.kernels.contract import column_positions, upload
from kvprune.kernels.turning import Rotary, shifted, turn


@dataclass(frozen=True)
class Drift:
    trained: int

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


def move(layer: Layer, opened: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """Rotates the stored keys from each row's old shift to its new one."""
    rotary, pages, lead = layer.shape.rotary, layer.pages, layer.plan.shape.lead
    if rotary is None:
        return
    heads = layer.heads_of(np.flatnonzero(old != new))
    shifts = np.array((old, new)).repeat(layer.shape.heads, 1)
    if not layer.plan.shape.sealed.fitted:  # or else its keys are stored unturned
        pages.claim(heads)
        slots = upload(runs(pages.starts[heads], pages.counts[heads]), layer.device)
        before, after = upload(shifts[:, heads].repeat(pages.counts[heads], 1), layer.device)
        positions = pages.notes["positions"][slots]
        pages.write(
            slots, _turned(pages.read(slots), shifted(positions, after) - shifted(positions, before), rotary)
        )

    before, after = upload(shifts[..., None], layer.device)
    held = column_positions(lead + layer.open_columns, lead, opened.repeat(layer.shape.heads))
    positions = upload(held, layer.device)
    steps = shifted(positions, after) - shifted(positions, before)
    if layer.plan.shape.calibrated:  # the summary, and the mean that novelty is measured from
        steps[:, :1] = before - after
        for name in ("summary", "moments"):
            turn(layer.state[name][:, 0], before - after, rotary)
    for name, turned in _turned(layer.open, steps, rotary).items():
        layer.open[name].copy_(turned)


def _turned(stored: dict[str, Tensor], steps: Tensor, rotary: Rotary) -> dict[str, Tensor]:
    vectors = codecs.decode(stored["vectors"], stored.get("scales")).clone()
    turn(vectors[..., 0, :], steps[..., None], rotary)
    numbers, scales = codecs.encode(vectors, stored["vectors"].dtype, "scales" in stored)
    return {"vectors": numbers} if scales is None else {"vectors": numbers, "scales": scales}
