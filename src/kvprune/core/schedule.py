"""What every layer does with a chunk: which tokens attend together, and where evictions fall between them.

All of it follows from positions, so it is worked out once, on the host. Evictions fall on a sequence's own
positions. Each sequence takes its next step at the same time as the others, wherever its tokens lie.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kvprune.core.device import Memo
from kvprune.core.limits import Stage, rounded_up
from kvprune.core.plan import FIRST_TOKENS, Plan
from kvprune.errors import KVPruneError

# While nothing can be dropped, evictions are skipped for blocks of this many tokens, at least and at most.
_SHORTEST_LEAP, _LONGEST_LEAP = 16, 2048


class Sequences(NamedTuple):
    """Where each sequence stands. The arrays are replaced, never changed."""

    seen: np.ndarray  # tokens read
    prompt: np.ndarray  # tokens of the first prompt; 0 before it
    residual: np.ndarray  # the position of the residual window's first token
    due: np.ndarray  # the position before which it next evicts, or moves to its next phase
    phase: np.ndarray  # see `Storage.phases`
    # Both [sequences, any] int32: the positions in the exact slots before that window, or -1.
    pinned: np.ndarray
    passages: np.ndarray  # only some layers have slots for these, and only in the last phase

    @classmethod
    def unread(cls, count: int, pinned: int) -> "Sequences":
        positions = (np.zeros((count, own), np.int32) for own in (pinned, 0))
        return cls._make((*np.zeros((5, count), np.int64), *positions))

    def of(self, index: Any) -> "Sequences":
        return Sequences._make([each[index] for each in self])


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
    columns: int  # slots in the residual window
    shift: int  # see `ModelSpec.shift`
    fitting: int = 0  # how many of the block's queries a codec learns from; see `Int8.observe`


STAGE, FLUSHED, _, FORGETS, TOKEN, FIRST, LENGTH, RESIDUAL, COLUMNS, SHIFT, FITTING = range(11)


@dataclass(slots=True)
class Cursor:
    """One sequence on its way through a chunk."""

    plan: Plan
    ends: np.ndarray | None  # for each token of the chunk, the last position that it sees
    long_blocks: bool
    seen: int
    prompt: int
    residual: int
    due: int
    phase: int
    end: int  # its length after the chunk
    known: int  # and after the engine's whole call, so that room is made once
    offset: int  # from a position to its token in the chunk
    shift: int
    entries: dict[int, list[Entry]] = field(default_factory=dict)  # by phase

    def walk(self, stages: dict[Stage, int], once: bool = False) -> None:
        """Goes to the end of the chunk, or of one block. Numbers the stages that it evicts to in `stages`."""
        plan, last = self.plan, len(self.plan.schemas) - 1
        if not self.seen and self.prompt:
            self.residual, self.due = plan.first_exact, plan.first_due(self.prompt, 0)
        while self.seen < self.end:
            if self.long_blocks and (end := plan.long_block(self.prompt, self.seen, self.end)):
                self._long_block(end, stages)
                continue
            stage, seen, number, flushed = plan.stage(self.prompt, self.seen), self.seen, -1, self.residual
            if seen >= self.due and self.phase == last:
                number, self.residual = stages.setdefault(stage, len(stages)), seen
                self.due = stage.after(seen)
            elif seen >= self.due and (exact := plan.exact_stage(self.prompt, self.phase, seen)):
                number, self.residual = stages.setdefault(exact, len(stages)), seen
                self.due = plan.first_due(self.prompt, self.phase, seen)
            elif seen >= self.due:  # the phase ends
                self.entries.setdefault(self.phase, []).append(self.idle())
                self.phase += 1
                due = plan.first_due(self.prompt, self.phase, flushed) if self.phase < last else seen
                self.due = max(seen, due)
                continue
            length, forgets = self._block(stage)
            own = self._read(length, self._columns(stage), number, flushed, forgets)
            if plan.dense_prefill and seen < self.prompt <= self.seen and self.phase == last:
                number = stages.setdefault(plan.stage(self.prompt, self.prompt - 1, True), len(stages))
                own.append(self.idle(own[-1].columns)._replace(stage=number, asking=self.seen - 1))
            if once:
                return

    def _read(self, length: int, columns: int, stage: int, flushed: int, forgets: bool) -> list[Entry]:
        seen, own = self.seen, self.entries.setdefault(self.phase, [])
        block = seen + self.offset, seen, length, self.residual, columns, self.shift
        fitting = min(length, max(0, FIRST_TOKENS[1] - seen)) * (self.phase < len(self.plan.schemas) - 1)
        own.append(Entry(stage, flushed, seen, forgets, *block, fitting))
        self.seen += length
        return own

    def _long_block(self, end: int, stages: dict[Stage, int]) -> None:
        """The residual window takes all of it, and is evicted before the next layer reads."""
        end = self._past_images(end)
        self._read(end - self.seen, columns := end - self.residual, -1, self.residual, False)
        while self.phase < len(self.plan.schemas) - 1:
            self.entries.setdefault(self.phase, []).append(self.idle(columns))
            self.phase += 1
        stage, flushed = self.plan.stage(self.prompt, end - 1), self.residual
        self.residual, self.due = end, stage.after(end - 1)
        # It may be a phase's first entry, which says where the tokens of the later ones start.
        number, token = stages.setdefault(stage, len(stages)), (end + self.offset) * (end < self.end)
        eviction = self.idle(stage.every)._replace(stage=number, flushed=flushed, token=token)
        self.entries.setdefault(self.phase, []).append(eviction)

    def _past_images(self, end: int) -> int:
        if self.ends is None:
            return end
        return max(end, int(self.ends[self.seen + self.offset : end + self.offset].max()) + 1)

    def idle(self, columns: int | None = None) -> Entry:
        if columns is None:
            columns = self._columns(self.plan.stage(self.prompt, self.seen)) if self.prompt else 0
        return Entry(-1, self.residual, self.seen, 0, 0, self.seen, 0, self.residual, columns, self.shift)

    def _columns(self, stage: Stage) -> int:
        if self.phase < len(self.plan.schemas) - 1:
            return min(self.due - self.residual, rounded_up(self.known - self.residual))
        return max(self.due - self.residual, stage.every)  # also for a shorter block: shapes rarely change

    def _block(self, stage: Stage) -> tuple[int, bool]:
        """The next block's length, and whether scores are forgotten first. Puts off an eviction within it."""
        plan, seen, forgets_at = self.plan, self.seen, None
        dense = plan.dense_prefill and seen < self.prompt
        one_by_one = plan.scorer.token_by_token
        if self.known - seen > _SHORTEST_LEAP and not (plan.storage.paged.fitted or one_by_one):
            self._leap(stage, dense)
        if plan.observed is not None:
            forgets_at = self.prompt - plan.observed if dense else self.due - min(plan.observed, stage.every)
        end = min(self.due, self.end, seen + 1 if one_by_one else self.end)
        for stop in (forgets_at, self.prompt if dense else None):
            end = stop if stop is not None and seen < stop < end else end
        end = self._past_images(end)
        if one_by_one and end > seen + 1:
            raise KVPruneError("A policy with its own score() cannot read this model's images. Write rank().")
        self.due = max(self.due, end)
        return end - seen, forgets_at == seen

    def _leap(self, stage: Stage, dense: bool) -> None:
        """Skips the evictions that would drop nothing, as moving to pages rounds nothing either."""
        # One token is left over, so that an eviction follows and the residual window shrinks again. Where
        # layers share keys a chunk must be one block, so there it may be left for a later chunk.
        last = (self.known if self.plan.spec.shares_keys else self.end) - 1
        if dense and self.plan.observed:
            last = min(last, self.prompt - self.plan.observed)
        end = stage.up_to(min(last, stage.lossless, stage.until, self.residual + _LONGEST_LEAP))
        if end >= self.seen + _SHORTEST_LEAP:
            self.due = max(self.due, end)


class Evictions(NamedTuple):
    """A schedule's evictions, summed up for the sequences that have any."""

    sequences: np.ndarray
    stages: np.ndarray  # [steps, sequences]; the last again where a step has none
    later: np.ndarray  # [steps, sequences]: how many tokens the evictions after each offer to the pages
    offered: np.ndarray  # and how many all of them do
    identity: tuple[object, ...]


@dataclass(eq=False)
class Schedule:
    """The steps of the sequences that are in one phase. Here those are numbered from 0."""

    phase: int
    table: np.ndarray  # [steps, sequences, `Entry`] int32
    stages: list[Stage]
    known: np.ndarray  # see `Cursor`
    before: Sequences  # as they stood before the chunk
    ends: np.ndarray | None = None  # see `Cursor`

    def __post_init__(self) -> None:
        table = self.table
        most = table.max((0, 1)).tolist()
        self.evicts, self.forgets, self.longest = most[STAGE] >= 0, bool(most[FORGETS]), most[LENGTH]
        self.widest, self.columns, self.fits = most[COLUMNS], int(table[-1, :, COLUMNS].max()), most[FITTING]
        self.memo = Memo()  # for what all layers share

    @cached_property
    def steps(self) -> list["Step"]:
        return [Step(self, number) for number in range(len(self.table))]

    def limits(self, layer: int) -> np.ndarray:
        """[stages, 3, heads of a sequence]: see `Rule.limits`."""
        return np.array([stage.limits[layer] for stage in self.stages], np.int32, order="C")

    @cached_property
    def evictions(self) -> Evictions:
        sequences = np.flatnonzero((self.table[..., STAGE] >= 0).any(0))
        own = self.table[:, sequences].astype(np.int64)
        stages, moved = own[..., STAGE], own[..., RESIDUAL] - own[..., FLUSHED]
        last = np.where(stages >= 0, np.arange(len(own))[:, None], 0).max(0)
        offered = moved.sum(0)
        later = np.where(stages >= 0, offered - moved.cumsum(0), 0)
        stages = np.where(stages >= 0, stages, stages[last, np.arange(len(sequences))])
        identity = *self.stages, sequences.tobytes(), stages.tobytes()
        return Evictions(sequences, stages, later, offered, identity)


class Step(Schedule):
    """One step of a schedule, with each field of `Entry` as an array over its sequences."""

    def __init__(self, whole: Schedule, number: int) -> None:
        table = whole.table[number : number + 1]
        super().__init__(whole.phase, table, whole.stages, whole.known, whole.before, whole.ends)
        self.stage, self.flushed, self.asking, self.forgetting, self.token = table[0].T[:FIRST]
        self.first, self.length, self.residual, _, self.shift, self.fitting = table[0].T[FIRST:]
        self.shortest = int(self.length.min())
        self.flushed_before = self.flushed - whole.table[0, :, FLUSHED]  # by the schedule's earlier steps

    def pieces(self, most: int) -> list["Step"]:
        """Its blocks alone, as steps of at most so many tokens."""
        table, done = (
            self.table.repeat(-(-self.longest // most), 0),
            np.arange(0, self.longest, most)[:, None],
        )
        table[..., LENGTH] = (self.length - done).clip(0, most)
        for column in (TOKEN, FIRST):
            table[..., column] += done * (table[..., LENGTH] > 0)
        return Schedule(self.phase, table, self.stages, self.known, self.before, self.ends).steps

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
    def counted(self) -> np.ndarray:
        """[sequences, longest]: the queries that a codec learns from. A sequence's first is like no other."""
        return (self.offsets >= 0) & (self.offsets < self.fitting[:, None]) & (self.positions > 0)

    def last_seen(self, two_way: bool) -> np.ndarray:
        """[sequences, longest]: the last position that each token sees."""
        if not two_way or self.ends is None:
            return self.positions
        return np.where(self.offsets >= 0, self.ends[self.tokens], self.positions)


class Promotion(NamedTuple):
    """Some sequences of a phase move to the next."""

    phase: int
    leaving: np.ndarray  # [sequences of that phase] bool
    entries: np.ndarray  # [sequences of that phase, `Entry`]: where each stands
    order: np.ndarray  # that puts them in their places, once they stand behind the next phase's sequences


class Chunk:
    """A ragged batch of tokens, read in one forward pass: `lengths[i]` of sequence i, end to end."""

    def __init__(
        self,
        plan: Plan,
        before: Sequences,
        lengths: np.ndarray,
        known: np.ndarray,
        ends: np.ndarray | None,
        long_blocks: bool,
    ) -> None:
        self.before, self.lengths, self.known, self.ends = before, lengths, known, ends
        spec, reached, self.tokens = plan.spec, before.seen + lengths, int(lengths.sum())
        self.shifts = np.zeros((2, len(lengths)), np.int64)  # before it and in it
        if spec.endless and spec.max_positions and reached.max() > spec.max_positions:
            self.shifts = spec.shift(np.array((before.seen, reached)) - 1)
        self.moves = bool((self.shifts[0] != self.shifts[1]).any())
        self.pins = before.pinned.shape[1] > plan.pinned and (before.pinned >= before.seen[:, None]).any()
        self.evicted = False  # whether all but attention has been done ahead
        numbers = np.array((*before[:5], reached, known, lengths.cumsum() - reached, self.shifts[1]))
        stages: dict[Stage, int] = {}
        self.cursors = [Cursor(plan, ends, long_blocks, *own) for own in numbers.T.tolist()]
        for cursor in self.cursors:
            cursor.walk(stages)
        self.actions = list(self._actions(list(stages), before.phase.tolist(), len(plan.schemas)))
        self.afterwards = self._put_off() if spec.shares_keys else None
        after = [(each.seen, each.prompt, each.residual, each.due, each.phase) for each in self.cursors]
        self.after = Sequences._make((*np.array(after).T, *before[5:]))

    def _actions(self, stages: list[Stage], phases: list[int], count: int) -> Iterator[Schedule | Promotion]:
        """Phase by phase. A sequence that reads no token before it leaves one does so first."""
        for phase in range(min(phases), count):
            members = [index for index, own in enumerate(phases) if own == phase]
            leaving = [index for index in members if self.cursors[index].phase > phase]
            early = leaving and all(len(self.cursors[index].entries[phase]) == 1 for index in leaving)
            if early:
                yield self._promotion(phase, members, leaving, phases)
                members = [index for index in members if phases[index] == phase]
            walks = [self.cursors[index].entries.get(phase, []) for index in members]
            if steps := max(map(len, walks), default=0):
                for index, own in zip(members, walks, strict=True):
                    if len(own) < steps:
                        own += [self._resting(index, phase)] * (steps - len(own))
                table = np.array(list(zip(*walks, strict=True)), np.int32)
                before = self.before if len(members) == len(phases) else self.before.of(members)
                yield Schedule(phase, table, stages, self.known[members], before, self.ends)
            if leaving and not early:
                yield self._promotion(phase, members, leaving, phases)

    def _put_off(self) -> Schedule | None:
        """Later layers must find the slots as the first did, so the cut after a dense prompt waits."""
        walks = ([entry for own in each.entries.values() for entry in own] for each in self.cursors)
        if any(sum(entry.length > 0 for entry in walk) > 1 for walk in walks):
            raise KVPruneError(
                "This model's layers share their keys, and this batch cannot be cut between its evictions "
                "without cutting an image. Read its sequences one at a time."
            )
        if not self.actions or isinstance(last := self.actions[-1], Promotion) or len(last.table) == 1:
            return None
        self.actions[-1] = replace(last, table=last.table[:1])
        return replace(last, table=last.table[1:])

    def _resting(self, index: int, phase: int) -> Entry:
        """A sequence's entry once it has nothing left to do in a phase."""
        cursor = self.cursors[index]
        if not (own := cursor.entries.get(phase)):
            return cursor.idle()
        return own[-1] if cursor.phase > phase else cursor.idle(own[-1].columns)

    def _promotion(self, phase: int, members: list[int], leaving: list[int], phases: list[int]) -> Promotion:
        order = np.argsort([index for index, own in enumerate(phases) if own == phase + 1] + leaving)
        for index in leaving:
            phases[index] += 1
        entries = np.array([self._resting(index, phase) for index in members])
        return Promotion(phase, np.isin(members, leaving), entries, order)
