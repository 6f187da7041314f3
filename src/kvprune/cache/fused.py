"""Reviews and blocks that a kernel takes in one call. Room is made before them all, and given back after."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from kvprune.cache.layer import Layer
from kvprune.cache.plan import Stage
from kvprune.cache.schedule import Cut, Read
from kvprune.cache.shape import Shape
from kvprune.kernels.contract import Reviewed, Run, open_rows


class Stretch:
    """Blocks, each with the review before it if it has one. The same for all layers."""

    def __init__(self, steps: list[tuple[Cut | None, Read]]) -> None:
        self.reads, self.opening = [read for _, read in steps], steps[0][0]
        count = len(self.reads[0].block.rows)
        self._stages: dict[Stage, int] = {}
        self._sealed, self._known, self._last = np.zeros((3, count), np.int64)
        reviews = [self._noted(cut, count) if cut else None for cut, _ in steps]
        self.run = Run([read.block for read in self.reads], reviews)
        self._rows = np.flatnonzero(self._known)
        self._columns = max(read.columns for read in self.reads)

    def _noted(self, cut: Cut, count: int) -> Reviewed:
        rows, stages = cut.limits.rows, np.full(count, -1, np.int32)
        own = [self._stages.setdefault(stage, len(self._stages)) for stage in cut.limits.stages]
        stages[rows] = self._last[rows] = own
        self._sealed[rows] += cut.seen - cut.opened
        self._known[rows] = cut.limits.known
        return Reviewed(open_rows(count, rows, cut.seen, cut.opened, cut.shift), stages)

    @cached_property
    def _passed(self) -> np.ndarray:
        """[reviewed rows, any]: the stages that each goes through, some of them repeated."""
        stages = np.array([each.stages for each in self.run.reviews if each]).T[self._rows]
        return np.where(stages < 0, self._last[self._rows, None], stages)

    def make_room(self, layer: Layer) -> np.ndarray:
        """Returns the layer's [stages, 3, heads of a row] limits."""
        limits = np.array([stage.limits[layer.index] for stage in self._stages], np.int32, order="C")
        layer.fit_open_block(max(self._columns, layer.open_columns))
        if len(rows := self._rows):
            heads, per_row = layer.heads_of(rows), layer.shape.heads
            most = limits[self._passed, 0].max(1).ravel()
            needed = np.minimum(layer.pages.counts[heads] + self._sealed[rows].repeat(per_row), most)
            layer.reserve(heads, needed, most, self._known[rows].repeat(per_row))
        return limits

    def give_back(self, layer: Layer, limits: np.ndarray) -> None:
        if len(rows := self._rows):
            layer.release(layer.heads_of(rows), limits[self._last[rows], 0].ravel())
        layer.fit_open_block(self.reads[-1].columns)


def stretches(steps: list[Cut | Read], shape: Shape) -> Iterator[Stretch | Cut | Read]:
    """Joins all it can. A review at which a row's codec is fitted opens a stretch."""
    joined: list[tuple[Cut | None, Read]] = []
    review = None
    for step in steps:
        alone = not step.seals if isinstance(step, Cut) else step.scan is not None
        if joined and (alone or (isinstance(step, Cut) and step.fits_codec(shape))):
            yield Stretch(joined)
            joined = []
        if alone:
            yield step
        elif isinstance(step, Cut):
            review = step
        else:
            joined.append((review, step))
            review = None
    if joined:
        yield Stretch(joined)
