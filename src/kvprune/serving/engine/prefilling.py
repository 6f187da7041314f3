"""The sequences that are reading their prompts, and which of them share the next pass."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kvprune.core.arena import Arena
from kvprune.core.device import upload
from kvprune.hf import reread
from kvprune.hf.cache import held_by
from kvprune.hf.packed import Packer, Piece, Reading, first_that_fit
from kvprune.serving.engine.decoding import Batch
from kvprune.serving.engine.prefill import Prefill
from kvprune.serving.engine.prefix_cache import PrefixCache
from kvprune.serving.engine.sequence import Prompt, Sequence, Update

_log = logging.getLogger("kvprune")
_PASSAGE_TOKENS = 1024  # of one pass


class Read(NamedTuple):
    """Prompts that have been read to their end."""

    batch: Batch
    logits: Tensor  # a row for each


class Prefiller:
    def __init__(
        self, model: Any, packer: Packer | None, arenas: list[Arena], prefixes: PrefixCache | None
    ) -> None:
        self.waiting: list[Prefill] = []  # the oldest first
        self._model, self._packer, self._arenas, self._prefixes = model, packer, arenas, prefixes
        self._started: deque[Prompt] = deque(maxlen=32)  # the latest, to see where prompts fork

    def add(self, sequences: list[Sequence], alone: bool = False) -> None:
        self.waiting += [Prefill(each, self._prefixes, alone or self._packer is None) for each in sequences]

    def step(self, chunk: int, make_room: Callable[[Prefill], None]) -> tuple[list[Read], list[Update]]:
        """A chunk of the oldest prompt, and up to another chunk of whole short ones. Some may fail."""
        chosen, spare, found, failed = list[Prefill](), chunk, list[Read](), list[Update]()
        for prefill in self.waiting:
            is_short = prefill.left <= spare and not any(map(prefill.awaits, chosen))
            if chosen and not is_short:
                continue
            spare -= prefill.left * bool(chosen)
            try:
                if not prefill.has_started:
                    self._start(prefill, make_room)
                prefill.plan(self._model, chunk)
                found += [] if prefill.is_packed else self._alone(prefill)
                chosen.append(prefill)
            except Exception:
                _log.exception("The model failed on a prompt.")
                failed.append(prefill.sequence.fail())
        packed = [each for each in chosen if each.is_packed]
        try:
            found += self._together(packed) if packed else []
        except Exception:
            _log.exception("A pass over %d prompts failed. Each is read again alone.", len(packed))
            again = {each: Prefill(each.sequence, self._prefixes, alone=True) for each in packed}
            self.waiting = [again.get(each, each) for each in self.waiting]
        ended = {sequence for each in found for sequence in each.batch.rows}
        self.waiting = [each for each in self.waiting if each.sequence not in ended]
        return found, failed

    def _start(self, prefill: Prefill, make_room: Callable[[Prefill], None]) -> None:
        coming = [own.sequence.prompt for own in self.waiting if not own.has_started and own is not prefill]
        prefill.start([*self._started, *coming], self._arenas, partial(make_room, prefill))
        if self._prefixes is not None:
            self._started.append(replace(prefill.sequence.prompt, media=None))

    def _alone(self, prefill: Prefill) -> list[Read]:
        if not prefill.left:
            return [Read(Batch(prefill.cache, [prefill.sequence]), prefill.from_snapshot()[None])]
        reread.read(self._model, held_by(prefill.cache), [prefill.take_passages()])
        prefill.has_read(prefill.cache, 0, logits := prefill.read(self._model))
        return [] if prefill.left else [Read(Batch(prefill.cache, [prefill.sequence]), logits[None])]

    def _together(self, prefills: list[Prefill]) -> list[Read]:
        """A prompt whose passages are due sits out, and they are read in its place."""
        assert self._packer is not None
        groups: dict[Any, list[Prefill]] = {}
        for each in prefills:  # those that end now are joined first, and so share their launches
            if each.passages is None:
                groups.setdefault(each.sequence.reservation.batch if each.ends else each, []).append(each)
        wanted = first_that_fit({each: each.passages for each in prefills if each.passages}, _PASSAGE_TOKENS)
        readings = [Reading(held_by(each.cache), own) for each in wanted if (own := each.take_passages())]
        pieces, found = [], []
        for first, *others in groups.values():
            for other in others:
                held_by(first.cache).absorb(held_by(other.cache))
            lengths = np.array([len(each.tokens) for each in (first, *others)])
            pieces.append(Piece(held_by(first.cache), lengths))
        ids = np.array([token for own in groups.values() for each in own for token in each.tokens], np.int64)
        logits = self._packer.read(pieces, upload(ids, self._model.device), readings)
        for group, own in zip(groups.values(), logits.split(list(map(len, groups.values()))), strict=False):
            for row, each in enumerate(group):
                each.has_read(group[0].cache, row, own[row])
            if not group[0].left:
                found.append(Read(Batch(group[0].cache, [each.sequence for each in group]), own.clone()))
        return found
