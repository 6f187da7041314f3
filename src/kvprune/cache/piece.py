"""Rows, and the columns that the model reads in one go."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from kvprune.cache import schedule
from kvprune.cache.plan import Plan
from kvprune.cache.schedule import Cursor, Cut, Read
from kvprune.kernels.contract import Tokens


@dataclass(frozen=True)
class Rows:
    """One number for each row. Replaced, never changed."""

    seen: np.ndarray  # tokens, padding not counted
    prompt: np.ndarray  # tokens of the first prompt; 0 before it
    opened: np.ndarray  # the position of the open block's first token
    due: np.ndarray  # the position of the next review

    @classmethod
    def blank(cls, count: int) -> "Rows":
        return cls(*np.zeros((4, count), np.int64))

    def arrays(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


@dataclass(eq=False)
class Piece:
    plan: Plan
    rows: Rows  # before it
    positions: np.ndarray  # [rows, columns] int32; -1 for padding
    ends: np.ndarray | None  # [rows, columns]: the last column that each token sees, if any sees ahead
    known: np.ndarray  # [rows] tokens seen once the whole call is read, so that room is made once
    shifts: np.ndarray  # [2, rows]: how far positions are moved back, before it and in it
    calls: list[tuple[int, Tokens]] | None = None  # if it is being recorded: what each layer was given
    reviewed: bool = False  # whether its one token's review is done already; see `stepping`
    derived: dict[Any, Any] = field(default_factory=dict, repr=False)  # what all layers share
    _steps: dict[bool, tuple[list[Cut | Read], list[Cursor]]] = field(default_factory=dict, repr=False)

    @property
    def seen(self) -> np.ndarray:
        return self.rows.seen

    @cached_property
    def added(self) -> np.ndarray:
        return (self.positions >= 0).sum(1)

    @cached_property
    def moves(self) -> bool:
        return bool((self.shifts[0] != self.shifts[1]).any())

    @cached_property
    def padded(self) -> bool:
        return bool(self.positions.min() < 0)

    def steps(self, scans: bool) -> list[Cut | Read]:
        """What each layer does with it. `scans` is whether its kernel can review by itself."""
        if scans not in self._steps:
            cursors = self._cursors()
            self._steps[scans] = list(schedule.steps(cursors, scans)), cursors
        return self._steps[scans][0]

    @property
    def finished(self) -> list[Cursor]:
        """Where the rows stand after it, which is the same for every kernel."""
        if not self._steps:
            self.steps(False)
        return next(iter(self._steps.values()))[1]

    def rows_after(self) -> Rows:
        seen, opened, due = np.array([(each.seen, each.opened, each.due) for each in self.finished]).T
        return replace(self.rows, seen=seen, opened=opened, due=due)

    def first_block_width(self) -> int:
        """How many of its columns can be read as one block."""
        cursors, width = self._cursors(), self.positions.shape[1]
        reads: Iterator[Read] = (each for each in schedule.steps(cursors, False) if isinstance(each, Read))
        next(reads, None)
        return min((int(each.columns[0]) for each in cursors if len(each.columns)), default=width)

    def _cursors(self) -> list[Cursor]:
        rows, cursors = self.rows, []
        numbers = np.array((rows.prompt, rows.seen, rows.opened, rows.due, self.known, self.shifts[1]))
        every_column = np.arange(self.positions.shape[1])
        for row, (prompt, seen, opened, due, known, shift) in enumerate(numbers.T.tolist()):
            columns = np.flatnonzero(self.positions[row] >= 0) if self.padded else every_column
            ends = None if self.ends is None else self.positions[row, self.ends[row, columns]]
            if not seen and prompt:
                opened, due = self.plan.shape.pinned, self.plan.first_review(prompt)
            cursors.append(Cursor(self.plan, row, prompt, seen, opened, due, known, shift, columns, ends))
        return cursors
