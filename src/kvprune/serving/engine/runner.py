"""The engine's step. Each prompt is read into a cache of its own, whose row then joins a batch."""

import copy
import logging
from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.core.arena import Arena
from kvprune.core.plan import Plan
from kvprune.hf.architecture import layer_devices
from kvprune.hf.cache import plan_of
from kvprune.serving.engine.prefill import WORTH_A_SNAPSHOT, Prefill
from kvprune.serving.engine.prefix_cache import PrefixCache
from kvprune.serving.engine.scheduler import Scheduler
from kvprune.serving.engine.sequence import Prompt, Sequence, Update, most_bytes
from kvprune.serving.refusal import Refusal

_log = logging.getLogger("kvprune")


@dataclass
class _Batch:
    """Sequences that decode in one call of the model."""

    cache: PrunedCache
    rows: list[Sequence]

    @property
    def key(self) -> tuple[int, ...]:
        return self.rows[0].reservation.batch


class Engine:
    """Submit requests to `scheduler` from any thread, and call `step` from one while `busy`."""

    def __init__(self, model: Any, scheduler: Scheduler, reuse: bool) -> None:
        self.scheduler = scheduler
        self.prefixes = PrefixCache()
        self.chunk = 256 if model.device.type == "cpu" else 2048
        self.cache_bytes = 0  # held by running sequences after the latest step
        self._model, self.reuse, devices = model, reuse, layer_devices(model)
        # All caches and snapshots lie in these, so a row that joins or leaves a batch copies nothing.
        self._arenas = {
            each: Arena(each, scheduler.memory * devices.count(each) // len(devices)) for each in set(devices)
        }
        self._compiled: dict[Plan, Any] = {}  # the model, for the decode steps of a plan
        self._prefills: list[Prefill] = []
        self._batches: dict[tuple[int, ...], _Batch] = {}
        self._started: deque[Prompt] = deque(maxlen=32)  # the latest, to see where prompts fork
        self._prefilled_last = False

    @property
    def busy(self) -> bool:
        return self.scheduler.running > 0

    @property
    def _decoding(self) -> list[Sequence]:
        return [each for batch in self._batches.values() for each in batch.rows]

    @torch.inference_mode()
    def step(self) -> list[Update]:
        """Reads some of the prompts, or writes a token of every answer. The two take turns."""
        self._queue(self.scheduler.collect())
        self._retire()
        self._prefilled_last = bool(self._prefills) and not (self._prefilled_last and self._batches)
        if self._prefilled_last:
            updates = self._prefill()
        else:
            updates = [update for batch in list(self._batches.values()) for update in self._decode(batch)]
        self._retire()  # now, so that whoever sees an answer end also sees its memory free
        self._fit()
        return updates

    @torch.inference_mode()
    def compile_step(self, blank: PrunedCache) -> None:
        """Compiles now for copies of this cache, of one row and of any number, so that no request waits.

        Without CUDA graphs, which would be recorded anew whenever a row joins or leaves.
        """
        self._compiled[plan_of(blank)] = torch.compile(self._model)
        for pinned in (0, 2):  # on a GPU, pinned tokens give the kernel another argument
            (cache := copy.deepcopy(blank)).pin(0, pinned)
            self._model(torch.zeros((1, 2), dtype=torch.long, device=self._model.device), cache=cache)
            for rows in (1, 1, 2):  # early transformers compiles again for a cache's second length
                cache.batch_repeat_interleave(rows)
                self._next_logits([[0]] * rows, cache)

    def _queue(self, sequences: list[Sequence]) -> None:
        self._prefills += [Prefill(each, self.prefixes if self.reuse else None) for each in sequences]

    def _fit(self, starting: Prefill | None = None) -> None:
        """Leaves to the snapshots whatever the sequences that have started can never need."""
        started = [each for each in self._prefills if each.cache is not None or each is starting]
        self.prefixes.resize(
            self.scheduler.memory - most_bytes([*self._decoding, *(each.sequence for each in started)])
        )
        caches = *(each.cache for each in self._batches.values()), *(each.cache for each in started)
        self.cache_bytes = sum(each.nbytes for each in caches if each is not None)

    def _prefill(self) -> list[Update]:
        """A chunk of the oldest prompt, and up to another chunk of whole short ones, which need not wait."""
        chosen, spare = self._prefills[:1], self.chunk
        for prefill in self._prefills[1:]:
            if prefill.left <= spare:
                chosen.append(prefill)
                spare -= prefill.left
        ended = {prefill: update for prefill in chosen if (update := self._read_chunk(prefill))}
        self._join([prefill for prefill, update in ended.items() if not update.last])
        return list(ended.values())

    def _read_chunk(self, prefill: Prefill) -> Update | None:
        try:
            if prefill.cache is None:
                coming = [each for each in self._prefills if each.cache is None and each is not prefill]
                others = [*self._started, *(each.sequence.prompt for each in coming)]
                prefill.start(others, self._arenas, partial(self._fit, prefill))
                if self.reuse:
                    self._started.append(replace(prefill.sequence.prompt, media=None))
            if (logits := prefill.read(self._model, self.chunk)) is None:
                return None
            assert prefill.cache is not None
            prefill.sequence.note_passages(prefill.cache.passages())
            if (update := _advance(prefill.sequence, logits)).last:
                prefill.sequence.close(prefill.cache, 0)
        except Exception:
            _log.exception("The model failed on a prompt.")
            return prefill.sequence.fail()
        return update

    def _join(self, prefills: list[Prefill]) -> None:
        self._prefills = [each for each in self._prefills if each not in prefills]
        for key in dict.fromkeys(each.sequence.reservation.batch for each in prefills):
            joining = [each for each in prefills if each.sequence.reservation.batch == key]
            first, *others = (each.cache for each in joining if each.cache is not None)
            batch = self._batches.setdefault(key, _Batch(first, []))
            batch.rows += [each.sequence for each in joining]
            try:
                # The newcomers join each other first, so that the large cache changes once.
                for other in others:
                    first.extend(other)
                if batch.cache is not first:
                    batch.cache.extend(first)
            except Exception:
                self._recover(batch)

    def _decode(self, batch: _Batch) -> list[Update]:
        try:
            if plan_of(batch.cache).reread:
                followed: Any = batch.cache.follow()
                for each, spans in zip(
                    batch.rows, followed if len(batch.rows) > 1 else [followed], strict=True
                ):
                    each.note_passages(spans)
            logits = self._next_logits([each.tokens[-1:] for each in batch.rows], batch.cache)
        except Exception:
            self._recover(batch)
            return []
        return [_advance(each, row) for each, row in zip(batch.rows, logits, strict=True)]

    def _next_logits(self, tokens: list[list[int]], cache: PrunedCache) -> Tensor:
        decoder = self._compiled.get(plan_of(cache), self._model)
        inputs = torch.tensor(tokens, device=self._model.device)
        return decoder(inputs, cache=cache, logits_to_keep=1).logits[:, -1].float().cpu()

    def _retire(self) -> None:
        """Drops the rows of sequences that are over. Each is asked once, as another thread may cancel it."""
        running = (*self._decoding, *(each.sequence for each in self._prefills))
        if not (leaving := {each for each in running if each.over}):
            return
        for batch in list(self._batches.values()):
            if leaving.intersection(batch.rows):
                try:
                    self._leave(batch, leaving)
                except Exception:
                    self._recover(batch)
        self._prefills = [each for each in self._prefills if each.sequence not in leaving]
        for sequence in leaving:
            self.scheduler.release(sequence)

    def _leave(self, batch: _Batch, leaving: set[Sequence]) -> None:
        for row, sequence in enumerate(batch.rows):
            if sequence.finish_reason is None:
                continue
            sequence.close(batch.cache, row)
            prompt = sequence.prompt
            wanted = self.reuse and prompt.continued and sequence.new_tokens > WORTH_A_SNAPSHOT
            if wanted and not batch.cache.passages(row):  # which the next turn would not have brought back
                read = sequence.tokens[len(prompt.tokens) : -1]  # its last token was never read
                self.prefixes.keep(prompt.scope, np.concatenate((prompt.key, read)), batch.cache, row)
        if staying := [row for row, each in enumerate(batch.rows) if each not in leaving]:
            batch.cache.batch_select_indices(staying)
            batch.rows = [batch.rows[row] for row in staying]
        else:
            del self._batches[batch.key]

    def _recover(self, batch: _Batch) -> None:
        """The batch's cache is lost, so each sequence reads its tokens again, alone: only a culprit fails.

        The answers go on unchanged, but for the passages that had followed them and the long blocks that a
        snapshot had cut. Reading ends in a new token, so even a fault that returns at every step cannot loop
        for ever.
        """
        _log.exception("A step failed. Its %d requests are read again.", len(batch.rows))
        self._queue(self._batches.pop(batch.key).rows)


def _advance(sequence: Sequence, logits: Tensor) -> Update:
    try:
        return sequence.advance(logits)
    except Refusal as refusal:
        return sequence.fail(refusal)
    except Exception:
        _log.exception("Could not choose a request's next token.")
        return sequence.fail()
