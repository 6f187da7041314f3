"""The engine's step. Each prompt is read into a cache of its own, whose row then joins the batch."""

import copy
import logging
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.hf.cache import plan_of
from kvprune.serving.engine.prefill import WORTH_A_SNAPSHOT, Prefill
from kvprune.serving.engine.prefix_cache import PrefixCache
from kvprune.serving.engine.scheduler import Scheduler
from kvprune.serving.engine.sequence import Prompt, Sequence, Update, most_bytes
from kvprune.serving.refusal import Refusal

_log = logging.getLogger("kvprune")


class Engine:
    """Submit requests to `scheduler` from any thread, and call `step` from one while `busy`."""

    def __init__(self, model: Any, blank: PrunedCache, scheduler: Scheduler, reuse: bool) -> None:
        self.scheduler = scheduler
        self.prefixes = PrefixCache()
        self.chunk = 256 if model.device.type == "cpu" else 2048
        self.cache_bytes = 0  # held by running sequences after the latest step
        self._model, self._blank, self.reuse = model, blank, reuse
        self._rereads = bool(plan_of(blank).reread)
        self._decoder = model  # for decode steps, which may be compiled
        self._prefills: list[Prefill] = []
        self._decoding: list[Sequence] = []  # in the order of the batch's rows
        self._batch: PrunedCache | None = None
        self._started: deque[Prompt] = deque(maxlen=32)  # the latest, to see where prompts fork
        self._prefilled_last = False

    @property
    def busy(self) -> bool:
        return self.scheduler.running > 0

    @torch.inference_mode()
    def step(self) -> list[Update]:
        """Reads some of the prompts, or writes a token of every answer. The two take turns."""
        self._queue(self.scheduler.collect())
        self._retire()
        self._prefilled_last = bool(self._prefills) and not (self._prefilled_last and self._decoding)
        updates = self._prefill() if self._prefilled_last else self._decode()
        self._retire()  # now, so that whoever sees an answer end also sees its memory free
        self._fit()
        return updates

    @torch.inference_mode()
    def compile_step(self) -> None:
        """Compiles now for one row, and for any number, so that no request waits for it.

        Without CUDA graphs, which would be recorded anew whenever a row joins or leaves.
        """
        self._decoder = torch.compile(self._model)
        for pinned in (0, 2):  # on a GPU, pinned tokens give the kernel another argument
            (cache := copy.deepcopy(self._blank)).pin(0, pinned)
            self._model(torch.zeros((1, 2), dtype=torch.long, device=self._model.device), cache=cache)
            for rows in (1, 1, 2):  # early transformers compiles again for a cache's second length
                cache.batch_repeat_interleave(rows)
                self._next_logits([[0]] * rows, cache)

    def _queue(self, sequences: list[Sequence]) -> None:
        self._prefills += [Prefill(each, self.prefixes if self.reuse else None) for each in sequences]

    def _fit(self) -> None:
        """Leaves to the snapshots whatever the sequences that have started can never need."""
        started = [each for each in self._prefills if each.cache is not None]
        room = self.scheduler.memory - sum(most_bytes([each.sequence]) for each in started)
        batch = 0 if self._batch is None else self._batch.nbytes
        if self._batch is not None and batch > room:  # it holds the pages of rows that have left
            self._batch.trim()
            batch = self._batch.nbytes
        joined = self.scheduler.memory - most_bytes([*self._decoding, *(each.sequence for each in started)])
        self.prefixes.resize(min(room - batch, joined))
        self.cache_bytes = batch + sum(each.cache.nbytes for each in started if each.cache is not None)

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
                prefill.start(self._blank, [*self._started, *(each.sequence.prompt for each in coming)])
                if self.reuse:
                    self._started.append(replace(prefill.sequence.prompt, media=None))
                self._fit()
            logits = prefill.read(self._model, self.chunk)
        except Exception:
            _log.exception("The model failed on a prompt.")
            return prefill.sequence.fail()
        return None if logits is None else _advance(prefill.sequence, logits)

    def _join(self, prefills: list[Prefill]) -> None:
        if not prefills:
            return
        self._prefills = [each for each in self._prefills if each not in prefills]
        self._decoding += [each.sequence for each in prefills]
        first, *others = (each.cache for each in prefills if each.cache is not None)
        try:
            # The newcomers join each other first, so that the large cache changes once.
            for other in others:
                first.extend(other)
            if self._batch is None:
                self._batch = first
            else:
                self._batch.extend(first)
        except Exception:
            self._recover()

    def _decode(self) -> list[Update]:
        if self._batch is None:
            return []
        try:
            if self._rereads:
                self._batch.follow()
            logits = self._next_logits([each.tokens[-1:] for each in self._decoding], self._batch)
        except Exception:
            self._recover()
            return []
        return [_advance(each, row) for each, row in zip(self._decoding, logits, strict=True)]

    def _next_logits(self, tokens: list[list[int]], cache: PrunedCache) -> Tensor:
        inputs = torch.tensor(tokens, device=self._model.device)
        return self._decoder(inputs, cache=cache, logits_to_keep=1).logits[:, -1].float().cpu()

    def _retire(self) -> None:
        """Drops the rows of sequences that are over. Each is asked once, as another thread may cancel it."""
        running = (*self._decoding, *(each.sequence for each in self._prefills))
        if not (leaving := {each for each in running if each.over}):
            return
        self._prefills = [each for each in self._prefills if each.sequence not in leaving]
        before, self._decoding = self._decoding, [each for each in self._decoding if each not in leaving]
        if self._batch is not None and len(self._decoding) < len(before):
            try:
                self._leave(self._batch, before, leaving)
            except Exception:
                self._recover()
        for sequence in leaving:
            self.scheduler.release(sequence)

    def _leave(self, batch: PrunedCache, rows: list[Sequence], leaving: set[Sequence]) -> None:
        for row, sequence in enumerate(rows):
            prompt, answered = sequence.prompt, sequence.finish_reason is not None
            wanted = self.reuse and answered and prompt.continued and sequence.new_tokens > WORTH_A_SNAPSHOT
            if wanted and not batch.passages(row):  # which the next turn would not have brought back
                read = sequence.tokens[len(prompt.tokens) : -1]  # its last token was never read
                self.prefixes.keep(prompt.scope, np.concatenate((prompt.key, read)), batch, row)
        if self._decoding:
            batch.batch_select_indices([row for row, each in enumerate(rows) if each not in leaving])
        else:
            self._batch = None

    def _recover(self) -> None:
        """The batch's cache is lost, so each sequence reads its tokens again, alone: only a culprit fails.

        A cache does not depend on how its tokens were cut into calls, so the answers go on unchanged, but
        for the passages that had followed them. Reading ends in a new token, so even a fault that returns
        at every step cannot loop for ever.
        """
        _log.exception("A step failed. Its %d requests are read again.", len(self._decoding))
        sequences, self._decoding, self._batch = self._decoding, [], None
        self._queue(sequences)


def _advance(sequence: Sequence, logits: Tensor) -> Update:
    try:
        return sequence.advance(logits)
    except Refusal as refusal:
        return sequence.fail(refusal)
    except Exception:
        _log.exception("Could not choose a request's next token.")
        return sequence.fail()
