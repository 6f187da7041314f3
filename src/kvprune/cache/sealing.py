"""The copying that follows a review: open tokens are encoded, and take the slots of those that go."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.rectangle import Rectangle
from kvprune.kernels import codecs
from kvprune.kernels.contract import OPENED, Block, Exchange, counting, upload

_EXCHANGED = ("vectors", "scales", "positions", "scores", "expiry")  # what a kernel moves by itself


def seal(
    tokens: Rectangle,
    victims: Tensor | None,
    kept: np.ndarray,
    bonus: Tensor | None,
    sealing: bool,
    summing: bool,
) -> Tensor | None:
    """Leaves each head with `kept` tokens in its first slots. If `summing`, returns the victims' sum.

    `victims` are [heads, any] columns of the rectangle, and one past its end for none. Unless `sealing`,
    the open tokens stay where they are.
    """
    layer, pages = tokens.layer, tokens.layer.pages
    sealing = sealing and tokens.length > 0
    if sealing:
        fit_codec(tokens)
    notes = {name: tokens.open(name) for name in layer.open if sealing and name not in _EXCHANGED}
    notes |= {} if bonus is None else {"bonus": bonus}
    exchange = layer.backend and layer.backend.exchange
    if sealing and exchange and not summing and (kept >= tokens.count).all():
        given = Exchange(tokens.heads, tokens.by_row, victims, tokens.width, tokens.length)
        pages.write(exchange(layer.stored, given), notes)
        return None

    total = None
    if victims is None:
        offsets = np.arange(tokens.length)
        ends = (tokens.start + tokens.count)[:, None] + offsets
        targets: Tensor | None = upload(
            np.where(offsets < tokens.fill[:, None], ends, pages.discard), layer.device
        )
    else:
        leaving = victims.new_zeros((len(kept), tokens.width + tokens.length + 1), dtype=torch.bool)
        leaving.scatter_(1, victims, True)
        total = _sum(tokens, victims, leaving) if summing else None
        targets = _fill_holes(tokens, victims, leaving, kept, sealing)
    if sealing and targets is not None:
        pages.write(targets, _sealed_form(tokens) | notes)
    return total


def counted_queries(blocks: Sequence[Block], pinned: int, tokens: int) -> np.ndarray:
    """[rows, 1, tokens, 1]: which of these blocks' queries come before their row's first review."""
    counted = np.zeros((len(blocks[0].rows), 1, tokens, 1), bool)
    for block in blocks:
        row, offset = np.nonzero((block.positions > 0) & (block.rows[:, OPENED, None] == pinned))
        counted[row, 0, block.columns[row, offset]] = True
    return counted


def add_queries(statistics: Tensor, counted: Tensor, query: Tensor) -> None:
    """Adds up the squares of the counted queries: a fitted codec is finest where they are large."""
    squares = torch.where(counted, query.float().square(), 0).sum(2)
    statistics[:, 1, 0] += squares.view(len(statistics), -1, query.shape[3]).sum(1)


def fit_codec(tokens: Rectangle) -> None:
    """At a head's first review. Until then its statistics have only gathered the squares of the queries."""
    layer, first = tokens.layer, tokens.opened == tokens.layer.plan.shape.pinned
    if first.any() and (statistics := tokens.statistics) is not None:
        positions = tokens.as_seen(tokens.open_positions)
        rotary, dtype = layer.shape.rotary, layer.plan.shape.sealed.dtype
        fitted = codecs.fit(tokens.open_vectors, positions, statistics[:, 1, 0], rotary, dtype)
        statistics.copy_(torch.where(upload(first[:, None, None, None], layer.device), fitted, statistics))
        tokens.set_heads(layer.state["statistics"], statistics)


def _sealed_form(tokens: Rectangle) -> dict[str, Tensor]:
    """The open tokens as pages hold them."""
    layer = tokens.layer
    new = {name: tokens.open(name) for name in layer.open if name in _EXCHANGED}
    if tokens.statistics is not None:
        positions = tokens.as_seen(tokens.open_positions)
        rotary, dtype = layer.shape.rotary, layer.plan.shape.sealed.dtype
        new["vectors"], new["scales"] = codecs.encode_fitted(
            tokens.open_vectors.clone(), positions, tokens.statistics, rotary, dtype
        )
    return new | {"positions": tokens.open_positions}


def _sum(tokens: Rectangle, victims: Tensor, leaving: Tensor) -> Tensor:
    """[heads, 2, dim]."""
    sealed = tokens.sealed_vectors(tokens.slots.gather(1, victims.clamp(max=tokens.width - 1)))
    counted = torch.cat((victims < tokens.width, leaving.narrow(1, tokens.width, tokens.length)), 1)
    vectors = torch.cat((sealed, tokens.open_vectors), 1).flatten(2)
    return torch.bmm(counted.float().unsqueeze(1), vectors).view(len(victims), 2, -1)


def _fill_holes(
    tokens: Rectangle, victims: Tensor, leaving: Tensor, kept: np.ndarray, sealing: bool
) -> Tensor | None:
    """Brings what stays into each head's first `kept` slots. Returns the slot for each open token."""
    pages, device = tokens.layer.pages, victims.device
    # In order, the holes come first. The -1 before them stands for no hole at all.
    unused = tokens.count[:, None] + np.arange(max(0, (kept - tokens.count).max()))
    unused = np.where(unused < kept[:, None], unused, leaving.shape[1])
    others = upload(np.concatenate((np.full((len(kept), 1), -1), unused), 1), device)
    start, end = tokens.numbers(tokens.start, kept)
    holes = torch.cat((others, victims), 1).sort(1).values.add_(start)

    moved = None
    if most := int(np.minimum(tokens.count - kept, kept).max(initial=0)):  # some head shrinks
        beyond = (counting(tokens.width, device) >= end) & (tokens.positions[:, : tokens.width] >= 0)
        moving, columns = (beyond & ~leaving[:, : tokens.width]).int().topk(most)
        sources = tokens.slots.gather(1, columns)
        fields = pages.read(sources) | {name: each[sources] for name, each in pages.notes.items()}
        pages.write(holes[:, 1 : most + 1].masked_fill(moving == 0, pages.discard), fields)
        moved = moving.sum(1, keepdim=True)
    if not sealing:
        return None
    idle = leaving.narrow(1, tokens.width, tokens.length)
    if tokens.fill.min() < tokens.length:
        idle = idle | (tokens.open_positions < 0)
    turn = (~idle).cumsum(1)
    return holes.gather(1, turn if moved is None else turn + moved).masked_fill_(idle, pages.discard)
