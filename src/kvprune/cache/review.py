"""The review, for any device: rank a head's tokens, drop the lowest, sum them up, and seal what is new.

How many tokens go is known on the host, so nothing here waits for the device.
"""

import math

import numpy as np
import torch
from torch import Tensor

from kvprune.cache import summary
from kvprune.cache.bonus import of_open_tokens
from kvprune.cache.layer import Layer
from kvprune.cache.rectangle import Rectangle, Selection
from kvprune.cache.schedule import Cut
from kvprune.cache.sealing import seal
from kvprune.kernels.contract import UNLIMITED, counting
from kvprune.policies.base import Review

_LARGEST = torch.finfo(torch.float32).max


def review(layer: Layer, cut: Cut, bonuses: Tensor | None = None, limit: np.ndarray | None = None) -> None:
    """`bonuses` are from `bonus.bonuses`. `limit` replaces the sealed tokens that each head may keep."""
    pages, rows = layer.pages, rows_of(layer, cut)
    allowed, newest, sinks = cut.limits.of(layer.index)
    offered = pages.counts[rows.heads] + rows.fill if cut.seals else pages.counts[rows.heads]
    kept = np.minimum(offered, allowed if limit is None else limit)
    dropped = offered - kept
    evicts = bool(dropped.any())
    if cut.seals or evicts:
        layer.reserve(rows.heads, kept, allowed, rows.known)
        tokens = Rectangle(layer, rows, int(kept.max()))
        bonus = None if bonuses is None or not cut.seals else of_open_tokens(tokens, bonuses, cut)
        victims = None
        if evicts:
            asking = rows.seen if cut.seals else rows.seen - 1
            last = asking - 1 - newest if cut.seals else np.minimum(asking - 1 - newest, rows.opened - 1)
            victims = _victims(tokens, bonus, dropped, asking, sinks, last, cut.seals)
        summing = summary.is_kept(layer)
        sums = seal(tokens, victims, kept, bonus, cut.seals, summing)
        pages.set_counts(rows.heads, kept)
        if summing:
            evicted = (rows.seen if cut.seals else rows.opened) - layer.plan.shape.pinned - kept
            summary.update(tokens, sums if evicts else None, dropped, evicted)
    layer.release(rows.heads, allowed)
    if cut.seals:
        scores = layer.open["scores"]
        scores.zero_() if rows.index is None else scores.index_fill_(0, rows.index, 0)
        layer.fit_open_block(cut.columns)


def rows_of(layer: Layer, cut: Cut) -> Selection:
    if (kind := (layer.shape.heads, layer.device)) not in cut.derived:
        cut.derived[kind] = Selection(
            layer, cut.limits.rows, cut.seen, cut.opened, cut.shift, cut.limits.known
        )
    return cut.derived[kind]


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
    first, final, count, last_victim, opened = tokens.numbers(
        sinks, last, dropped, np.maximum(dropped - 1, 0), tokens.opened
    )
    worth = _worth(tokens, bonus, gone)
    worth.masked_fill_((positions < first).logical_or_(positions > final), math.inf)
    if gone is not None:
        worth.masked_fill_(gone if seals else gone & (positions < opened), -math.inf)
    most, even = int(dropped.max()), dropped.min() == dropped.max()
    # First the worth of a head's last victim, and then the ties. One int64 could hold worth and position, but
    # MPS sorts only its lower half.
    cutoff = worth.topk(most, largest=False).values.gather(1, last_victim)
    order = positions.masked_fill(worth > cutoff, UNLIMITED).masked_fill_(worth < cutoff, -2)
    victims = order.topk(most, largest=False, sorted=not even).indices
    return victims if even else victims.masked_fill_(counting(most, order.device) >= count, order.shape[1])


def _worth(tokens: Rectangle, bonus: Tensor | None, gone: Tensor | None) -> Tensor:
    """Each token's rank, as a finite number."""
    rank = tokens.layer.plan.rank
    sealed, newest = tokens.sealed("scores"), tokens.open("scores")
    if tokens.layer.plan.shape.calibrated:
        sealed, newest = sealed.add_(tokens.sealed("bonus")), newest if bonus is None else newest + bonus
    scores = torch.cat((sealed, newest), 1)
    if rank is not None:
        positions = tokens.positions if gone is None else tokens.positions.masked_fill(gone, -1)
        empty = positions < 0
        keys, values = tokens.keys_and_values(empty)
        scores = rank(Review(keys, values, positions.long(), scores.masked_fill_(empty, 0))).detach().float()
    return scores.nan_to_num(nan=-_LARGEST)
