"""The dimensions of a cache, and what a slot costs."""

from dataclasses import dataclass

import torch

from kvprune.kernels import layout


@dataclass(frozen=True)
class Shape:
    heads: int
    head_dim: int
    windows: tuple[int | None, ...]  # one for each layer
    storage: torch.dtype
    mark_width: int = 0
    calibrated: bool = False

    @property
    def layers(self) -> int:
        return len(self.windows)

    @property
    def scale_width(self) -> int:
        return 2 if self.storage == torch.int8 else 0

    @property
    def mean_rows(self) -> int:
        return layout.MEAN_ROWS if self.calibrated else 0

    @property
    def slot_bytes(self) -> int:
        score_and_position = 2
        return 2 * self.head_dim * self.storage.itemsize + 4 * (
            score_and_position + self.scale_width + self.mark_width
        )

    def row_bytes(self, slots: int) -> int:
        """The most that one sequence holds with `slots` per head."""
        per_head = 4 * (layout.TABLE_COLUMNS + layout.TUNING_COLUMNS + self.mean_rows * self.head_dim)
        kept = sum(min(slots, window or slots) for window in self.windows)
        return self.heads * (kept * self.slot_bytes + self.layers * per_head)


@dataclass(frozen=True)
class Rotary:
    """How a layer's keys are turned by their positions. The turned channels come first."""

    frequencies: tuple[float, ...]  # the angle per position of each pair of channels
    interleaved: bool = False  # whether a pair is two neighbours, and not one channel of each half


@dataclass(frozen=True)
class LayerShape:
    """One attention layer that has keys of its own."""

    heads: int  # key-value heads
    dim: int
    window: int | None = None  # a query sees this many positions, its own included
    chunk: int | None = None  # a query sees only positions in its own chunk of this many
    rotary: Rotary | None = None  # None if its keys are not turned, or not in a way that we know
