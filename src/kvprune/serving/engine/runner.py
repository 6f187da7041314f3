"""The engine's step. Each prompt is read into a cache of its own, whose row then joins a batch."""

import copy
import logging
from typing import Any

import numpy as np
import torch

from kvprune.api import PrunedCache
from kvprune.core.arena import Arena
from kvprune.hf.architecture import layer_devices
from kvprune.hf.cache import catch_up, held_by, in_arenas, plan_of
from kvprune.hf.packed import Packer, Piece, can_pack, padded_rows
from kvprune.serving.engine.decoding import Batch, Decoder, Logits
from kvprune.serving.engine.draw import Draw
from kvprune.serving.engine.prefill import WORTH_A_SNAPSHOT, Prefill
from kvprune.serving.engine.prefilling import Prefiller
from kvprune.serving.engine.prefix_cache import PrefixCache
from kvprune.serving.engine.scheduler import Scheduler
from kvprune.serving.engine.sequence import Sequence, Update, most_bytes

_log = logging.getLogger("kvprune")


class Engine:
    """Submit requests to `scheduler` from any thread, and call `step` from one while `busy`."""

    def __init__(self, model: Any, scheduler: Scheduler, reuse: bool, graphs: bool = True) -> None:
        """Keep a pruned cache of the model for as long as the engine."""
        self.scheduler, self.prefixes, self.reuse = scheduler, PrefixCache(), reuse
        self.chunk = 256 if model.device.type == "cpu" else 2048
        self.cache_bytes = 0  # held by running sequences after the latest step
        self.packer = Packer(model, graphs, scheduler.most_running) if can_pack(model) else None
        # Whether a pass is launched before the tokens that it reads have reached the host.
        self.overlaps = self.packer is not None and model.device.type == "cuda"
        # All caches and snapshots lie in these, so a row that joins or leaves a batch copies nothing.
        self._model, devices = model, layer_devices(model)
        arenas = {
            each: Arena(each, scheduler.memory * devices.count(each) // len(devices)) for each in set(devices)
        }
        self._arenas = [arenas[each] for each in devices]
        self.prefiller = Prefiller(model, self.packer, self._arenas, self.prefixes if reuse else None)
        self.decoder = Decoder(model, self.packer, self._recover)
        self._pending: Draw | None = None
        self._lost: list[Sequence] = []  # whose caches a fault has taken
        self._prefilled_last = False

    @property
    def busy(self) -> bool:
        return self.scheduler.running > 0

    @torch.inference_mode()
    def step(self) -> list[Update]:
        """Reads some of the prompts, or writes a token of every answer. The two take turns."""
        self.prefiller.add(self.scheduler.collect())
        self._retire()
        answers_turn = self._prefilled_last and self.decoder.batches
        self._prefilled_last = bool(self.prefiller.waiting) and not answers_turn
        if self._prefilled_last:
            read, updates = self.prefiller.step(self.chunk, self._fit)
            found = [Logits(each.batch.rows.copy(), each.logits) for each in read]
            for each in read:
                self.decoder.join(each.batch)
        else:
            found, updates = self.decoder.step(self._pending), []
        updates += self._written()  # while the device runs the pass
        if found := [each for each in found if each.sequences]:
            updates += self._draw(found)
        if not self.overlaps:
            updates += self._written()
        self._retire()  # now, so that whoever sees an answer end also sees its memory free
        self._fit()
        return updates

    def _draw(self, found: list[Logits]) -> list[Update]:
        sequences = [sequence for each in found for sequence in each.sequences]
        try:
            logits = found[0].logits if len(found) == 1 else torch.cat([each.logits for each in found])
            self._pending = Draw(sequences, logits)
        except Exception:
            _log.exception("Could not choose the next tokens of %d requests.", len(sequences))
            return [each.fail() for each in sequences if not each.over]
        return []

    def _written(self) -> list[Update]:
        pending, self._pending = self._pending, None
        return pending.updates() if pending else []

    @torch.inference_mode()
    def compile_step(self, blank: PrunedCache) -> None:
        """Compiles now for copies of this cache, of one row and of any number, so that no request waits.

        Without CUDA graphs, which would be recorded anew whenever a row joins or leaves.
        """
        self.decoder.compiled[plan_of(blank)], self.overlaps = torch.compile(self._model), False
        for pinned in (0, 2):  # on a GPU, pinned tokens give the kernel another argument
            (cache := copy.deepcopy(blank)).pin(0, pinned)
            self._begin(cache)
            for rows in (1, 1, 2):  # early transformers compiles again for a cache's second length
                cache.batch_repeat_interleave(rows)
                self.decoder.logits_after([[0]] * rows, cache)

    @torch.inference_mode()
    def record_steps(self, blank: PrunedCache, context: int, most_rows: int) -> None:
        """The CUDA graphs for copies of this cache, which it uses up, so that no request waits."""
        assert self.packer is not None
        self._begin(in_arenas(blank, self._arenas))
        # The largest comes first, so that the others fit into its memory.
        sizes = sorted({padded_rows(each + 1) for each in range(most_rows)}, reverse=True)
        self.packer.record(Piece(held_by(blank), np.ones(1, int)), plan_of(blank).layer_slots(context), sizes)

    def _begin(self, cache: PrunedCache) -> None:
        self._model(torch.zeros((1, 2), dtype=torch.long, device=self._model.device), cache=cache)

    def _fit(self, starting: Prefill | None = None) -> None:
        """Leaves to the snapshots whatever the sequences that have started can never need."""
        begun = [each for each in self.prefiller.waiting if each.has_started or each is starting]
        reserved = most_bytes([*self.decoder.sequences, *(each.sequence for each in begun)])
        self.prefixes.resize(self.scheduler.memory - reserved)
        in_prompts = sum(each.cache.nbytes for each in begun if each.has_started)
        self.cache_bytes = in_prompts + sum(each.cache.nbytes for each in self.decoder.batches.values())

    def _retire(self) -> None:
        """Drops the rows of sequences that are over. Each is asked once, as another thread may cancel it."""
        running = (*self.decoder.sequences, *(each.sequence for each in self.prefiller.waiting), *self._lost)
        if leaving := {each for each in running if each.over}:
            self.decoder.drop(leaving, self._close)
            self.prefiller.waiting = [each for each in self.prefiller.waiting if each.sequence not in leaving]
            for sequence in leaving:
                self.scheduler.release(sequence)
        if self._lost:
            self._lost = [each for each in self._lost if each not in leaving]
            if self._pending is None or not any(each in self._pending.rows for each in self._lost):
                self.prefiller.add(self._lost, alone=True)
                self._lost = []

    def _close(self, sequence: Sequence, cache: PrunedCache, row: int) -> None:
        if sequence.finish_reason is None:
            return
        prompt, read = sequence.prompt, catch_up(cache, row, sequence.tokens)
        sequence.close(cache, row)
        wanted = self.reuse and prompt.continued and sequence.new_tokens > WORTH_A_SNAPSHOT
        if wanted and not cache.passages(row):  # which the next turn would not have brought back
            key = np.concatenate((prompt.key, sequence.tokens[len(prompt.tokens) : read]))
            self.prefixes.keep(prompt.scope, key, cache, row)

    def _recover(self, batches: list[Batch]) -> None:
        """Their caches are lost, so each sequence reads its tokens again, alone: only a culprit fails.

        The answers go on unchanged, but for the passages that had followed them and the long blocks that a
        snapshot had cut. Reading ends in a new token, so even a fault that returns at every step cannot loop
        for ever.
        """
        self._lost += (lost := [each for batch in batches for each in batch.rows])
        _log.exception("A step failed. Its %d requests are read again.", len(lost))
