"""Attention over pages in plain torch, for any device. It loops over nothing and never waits for the device.

Each page meets its head's queries in one batched product. The logits, which are small beside the keys, are
laid out as a rectangle of heads for the softmax, and the weights go back to their pages for a second product.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from kvprune.kernels import codecs
from kvprune.kernels.contract import (
    HIDDEN,
    LENGTH,
    OPENED,
    SHIFT,
    Block,
    Stored,
    Tokens,
    column_positions,
    counting,
    oldest_seen,
    upload,
)
from kvprune.kernels.turning import shifted

_MOST_LOGITS = 2**24  # at once; a longer block is read a slice of queries at a time


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switches a caller's autocast off."""
    on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if on else nullcontext()


class _Layout:
    """Indices and views that hold for as long as the layer's layout does."""

    @torch.inference_mode(False)
    def __init__(self, stored: Stored) -> None:
        rooms, device, page = stored.rooms, stored.pool.device, stored.page
        first, self.pages, self.widest = np.cumsum(rooms) - rooms, int(rooms.sum()), int(rooms.max())
        owner = np.repeat(np.arange(len(rooms)), rooms)
        rank = np.arange(self.pages) - first[owner]
        by_head = np.minimum(first[:, None] + np.arange(self.widest), self.pages - 1)
        self.owner, self.rank, self.by_head = (
            upload(each.astype(np.int32), device) for each in (owner, rank[:, None], by_head[:, None])
        )
        self.owners = self.owner[:, None]
        self.counts = stored.counts[:, None, None]
        self.prior = None if stored.prior is None else stored.prior[:, None, None]
        self.decay, self.page_decay = stored.decay[:, None, None], stored.decay[self.owner, None, None]
        self.scores, self.open_scores = self.paged(stored.scores, page)[:, None], stored.open_scores[:, None]
        self.vectors, self.open = _halves(self.paged(stored.pool, page)), _halves(stored.open)

    @staticmethod
    def paged(slots: Tensor, page: int) -> Tensor:
        return slots[:-1].unflatten(0, (-1, page))


def _halves(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """[batch, tokens, 2, dim] as the right sides of the two products."""
    keys, values = vectors.unbind(2)
    return keys.mT, values


class _Queries:
    """Indices and masks of a block, which all layers of one kind share. Each is made when first needed."""

    def __init__(self, stored: Stored, block: Block, heads: int, group: int, two_way: bool) -> None:
        self._device, self._heads, self._group = stored.pool.device, heads, group
        self._reach, self._lead = (stored.window, stored.chunk), stored.lead
        self._width = stored.open.shape[1]
        self._rows, self._columns, self._positions = block.rows, block.columns, block.positions
        self._ends = block.ends if two_way and block.ends is not None else self._positions
        self._targets = (stored.lead + self._positions - block.rows[:, OPENED, None]).astype(np.int64)
        first, length = int(block.columns[0, 0]), block.columns.shape[1]
        # The block's columns, if they are the same run in every row.
        same = first >= 0 and (block.columns == first + np.arange(length)).all()
        self.run = slice(first, first + length) if same else None
        self.is_step = same and length == 1

    def _by_head(self, array: np.ndarray) -> Tensor:
        return upload(array.repeat(self._heads, 0), self._device)

    def _by_query(self, array: np.ndarray) -> Tensor:
        """[rows, length, any] as [heads of all rows, group * length, any]."""
        return self._by_head(np.tile(array, (1, self._group, 1)))

    @cached_property
    def positions(self) -> Tensor:
        return self._by_query(self._positions[..., None])

    @cached_property
    def oldest(self) -> Tensor:
        return self._by_query(oldest_seen(self._positions, *self._reach)[..., None])

    @cached_property
    def open_bias(self) -> Tensor:
        """Hides the columns of the open block that a query does not see."""
        held = column_positions(self._width, self._lead, self._rows[:, OPENED])[:, None]
        seen = (held <= self._ends[..., None]) & (
            held >= oldest_seen(self._positions, *self._reach)[..., None]
        )
        bias = upload(np.where(seen, 0, HIDDEN).astype(np.float32)[:, None, None], self._device)
        return bias.expand(-1, self._heads, self._group, -1, -1).reshape(
            len(seen) * self._heads, -1, seen.shape[2]
        )

    @cached_property
    def first_column(self) -> Tensor:
        return upload(np.eye(1, self._width, dtype=np.float32)[0], self._device)

    @cached_property
    def shift(self) -> Tensor:
        return self._by_head(self._rows[:, SHIFT, None])

    @cached_property
    def decays(self) -> tuple[Tensor, Tensor, Tensor]:
        """How often old scores decay, how often each query's attention does, and which queries are real."""
        length = self._rows[:, LENGTH, None, None].astype(np.float32)
        later = np.tile(length - 1 - np.arange(self._columns.shape[1], dtype=np.float32), self._group)
        return self._by_head(length), self._by_head(later.clip(0)), self._by_head(later >= 0)

    @cached_property
    def targets(self) -> tuple[Tensor, Tensor]:
        """Where in the open block the tokens go: all those of a run, or else the real ones."""
        heads, targets = np.arange(len(self._rows) * self._heads).reshape(-1, self._heads), self._targets
        if self.run is not None:
            return upload(heads[..., None], self._device), upload(targets[:, None], self._device)
        row, offset = np.nonzero(self._columns >= 0)
        return upload(heads[row], self._device), upload(targets[row, offset, None], self._device)

    @cached_property
    def real(self) -> tuple[Tensor, ...]:
        """The row, the place in the block and the column of each real token."""
        row, offset = np.nonzero(self._columns >= 0)
        return upload(np.array((row, offset, self._columns[row, offset])), self._device).unbind()

    @cached_property
    def padded(self) -> tuple[Tensor, slice, Tensor]:
        """An index that picks each row's queries, and any others where it has too few."""
        rows = np.arange(len(self._rows))[:, None]
        return upload(rows, self._device), slice(None), upload(self._columns.clip(0), self._device)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _ranks(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """0, 1, 2 and so on, as a column and as a row."""
    return counting(count, device)[:, None], counting(count, device)[None]


def _prepared(stored: Stored, block: Block, group: int, two_way: bool) -> tuple[_Layout, _Queries]:
    if "portable" not in stored.derived:
        stored.derived["portable"] = _Layout(stored)
    heads = len(stored.rooms) // len(block.rows)
    kind = (stored.pool.device, heads, group, two_way, stored.open.shape[1], stored.window, stored.chunk)
    if kind not in block.derived:
        block.derived[kind] = _Queries(stored, block, heads, group, two_way)
    return stored.derived["portable"], block.derived[kind]


def attend(stored: Stored, block: Block, tokens: Tokens, output: Tensor | None) -> Tensor:
    rows, query_heads, _, dim = tokens.query.shape
    heads, length = len(stored.rooms), block.columns.shape[1]
    layout, queries = _prepared(stored, block, rows * query_heads // heads, tokens.two_way)
    with full_precision(stored.pool.device):
        if output is not None and queries.run is not None:
            tokens = tokens.sliced(queries.run)
        if not tokens.shared:
            _store(stored, queries, tokens)
        query = tokens.query
        if queries.run is None:
            query = query[queries.padded].transpose(1, 2)
        query = query.reshape(heads, -1, dim)
        mixed = _read(
            stored, layout, queries, tokens, query if query.dtype == torch.float32 else query.float()
        )
    if length == 1 and output is None:
        return mixed.view(rows, 1, query_heads, dim)
    mixed = mixed.view(rows, query_heads, length, dim).transpose(1, 2)
    if output is None:
        return mixed.contiguous()
    if queries.run is None:
        row, offset, column = queries.real
        output[row, column] = mixed[row, offset]
    else:
        output[:, queries.run] = mixed
    return output


def _store(stored: Stored, queries: _Queries, tokens: Tokens) -> None:
    vectors, targets = torch.stack((tokens.key, tokens.value), 3), queries.targets
    if queries.run is None:
        row, _, column = queries.real
        vectors = vectors[row, :, column]
    numbers, scales = codecs.encode(vectors, stored.open.dtype, stored.open_scales is not None)
    stored.open.index_put_(targets, numbers)
    if stored.open_scales is not None and scales is not None:
        stored.open_scales.index_put_(targets, scales)


def _sealed(stored: Stored, layout: _Layout, queries: _Queries) -> tuple[Tensor, Tensor]:
    """The pages' keys and values in float32. Only then does the pool serve as it is."""
    if stored.in_order and stored.pool.dtype == torch.float32:
        return layout.vectors

    def pages(slots: Tensor) -> Tensor:
        paged = layout.paged(slots, stored.page)
        return paged if stored.in_order else paged[stored.table[:-1]]

    scales = None if stored.scales is None else pages(stored.scales)
    if stored.statistics is None or scales is None:
        return _halves(codecs.decode(pages(stored.pool), scales))
    positions = shifted(layout.paged(stored.positions, stored.page), queries.shift[layout.owner])
    statistics = stored.statistics[layout.owner]
    return _halves(codecs.decode_fitted(pages(stored.pool), scales, positions, statistics, stored.rotary))


def _read(stored: Stored, layout: _Layout, queries: _Queries, tokens: Tokens, query: Tensor) -> Tensor:
    """Attends with [heads, queries, dim], and scores."""
    sealed = _sealed(stored, layout, queries) if layout.pages else None
    exact = stored.open.dtype == torch.float32
    opened = layout.open if exact else _halves(codecs.decode(stored.open, stored.open_scales))
    heads, count, _ = query.shape
    at_once = max(1, _MOST_LOGITS // (heads * (layout.widest * stored.page + stored.open.shape[1])))
    parts = [None] if count <= at_once else [slice(at, at + at_once) for at in range(0, count, at_once)]
    shares = None  # the part of each query's attention that is still in the scores at the end
    if not queries.is_step or tokens.shared or len(parts) > 1:
        length, later, real = queries.decays
        shares = (layout.decay**later).mul_(real)
        if not tokens.shared:
            decay = layout.decay**length
            layout.open_scores.mul_(decay)
            layout.scores.mul_(decay[layout.owner])

    outputs = []
    for part in parts:
        weights, open_weights = _weights(stored, layout, queries, tokens, query, sealed, opened, part)
        own = shares if part is None or shares is None else shares[..., part]
        outputs.append(torch.bmm(open_weights, opened[1]))
        _score(layout.open_scores, open_weights, layout.decay, own)
        if sealed is not None and weights is not None:
            outputs[-1].index_add_(0, layout.owner, torch.bmm(weights, sealed[1]))
            _score(layout.scores, weights, layout.page_decay, None if own is None else own[layout.owner])
    return outputs[0] if len(outputs) == 1 else torch.cat(outputs, 1)


def _score(scores: Tensor, weights: Tensor, decay: Tensor, shares: Tensor | None) -> None:
    """With `shares`, the scores have decayed already. Without, this is a single step."""
    if shares is None:
        torch.addcmul(weights.sum(1, keepdim=True), scores, decay, out=scores)
    else:
        scores.baddbmm_(shares, weights)


def _weights(
    stored: Stored,
    layout: _Layout,
    queries: _Queries,
    tokens: Tokens,
    query: Tensor,
    sealed: tuple[Tensor, Tensor] | None,
    opened: tuple[Tensor, Tensor],
    part: slice | None,
) -> tuple[Tensor | None, Tensor]:
    """The softmax of a part of the queries, as [pages, queries, page] and [heads, queries, columns]."""

    def of_part(tensor: Tensor) -> Tensor:
        return tensor if part is None else tensor[:, part]

    def logits_of(left: Tensor, right: Tensor, bias: Tensor, beta: int = 1) -> Tensor:
        if not (cap := tokens.softcap):
            return torch.baddbmm(bias, left, right, beta=beta, alpha=tokens.scaling)
        return torch.bmm(left, right).mul_(tokens.scaling / cap).tanh_().mul_(cap).add_(bias, alpha=beta)

    total, query = query.shape[1], of_part(query)
    heads, count, _ = query.shape
    bias = of_part(queries.open_bias)
    if layout.prior is not None:
        bias = torch.addcmul(bias, layout.prior, queries.first_column)
    logits = [logits_of(query, opened[0], bias)]
    if stored.open_expiry is not None:
        logits[0].masked_fill_(stored.open_expiry[:, None] <= of_part(queries.positions), HIDDEN)
    down, across = _ranks(count, query.device)
    if sealed is not None:
        paged = logits_of(query.index_select(0, layout.owner), sealed[0], layout.page_decay, beta=0)
        if stored.window or stored.chunk:
            oldest = of_part(queries.oldest)[layout.owner]
            paged.masked_fill_(layout.paged(stored.positions, stored.page)[:, None] < oldest, HIDDEN)
        if stored.expiry is not None:
            asking = of_part(queries.positions)[layout.owner]
            paged.masked_fill_(layout.paged(stored.expiry, stored.page)[:, None] <= asking, HIDDEN)
        by_head = paged[layout.by_head, down].view(heads, count, -1)
        logits.append(by_head.masked_fill_(counting(by_head.shape[2], query.device) >= layout.counts, HIDDEN))
    if tokens.sinks is not None:
        own = tokens.sinks.detach().float().repeat(len(tokens.query)).view(heads, -1)
        logits.append(of_part(own.repeat_interleave(total // own.shape[1], 1)[..., None]))

    weights = torch.cat(logits, 2).softmax(2).split([each.shape[2] for each in logits], 2)
    if sealed is None:
        return None, weights[0]
    return weights[1].view(heads, count, -1, stored.page)[layout.owners, across, layout.rank], weights[0]
