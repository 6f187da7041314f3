"""What Auto adds to attention scores: a lasting bonus for each key, and a summary of the evicted tokens.

A fact gets no attention until it is asked for, but its keys give it away. Novelty is a key's distance from a
running mean, in units of a running variance; salience is what the head's linear probe makes of it.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kvprune.core.device import Memo, upload
from kvprune.core.entering import Entering
from kvprune.core.evict import Candidates, Heads, Verdict
from kvprune.core.fields import HIDDEN, PRIOR, Field, Place, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import MOMENTS_SPAN, SUMMARY_SPAN, Scorer
from kvprune.core.schedule import FLUSHED, Schedule
from kvprune.core.spec import ModelSpec, rotate
from kvprune.policies.auto.profile import Setting

_AT_ONCE = 4096  # more, and their weights would leave the range of float32
_EPSILON = 1e-8


class AutoScorer(Scorer):
    reserved = 1  # the summary

    def __init__(self, spec: ModelSpec, settings: Sequence[Sequence[Setting]]) -> None:
        """`settings` are by layer and head."""
        pairs = zip(spec.layers, settings, strict=True)
        self._rules = [
            np.array([_rule(own, layer.dim) for own in heads], np.float32) for layer, heads in pairs
        ]
        self._memo = Memo()

    def fields(self, dim: int) -> tuple[Field, ...]:
        return (
            Field("bonus", Place.PAGES),
            Field("moments", Place.HEADS, shape=(2, dim)),  # the running mean and variance of the keys
            Field("summary", Place.HEADS, shape=(2, dim)),  # the mean key and value of the evicted tokens
            PRIOR,
        )

    def kernel_rule(self, layers: tuple[int, ...]) -> np.ndarray:
        return self._memo.recall(np.concatenate, [self._rules[each] for each in layers], by=layers)

    def worth(self, candidates: Candidates) -> Tensor:
        return candidates.field("scores").add_(candidates.field("bonus"))

    def entering(self, layer: LayerCache, schedule: Schedule, offered: Entering) -> Tensors:
        """The bonuses. Their keys then count in each head's moments."""
        heads, keys = offered.heads, offered.vectors.select(2, 0)
        by = layer.spec.heads, len(layer.numbers), layer.device
        weights, moments = schedule.memo.recall(_weights, layer, schedule, by=by), heads.get("moments")
        parts = zip(keys.split(_AT_ONCE, 1) if len(weights) > 1 else [keys], weights, strict=True)
        distances, *more = (_distances(moments, part, *own) for part, own in parts)
        distances = torch.cat((distances, *more), 1) if more else distances
        heads.set("moments", moments)
        rules = upload(self.kernel_rule(layer.indices)[layer.in_model(heads.numbers)], layer.device)
        _, novelty, salience, offset, probe = rules.split((1, 1, 1, 1, layer.spec.dim), 1)
        plain = rotate(keys.clone(), offered.back, layer.spec.rope)
        predicted = plain.mul_(probe.unsqueeze(1)).sum(2).add_(offset)
        return Tensors(bonus=distances.mul_(novelty).addcmul_(predicted.clamp_(0, 1), salience))

    def evicting(self, candidates: Candidates, verdict: Verdict) -> None:
        """Adds the victims to the summary, which is attended to in place of them all."""
        layer, heads, (kept, dropped, victims, leaving) = candidates.layer, candidates.heads, verdict
        evicted = heads.residual - layer.schema.codec.first_exact - kept
        if layer.spec.reach or not evicted.any():  # it would outlive a window
            return
        counted = np.minimum(evicted, SUMMARY_SPAN)
        rate = 1 / np.maximum(np.maximum(counted, dropped), 1)
        # Until more than pinned tokens' copies have gone, nothing is missing.
        mass = (
            counted
            * self.kernel_rule(layer.indices)[layer.in_model(heads.numbers), 0]
            * (evicted > heads.pinned)
        )
        prior = np.log(mass, out=np.full(len(mass), HIDDEN), where=mass > 0)
        numbers = np.array((rate, 1 - rate * dropped, prior), np.float32)
        each, rest, bias = upload(numbers[..., None, None], layer.device).unbind()
        means = heads.get("summary")
        if victims is not None and leaving is not None:
            means.mul_(rest).addcmul_(_sum(candidates, victims, leaving), each)
        heads.set("prior", bias.view(-1))
        _store(heads, means)

    def shift(self, heads: Heads, steps: Tensor) -> None:
        summary, moments = heads.get("summary"), heads.get("moments")
        for means in (summary, moments):
            rotate(means[:, 0], steps, heads.layer.spec.rope)
        heads.set("moments", moments)
        _store(heads, summary)


def _store(heads: Heads, summary: Tensor) -> None:
    heads.set("summary", summary)
    heads.layer.store(heads.layer.window_slots(heads.numbers) - heads.layer.schema.fixed, summary)


def _rule(setting: Setting, dim: int) -> tuple[float, ...]:
    """The summary's weight; the bonus for a unit of novelty, and for full salience; and the probe."""
    # A score adds up attention over 1 / (1 - alpha) tokens. One that never decays outgrows any bonus.
    novelty, salience = (
        each / (1 - setting.alpha) if setting.alpha < 1 else 0.0
        for each in (setting.novelty, setting.salience)
    )
    return setting.summary, novelty / dim, salience, *(setting.probe or [0.0] * (1 + dim))


def _sum(candidates: Candidates, victims: Tensor, leaving: Tensor) -> Tensor:
    """[heads, 2, dim]."""
    width = candidates.width
    paged = candidates.paged_vectors(candidates.slots.gather(1, victims.clamp(max=width - 1)))
    counted = torch.cat((victims < width, leaving.narrow(1, width, candidates.length)), 1)
    return (
        torch.cat((paged, candidates.residual_vectors), 1).masked_fill_(~counted[..., None, None], 0).sum(1)
    )


def _distances(moments: Tensor, keys: Tensor, weights: Tensor, totals: Tensor) -> Tensor:
    """Each key's novelty. Cumulative sums give the running moments, of which the last are kept."""
    mean, variance = moments.split(1, 1)
    # Measured from the first key, since squares of keys with a large bias would drown the variance.
    origin = keys.narrow(1, 0, 1)
    offsets = torch.cat((mean, keys), 1).sub_(origin)
    squares = offsets * offsets
    squares.narrow(1, 0, 1).add_(variance)
    means = (offsets * weights).cumsum(1).div_(totals)
    variances = squares.mul_(weights).cumsum(1).div_(totals).addcmul_(means, means, value=-1).clamp_min_(0)
    torch.cat((means.narrow(1, -1, 1) + origin, variances.narrow(1, -1, 1)), 1, out=moments)
    offsets.sub_(means).square_().div_(variances.add_(_EPSILON))
    return offsets.sum(2).narrow(1, 1, keys.shape[1])


def _weights(layer: LayerCache, schedule: Schedule) -> list[tuple[Tensor, ...]]:
    """Of the entering keys in the running moments, and their running totals, for each part of them."""
    counts, weights = schedule.evictions.offered[:, None], []
    before = schedule.table[0, schedule.evictions.among, FLUSHED, None] - layer.schema.codec.first_exact
    for first in range(0, longest := max(1, counts.max()), _AT_ONCE):
        taken = before + np.minimum(np.arange(first, min(first + _AT_ONCE, longest) + 1), counts)
        # The first span of keys weigh the same. After that each takes the same share of the total.
        beyond = np.maximum(taken - MOMENTS_SPAN, 0)
        totals = np.minimum(taken, MOMENTS_SPAN) * (MOMENTS_SPAN / (MOMENTS_SPAN - 1)) ** (
            beyond - beyond[:, :1]
        )
        both = np.array((np.diff(totals, prepend=0), np.where(totals > 0, totals, 1)), np.float32)
        weights.append(upload(layer.by_head(both, 1)[..., None], layer.device).unbind())
    return weights
