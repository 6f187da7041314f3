"""The sequences that are writing their answers, and their decode step."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.core.device import upload
from kvprune.core.plan import Plan
from kvprune.core.reread import Passages
from kvprune.hf import reread
from kvprune.hf.cache import held_by, plan_of
from kvprune.hf.packed import PASSAGE_TOKENS, Packer, Piece, Reading, first_that_fit
from kvprune.serving.engine.draw import Draw
from kvprune.serving.engine.following import Follower
from kvprune.serving.engine.sequence import Sequence


class Logits(NamedTuple):
    sequences: list[Sequence]
    logits: Tensor  # a row for each


@dataclass(eq=False)
class Batch:
    """Sequences of one budget, in one cache."""

    cache: PrunedCache
    rows: list[Sequence]

    @property
    def key(self) -> tuple[int, ...]:
        return self.rows[0].reservation.batch


class Decoder:
    """All batches take their step in one pass of the model, if it has a `Packer`."""

    def __init__(self, model: Any, packer: Packer | None, recover: Callable[[list[Batch]], None]) -> None:
        """`recover` takes the batches whose caches a fault has left unusable."""
        self.batches: dict[tuple[int, ...], Batch] = {}
        self.compiled: dict[Plan, Any] = {}  # the model, for the steps of a plan
        self._model, self._packer, self._recover, self._device = model, packer, recover, model.device
        self._followers: dict[Sequence, Follower] = {}
        self._wanted: dict[Sequence, Passages] = {}  # the oldest first. These rows wait for them.

    @property
    def sequences(self) -> list[Sequence]:
        return [each for batch in self.batches.values() for each in batch.rows]

    def join(self, new: Batch) -> None:
        if (batch := self.batches.setdefault(new.key, new)) is not new:
            batch.rows += new.rows
            try:
                batch.cache.extend(new.cache)
            except Exception:
                return self._lose([batch])
        if (plan := plan_of(batch.cache)).reread:
            for each in new.rows:
                lossless = plan.lossless_until(each.prompt.sized_for)
                self._followers[each] = Follower(
                    each.tokens, len(each.prompt.tokens), each.max_tokens, lossless
                )

    def drop(self, leaving: set[Sequence], close: Callable[[Sequence, PrunedCache, int], None]) -> None:
        """Each is shown to `close` first, with its cache and its row."""
        for batch in [each for each in self.batches.values() if not leaving.isdisjoint(each.rows)]:
            try:
                for row in [row for row, each in enumerate(batch.rows) if each in leaving]:
                    close(batch.rows[row], batch.cache, row)
                if staying := [row for row, each in enumerate(batch.rows) if each not in leaving]:
                    batch.cache.batch_select_indices(staying)
                    batch.rows = [batch.rows[row] for row in staying]
                else:
                    del self.batches[batch.key]
            except Exception:
                self._lose([batch])
        self._forget(leaving)

    def _forget(self, sequences: Iterable[Sequence]) -> None:
        for each in sequences:
            self._followers.pop(each, None)
            self._wanted.pop(each, None)

    def _lose(self, batches: list[Batch]) -> None:
        for batch in batches:
            self._forget(self.batches.pop(batch.key).rows)
        self._recover(batches)

    def step(self, pending: Draw | None) -> list[Logits]:
        """`pending` has the latest token of those that have not written it yet."""
        found, packed = [], []
        for batch in list(self.batches.values()):
            if self._packer and plan_of(batch.cache) not in self.compiled:
                packed.append(batch)
                continue
            try:
                found.append(self._alone(batch))
            except Exception:
                self._lose([batch])
        try:
            return [*found, self._together(packed, pending)] if packed else found
        except Exception:
            self._lose(packed)
            return found

    def _search(self, batch: Batch) -> None:
        if (state := held_by(batch.cache)).transcript is not None:
            followers, seen = self._followers, state.core.sequences.seen.tolist()
            for row, each in enumerate(batch.rows):
                if followers[each].is_due(seen[row]) and (found := followers[each].search(state, row)):
                    self._wanted[each] = found

    def _passages(self, sequence: Sequence, batch: Batch) -> Passages:
        """Which are about to be read. Its row may have changed."""
        found = self._wanted.pop(sequence)._replace(sequence=batch.rows.index(sequence))
        sequence.note_passages(found.spans)
        return found

    def _alone(self, batch: Batch) -> Logits:
        self._search(batch)
        wanted = [self._passages(each, batch) for each in batch.rows if each in self._wanted]
        reread.read(self._model, held_by(batch.cache), wanted)
        return Logits(
            batch.rows.copy(), self.logits_after([each.tokens[-1:] for each in batch.rows], batch.cache)
        )

    def logits_after(self, tokens: list[list[int]], cache: PrunedCache) -> Tensor:
        decoder = self.compiled.get(plan_of(cache), self._model)
        return decoder(torch.tensor(tokens, device=self._device), cache=cache, logits_to_keep=1).logits[:, -1]

    def _together(self, batches: list[Batch], pending: Draw | None) -> Logits:
        """A row whose passages are due sits out, and they are read as more tokens of the step."""
        assert self._packer is not None
        drawn, wanted, pieces, reading = pending.rows if pending else {}, self._wanted, [], list[Sequence]()
        for batch in batches:
            self._search(batch)
            reads = [each.tokens_left > (each in drawn) and each not in wanted for each in batch.rows]
            reading += compress(batch.rows, reads)
            pieces += [Piece(held_by(batch.cache), np.array(reads, np.int64))] * any(reads)
        readings = []
        for each in first_that_fit(wanted, PASSAGE_TOKENS):
            batch = self.batches[each.reservation.batch]
            readings.append(Reading(held_by(batch.cache), self._passages(each, batch)))
        if not pieces and not readings:
            return Logits([], torch.empty(0))
        # A token that is still on the device stands here as a negative number.
        ids = upload(
            np.array([-1 - drawn[each] if each in drawn else each.tokens[-1] for each in reading], np.int64),
            self._device,
        )
        if pending is not None:
            ids = torch.where(ids < 0, pending.tokens[(-1 - ids).clamp_(min=0)], ids)
        return Logits(reading, self._packer.read(pieces, ids, readings))
