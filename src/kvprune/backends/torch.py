"""Attention in plain torch, for any device. It loops over nothing and never waits for the device.

Each page meets its head's queries in one batched product. The logits, which are small beside the keys, are
laid out as a rectangle of heads for the softmax, and the weights go back to their pages for a second product.
"""

from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from kvprune.core.codecs import Codec, Frame
from kvprune.core.device import counting, full_precision, ordinary, upload
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Tokens
from kvprune.core.schedule import Step
from kvprune.core.schema import HIDDEN, Tensors
from kvprune.core.spec import shifted

_MOST_LOGITS = 2**24  # at once; a longer block is read a slice of queries at a time
_Halves = tuple[Tensor, Tensor]  # keys and values, as the right sides of the two products


class TorchBackend(Backend):
    name = "torch"

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        if not layer.pages.in_order:
            layer.pages.pack()  # or every step would gather the pages
        super().evict(layer, step, entering)

    def attend(self, layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
        query, spec = tokens.query, layer.spec
        kind = (
            layer.device,
            spec.heads,
            spec.window,
            spec.chunk,
            layer.pinned,
            layer.columns,
            query.shape[1],
            tokens.two_way,
        )
        layout, block = (
            layer.pages.memo.recall(_Layout, layer),
            step.memo.recall(_Block, layer, step, tokens, by=kind),
        )
        with full_precision(layer.device):
            if tokens.vectors is not None:
                store(layout.slots, layer.schema.exact_codec, tokens, *block.writes)
            query = (
                query.reshape(len(layer.pages.counts), -1, spec.dim)
                if block.is_decode
                else query[block.queries]
            )
            query = query if block.is_even else query.masked_fill_(block.padding, 0)
            mixed = _read(
                layer, layout, block, tokens, query if query.dtype == torch.float32 else query.float()
            )
        if block.is_decode and output is None:
            return mixed.view(tokens.query.shape)
        output = mixed.new_empty(tokens.query.shape) if output is None else output
        if block.is_even:
            return output.index_put_(block.queries, mixed)
        return output.index_put_(block.real[:2], mixed[block.real[2:]])


def writes(layer: LayerCache, step: Step, total: int) -> tuple[slice | Tensor | None, Tensor]:
    """Which of a chunk's `total` tokens a step stores, if not all; and [tokens, heads] their exact slots."""
    sequence, offset = np.nonzero(step.offsets >= 0)
    chosen, slots = (
        step.tokens[sequence, offset],
        layer.pinned + (step.first - step.residual)[sequence] + offset,
    )
    firsts = layer.heads_of(sequence).reshape(len(sequence), -1) * (layer.pinned + layer.columns)
    targets = upload(firsts + slots[:, None], layer.device)
    if chosen[-1] - chosen[0] >= len(chosen):
        return upload(chosen.astype(np.int64), layer.device), targets
    return None if len(chosen) == total else slice(int(chosen[0]), int(chosen[-1]) + 1), targets


def store(
    slots: Tensors, codec: Codec, tokens: Tokens, chosen: slice | Tensor | None, targets: Tensor
) -> None:
    """`slots` is the exact tier, with all heads end to end."""
    assert tokens.vectors is not None
    fields = codec.encode(tokens.vectors if chosen is None else tokens.vectors[chosen])
    if tokens.notes is not None:
        fields |= tokens.notes if chosen is None else tokens.notes.map(lambda each: each[chosen])
    for name, values in fields.items():
        getattr(slots, name).index_put_((targets,), values)


@ordinary
def end_to_end(exact: Tensors) -> Tensors:
    return exact.map(lambda each: each.flatten(0, 1))


class _Layout:
    """Indices and views that hold for as long as the layer keeps its tensors."""

    @ordinary
    def __init__(self, layer: LayerCache) -> None:
        pages, device = layer.pages, layer.device
        first, self.pages, self.widest = (
            pages.starts[:-1] // pages.size,
            len(pages.table),
            int(pages.owned.max()),
        )
        self.decay, self.exact_scores = layer.heads.decay.view(-1, 1, 1), layer.exact.scores.unsqueeze(1)
        self.exact, self.slots = _halves(layer.exact.vectors), end_to_end(layer.exact)
        self.prior = None if layer.heads.get("prior") is None else layer.heads.prior.view(-1, 1, 1)
        self.first_slot = upload(np.eye(1, layer.pinned + layer.columns, dtype=np.float32), device)
        if not self.pages:
            return
        owner = np.repeat(np.arange(len(first)), pages.owned)
        rank, by_head = (
            np.arange(self.pages) - first[owner],
            np.minimum(first[:, None] + np.arange(self.widest), self.pages - 1),
        )
        self.owner, self.rank, self.by_head = (
            upload(each.astype(np.int32), device) for each in (owner, rank[:, None], by_head[:, None])
        )
        self.owners, self.counts = self.owner.unsqueeze(1), pages.on_device.counts.view(-1, 1, 1)
        self.page_decay = self.decay.index_select(0, self.owner)
        self.pool = pages.pool.tensors.map(lambda each: each[:-1].unflatten(0, (-1, pages.size)))
        self.paged = _halves(self.pool.vectors)
        self.scores, self.positions = (
            self.across(each) for each in (pages.slots.scores, pages.slots.positions)
        )
        self.positions_down = self.positions.mT

    def across(self, field: Tensor) -> Tensor:
        """[pages, 1, slots of a page]."""
        return field[:-1].view(self.pages, 1, -1)


def _halves(vectors: Tensor) -> _Halves:
    keys, values = vectors.unbind(2)
    return keys.mT, values


class _Block:
    """A step's indices and masks, the same for layers of one kind. Queries are [heads, group * longest]."""

    def __init__(self, layer: LayerCache, step: Step, tokens: Tokens) -> None:
        self._device, self._heads, total = layer.device, layer.spec.heads, len(tokens.query)
        self._group, self._length, self._shift = tokens.query.shape[1] // self._heads, step.length, step.shift
        self._offsets, self._positions, self._tokens = step.offsets, step.positions, step.tokens
        self._oldest = layer.spec.oldest_seen(step.positions)
        self.is_even, self.is_shifted = bool((step.length == step.longest).all()), bool(step.shift.any())
        self.is_step = self.is_even and step.longest == 1
        self.is_decode = self.is_step and total == len(step.length)
        self.writes = writes(layer, step, total)
        held = layer.exact_positions(step.pinned, step.residual)[:, None]
        seen = (held <= step.last_seen(tokens.two_way)[..., None]) & (held >= self._oldest[..., None])
        bias = np.where(seen, 0, HIDDEN).astype(np.float32)
        if step.longest == 1:
            self.bias = self._by_head(bias.repeat(self._group, 1))
        else:
            by_group = upload(bias[:, None, None], self._device).expand(-1, self._heads, self._group, -1, -1)
            self.bias = by_group.reshape(len(bias) * self._heads, -1, bias.shape[2])

    def _by_head(self, array: np.ndarray) -> Tensor:
        return upload(array.repeat(self._heads, 0), self._device)

    def _by_query(self, array: np.ndarray) -> np.ndarray:
        """[sequences, longest] as [heads, group * longest]."""
        return np.tile(array, self._group).repeat(self._heads, 0)

    @cached_property
    def _index(self) -> np.ndarray:
        heads = np.arange(self._heads * self._group).repeat(self._tokens.shape[1]).reshape(self._heads, -1)
        return np.array((self._by_query(self._tokens), np.tile(heads, (len(self._tokens), 1))), np.int64)

    @cached_property
    def queries(self) -> tuple[Tensor, ...]:
        """The token and the query head of each."""
        return upload(self._index, self._device).unbind()

    @cached_property
    def real(self) -> tuple[Tensor, ...]:
        """The same for those that are no padding, and where they lie."""
        real = np.nonzero(self._by_query(self._offsets) >= 0)
        return upload(np.array((self._index[0][real], self._index[1][real], *real)), self._device).unbind()

    @cached_property
    def padding(self) -> Tensor:
        return upload(self._by_query(self._offsets < 0)[..., None], self._device)

    @cached_property
    def positions(self) -> Tensor:
        return upload(self._by_query(self._positions)[..., None], self._device)

    @cached_property
    def oldest(self) -> Tensor:
        return upload(self._by_query(self._oldest)[..., None], self._device)

    @cached_property
    def shift(self) -> Tensor:
        return self._by_head(self._shift[:, None, None])

    @cached_property
    def decays(self) -> tuple[Tensor, Tensor, Tensor]:
        """How often old scores decay, how often each query's attention does, and which queries are real."""
        length = self._length[:, None, None].astype(np.float32)
        later = np.tile(length - 1 - np.arange(self._offsets.shape[1], dtype=np.float32), self._group)
        return self._by_head(length), self._by_head(later.clip(0)), self._by_head(later >= 0)


@lru_cache(maxsize=64)
@ordinary
def _ranks(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """0, 1, 2 and so on, as a column and as a row."""
    return counting(count, device)[:, None], counting(count, device)[None]


def _paged(layer: LayerCache, layout: _Layout, block: _Block) -> _Halves:
    def frame() -> Frame:
        positions = layout.positions_down
        positions = shifted(positions, block.shift[layout.owner]) if block.is_shifted else positions
        return Frame(positions, layer.heads.statistics.index_select(0, layout.owner), layer.spec.rope)

    table = layer.pages.on_device.table
    stored = layout.pool if layer.pages.in_order else layout.pool.map(lambda each: each[table[:-1]])
    vectors = layer.schema.codec.decode(stored, frame)
    return layout.paged if vectors is layout.pool.vectors else _halves(vectors)


def _read(layer: LayerCache, layout: _Layout, block: _Block, tokens: Tokens, query: Tensor) -> Tensor:
    """Attends with [heads, queries, dim], and scores."""
    paged, vectors = (
        _paged(layer, layout, block) if layout.pages else None,
        layer.schema.exact_codec.decode(layer.exact),
    )
    exact = layout.exact if vectors is layer.exact.vectors else _halves(vectors)
    (heads, count, _), shared = query.shape, tokens.vectors is None
    at_once = max(1, _MOST_LOGITS // (heads * (layout.widest * layer.pages.size + vectors.shape[1])))
    parts = [None] if count <= at_once else [slice(at, at + at_once) for at in range(0, count, at_once)]
    shares = None  # the part of each query's attention that is still in the scores at the end
    if not block.is_step or shared or len(parts) > 1:
        length, later, real = block.decays
        shares = layout.decay**later if block.is_even else (layout.decay**later).mul_(real)
        if not shared:
            layout.exact_scores.mul_(decay := layout.decay**length)
            if paged is not None:
                layout.scores.mul_(decay[layout.owner])

    outputs = []
    for part in parts:
        weights, exact_weights = _weights(layer, layout, block, tokens, query, paged, exact, part)
        own = shares if part is None or shares is None else shares[..., part]
        outputs.append(torch.bmm(exact_weights, exact[1]))
        _score(layout.exact_scores, exact_weights, layout.decay, own)
        if paged is not None and weights is not None:
            outputs[-1].index_add_(0, layout.owner, torch.bmm(weights, paged[1]))
            _score(layout.scores, weights, layout.page_decay, None if own is None else own[layout.owner])
    return outputs[0] if len(outputs) == 1 else torch.cat(outputs, 1)


def _score(scores: Tensor, weights: Tensor, decay: Tensor, shares: Tensor | None) -> None:
    """With `shares`, the scores have decayed already. Without, this is a single step."""
    if shares is None:
        torch.addcmul(weights.sum(1, keepdim=True), scores, decay, out=scores)
    else:
        scores.baddbmm_(shares, weights)


def _weights(
    layer: LayerCache,
    layout: _Layout,
    block: _Block,
    tokens: Tokens,
    query: Tensor,
    paged: _Halves | None,
    exact: _Halves,
    part: slice | None,
) -> tuple[Tensor | None, Tensor]:
    """The softmax of a part of the queries, as [pages, queries, page] and [heads, queries, exact slots]."""

    def of_part(tensor: Tensor) -> Tensor:
        return tensor if part is None else tensor[:, part]

    def logits_of(left: Tensor, right: Tensor, bias: Tensor, beta: int = 1) -> Tensor:
        if not (cap := tokens.softcap):
            return torch.baddbmm(bias, left, right, beta=beta, alpha=tokens.scaling)
        return torch.bmm(left, right).mul_(tokens.scaling / cap).tanh_().mul_(cap).add_(bias, alpha=beta)

    total, query, bias = query.shape[1], of_part(query), of_part(block.bias)
    expiry = layer.pages.slots.get("expiry")
    heads, count, _ = query.shape
    logits = [
        logits_of(
            query,
            exact[0],
            bias if layout.prior is None else torch.addcmul(bias, layout.prior, layout.first_slot),
        )
    ]
    if expiry is not None or layer.passages:
        logits[0].masked_fill_(layer.exact.expiry.unsqueeze(1) <= of_part(block.positions), HIDDEN)
    down, across = _ranks(count, query.device)
    if paged is not None:
        by_page = logits_of(query.index_select(0, layout.owner), paged[0], layout.page_decay, beta=0)
        if layer.spec.reach:
            by_page.masked_fill_(layout.positions < of_part(block.oldest)[layout.owner], HIDDEN)
        if expiry is not None:
            by_page.masked_fill_(layout.across(expiry) <= of_part(block.positions)[layout.owner], HIDDEN)
        by_head = by_page[layout.by_head, down].view(heads, count, -1)
        logits.append(by_head.masked_fill_(counting(by_head.shape[2], query.device) >= layout.counts, HIDDEN))
    if tokens.sinks is not None:
        own = tokens.sinks.detach().float().repeat(heads // layer.spec.heads).view(heads, -1)
        logits.append(of_part(own.repeat_interleave(total // own.shape[1], 1)[..., None]))
    if len(logits) == 1:
        return None, logits[0].softmax(2)
    weights = torch.cat(logits, 2).softmax(2).split([each.shape[2] for each in logits], 2)
    if paged is None:
        return None, weights[0]
    return weights[1].view(heads, count, -1, layer.pages.size)[layout.owners, across, layout.rank], weights[0]
