"""One layer of a cache: makes sure that there is room, then runs the kernel."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from kvprune.cache import slots as relayout
from kvprune.cache.drift import Drift
from kvprune.cache.plan import Stage
from kvprune.kernels.backends import Kernel
from kvprune.kernels.layout import COUNT, LIMIT, ROOM, UNLIMITED, Slots, Tokens


@dataclass(frozen=True)
class Piece:
    """Columns that the model reads in one go. Stages and shifts change only between pieces."""

    positions: np.ndarray  # [rows, columns] int32; -1 for padding
    seen: np.ndarray  # [rows] tokens before the piece
    added: np.ndarray  # [rows] tokens in it
    coming: np.ndarray  # [rows] tokens in it and known to follow, so that room is made once
    entering: Mapping[int, Stage]  # rows that start a stage with this piece
    leaving: Mapping[int, Stage]  # rows whose dense prompt ends with it, and the stage to cut to
    move: tuple[Drift, np.ndarray, np.ndarray] | None  # each row's old and new shift, if any changes


@dataclass
class Layer:
    index: int
    slots: Slots
    kernel: Kernel
    _spare: int = field(default=0, init=False)  # tokens that every head can take without a new layout

    def attend(self, piece: Piece, tokens: Tokens) -> Tensor:
        heads, count = tokens.key.shape[1:3]
        gated = tokens.gates is not None
        if piece.move is not None:
            drift, old, new = piece.move
            drift.move(self.slots, self.index, np.repeat(old, heads), np.repeat(new, heads))
        if piece.entering:
            self._enter(piece.entering, piece.seen, piece.added if gated else piece.coming, gated)
        elif self._spare < count:
            self._reserve(np.repeat(piece.added, heads), np.repeat(piece.coming, heads), gated)
        self._spare -= count
        output = self.kernel(self.slots, tokens)
        if piece.leaving:
            self._enter(piece.leaving, piece.seen + piece.added, piece.coming - piece.added, gated)
        if gated:
            self._release()
        return output

    def _room_for(self, coming: np.ndarray, gated: bool) -> np.ndarray:
        table = self.slots.table.astype(np.int64)
        need = table[:, COUNT] + coming
        # Gated heads hover around their size, so they get little slack; others grow until full.
        return np.minimum(need + (need // 32 + 6 if gated else need // 4 + 16), table[:, LIMIT])

    def _enter(self, stages: Mapping[int, Stage], seen: np.ndarray, coming: np.ndarray, gated: bool) -> None:
        heads = len(self.slots.table) // len(seen)
        self.slots = replace(self.slots, table=self.slots.table.copy(), tuning=self.slots.tuning.copy())
        for row, stage in stages.items():
            tasks = slice(row * heads, (row + 1) * heads)
            self.slots.table[tasks, LIMIT:] = stage.limits[self.index]
            self.slots.tuning[tasks] = stage.tuning[self.index]
        room = self._room_for(np.repeat(coming, heads), gated)
        if (self.slots.table[:, COUNT] > self.slots.table[:, LIMIT]).any():
            self._adopt(relayout.cut(self.slots, np.repeat(seen, heads), room))
        else:
            self._adopt(relayout.resize(self.slots, room))

    def _reserve(self, added: np.ndarray, coming: np.ndarray, gated: bool) -> None:
        table = self.slots.table
        if (np.minimum(table[:, COUNT] + added, table[:, LIMIT]) > table[:, ROOM]).any():
            self.slots = relayout.resize(self.slots, self._room_for(added if gated else coming, gated))
        self._adopt(self.slots)

    def _release(self) -> None:
        """Gives back the room that gates have freed, once it is worth a copy."""
        room = self._room_for(np.zeros(1, np.int64), gated=True)
        if room.sum() < 0.95 * len(self.slots.scores):
            self._adopt(relayout.resize(self.slots, room))

    def _adopt(self, slots: Slots) -> None:
        self.slots, table = slots, slots.table
        growing = table[table[:, ROOM] < table[:, LIMIT]]
        self._spare = int((growing[:, ROOM] - growing[:, COUNT]).min(initial=UNLIMITED))
