"""One token of each sequence attends.

Each page meets its head's queries in one batched product. The logits, which are small beside the keys, are
laid out as a rectangle of heads for the softmax, and the weights go back to their pages for a second product.
"""

from functools import cached_property, lru_cache
from math import prod

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.torch.blocks import decoded
from kvprune.backends.torch.logits import logits_of, sinks_of, with_prior
from kvprune.core.codecs import Int8
from kvprune.core.device import as_index, counting, ordinary, upload
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Tokens
from kvprune.core.schedule import Step
from kvprune.core.schema import HIDDEN, Tensors
from kvprune.core.spec import Rope, frequencies_of, shifted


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
        self.owner, self.owners, self.rank, self.by_head = (
            upload(each.astype(np.int32), device)
            for each in (owner, owner[:, None], rank[:, None], by_head.clip(max=self.pages - 1)[:, None])
        )
        self.counts, (self.down, self.across) = (
            pages.on_device.counts.view(-1, 1, 1),
            _ranks(layer.group, device),
        )
        self.page_decay = self.decay.index_select(0, self.owner)
        self.pool = pages.pool.tensors.map(lambda each: _by_page(each, pages.pooled, pages.size))
        self.paged = _halves(self.pool.vectors) if self.pool.vectors.dtype == torch.float32 else None
        names = [name for name in ("scores", "positions", "expiry") if pages.slots.get(name) is not None]
        self.slots = Tensors(
            **{name: _by_page(getattr(pages.slots, name), self.pages, 1, pages.size) for name in names}
        )
        if layer.schema.codec.fitted:
            self.positions = _by_page(pages.slots.positions, self.pages, pages.size)
            self.statistics = layer.heads.statistics.view(len(first), 1, -1)


def _by_page(slots: Tensor, *shape: int) -> Tensor:
    """A view of all but the last slot."""
    shape = (*shape, *slots.shape[1:])
    return slots.as_strided(shape, [prod(shape[after:]) for after in range(1, len(shape) + 1)])


@lru_cache(maxsize=64)
@ordinary
def _ranks(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """0, 1, 2 and so on, as a column and as a row."""
    return counting(count, device)[:, None], counting(count, device)[None]


def _halves(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Keys and values, as the right sides of the two products."""
    keys, values = vectors.unbind(2)
    return keys.mT, values


class _Asking:
    """A step's positions and masks, by head. The same for layers of one kind."""

    def __init__(self, layer: LayerCache, step: Step) -> None:
        self._device, self._heads, self._step = layer.device, layer.spec.heads, step
        self._oldest, self.is_shifted = layer.spec.oldest_seen(step.positions), bool(step.shift.any())
        held = layer.exact_positions(step.pinned, step.residual)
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

    @cached_property
    def shift(self) -> Tensor:
        return self._by_head(self._step.shift[:, None])


class _Floats:
    """Pages as their codec decodes them."""

    def __init__(self, layer: LayerCache, layout: _Layout, stored: Tensors, step: Step) -> None:
        codec = layer.schema.codec
        vectors = decoded(layer, step) if codec.fitted else codec.decode(stored)
        self.keys, self._values = (
            layout.paged if layout.paged and vectors is layout.pool.vectors else _halves(vectors)
        )
        self._owner = layout.owner

    def queries(self, by_head: Tensor) -> Tensor:
        """The left side of the product with `keys`."""
        return by_head.index_select(0, self._owner)

    def mixed(self, weights: Tensor) -> Tensor:
        return torch.bmm(weights, self._values)


class _Fitted:
    """Pages of eight or four bits. What need not be done for each token is done to queries and outputs.

    Values are summed as they are stored, and only the sums are decoded. Keys are decoded with the channels of
    each of RoPE's pairs side by side, so that RoPE is one complex product. The queries take that order too.
    """

    def __init__(
        self, layer: LayerCache, layout: _Layout, stored: Tensors, step: Step, asking: _Asking
    ) -> None:
        codec, rope, dim, device = layer.schema.codec, layer.spec.rope, layer.spec.dim, layer.device
        assert isinstance(codec, Int8)
        self._codec, self._owner, order = codec, layout.owner, None if rope is None else _in_pairs(rope, dim)
        self._channels = None if order is None else as_index(order, device)
        statistics = (
            layout.statistics if order is None else layout.statistics[..., _with_values(order, device)]
        )
        key_mean, self._mean, key_spread, self._spread = statistics.index_select(0, layout.owner).split(
            dim, 2
        )
        keys, self._levels = codec.levels(stored.vectors).mul_(stored.scales).unbind(2)
        keys = codec.unmixed(keys, order)
        torch.addcmul(key_mean, keys, key_spread, out=keys)
        if rope is not None:
            turns, positions = (
                step.memo.recall(_turns, step, rope, dim, device, by=(rope, dim, device)),
                layout.positions,
            )
            if asking.is_shifted:
                positions = shifted(positions, asking.shift[layout.owner, 0])
            keys.view(torch.complex64).mul_(turns[positions.clamp(0, len(turns) - 1)])  # empty slots hold any
        self.keys = keys.mT

    def queries(self, by_head: Tensor) -> Tensor:
        ordered = by_head if self._channels is None else by_head[..., self._channels]
        return ordered.index_select(0, self._owner)

    def mixed(self, weights: Tensor) -> Tensor:
        deviations = self._codec.unmixed(torch.bmm(weights, self._levels)).mul_(self._spread)
        return deviations.addcmul_(weights.sum(2, keepdim=True), self._mean)


@lru_cache(maxsize=16)
def _in_pairs(rope: Rope, dim: int) -> tuple[int, ...] | None:
    """The channels in an order in which each pair are neighbours. None if they are already."""
    pairs = len(rope.frequencies)
    rotated = (channel for first in range(pairs) for channel in (first, first + pairs))
    return None if rope.interleaved else (*rotated, *range(2 * pairs, dim))


@lru_cache(maxsize=16)
def _with_values(order: tuple[int, ...], device: torch.device) -> Tensor:
    """The same order for a head's statistics, in which those of the values stay as they are."""
    parts = np.array([order, range(len(order))] * 2) + len(order) * np.arange(4)[:, None]
    return as_index(tuple(parts.ravel().tolist()), device)


def _turns(step: Step, rope: Rope, dim: int, device: torch.device) -> Tensor:
    """[positions, pairs]: the complex factors. It grows with the text, so it is not kept."""
    positions = np.arange(int((step.first - step.shift).max()) + 1, dtype=np.float32)
    angles = upload(positions[:, None], device) * frequencies_of(rope, device, dim // 2)
    return torch.view_as_complex(torch.stack((angles.cos(), angles.sin()), 2))


def attend(layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
    spec, layout = layer.spec, layer.pages.memo.recall(_Layout, layer)
    kind = layer.device, spec.heads, spec.window, spec.chunk, layer.pinned, layer.columns
    asking, whole = step.memo.recall(_Asking, layer, step, by=kind), len(tokens.query) == len(step.token)
    query = (tokens.query if whole else tokens.query[asking.tokens]).reshape(-1, layer.group, spec.dim)
    mixed = _read(
        layer, layout, step, asking, tokens, query if query.dtype == torch.float32 else query.float()
    )
    mixed = mixed.view(-1, *tokens.query.shape[1:])
    if whole and output is None:
        return mixed
    return (mixed.new_empty(tokens.query.shape) if output is None else output).index_put_(
        (asking.tokens,), mixed
    )


def _read(
    layer: LayerCache, layout: _Layout, step: Step, asking: _Asking, tokens: Tokens, query: Tensor
) -> Tensor:
    """Attends with [heads, group, dim], and scores."""
    vectors, paged = layer.schema.exact_codec.decode(layer.exact), None
    keys, values = layout.exact or _halves(vectors)
    logits = [logits_of(query, keys, tokens, with_prior(asking.bias, layout.prior))]
    if layout.exact_expiry is not None and (layer.passages or layer.pages.slots.get("expiry") is not None):
        logits[0].masked_fill_(layout.exact_expiry <= asking.positions, HIDDEN)
    if layout.pages:
        table = layer.pages.on_device.table
        stored = layout.pool if layer.pages.in_order else layout.pool.map(lambda each: each[table[:-1]])
        fitted = layer.schema.codec.fitted and layer.spec.dim % 2 == 0  # or its channels make no pairs
        paged = (
            _Fitted(layer, layout, stored, step, asking) if fitted else _Floats(layer, layout, stored, step)
        )
        logits.append(_by_head(layer, layout, asking, logits_of(paged.queries(query), paged.keys, tokens)))
    if tokens.sinks is not None:
        logits.append(sinks_of(tokens, len(query), layer.group))
    if len(logits) == 1:
        weights = [logits[0].softmax(2)]
    else:
        weights = list(torch.cat(logits, 2).softmax(2).split([each.shape[2] for each in logits], 2))
    output, decays = torch.bmm(weights[0], values), tokens.vectors is not None
    _score(layout.exact_scores, weights[0], layout.decay if decays else None)
    if paged is not None:
        by_page = weights[1].view(*query.shape[:2], -1, layer.pages.size)[
            layout.owners, layout.across, layout.rank
        ]
        output.index_add_(0, layout.owner, paged.mixed(by_page))
        _score(layout.slots.scores, by_page, layout.page_decay if decays else None)
    return output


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
