"""What every layer does with a chunk: which tokens attend together, and where evictions fall between them.

Each sequence takes its next step at the same time as the others, wherever its tokens lie.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kvprune.core.device import Memo
from kvprune.core.limits import Stage
from kvprune.core.spec import LayerSpec


class Sequences(NamedTuple):
    """Where each sequence stands. The arrays are replaced, never changed."""

    seen: np.ndarray  # tokens read
    prompt: np.ndarray  # tokens of the first prompt; 0 before it
    residual: np.ndarray  # the position of the residual window's first token
    due: np.ndarray  # the position before which it next evicts, or is rounded
    rounded: np.ndarray  # how many of `Plan.roundings` lie behind it
    window: np.ndarray  # slots in the residual window
    # Both [sequences, any] int32: the positions that have slots of their own in the exact tier, and then -1.
    pinned: np.ndarray
    passages: np.ndarray

    @classmethod
    def unread(cls, count: int) -> "Sequences":
        return cls._make((*np.zeros((6, count), np.int64), *np.zeros((2, count, 0), np.int32)))

    def of(self, index: Any) -> "Sequences":
        return Sequences._make([each[index] for each in self])

    def beside(self, other: "Sequences") -> "Sequences":
        return Sequences._make(
            np.concatenate(
                [widened(each, max(one.shape[1], two.shape[1])) for each in (one, two)]
                if one.ndim == 2
                else (one, two)
            )
            for one, two in zip(self, other, strict=True)
        )


def widened(positions: np.ndarray, width: int) -> np.ndarray:
    """An int32 copy that is at least so wide."""
    found = np.full((len(positions), max(width, positions.shape[1])), -1, np.int32)
    found[:, : positions.shape[1]] = positions
    return found


class Entry(NamedTuple):
    """One step of one sequence: perhaps an eviction, and then a block of tokens that attend together."""

    stage: int  # which of the schedule's limits it evicts to; -1 for no eviction
    flushed: int  # the eviction moves the tokens from here to `residual` out of the residual window
    asking: int  # and drops first what a query at this position cannot see
    forgets: int  # whether scores then start from 0
    token: int  # where the block starts in the chunk
    first: int  # and at which position
    length: int
    residual: int
    shift: int = 0  # see `ModelSpec.shift`
    fitting: int = 0  # how many of the block's queries a codec learns from; see `Int8.observe`
    anchor: int = 0  # a layer has let go of what a query here could not see; see `limits.anchor`
    copies: int = 0  # pinned tokens among those that leave the window, which go first; see `pins.py`
    pinned: int = 0  # and among all that have left it


STAGE, FLUSHED, ASKING, FORGETS, TOKEN, FIRST, LENGTH, RESIDUAL, SHIFT, FITTING, ANCHOR, COPIES, PINNED = (
    range(13)
)


class Evictions(NamedTuple):
    """A schedule's evictions, summed up."""

    among: np.ndarray  # which of its sequences have any
    offered: np.ndarray  # how many tokens leave their residual windows


@dataclass(eq=False)
class Schedule:
    sequences: np.ndarray
    table: np.ndarray  # [steps, those sequences, `Entry`] int32
    stages: list[Stage]
    pins: np.ndarray  # their `Sequences.pinned`
    wide: bool = False  # whether their exact tier is still in the model's own type, and that has over 16 bits
    ends: np.ndarray | None = None  # for each token of the chunk, the last position that it sees

    def __post_init__(self) -> None:
        most = self.table.max((0, 1)).tolist()
        self.evicts, self.forgets, self.longest = most[STAGE] >= 0, bool(most[FORGETS]), most[LENGTH]
        self.fits, self._slides = most[FITTING], bool(most[ANCHOR])
        self.memo = Memo()  # for what all layers share
        self.key = self.wide, self.sequences.tobytes()  # equal where the same heads take part

    def of(self, spec: LayerSpec, first_exact: int) -> "Schedule":
        """As it is for a kind of layer."""
        if (self._slides and spec.reach) or (self.evicts and self.pins.size):
            return self.memo.recall(Schedule._of, self, spec, first_exact, by=spec)
        return self

    def _of(self, spec: LayerSpec, first_exact: int) -> "Schedule":
        table = self.table.copy()
        for column in (FLUSHED, RESIDUAL):
            table[..., column] = np.maximum(table[..., column], spec.oldest_seen(table[..., ANCHOR]))
        for own, pins in zip(table.transpose(1, 0, 2), self.pins if self.pins.size else (), strict=False):
            before, after = np.searchsorted(np.sort(pins[pins >= first_exact]), own.T[[FLUSHED, RESIDUAL]])
            own[:, COPIES], own[:, PINNED] = after - before, after
        return replace(self, table=table)

    @cached_property
    def steps(self) -> list["Step"]:
        return [Step(self, number) for number in range(len(self.table))]

    def limits(self, layers: tuple[int, ...]) -> np.ndarray:
        """[stages, 3, heads of these layers]: see `Rule.limits`."""
        return np.array([stage.of(layers) for stage in self.stages])

    @cached_property
    def evictions(self) -> Evictions:
        among = np.flatnonzero((self.table[..., STAGE] >= 0).any(0))
        return Evictions(among, (self.table[:, among, RESIDUAL] - self.table[:, among, FLUSHED]).sum(0))


class Step(Schedule):
    """One step of a schedule, with each field of `Entry` as an array over its sequences."""

    def __init__(self, whole: Schedule, number: int) -> None:
        table = whole.table[number : number + 1]
        super().__init__(whole.sequences, table, whole.stages, whole.pins, whole.wide, whole.ends)
        self.stage, self.flushed, self.asking, self.forgetting, self.token = table[0].T[:FIRST]
        self.first, self.length, self.residual, self.shift, self.fitting = table[0].T[FIRST:ANCHOR]
        self.shortest = int(self.length.min())
        # Where its tokens lie among those that the whole schedule's evictions offer.
        self.among_whole = whole.evictions.among if self.evicts else None
        self.flushed_before = self.flushed - whole.table[0, :, FLUSHED]

    def pieces(self, most: int) -> list["Step"]:
        """Its blocks alone, as steps of at most so many tokens."""
        done = np.arange(0, self.longest, most)[:, None]
        table = self.table.repeat(len(done), 0)
        table[..., LENGTH] = (self.length - done).clip(0, most)
        for column in (TOKEN, FIRST):
            table[..., column] += done * (table[..., LENGTH] > 0)
        return Schedule(self.sequences, table, self.stages, self.pins, self.wide, self.ends).steps

    @cached_property
    def offsets(self) -> np.ndarray:
        """[sequences, longest]: 0, 1, 2 and so on through each block, and -1 past its end."""
        offsets = np.arange(self.longest, dtype=np.int32)
        return np.where(offsets < self.length[:, None], offsets, -1)

    @cached_property
    def positions(self) -> np.ndarray:
        """[sequences, longest]; past a block's end, the position before it."""
        return self.first[:, None] + self.offsets

    @cached_property
    def tokens(self) -> np.ndarray:
        """[sequences, longest]: where in the chunk they are; past a block's end, any token."""
        return self.token[:, None] + self.offsets.clip(0)

    @cached_property
    def hides(self) -> np.ndarray:
        """For each sequence, whether its residual window may hold a pinned token, which has expired there."""
        return (self.pins >= self.residual[:, None]).any(1)
