"""When each row is reviewed, and which of its tokens attend together. All of it is known on the host.

Reviews fall on a row's own positions, so the rows of a padded batch are out of phase. Each takes its own next
block at the same time as the others, wherever in the input that lies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kvprune.cache.plan import Plan, Stage
from kvprune.cache.shape import Shape
from kvprune.errors import KVPruneError
from kvprune.kernels.contract import Block

# While nothing can be evicted, reviews are skipped for blocks of this many tokens, at least and at most.
_SHORTEST_LEAP, _LONGEST_LEAP = 16, 2048


@dataclass(frozen=True)
class Limits:
    """For some rows, what their stages allow."""

    rows: np.ndarray
    stages: list[Stage]
    known: np.ndarray  # the tokens that each will have seen when the call ends

    def of(self, layer: int) -> np.ndarray:
        """[3, heads of these rows]: see `Setting.limits`."""
        if len(self.stages) == 1:
            return self.stages[0].limits[layer]
        return np.concatenate([stage.limits[layer] for stage in self.stages], 1)


@dataclass(frozen=True)
class Cut:
    """A review of some rows."""

    limits: Limits
    seen: np.ndarray
    opened: np.ndarray
    shift: np.ndarray
    sealed_before: np.ndarray  # how many tokens the piece's earlier reviews have sealed
    seals: bool  # if not, it follows the last token, and leaves the open block as it is
    columns: int  # of the open block afterwards
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)  # what all layers share

    def fits_codec(self, shape: Shape) -> bool:
        """Whether it is some row's first, under a codec that is fitted then."""
        return shape.sealed.fitted and bool((self.opened == shape.pinned).any())


@dataclass(frozen=True)
class Read:
    """A block that attends."""

    block: Block
    columns: int  # of the open block
    forgetting: list[int]  # rows whose scores start from 0
    scan: tuple[Limits, np.ndarray] | None  # if the kernel reviews: see `cpu.Eviction`


@dataclass(slots=True)
class Cursor:
    """One row on its way through a piece."""

    plan: Plan
    row: int
    prompt: int
    seen: int
    opened: int  # the position of its open block's first token
    due: int  # the position of its next review
    known: int
    shift: int
    columns: np.ndarray  # where its tokens are, from the next one on
    ends: np.ndarray | None  # the last position that each of them sees
    first_open: int = field(init=False)  # what `opened` was before the piece

    def __post_init__(self) -> None:
        self.first_open = self.opened

    @property
    def stage(self) -> Stage:
        return self.plan.stage(self.prompt, self.seen)

    @property
    def dense(self) -> bool:
        return self.plan.dense_prefill and self.seen < self.prompt

    def leap(self) -> int | None:
        """A later review to go to at once, as those before it would change nothing."""
        plan = self.plan
        if len(self.columns) <= _SHORTEST_LEAP or plan.shape.sealed.fitted or plan.score:
            return None
        # One token is left over, so that the review follows and the open block shrinks again. Layers that
        # share keys need a piece to be one block, so there it may be left for the next piece.
        last = self.seen + len(self.columns)
        stage, last = self.stage, min(last, self.known - 1) if plan.shape.shares_keys else last - 1
        if self.dense and plan.observed:
            last = min(last, self.prompt - plan.observed)
        end = stage.up_to(min(last, stage.lossless, stage.until, self.seen + _LONGEST_LEAP))
        return end if end >= self.seen + _SHORTEST_LEAP and end > self.due else None

    def can_scan(self) -> bool:
        """Whether its open block holds one token at most, and the next is an ordinary one."""
        shape = self.plan.shape
        fitted = not shape.sealed.fitted or self.opened > shape.pinned  # fitting is no kernel's job
        settled = fitted and self.seen <= self.due == self.opened + 1
        return settled and self.leap() is None and (self.ends is None or self.ends[0] == self.seen)

    def scan_length(self) -> int:
        length = min(len(self.columns), (self.prompt if self.dense else self.stage.until) - self.seen)
        if self.ends is not None:
            two_way = np.flatnonzero(self.ends[:length] != self.seen + np.arange(length))
            length = int(two_way[0]) if len(two_way) else length
        return length

    def forgets_at(self) -> int | None:
        if self.plan.observed is None:
            return None
        if self.dense:
            return self.prompt - self.plan.observed
        return self.due - min(self.plan.observed, self.stage.every)

    def block_length(self) -> int:
        """Puts the next review off, if the block passes it."""
        if (end := self.leap()) is None:
            end = min(self.due, self.seen + (1 if self.plan.score else len(self.columns)))
            for stop in (self.forgets_at(), self.prompt if self.dense else None):
                end = stop if stop is not None and self.seen < stop < end else end
        if self.ends is not None:
            end = max(end, int(self.ends[: end - self.seen].max()) + 1)
            if self.plan.score and end > self.seen + 1:
                raise KVPruneError(
                    "A policy with its own score() cannot read this model's images. Write rank()."
                )
        self.due = max(self.due, end)
        return end - self.seen

    def advance(self, length: int) -> None:
        self.seen += length
        self.columns, self.ends = self.columns[length:], None if self.ends is None else self.ends[length:]


def steps(cursors: list[Cursor], scans: bool) -> Iterator[Cut | Read]:
    """Takes every cursor to the end of its tokens. `scans` is whether the kernel can review by itself."""
    while active := [each for each in cursors if len(each.columns)]:
        scan = None
        if scans and all(each.can_scan() for each in active):
            pending = np.array([each.seen > each.opened for each in cursors], np.int32)
            scan = _limits(active, [each.stage for each in active]), pending
            lengths = {each.row: each.scan_length() for each in active}
            for each in active:
                each.due = each.seen + lengths[each.row]
                each.opened = each.due - 1
        else:
            if reviewed := [each for each in active if each.seen >= each.due]:
                opened, stages = [each.opened for each in reviewed], [each.stage for each in reviewed]
                for each, stage in zip(reviewed, stages, strict=True):
                    each.opened, each.due = each.seen, stage.after(each.seen)
                yield cut(reviewed, stages, opened, True, _open_columns(cursors))
            lengths = {each.row: each.block_length() for each in active}
        forgetting = [each.row for each in active if each.forgets_at() == each.seen]
        read = Read(_block(cursors, lengths), _open_columns(cursors), forgetting, scan)
        dense = [each for each in active if each.dense]
        for each in active:
            each.advance(lengths[each.row])
        yield read
        if ended := [each for each in dense if not each.dense]:
            stages = [each.plan.pruning_stage(each.prompt, each.prompt - 1) for each in ended]
            yield cut(ended, stages, [each.opened for each in ended], False, read.columns)


def cut(cursors: list[Cursor], stages: list[Stage], opened: list[int], seals: bool, columns: int) -> Cut:
    seen, shift, first_open = np.array([(each.seen, each.shift, each.first_open) for each in cursors]).T
    return Cut(_limits(cursors, stages), seen, np.array(opened), shift, opened - first_open, seals, columns)


def _limits(cursors: list[Cursor], stages: list[Stage]) -> Limits:
    rows, known = np.array([(each.row, each.known) for each in cursors]).T
    return Limits(rows, stages, known)


def _open_columns(cursors: list[Cursor]) -> int:
    """A whole block for each row, also where the next is shorter, so that shapes rarely change."""
    return max(max(each.due - each.opened, each.stage.every) for each in cursors if each.prompt)


def _block(cursors: list[Cursor], lengths: dict[int, int]) -> Block:
    rows = [(each.seen, lengths.get(each.row, 0), each.opened, each.shift) for each in cursors]
    columns = np.full((len(cursors), max(lengths.values())), -1, np.int32)
    ends = None if cursors[0].ends is None else columns.copy()
    for row, length in lengths.items():
        columns[row, :length] = cursors[row].columns[:length]
        if ends is not None and (own := cursors[row].ends) is not None:
            ends[row, :length] = own[:length]
    return Block(np.array(rows, np.int32), columns, ends)
