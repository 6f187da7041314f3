"""Continuous batching. Each prompt is read into a cache of its own, whose row then joins the batch."""

import logging
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.serving.admission import Admission
from kvprune.serving.job import Job, Update

_log = logging.getLogger("kvprune")


@dataclass(eq=False)
class _Reading:
    job: Job
    cache: PrunedCache
    done: int = 0

    @property
    def left(self) -> int:
        return len(self.job.tokens) - self.done


class Engine:
    """Submit jobs to `admission` from any thread, and call `step` from one while `busy`."""

    def __init__(self, model: Any, blank: PrunedCache, admission: Admission) -> None:
        self.admission = admission
        self.chunk = 256 if model.device.type == "cpu" else 2048
        self.cache_bytes = 0  # held after the latest step
        self._model, self._blank = model, blank
        self._reading: list[_Reading] = []
        self._writing: list[Job] = []  # in the order of the batch's rows
        self._batch: PrunedCache | None = None
        self._read_last = False

    @property
    def busy(self) -> bool:
        return self.admission.running > 0

    @torch.inference_mode()
    def step(self) -> list[Update]:
        """Reads some of the prompts, or writes a token of every answer. The two take turns."""
        self._retire()
        self._start(self.admission.collect())
        self._read_last = bool(self._reading) and not (self._read_last and self._writing)
        updates = self._read() if self._read_last else self._write()
        self._retire()  # now, so that whoever sees an answer end also sees its memory free
        caches = (self._batch, *(reading.cache for reading in self._reading))
        self.cache_bytes = sum(cache.nbytes for cache in caches if cache is not None)
        return updates

    def _start(self, jobs: list[Job]) -> None:
        self._reading += [
            _Reading(job, PrunedCache._around(self._model, self._blank._store.blank())) for job in jobs
        ]

    def _read(self) -> list[Update]:
        """A chunk of the oldest prompt, and up to another chunk of whole short ones, which need not wait."""
        chosen, spare = self._reading[:1], self.chunk
        for reading in self._reading[1:]:
            if reading.left <= spare:
                chosen.append(reading)
                spare -= reading.left
        ended = {reading: update for reading in chosen if (update := self._read_chunk(reading))}
        self._join([reading for reading, update in ended.items() if not update.last])
        return list(ended.values())

    def _read_chunk(self, reading: _Reading) -> Update | None:
        job = reading.job
        tokens = job.tokens[reading.done : reading.done + self.chunk]
        try:
            logits = self._logits([tokens], reading.cache)
        except Exception:
            _log.exception("The model failed on a prompt.")
            return job.fail()
        reading.done += len(tokens)
        return None if reading.left else _advance(job, logits[0])

    def _join(self, readings: list[_Reading]) -> None:
        if not readings:
            return
        self._reading = [reading for reading in self._reading if reading not in readings]
        self._writing += [reading.job for reading in readings]
        caches = [reading.cache for reading in readings]
        try:
            # The newcomers join each other first, so that the large cache is copied once.
            for other in caches[1:]:
                _absorb(caches[0], other)
            self._batch = caches[0] if self._batch is None else _absorb(self._batch, caches[0])
        except Exception:
            self._recover()

    def _write(self) -> list[Update]:
        if self._batch is None:
            return []
        try:
            logits = self._logits([job.tokens[-1:] for job in self._writing], self._batch)
        except Exception:
            self._recover()
            return []
        return [_advance(job, row) for job, row in zip(self._writing, logits, strict=True)]

    def _logits(self, tokens: list[list[int]], cache: PrunedCache) -> Tensor:
        inputs = torch.tensor(tokens, device=self._model.device)
        return self._model(inputs, cache=cache, logits_to_keep=1).logits[:, -1].float().cpu()

    def _retire(self) -> None:
        """Drops the rows of jobs that are over. Each is asked once, as another thread may cancel it."""
        leaving = {job for job in (*self._writing, *(each.job for each in self._reading)) if job.over}
        if not leaving:
            return
        self._reading = [reading for reading in self._reading if reading.job not in leaving]
        rows = [row for row, job in enumerate(self._writing) if job not in leaving]
        shrinks, self._writing = len(rows) < len(self._writing), [self._writing[row] for row in rows]
        if not rows:
            self._batch = None
        elif shrinks and self._batch is not None:
            try:
                self._batch.batch_select_indices(rows)
            except Exception:
                self._recover()
        for job in leaving:
            self.admission.release(job)

    def _recover(self) -> None:
        """The batch's cache is lost, so each job reads its tokens again, alone: only a culprit fails.

        A cache does not depend on how its tokens were cut into calls, so the answers go on unchanged.
        Reading ends in a new token, so even a fault that returns at every step cannot loop for ever.
        """
        _log.exception("A step failed. Its %d requests are read again.", len(self._writing))
        jobs, self._writing, self._batch = self._writing, [], None
        self._start(jobs)


def _advance(job: Job, logits: Tensor) -> Update:
    try:
        return job.advance(logits)
    except Exception:
        _log.exception("Could not choose a request's next token.")
        return job.fail()


def _absorb(cache: PrunedCache, other: PrunedCache) -> PrunedCache:
    with cache._changing():
        cache._store.absorb(other._store)
    return cache
