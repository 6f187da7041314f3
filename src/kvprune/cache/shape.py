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
