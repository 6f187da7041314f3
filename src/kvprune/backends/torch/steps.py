"""One token of each sequence attends.

Each page meets its head's queries in one batched product. The logits, which are small beside the keys, are
laid out as a rectangle of heads for the softmax, and the weights go back to their pages for a second product.
"""

from collections.abc import Sequence
from math import pi

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.torch.blocks import decoded
from kvprune.backends.torch.exact import Rectangle, Sight
from kvprune.backends.torch.logits import capped, logits_of, output_for, sinks_of
from kvprune.core.codecs import MEAN_PAIRS, Int8
from kvprune.core.device import constant, counting, floats, ordinary, upload
from kvprune.core.fields import HIDDEN, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Tokens
from kvprune.core.schedule import Step
from kvprune.core.spec import pairs_of
from kvprune.core.tier import STORED

_ordinary_bmm = ordinary(torch.bmm)  # for the output, which a model may change in place


class _Layout:
    """Of the paged tier. It holds until a page moves."""

    @ordinary
    def __init__(self, layer: LayerCache, rectangle: Rectangle) -> None:
        tier, device, heads = layer.paged, layer.device, rectangle.heads
        owned, table = tier.owned[heads], tier.pages_of(heads)
        if not len(table):
            self.table = None
            return
        self.table, self.run = upload(table.astype(np.int64), device), None
        if (np.diff(table) == 1).all():  # then nothing is gathered
            self.run = tier.pool.fields.map(lambda each: each[table[0] : table[-1] + 1])
        first, owner = owned.cumsum() - owned, np.repeat(np.arange(len(heads)), owned)
        rank, by_head = np.arange(len(table)) - first[owner], first[:, None] + np.arange(owned.max())
        arrays = owner, rank[:, None], by_head.clip(max=len(table) - 1)[:, None]
        self.owner, self.rank, self.by_head = (upload(each.astype(np.int32), device) for each in arrays)
        self._heads, self._changes = heads, -1
        needs_positions = layer.spec.reach or (layer.schema.codec.fitted and layer.spec.rope)
        self._names = *STORED, "scores", "expiry", *["positions"] * bool(needs_positions)
        self.across = counting(layer.group, device)
        self.down, self.owners = self.across.view(-1, 1), self.owner.view(-1, 1)
        self.decay = rectangle.decay.index_select(0, self.owner)
        statistics = layer.state.gather(rectangle.state, ["statistics"]).get("statistics")
        self.fit = None if statistics is None else _Fit(layer, self, statistics.squeeze(1))

    def beyond(self, layer: LayerCache, slots: int) -> Tensor:
        """[heads, 1, slots]: those that hold no token. Only an eviction changes it."""
        if self._changes != layer.paged.changes:
            self._changes, counts = layer.paged.changes, layer.paged.counts[self._heads, None, None]
            self._counts = upload(counts, layer.device)
        return counting(slots, layer.device) >= self._counts

    def read(self, layer: LayerCache) -> Tensors:
        """[pages, slots, ...]."""
        assert self.table is not None
        return self.run or layer.paged.gather(self.table, self._names)


class _Fit:
    """A fitted codec's statistics, in the form in which they meet a query and the sum of the values."""

    def __init__(self, layer: LayerCache, layout: _Layout, statistics: Tensor) -> None:
        codec = layer.schema.codec
        assert isinstance(codec, Int8)
        self.codec, rope, dim, device = codec, layer.spec.rope, layer.spec.dim, layer.device
        mean, value_mean, self.key_spread, self.spread = statistics.flatten(1, 2).split(1, 1)
        self.mean_levels = codec.unmixed((value_mean / self.spread).nan_to_num_()).div_(
            codec.mixed_channels(dim)
        )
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

    def logits(
        self, layout: _Layout, query: Tensor, levels: Tensor, scales: Tensor, positions: Tensor | None
    ) -> Tensor:
        """Page by page. No key is decoded: the query is spread and mixed as the keys were."""
        mixed = self.codec.unmixed(query * self.key_spread).index_select(0, layout.owner)
        logits = torch.bmm(mixed, levels.mT).mul_(scales)
        if self.steady is not None:
            logits.add_(torch.bmm(query, self.steady).index_select(0, layout.owner))
        if self.frequencies is not None and positions is not None:
            factors = query[*self.queries, self.channels].mul_(self.factors).sum(2)
            waves = torch.addcmul(self.ahead, self.frequencies, positions.unsqueeze(1)).sin_()
            logits.baddbmm_(factors.index_select(0, layout.owner), waves)
        return logits


def _halves(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Keys and values, as the right sides of the two products."""
    keys, values = vectors.unbind(2)
    return keys.mT, values


def _paged(
    layer: LayerCache, layout: _Layout, step: Step, held: Tensors, tokens: Tokens, query: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Page by page: the logits, the values, and their scales if they are a fitted codec's levels."""
    if (fit := layout.fit) is None or step.shift.any():  # after a shift each key has a rotation of its own
        keys, values = _halves(layer.schema.codec.decode(held) if fit is None else decoded(layer, step))
        return logits_of(query.index_select(0, layout.owner), keys, tokens), values, None
    keys, values = fit.codec.levels(held.vectors).unbind(2)
    of_keys, of_values = held.scales.permute(2, 0, 3, 1).unbind()
    return capped(fit.logits(layout, query, keys, of_keys, held.get("positions")), tokens), values, of_values


def attend(layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
    whole = len(tokens.query) == len(step.token)
    chosen = None if whole else upload(step.token.astype(np.int64), layer.device)
    query = floats(tokens.query if chosen is None else tokens.query[chosen]).reshape(
        -1, layer.group, layer.spec.dim
    )
    mixed = _read(layer, step, tokens, query).view(-1, *tokens.query.shape[1:])
    return mixed if chosen is None else output_for(tokens, output).index_put_((chosen,), mixed)


def _read(layer: LayerCache, step: Step, tokens: Tokens, query: Tensor) -> Tensor:
    """Attends with [heads, group, dim], and scores."""
    rectangle = Rectangle.of(layer, step)
    layout = layer.memo.recall(_Layout, layer, rectangle, by=rectangle)
    sight = Sight.of(layer, rectangle, step, False)
    keys, values = _halves(rectangle.vectors(layer, sight.slots))
    logits = [logits_of(query, keys, tokens, sight.bias(layer, rectangle))]
    decays = tokens.vectors is not None
    if layout.table is not None:
        paged, levels, scales = _paged(layer, layout, step, held := layout.read(layer), tokens, query)
        logits.append(_by_head(layer, layout, sight, held, paged))
    if tokens.sinks is not None:
        logits.append(sinks_of(tokens, len(query), layer.group))
    if len(logits) == 1:
        weights: Sequence[Tensor] = [logits[0].softmax(2)]
    else:
        weights = torch.cat(logits, 2).softmax(2).split_with_sizes([each.shape[2] for each in logits], 2)
    output = _ordinary_bmm(weights[0], values)
    rectangle.score(layer, weights[0].sum(1), rectangle.decay if decays else None)
    if layout.table is None:
        return output
    by_head = weights[1].view(*query.shape[:2], -1, layer.paged.size)
    by_page = by_head[layout.owners, layout.across, layout.rank]
    (held.scores.mul_(layout.decay) if decays else held.scores).add_(by_page.sum(1))
    if layout.run is None:
        layer.paged.pool.fields.scores.index_put_((layout.table,), held.scores)
    if scales is None or (fit := layout.fit) is None:
        return output.index_add_(0, layout.owner, torch.bmm(by_page, levels))
    # Values are summed as they are stored, and only each head's sum is decoded.
    sums = weights[1].sum(2, keepdim=True) * fit.mean_levels
    sums.index_add_(0, layout.owner, torch.bmm(by_page.mul_(scales), levels))
    return output.addcmul_(fit.codec.unmixed(sums), fit.spread)


def _by_head(layer: LayerCache, layout: _Layout, sight: Sight, held: Tensors, by_page: Tensor) -> Tensor:
    """The pages' logits as a rectangle, with all that is not to be seen hidden."""
    if layer.spec.reach:
        by_page.masked_fill_(held.positions.unsqueeze(1) < sight.oldest[layout.owner], HIDDEN)
    if layer.expires:
        by_page.masked_fill_(held.expiry.unsqueeze(1) <= sight.asking[layout.owner], HIDDEN)
    by_head = by_page[layout.by_head, layout.down].flatten(2)
    return by_head.masked_fill_(layout.beyond(layer, by_head.shape[2]), HIDDEN)
