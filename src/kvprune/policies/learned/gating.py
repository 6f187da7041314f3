"""Learned's gates at work: each token's expiry, the first position whose gate drops it.

A drop does not depend on attention, so it is worked out for a whole chunk before any of it attends.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from kvprune.core.device import computing, runs, upload
from kvprune.core.evict import Candidates, Heads, evict
from kvprune.core.fields import EXPIRY, UNLIMITED, Field, Place, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.limits import Stage
from kvprune.core.parts import Backend, Gating, Scorer, Tokens
from kvprune.core.plan import Plan
from kvprune.core.schedule import FIRST, LENGTH, RESIDUAL, TOKEN, Entry, Schedule
from kvprune.policies.learned.gates import Gates

_EVERY, _PAGE, _SLACK = 8, 8, 16
_SWEEP_EVERY = 32  # tokens, or as many as there are layers, so that a step waits once on average


@dataclass(frozen=True, eq=False)
class GatedPlan(Plan):
    """Gated heads hover around a size of their own, so their pages are small."""

    predictable: ClassVar[bool] = False

    def _page(self, slots: int) -> int:
        return min(super()._page(slots), _PAGE)

    def lossless_until(self, prompt: int) -> int:
        return 0  # only the device knows what the gates have dropped

    def _unreserved(self, prompt: int) -> None:
        """Passages can come back at any time."""

    def surely_held(self, prompt: int, seen: int, residual: int) -> int:
        assert isinstance(self.scorer, GatedScorer)
        return max(super().surely_held(prompt, seen, residual), seen - self.scorer.gates.recent)

    def _wanted_every(self) -> int:
        return self.every or _EVERY

    def _most_slots(self, tokens: int) -> int:
        return super()._most_slots(tokens) + _SLACK


class GatedScorer(Scorer):
    needs_hidden = True

    def __init__(self, gates: Gates) -> None:
        self.gates = gates

    def fields(self, dim: int) -> tuple[Field, ...]:
        return EXPIRY, Field("gate_keys", Place.PAGES | Place.EXACT, shape=(self.gates.rank,))

    def room(self, needed: np.ndarray, known: np.ndarray) -> np.ndarray:
        return needed + needed // 32 + _SLACK

    def read(
        self, layer: LayerCache, backend: Backend, schedule: Schedule, tokens: Tokens, output: Tensor | None
    ) -> Tensor | None:
        with computing(layer.device):
            notes = self._apply(layer, schedule, self.gating(layer.index, tokens))
            if tokens.notes is not None:
                notes.expiry.clamp_(max=tokens.notes.expiry)
        output = backend.run(layer, schedule, tokens._replace(notes=notes), output)
        if schedule.memo.recall(_longest, schedule) > 1:  # now, as the layer may have been lent its room
            self.stepped([layer], schedule)
        return output

    def gating(self, index: int, tokens: Tokens) -> Gating:
        assert tokens.hidden is not None
        weight, bias = self.gates.on_device(index, tokens.query.device)
        vectors = (tokens.hidden.float() @ weight).unflatten(-1, (2, len(bias), -1))
        return Gating(vectors, bias, self.gates.first, self.gates.recent)

    def stepped(self, layers: Iterable[LayerCache], schedule: Schedule) -> None:
        first, length = schedule.table[0, :, FIRST], schedule.table[..., LENGTH].sum(0)
        every, longest = max(_SWEEP_EVERY, len(self.gates.bias)), (first * (length > 0)).argmax()
        for layer in layers if first[longest] % every + length.max() >= every else ():
            if layer.paged.counts[layer.heads_of(schedule.sequences)].any():
                _sweep(layer, schedule, self)

    def _apply(self, layer: LayerCache, schedule: Schedule, gating: Gating) -> Tensors:
        """Lets the schedule's tokens drop the stored ones and each other. Returns their fields."""
        gates, heads, device, count = self.gates, layer.spec.heads, layer.device, len(schedule.sequences)
        both, bias = gating.vectors.expand(-1, -1, heads, -1), gating.bias
        index, asking, real = schedule.memo.recall(
            _tokens, schedule, len(both), heads, device, by=(heads, device)
        )
        own = both.unflatten(0, (count, -1)) if index is None else both[index]
        query, key = own.permute(2, 0, 3, 1, 4).flatten(1, 2).contiguous()
        query, bias = query.mT, bias.expand(heads).repeat(count)[:, None, None]

        def expiry(keys: Tensor, held: Tensor, query: Tensor, bias: Tensor, asking: Tensor) -> Tensor:
            spared = (torch.baddbmm(bias, keys, query) > 0) | (held[..., None] + gates.recent > asking)
            return asking.masked_fill(spared, UNLIMITED).amin(2).masked_fill_(held < gates.first, UNLIMITED)

        numbers = layer.heads_of(schedule.sequences)
        lasting = (
            layer.exact.counts[numbers] - layer.schema.fixed
        ) // layer.exact.size  # which no gate drops
        for tier, spared in ((layer.paged, 0), (layer.exact, lasting)):
            if (owned := tier.owned[numbers] - spared).any():
                places = (
                    tier.table[runs(tier.starts[numbers] + spared, owned)],
                    np.arange(len(owned)).repeat(owned),
                )
                pages, owner = upload(np.array(places, np.int64), device)
                held = tier.gather(pages, ("gate_keys", "positions", "expiry"))
                until = expiry(held.gate_keys, held.positions, query[owner], bias[owner], asking[owner])
                tier.pool.fields.expiry.index_put_((pages,), until.clamp_(max=held.expiry))
        notes = Tensors(gate_keys=both[:, 1], expiry=asking.new_full((len(both), heads), UNLIMITED))
        if asking.shape[2] > gates.recent:
            until = expiry(key, asking[:, 0], query, bias, asking).unflatten(0, (-1, heads)).mT
            notes.expiry[real[0]] = until[real[1], real[2]]
        return notes


def _longest(schedule: Schedule) -> int:
    return int(schedule.table[..., LENGTH].sum(0).max())


def _tokens(
    schedule: Schedule, total: int, heads: int, device: torch.device
) -> tuple[Tensor | None, Tensor, Tensor]:
    """The tokens as [sequences, longest], unless they are that already; their positions by head, or -1; and
    each real one's number, sequence and offset.
    """
    first, length = schedule.table[0, :, FIRST, None], schedule.table[..., LENGTH].sum(0)[:, None]
    offsets = np.arange(max(1, length.max()))
    real, tokens = offsets < length, schedule.table[0, :, TOKEN, None] + offsets
    positions = np.where(real, first + offsets, -1).astype(np.int32).repeat(heads, 0)[:, None]
    index = None if real.all() and real.size == total else upload(tokens * real, device)
    return index, upload(positions, device), upload(np.array((tokens[real], *np.nonzero(real))), device)


def _sweep(layer: LayerCache, schedule: Schedule, scorer: Scorer) -> None:
    """Frees the slots of tokens that gates have dropped. Only the device knows how many, so this waits."""
    last = schedule.table[-1]
    entries = [
        Entry(0, residual, seen - 1, 0, 0, seen, 0, residual)
        for residual, seen in zip(last[:, RESIDUAL], last[:, FIRST] + last[:, LENGTH], strict=True)
    ]
    unlimited = np.array([[UNLIMITED], [0], [0]], np.int32).repeat(layer.spec.heads, 1)
    stage = Stage([unlimited] * (max(layer.indices) + 1), 1, 0, UNLIMITED, 0)
    (step,) = Schedule(schedule.sequences, np.array([entries], np.int32), [stage], schedule.pins).steps
    held = Candidates(layer, Heads.evicting(layer, step))
    evict(layer, step, scorer, None, (held.visible()[:, : held.width] >= 0).sum(1).cpu().numpy())
