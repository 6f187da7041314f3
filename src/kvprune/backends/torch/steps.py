"""One token of each sequence attends.

Each page meets its head's queries in one batched product. The logits, which are small beside the keys, are
laid out as a rectangle of heads for the softmax, and the weights go back to their pages for a second product.
"""

from collections.abc import Sequence
from functools import cached_property
from math import pi, prod

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.torch.blocks import decoded
from kvprune.backends.torch.logits import capped, logits_of, output_for, sinks_of, with_prior
from kvprune.core.codecs import MEAN_PAIRS, Int8
from kvprune.core.device import constant, counting, floats, ordinary, upload
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Tokens
from kvprune.core.schedule import Step
from kvprune.core.schema import HIDDEN
from kvprune.core.spec import pairs_of

_ordinary_bmm = ordinary(torch.bmm)  # for the output, which a model may change in place


class _Layout:
    """Indices and views that hold for as long as the layer keeps its tensors."""

    @ordinary
    def __init__(self, layer: LayerCache) -> None:
        pages, exact, device, self.pages = layer.pages, layer.exact, layer.device, len(layer.pages.table)
        self.decay, self.exact_scores = layer.heads.decay.view(-1, 1, 1), exact.scores.unsqueeze(1)
        self.exact = _halves(exact.vectors) if exact.vectors.dtype == torch.float32 else None
        self.exact_expiry = None if exact.get("expiry") is None else exact.expiry.unsqueeze(1)
        self.prior = None if layer.heads.get("prior") is None else layer.heads.prior.view(-1, 1, 1)
        if not self.pages:
            return
        first, widest = pages.starts[:-1] // pages.size, int(pages.owned.max())
        owner = np.repeat(np.arange(len(first)), pages.owned)
        rank, by_head = np.arange(self.pages) - first[owner], first[:, None] + np.arange(widest)
        arrays = owner, rank[:, None], by_head.clip(max=self.pages - 1)[:, None]
        self.owner, self.rank, self.by_head = (upload(each.astype(np.int32), device) for each in arrays)
        self.counts, self.across = pages.on_device.counts.view(-1, 1, 1), counting(layer.group, device)
        self.down, self.owners = self.across.view(-1, 1), self.owner.view(-1, 1)
        self.page_decay = self.decay.index_select(0, self.owner)
        self.pool = pages.pool.tensors.map(lambda each: _by_page(each, pages.pooled, pages.size))
        self.paged = _halves(self.pool.vectors) if self.pool.vectors.dtype == torch.float32 else None
        names = [name for name in ("scores", "positions", "expiry") if pages.slots.get(name) is not None]
        self.slots = pages.slots.only(names).map(lambda each: _by_page(each, self.pages, 1, pages.size))
        self.fit = _Fit(layer, self) if layer.schema.codec.fitted else None


class _Fit:
    """A fitted codec's statistics, in the form in which they meet a query and the sum of the values."""

    def __init__(self, layer: LayerCache, layout: _Layout) -> None:
        codec = layer.schema.codec
        assert isinstance(codec, Int8)
        self.codec, rope, dim, device = codec, layer.spec.rope, layer.spec.dim, layer.device
        mean, value_mean, self.key_spread, self.spread = layer.heads.statistics.flatten(1, 2).split(1, 1)
        self.mean_levels = codec.unmixed(value_mean / self.spread).div_(codec.mixed_channels(dim))
        self.scales = _by_kind(layout.pool.scales)
        rotated = 2 * len(rope.frequencies) if rope else 0
        self.steady = (mean * (counting(dim, device) >= rotated)).mT if rotated < dim else None
        self.frequencies = None
        if rope is not None:
            channels = pairs_of(rope, device)
            pairs = mean[:, 0, channels].abs().sum(1).topk(min(MEAN_PAIRS, rotated // 2)).indices
            first, second = channels[:, pairs, None].mT
            a, b = mean.gather(2, first), mean.gather(2, second)
            # Each wave's factor has two terms. The cosines come first, as sines a quarter turn ahead.
            self.channels = torch.cat((first, second, second, first), 2).unflatten(2, (2, -1))
            self.factors = torch.cat((a, a, b, -b), 2).unflatten(2, (2, -1))
            self.queries = counting(len(mean), device).view(-1, 1, 1, 1), layout.across.view(-1, 1, 1)
            frequencies = constant(rope.frequencies, torch.float32, device)[pairs].repeat(1, 2)
            self.frequencies = frequencies[layout.owner, :, None]
            self.ahead = constant(
                ((pi / 2,),) * pairs.shape[1] + ((0,),) * pairs.shape[1], torch.float32, device
            )

    def logits(self, layout: _Layout, query: Tensor, levels: Tensor, scales: Tensor) -> Tensor:
        """Page by page. No key is decoded: the query is spread and mixed as the keys were."""
        mixed = self.codec.unmixed(query * self.key_spread).index_select(0, layout.owner)
        logits = torch.bmm(mixed, levels.mT).mul_(scales)
        if self.steady is not None:
            logits.add_(torch.bmm(query, self.steady).index_select(0, layout.owner))
        if self.frequencies is not None:
            factors = query[*self.queries, self.channels].mul_(self.factors).sum(2)
            waves = torch.addcmul(self.ahead, self.frequencies, layout.slots.positions).sin_()
            logits.baddbmm_(factors.index_select(0, layout.owner), waves)
        return logits


def _by_kind(scales: Tensor) -> tuple[Tensor, ...]:
    """[pages, 1, slots of a page] of the keys, and of the values."""
    return scales.permute(2, 0, 3, 1).unbind()


def _by_page(slots: Tensor, *shape: int) -> Tensor:
    """A view of all but the last slot."""
    shape = (*shape, *slots.shape[1:])
    return slots.as_strided(shape, [prod(shape[after:]) for after in range(1, len(shape) + 1)])


def _halves(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Keys and values, as the right sides of the two products."""
    keys, values = vectors.unbind(2)
    return keys.mT, values


class _Asking:
    """A step's positions and masks, by head. The same for layers of one kind."""

    def __init__(self, layer: LayerCache, step: Step) -> None:
        self._device, self._heads, self._step = layer.device, layer.spec.heads, step
        self._oldest, self.is_shifted = layer.spec.oldest_seen(step.positions), bool(step.shift.any())
        held = layer.exact_positions(step.before, step.residual)
        seen = (held <= step.positions) & (held >= self._oldest)
        self.bias = self._by_head(np.where(seen, 0, HIDDEN).astype(np.float32))

    def _by_head(self, array: np.ndarray) -> Tensor:
        return upload(array[:, None].repeat(self._heads, 0), self._device)

    @cached_property
    def tokens(self) -> Tensor:
        return upload(self._step.token.astype(np.int64), self._device)

    @cached_property
    def positions(self) -> Tensor:
        return self._by_head(self._step.positions)

    @cached_property
    def oldest(self) -> Tensor:
        return self._by_head(self._oldest)


def _paged(
    layer: LayerCache, layout: _Layout, step: Step, asking: _Asking, tokens: Tokens, query: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Page by page: the logits, the values, and their scales if they are a fitted codec's levels."""
    codec, table, fit = layer.schema.codec, layer.pages.on_device.table, layout.fit
    if fit is not None and asking.is_shifted:  # each key has a rotation of its own
        keys, values = _halves(decoded(layer, step))
        return logits_of(query.index_select(0, layout.owner), keys, tokens), values, None
    stored = layout.pool if layer.pages.in_order else layout.pool.map(lambda each: each[table[:-1]])
    if fit is None:
        vectors = codec.decode(stored)
        keys, values = layout.paged if layout.paged and vectors is layout.pool.vectors else _halves(vectors)
        return logits_of(query.index_select(0, layout.owner), keys, tokens), values, None
    keys, values = fit.codec.levels(stored.vectors).unbind(2)
    of_keys, of_values = fit.scales if stored is layout.pool else _by_kind(stored.scales)
    return capped(fit.logits(layout, query, keys, of_keys), tokens), values, of_values


def attend(layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
    spec, layout = layer.spec, layer.pages.memo.recall(_Layout, layer)
    kind = layer.device, spec.heads, spec.window, spec.chunk, layer.pinned, layer.columns
    asking, whole = step.memo.recall(_Asking, layer, step, by=kind), len(tokens.query) == len(step.token)
    query = floats(tokens.query if whole else tokens.query[asking.tokens]).reshape(-1, layer.group, spec.dim)
    mixed = _read(layer, layout, step, asking, tokens, query).view(-1, *tokens.query.shape[1:])
    if whole and output is None:
        return mixed
    return output_for(tokens, output).index_put_((asking.tokens,), mixed)


def _read(
    layer: LayerCache, layout: _Layout, step: Step, asking: _Asking, tokens: Tokens, query: Tensor
) -> Tensor:
    """Attends with [heads, group, dim], and scores."""
    keys, values = layout.exact or _halves(layer.schema.exact_codec.decode(layer.exact))
    logits = [logits_of(query, keys, tokens, with_prior(asking.bias, layout.prior))]
    if layout.exact_expiry is not None and layer.hides:
        logits[0].masked_fill_(layout.exact_expiry <= asking.positions, HIDDEN)
    if layout.pages:
        paged, levels, scales = _paged(layer, layout, step, asking, tokens, query)
        logits.append(_by_head(layer, layout, asking, paged))
    if tokens.sinks is not None:
        logits.append(sinks_of(tokens, len(query), layer.group))
    if len(logits) == 1:
        weights: Sequence[Tensor] = [logits[0].softmax(2)]
    else:
        weights = torch.cat(logits, 2).softmax(2).split_with_sizes([each.shape[2] for each in logits], 2)
    output = _ordinary_bmm(weights[0], values)
    _score(layout.exact_scores, weights[0], None if tokens.vectors is None else layout.decay)
    if not layout.pages:
        return output
    by_head = weights[1].view(*query.shape[:2], -1, layer.pages.size)
    by_page = by_head[layout.owners, layout.across, layout.rank]
    _score(layout.slots.scores, by_page, None if tokens.vectors is None else layout.page_decay)
    if scales is None or (fit := layout.fit) is None:
        return output.index_add_(0, layout.owner, torch.bmm(by_page, levels))
    # Values are summed as they are stored, and only each head's sum is decoded.
    sums = weights[1].sum(2, keepdim=True) * fit.mean_levels
    sums.index_add_(0, layout.owner, torch.bmm(by_page.mul_(scales), levels))
    return output.addcmul_(fit.codec.unmixed(sums), fit.spread)


def _by_head(layer: LayerCache, layout: _Layout, asking: _Asking, by_page: Tensor) -> Tensor:
    """The pages' logits as a rectangle, with all that is not to be seen hidden."""
    if layer.spec.reach:
        by_page.masked_fill_(layout.slots.positions < asking.oldest[layout.owner], HIDDEN)
    if (expiry := layout.slots.get("expiry")) is not None:
        by_page.masked_fill_(expiry <= asking.positions[layout.owner], HIDDEN)
    by_head = by_page[layout.by_head, layout.down].flatten(2)
    return by_head.masked_fill_(counting(by_head.shape[2], layer.device) >= layout.counts, HIDDEN)


def _score(scores: Tensor, weights: Tensor, decay: Tensor | None) -> None:
    received = weights.sum(1, keepdim=True)
    scores.add_(received) if decay is None else torch.addcmul(received, scores, decay, out=scores)
