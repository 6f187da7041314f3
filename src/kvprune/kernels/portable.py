"""Attention over pages in plain torch, for any device. It loops over nothing and never waits for the device.

Each page meets its head's queries in one batched product. The logits, which are small beside the keys, are
laid out as a rectangle of heads for the softmax, and the weights go back to their pages for a second product.
"""

from contextlib import AbstractContextManager, nullcontext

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
    counting,
    oldest_seen,
    upload,
)
from kvprune.kernels.rotary import shifted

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
    """Indices and masks of a block, which all layers of one kind share."""

    @torch.inference_mode(False)
    def __init__(self, stored: Stored, block: Block, heads: int, group: int, two_way: bool) -> None:
        device, (rows, length) = stored.pool.device, block.columns.shape
        positions, columns = block.positions, block.columns

        def by_query(array: np.ndarray) -> Tensor:
            """[rows, length] as [heads of all rows, group * length, 1]."""
            return upload(np.tile(array, group).repeat(heads, 0)[..., None], device)

        self.positions = by_query(positions)
        self.oldest = by_query(oldest_seen(positions, stored.window, stored.chunk))
        ends = by_query(block.ends) if two_way and block.ends is not None else self.positions
        column = np.arange(stored.open.shape[1], dtype=np.int32) - stored.lead
        held = np.where(column < 0, 0, column + block.rows[:, OPENED, None])
        held_on_device = upload(held.repeat(heads, 0)[:, None], device)
        self.open_hidden = (held_on_device > ends) | (held_on_device < self.oldest)
        self.first_column = upload((column == -stored.lead).astype(np.float32), device)
        self.shift = upload(block.rows[:, SHIFT, None].repeat(heads, 0), device)
        self.length = upload(block.rows[:, LENGTH, None, None].repeat(heads, 0), device)
        # How many of its row's queries follow each query. A score decays once for each.
        self.later = by_query(
            (block.rows[:, LENGTH, None] - 1 - np.arange(length)).clip(0).astype(np.float32)
        ).mT
        self.real = by_query((columns >= 0).astype(np.float32)).mT
        self.ranks = torch.arange(group * length, device=device)[:, None]
        self.flat_ranks = self.ranks.mT

        self.run = None  # the block's columns, if they are the same run in every row
        if columns[0, 0] >= 0 and (columns == columns[0, 0] + np.arange(length)).all():
            self.run = slice(int(columns[0, 0]), int(columns[0, 0]) + length)
        row, offset = np.nonzero(columns >= 0)
        targets = stored.lead + positions - block.rows[:, OPENED, None]
        self.row, self.offset, self.column, self.target = (
            upload(each.astype(np.int64), device)
            for each in (row, offset, columns[row, offset], targets[row, offset])
        )
        self.padded_columns = upload(columns.clip(0).astype(np.int64), device)
        self.all_rows = torch.arange(rows, device=device)[:, None]
        every_head = torch.arange(rows * heads, device=device).view(rows, heads, 1)
        self.run_targets = (every_head, upload(targets[:, None].astype(np.int64), device))
        self.real_targets = (every_head[self.row, :, 0], self.target[:, None])


def prepare(stored: Stored, block: Block, group: int, two_way: bool = True) -> tuple[_Layout, _Queries]:
    """All that comes from the host. It is kept, so later calls only look it up."""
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
    layout, queries = prepare(stored, block, rows * query_heads // heads, tokens.two_way)
    with full_precision(stored.pool.device):
        if output is not None and queries.run is not None:
            tokens = tokens.sliced(queries.run)
        if not tokens.shared:
            _store(stored, queries, tokens)
        query = tokens.query
        if queries.run is None:
            query = query[queries.all_rows, :, queries.padded_columns].transpose(1, 2)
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
        output[queries.row, queries.column] = mixed[queries.row, queries.offset]
    else:
        output[:, queries.run] = mixed
    return output


def _store(stored: Stored, queries: _Queries, tokens: Tokens) -> None:
    vectors, targets = torch.stack((tokens.key, tokens.value), 3), queries.run_targets
    if queries.run is None:
        vectors, targets = vectors[queries.row, :, queries.column], queries.real_targets
    numbers, scales = codecs.encode(vectors, stored.open.dtype)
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
    return _halves(codecs.decode_int4(pages(stored.pool), scales, positions, statistics, stored.rotary))


def _read(stored: Stored, layout: _Layout, queries: _Queries, tokens: Tokens, query: Tensor) -> Tensor:
    """Attends with [heads, queries, dim], and scores."""
    sealed = _sealed(stored, layout, queries) if layout.pages else None
    exact = stored.open.dtype == torch.float32
    opened = layout.open if exact else _halves(codecs.decode(stored.open, stored.open_scales))
    counted = queries.real  # the part of each query's attention that is still in the scores at the end
    whole_step = queries.run is not None and queries.run.stop - queries.run.start == 1
    if not whole_step:
        counted = counted * layout.decay**queries.later
    if not tokens.shared:
        decay = layout.decay if whole_step else layout.decay**queries.length
        layout.open_scores.mul_(decay)
        layout.scores.mul_(layout.page_decay if whole_step else decay[layout.owner])

    heads, count, _ = query.shape
    at_once = max(1, _MOST_LOGITS // (heads * (layout.widest * stored.page + stored.open.shape[1])))
    parts = [None] if count <= at_once else [slice(at, at + at_once) for at in range(0, count, at_once)]
    query = query * tokens.scaling
    outputs = []
    for part in parts:
        weights, open_weights = _weights(stored, layout, queries, tokens, query, sealed, opened, part)
        shares = counted if part is None else counted[..., part]
        mixed = torch.bmm(open_weights, opened[1])
        layout.open_scores.baddbmm_(shares, open_weights)
        if sealed is not None and weights is not None:
            mixed.index_add_(0, layout.owner, torch.bmm(weights, sealed[1]))
            # In a whole step every share is 1, and a sum is cheaper than a product.
            if whole_step:
                layout.scores.add_(weights.sum(1, keepdim=True))
            else:
                layout.scores.baddbmm_(shares[layout.owner], weights)
        outputs.append(mixed)
    return outputs[0] if len(outputs) == 1 else torch.cat(outputs, 1)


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

    def logits_of(left: Tensor, right: Tensor) -> Tensor:
        logits = torch.bmm(left, right)
        return logits.div_(tokens.softcap).tanh_().mul_(tokens.softcap) if tokens.softcap else logits

    total, query = query.shape[1], of_part(query)
    heads, count, _ = query.shape
    ranks, flat_ranks = queries.ranks, queries.flat_ranks
    if part is not None:
        ranks, flat_ranks = ranks[:count], flat_ranks[:, :count]

    newest = logits_of(query, opened[0]).masked_fill_(of_part(queries.open_hidden), HIDDEN)
    if stored.open_expiry is not None:
        newest.masked_fill_(stored.open_expiry[:, None] <= of_part(queries.positions), HIDDEN)
    if layout.prior is not None:
        newest.addcmul_(layout.prior, queries.first_column)
    logits = [newest]
    if sealed is not None:
        paged = logits_of(query.index_select(0, layout.owner), sealed[0])
        if stored.window or stored.chunk:
            oldest = of_part(queries.oldest)[layout.owner]
            paged.masked_fill_(layout.paged(stored.positions, stored.page)[:, None] < oldest, HIDDEN)
        if stored.expiry is not None:
            asking = of_part(queries.positions)[layout.owner]
            paged.masked_fill_(layout.paged(stored.expiry, stored.page)[:, None] <= asking, HIDDEN)
        by_head = paged[layout.by_head, ranks].view(heads, count, -1)
        slots = counting(by_head.shape[2], query.device)
        logits.append(by_head.masked_fill_(slots >= layout.counts, HIDDEN))
    if tokens.sinks is not None:
        own = tokens.sinks.detach().float().repeat(len(tokens.query)).view(heads, -1)
        logits.append(of_part(own.repeat_interleave(total // own.shape[1], 1)[..., None]))

    weights = torch.cat(logits, 2).softmax(2).split([each.shape[2] for each in logits], 2)
    if sealed is None:
        return None, weights[0]
    return weights[1].view(heads, count, -1, stored.page)[layout.owners, flat_ranks, layout.rank], weights[0]
