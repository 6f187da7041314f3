"""The work of one forward pass. All of it follows from positions, so it is worked out once, on the host."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from kvprune.core.limits import SLIDE, Stage, anchor, rounded_up
from kvprune.core.plan import FIRST_TOKENS, Plan
from kvprune.core.schedule import (
    ANCHOR,
    ASKING,
    FIRST,
    FITTING,
    FLUSHED,
    LENGTH,
    RESIDUAL,
    SHIFT,
    STAGE,
    TOKEN,
    Entry,
    Schedule,
    Sequences,
)
from kvprune.errors import KVPruneError

# While nothing can be dropped, evictions are skipped for blocks of this many tokens, at least and at most.
_SHORTEST_LEAP, _LONGEST_LEAP = 16, 2048


class Change(Enum):
    """Of a sequence that has not evicted yet. See `rounding.py`."""

    NARROW = auto()
    SLIDE = auto()
    FIT = auto()


class Changing(NamedTuple):
    change: Change
    sequences: np.ndarray
    table: np.ndarray  # [sequences, `Entry`]: where each stands
    wide: bool


Action = Schedule | Changing


class Work(NamedTuple):
    actions: list[Action]
    after: Sequences
    known: np.ndarray  # see `Cursor`


# A sequence's way through a chunk, in order: stretches of steps, and the changes between them.
_WIDE, _NARROW, _EARLY, _SLIDE, _FIT, _STEPS, _LAST_WIDE_SLIDE, _LAST_SLIDE = range(8)
_CHANGES = {_NARROW: Change.NARROW, _FIT: Change.FIT} | dict.fromkeys(
    (_SLIDE, _LAST_WIDE_SLIDE, _LAST_SLIDE), Change.SLIDE
)


@dataclass(slots=True)
class Cursor:
    """One sequence on its way through a chunk."""

    plan: Plan
    ends: np.ndarray | None  # see `Schedule`
    long_blocks: bool
    stages: dict[Stage, int]  # numbers those that any sequence evicts to
    seen: int
    prompt: int
    residual: int
    due: int
    rounded: int
    window: int
    end: int  # its length after the chunk
    known: int  # and after the engine's whole call, so that room is made once
    offset: int  # from a position to its token in the chunk
    shift: int
    anchor: int = 0
    entries: dict[int, list[Entry]] = field(default_factory=dict)  # by stretch

    def __post_init__(self) -> None:
        plan = self.plan
        self.anchor = anchor(self.seen) * (self.rounded < plan.rounds)
        if not self.seen and self.prompt:
            first = plan.roundings(self.prompt)[:1] or [plan.stage(self.prompt, 0).after(0)]
            self.residual, self.due = plan.first_exact, first[0]

    @property
    def state(self) -> tuple[int, ...]:
        """As in `Sequences`."""
        return self.seen, self.prompt, self.residual, self.due, self.rounded, self.window

    def lead(self) -> None:
        """Does what is due before its next token."""
        if not self._long_block_end() and (eviction := self._eviction_due()) is not None:
            self._add(eviction)

    def walk(self, once: bool = False) -> None:
        """Goes to the end of the chunk, or of one block."""
        plan = self.plan
        while self.seen < self.end:
            if end := self._long_block_end():
                self._long_block(self._past_images(end))
                continue
            entry, stage, seen = self._eviction_due(), plan.stage(self.prompt, self.seen), self.seen
            length, forgets = self._block(stage)
            self._read((entry or self._entry())._replace(forgets=forgets), length)
            if self.rounded == plan.rounds:
                self.window = max(self.due - self.residual, stage.every)  # also for a shorter block
            else:
                self.window = min(
                    self.due - self.residual, max(self.window, rounded_up(self.known - self.residual))
                )
            if plan.dense_prefill and seen < self.prompt <= self.seen and self.rounded == plan.rounds:
                cut = self._number(plan.stage(self.prompt, self.prompt - 1, True))
                self._add(self._entry()._replace(stage=cut, asking=self.seen - 1))
            if once:
                return
        if self.rounded < plan.rounds:
            self._slide(_LAST_WIDE_SLIDE if plan.is_wide(self.rounded) else _LAST_SLIDE)

    def _number(self, stage: Stage) -> int:
        return self.stages.setdefault(stage, len(self.stages))

    def _entry(self) -> Entry:
        """With nothing to do. As a stretch's first, it says where the tokens of the later ones start."""
        seen, residual, token = self.seen, self.residual, (self.seen + self.offset) * (self.seen < self.end)
        return Entry(-1, residual, seen, 0, token, seen, 0, residual, self.shift, 0, self.anchor)

    def _add(self, entry: Entry) -> None:
        self.entries.setdefault(_WIDE if self.plan.is_wide(self.rounded) else _STEPS, []).append(entry)

    def _read(self, entry: Entry, length: int) -> None:
        fitting = min(length, max(0, FIRST_TOKENS[1] - self.seen)) * (self.rounded < self.plan.rounds)
        self._add(entry._replace(length=length, fitting=fitting))
        self.seen += length

    def _eviction_due(self) -> Entry | None:
        while self.seen >= self.due and self.rounded < self.plan.rounds:
            self._round()
        return self._eviction(self.seen) if self.seen >= self.due else None

    def _eviction(self, position: int) -> Entry:
        """Of the whole residual window, to the limits that hold at this position."""
        stage = self.plan.stage(self.prompt, position)
        entry = self._entry()._replace(stage=self._number(stage), residual=self.seen)
        self.residual, self.due, self.window, self.anchor = self.seen, stage.after(position), stage.every, 0
        return entry

    def _round(self) -> None:
        if self.plan.is_wide(self.rounded):
            self.entries[_NARROW] = [self._entry()]
            self.due = max(self.seen, self.plan.roundings(self.prompt)[-1])
        else:
            self.entries[_EARLY] = self.entries.pop(_STEPS, [])
            self._slide(_SLIDE)
            self.entries[_FIT] = [self._entry()]
        self.rounded += 1

    def _slide(self, stretch: int) -> None:
        if self.anchor != anchor(self.seen) and any(layer.reach for layer in self.plan.schemas):
            self.entries[stretch] = [self._entry()]
        self.anchor = anchor(self.seen)

    def _long_block_end(self) -> int:
        return self.long_blocks and self.plan.long_block(self.prompt, self.seen, self.end)

    def _long_block(self, end: int) -> None:
        """The residual window takes all of it, and is evicted before the next layer reads."""
        self._read(self._entry(), end - self.seen)
        while self.rounded < self.plan.rounds:
            self._round()
        self._add(self._eviction(end - 1))

    def _past_images(self, end: int) -> int:
        if self.ends is None:
            return end
        return max(end, int(self.ends[self.seen + self.offset : end + self.offset].max()) + 1)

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


class Chunk:
    """A ragged batch of tokens, read in one forward pass: `lengths[i]` of sequence i, end to end.

    Each layer does `work` as its turn comes. What is `ahead` and `afterwards` is done for all layers at once.
    """

    def __init__(
        self,
        plan: Plan,
        before: Sequences,
        lengths: np.ndarray,
        known: np.ndarray,
        ends: np.ndarray | None = None,
        long_blocks: bool = False,
    ) -> None:
        self.plan, self.before, self.lengths, self.known, self.ends = plan, before, lengths, known, ends
        spec, self._reached, self.tokens = plan.spec, before.seen + lengths, int(lengths.sum())
        self.shifts = np.zeros((2, len(lengths)), np.int64)  # before it and in it
        if spec.endless and spec.max_positions and self._reached.max() > spec.max_positions:
            self.shifts = spec.shift(np.array((before.seen, self._reached)) - 1)
        self.pins = bool(before.pinned.size) and bool((before.pinned >= before.seen[:, None]).any())
        self.longest, self._long_blocks = int(lengths.max()), long_blocks
        self.decodes = self.longest <= 1
        self._offsets = lengths.cumsum() - self._reached
        self.ahead: Work | None = None
        self.afterwards: Work | None = None
        self.unusual: Work | None = None  # the part of `work` that may need pages

    def one_block(self, most: np.ndarray) -> np.ndarray:
        """How many tokens of each sequence its first block has, up to so many."""
        cursors = self._cursors(self.before, np.arange(len(self.lengths)))
        for cursor, own in zip(cursors.values(), most.tolist(), strict=True):
            cursor.end = cursor.seen + own
            cursor.walk(once=True)
        return np.array([cursor.seen for cursor in cursors.values()]) - self.before.seen

    def divide(self, leads: bool) -> None:
        """Unless it `leads`, nothing is done ahead."""
        now = self.before
        if leads and len(due := np.flatnonzero((now.seen >= now.due) & (now.seen > 0) & (self.lengths > 0))):
            for cursor in (cursors := self._cursors(now, due)).values():
                cursor.lead()
            self.ahead = self._work(now, cursors)
            now = self.ahead.after
        plain = self._are_plain(now)
        if cursors := self._cursors(now, np.flatnonzero(self.lengths * ~plain)):
            for cursor in cursors.values():
                cursor.walk()
            last = self._put_off(cursors) if self.decodes or self.plan.spec.shares_keys else {}
            self.unusual = self._work(now, cursors)
            for row, entries in last.items():
                cursors[row].entries = entries
            if any(last.values()):
                self.afterwards = self._work(self.unusual.after._replace(seen=self._reached), cursors)
        actions, after, _ = self.unusual or ([], now, None)
        for wide in (False, True) if plain.any() else ():
            if len(rows := np.flatnonzero(plain & (self.plan.is_wide(now.rounded) == wide))):
                actions = self._with_plain(actions, now, rows, wide)
        self.work = Work(actions, after._replace(seen=self._reached), self.known)

    def _cursors(self, now: Sequences, rows: np.ndarray) -> dict[int, Cursor]:
        if not len(rows):
            return {}
        numbers = np.array((*now[:6], self._reached, self.known, self._offsets, self.shifts[1]))[:, rows]
        stages: dict[Stage, int] = {}
        pairs = zip(rows.tolist(), numbers.T.tolist(), strict=True)
        return {row: Cursor(self.plan, self.ends, self._long_blocks, stages, *own) for row, own in pairs}

    def _are_plain(self, now: Sequences) -> np.ndarray:
        """Whether each sequence only adds a token to its residual window. Most steps need no `Cursor`."""
        if not self.decodes or self.plan.observed:
            return np.zeros(len(self.lengths), bool)
        fits = now.seen < np.minimum(now.due, now.residual + now.window)
        if self.plan.dense_prefill:
            fits &= now.seen >= now.prompt
        slides = (now.seen % SLIDE == 0) & (now.rounded < self.plan.rounds)
        return fits & ~slides & (self.lengths == 1) & (self.known == self._reached)

    def _with_plain(
        self, actions: list[Action], now: Sequences, rows: np.ndarray, wide: bool
    ) -> list[Action]:
        """They share the others' launches."""
        seen, early = now.seen[rows], now.rounded[rows] < self.plan.rounds
        table, stages = np.zeros((1, len(rows), len(Entry._fields)), np.int32), list[Stage]()
        own = table[0].T
        own[STAGE], own[LENGTH], own[TOKEN], own[SHIFT] = (
            -1,
            1,
            seen + self._offsets[rows],
            self.shifts[1, rows],
        )
        own[FLUSHED] = own[RESIDUAL] = now.residual[rows]
        own[ASKING] = own[FIRST] = seen
        own[FITTING], own[ANCHOR] = early & (seen < FIRST_TOKENS[1]), anchor(seen) * early
        at = len(actions)
        for number, other in enumerate(actions):
            if isinstance(other, Schedule) and other.wide == wide:
                order = np.argsort(rows := np.append(rows, other.sequences))
                table = np.concatenate((table, other.table), 1).take(order, 1)
                rows, stages, at = rows[order], other.stages, number
        return [*actions[:at], Schedule(rows, table, stages, now.pinned[rows], wide), *actions[at + 1 :]]

    def _put_off(self, cursors: dict[int, Cursor]) -> dict[int, dict[int, list[Entry]]]:
        """Takes out what follows each sequence's tokens. Layers that borrow keys must find the slots as their
        lender did, and a recorded step can only attend.
        """
        found: dict[int, dict[int, list[Entry]]] = {}
        for row, cursor in cursors.items():
            own, steps = cursor.entries, cursor.entries.get(_STEPS, [])
            if sum(entry.length > 0 for each in own.values() for entry in each) > 1:
                raise KVPruneError(
                    "This model's layers share their keys, and this batch cannot be cut between its "
                    "evictions without cutting an image. Read its sequences one at a time."
                )
            found[row] = {each: own.pop(each) for each in (_LAST_WIDE_SLIDE, _LAST_SLIDE) if each in own}
            if len(steps) > 1:
                found[row][_STEPS] = [steps.pop()]
        return found

    def _work(self, now: Sequences, cursors: dict[int, Cursor]) -> Work:
        numbers = np.array(now[:6])
        numbers[:, list(cursors)] = np.array([each.state for each in cursors.values()]).reshape(-1, 6).T
        return Work(list(self._actions(cursors)), Sequences._make((*numbers, *now[6:])), self.known)

    def _actions(self, cursors: dict[int, Cursor]) -> Iterator[Action]:
        for stretch in sorted(
            {each for cursor in cursors.values() for each, own in cursor.entries.items() if own}
        ):
            walks = {row: own for row, cursor in cursors.items() if (own := cursor.entries.get(stretch))}
            rows, steps = np.array(list(walks)), max(map(len, walks.values()))
            padded = (own + [_resting(own[-1])] * (steps - len(own)) for own in walks.values())
            wide = stretch in (_WIDE, _LAST_WIDE_SLIDE)
            table = np.array(list(zip(*padded, strict=True)), np.int32)
            if stretch in _CHANGES:
                yield Changing(_CHANGES[stretch], rows, table[0], wide)
            else:
                stages = list(cursors[rows[0]].stages)
                yield Schedule(rows, table, stages, self.before.pinned[rows], wide, self.ends)


def _resting(last: Entry) -> Entry:
    seen = last.first + last.length
    return Entry(-1, last.residual, seen, 0, 0, seen, 0, last.residual, last.shift, 0, last.anchor)
