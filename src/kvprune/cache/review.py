"""The review, for every backend: rank a head's tokens, drop the lowest, sum them up, and seal what is new.

How many tokens go is known on the host, so nothing here waits for the device. Tokens that stay are not moved:
new ones take the slots of those that go.
"""

import numpy as np
import torch
from torch import Tensor

from kvprune.cache import novelty, summary
from kvprune.cache.layer import Layer
from kvprune.cache.rectangle import Rectangle
from kvprune.cache.schedule import Cut
from kvprune.kernels import codecs
from kvprune.kernels.contract import counting, upload
from kvprune.policies.base import Review

_FIRST, _LAST = torch.iinfo(torch.int64).min, torch.iinfo(torch.int64).max


def review(layer: Layer, cut: Cut, limit: np.ndarray | None = None) -> None:
    """`limit` replaces the number of sealed tokens that each head may keep."""
    pages, heads = layer.pages, layer.heads_of(cut.limits.rows)
    seen, opened, shift, known = (
        each.repeat(layer.shape.heads) for each in (cut.seen, cut.opened, cut.shift, cut.limits.known)
    )
    allowed, newest, sinks = cut.limits.of(layer.index)
    offered = pages.counts[heads] + (seen - opened) * cut.seals
    kept = np.minimum(offered, allowed if limit is None else limit)
    dropped = offered - kept
    if not cut.seals and not dropped.any():
        return layer.release(heads, allowed)

    layer.reserve(heads, kept, allowed, known)
    tokens = Rectangle(layer, heads, seen, opened, shift, int(kept.max()))
    new = _sealed_form(tokens, cut) if cut.seals and tokens.length else {}
    if dropped.any():
        asking = seen if cut.seals else seen - 1
        last = asking - 1 - newest if cut.seals else np.minimum(asking - 1 - newest, opened - 1)
        victims = _victims(tokens, new.get("bonus"), dropped, asking, sinks, last, cut.seals)
        leaving = victims.new_zeros((len(heads), tokens.width + tokens.length + 1), dtype=torch.bool)
        leaving.scatter_(1, victims, True)
        summary.absorb(tokens, victims, leaving, dropped, _evicted(tokens, kept, cut))
        targets = _fill_holes(tokens, victims, leaving, kept, bool(new))
    else:
        offsets = np.arange(tokens.length)
        ends = (tokens.start + tokens.count)[:, None] + offsets
        targets = upload(np.where(offsets < tokens.fill[:, None], ends, pages.discard), layer.device)
    if new and targets is not None:
        pages.write(targets, new)
    summary.publish(tokens, _evicted(tokens, kept, cut))
    pages.set_counts(heads, kept)
    layer.release(heads, allowed)
    if cut.seals:
        scores = layer.open["scores"]
        scores.zero_() if tokens.index is None else scores.index_fill_(0, tokens.index, 0)
        layer.fit_open_block(cut.columns)


def _evicted(tokens: Rectangle, kept: np.ndarray, cut: Cut) -> np.ndarray:
    """How many tokens each head has lost in all."""
    return (tokens.seen if cut.seals else tokens.opened) - tokens.layer.plan.shape.pinned - kept


def _sealed_form(tokens: Rectangle, cut: Cut) -> dict[str, Tensor]:
    """The open tokens as pages hold them."""
    layer, shape = tokens.layer, tokens.layer.plan.shape
    new = {name: tokens.open(name) for name in layer.open if name != "vectors" or not shape.pinned}
    new["positions"] = tokens.open_positions
    if shape.calibrated:
        new["bonus"] = novelty.bonus(tokens, cut.derived)
    if tokens.statistics is not None:
        statistics, positions = tokens.statistics, tokens.as_seen(tokens.open_positions)
        if (first := tokens.opened == shape.pinned).any():
            # Until now the statistics have only gathered the squares of the queries.
            fitted = codecs.fit_int4(tokens.open_vectors, positions, statistics[:, 1, 0], layer.shape.rotary)
            fresh = upload(first[:, None, None, None], layer.device)
            statistics.copy_(torch.where(fresh, fitted, statistics))
            tokens.set_heads(layer.state["statistics"], statistics)
        encoded = codecs.encode_int4(tokens.open_vectors.clone(), positions, statistics, layer.shape.rotary)
        new["vectors"], new["scales"] = encoded
    return new


def _victims(
    tokens: Rectangle,
    bonus: Tensor | None,
    dropped: np.ndarray,
    asking: np.ndarray,
    sinks: np.ndarray,
    last: np.ndarray,
    seals: bool,
) -> Tensor:
    """[heads, most dropped] columns of the rectangle; one past its end where a head drops fewer.

    Tokens out of reach go first. Then go the lowest of those from `sinks` to `last`; on a tie, the oldest.
    """
    positions, gone = tokens.positions, tokens.out_of_reach(asking)
    first, final, count, opened = tokens.numbers(sinks, last, dropped, tokens.opened)
    order = torch.add(positions.long(), _worth(tokens, bonus, gone), alpha=2**32)
    order.masked_fill_((positions < first).logical_or_(positions > final), _LAST)
    if gone is not None:
        order.masked_fill_(gone if seals else gone & (positions < opened), _FIRST)
    most, even = int(dropped.max()), dropped.min() == dropped.max()
    victims = order.topk(most, largest=False, sorted=not even).indices
    return victims if even else victims.masked_fill_(counting(most, order.device) >= count, order.shape[1])


def _worth(tokens: Rectangle, bonus: Tensor | None, gone: Tensor | None) -> Tensor:
    """Each token's rank, as int32 numbers in the same order."""
    rank = tokens.layer.plan.rank
    sealed, newest = tokens.sealed("scores"), tokens.open("scores")
    if tokens.layer.plan.shape.calibrated:
        sealed, newest = sealed.add_(tokens.sealed("bonus")), newest if bonus is None else newest + bonus
    scores = torch.cat((sealed, newest), 1)
    if rank is not None:
        positions = tokens.positions if gone is None else tokens.positions.masked_fill(gone, -1)
        empty = positions < 0
        keys, values = tokens.keys_and_values(empty)
        scores = rank(Review(keys, values, positions.long(), scores.masked_fill_(empty, 0)))
    elif tokens.layer.plan.score is None:
        return scores.view(torch.int32)  # the bits of numbers that are not negative rise with them
    bits = (scores.detach().float().nan_to_num(nan=-torch.inf) + 0.0).view(
        torch.int32
    )  # adding turns -0 into 0
    return torch.where(bits < 0, bits ^ 0x7FFFFFFF, bits)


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
