"""Auto's lasting bonus. A fact gets no attention until it is asked for, but its keys give it away.

Novelty is a key's distance from a running mean, in units of a running variance, channel by channel.
Cumulative sums give both for a whole piece at once. Salience is what the head's linear probe makes of a key.
"""

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.layer import Layer
from kvprune.cache.piece import Piece
from kvprune.cache.rectangle import Rectangle
from kvprune.cache.schedule import Cut
from kvprune.kernels import codecs
from kvprune.kernels.contract import NOVELTY_SPAN, upload
from kvprune.kernels.turning import shifted, turn

_AT_ONCE = 4096  # more, and their weights would leave the range of float32
_EPSILON = 1e-8


def bonuses(layer: Layer, piece: Piece, new_keys: Tensor | None) -> Tensor:
    """[heads, any]: for the tokens that the piece's reviews will seal, from each row's first open one on.

    They then count in each head's moments.
    """
    if (
        kind := ("novelty", layer.shape.heads, layer.device, layer.open["scores"].shape[1])
    ) not in piece.derived:
        piece.derived[kind] = _sealed_by(piece, layer)
    chosen, index, back, parts = piece.derived[kind]

    def own(tensor: Tensor) -> Tensor:
        return tensor if chosen is None else tensor.index_select(0, chosen)

    scales = own(layer.open["scales"].select(2, 0)) if "scales" in layer.open else None
    keys = codecs.decode(own(layer.open["vectors"].select(2, 0)), scales)
    if new_keys is not None and new_keys.shape[2] > 1:  # the last token of a row is never sealed yet
        rounded = codecs.decode(*layer.encode_open(own(new_keys.flatten(0, 1))))
        keys = torch.cat((keys, rounded), 1)
    moments, sealed = own(layer.state["moments"]), keys.flatten(0, 1)[index]
    pieces = sealed.split(_AT_ONCE, 1)
    distances = [_distances(moments, part, *weights) for part, weights in zip(pieces, parts, strict=True)]
    of_a_row = layer.plan.rules(layer.index)
    rules = upload(np.tile(of_a_row, (len(index) // len(of_a_row), 1)), layer.device)
    _, novelty, salience, offset, probe = rules.split((1, 1, 1, 1, layer.shape.dim), 1)
    predicted = torch.linalg.vecdot(turn(sealed, back, layer.shape.rotary), probe[:, None]).add_(offset)
    found = torch.cat(distances, 1).mul_(novelty).addcmul_(predicted.clamp_(0, 1), salience)
    if chosen is None:
        return found
    layer.state["moments"].index_put_((chosen,), moments)
    return found.new_zeros((len(layer.pages.counts), found.shape[1])).index_put_((chosen,), found)


def of_open_tokens(tokens: Rectangle, bonuses: Tensor, cut: Cut) -> Tensor:
    """[heads, length] of them, for one review."""
    own, first = tokens.of_heads(bonuses), cut.sealed_before
    if first.min() == first.max():
        return own.narrow(1, int(first[0]), tokens.length)
    columns = (first[:, None] + np.arange(tokens.length)).clip(max=own.shape[1] - 1)
    return own.gather(1, upload(columns.repeat(tokens.layer.shape.heads, 0), own.device))


def _distances(moments: Tensor, keys: Tensor, weights: Tensor, totals: Tensor) -> Tensor:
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


def _sealed_by(piece: Piece, layer: Layer) -> tuple[Tensor | None, Tensor, Tensor, list[tuple[Tensor, ...]]]:
    """The heads under review, unless all are; where their keys lie among open and new ones; how far to turn
    those back; and their weights.
    """
    heads, shape, columns = layer.shape.heads, layer.plan.shape, layer.open["scores"].shape[1]
    opened = np.maximum(piece.rows.opened, shape.pinned)
    counts = np.maximum(np.array([each.opened for each in piece.finished]) - opened, 0)
    rows = np.flatnonzero(counts) if counts.any() else np.arange(len(counts))
    chosen = None if len(rows) == len(counts) else upload(layer.heads_of(rows), layer.device)
    opened, counts, seen = opened[rows], counts[rows], piece.seen[rows, None]
    positions, width = opened[:, None] + np.arange(max(1, counts.max())), piece.positions.shape[1]
    real_first = np.argsort(piece.positions[rows] < 0, axis=1, kind="stable")
    arrival = np.take_along_axis(real_first, (positions - seen).clip(0, width - 1), 1)
    index = np.where(positions < seen, shape.lead + positions - opened[:, None], columns + arrival)
    index = np.where(positions - opened[:, None] < counts[:, None], index, 0).repeat(heads, 0)
    index += np.arange(len(index))[:, None] * (columns + (width if width > 1 else 0))

    parts = []
    for first in range(0, positions.shape[1], _AT_ONCE):
        offsets = np.arange(first, min(first + _AT_ONCE, positions.shape[1]) + 1)
        taken = (opened - shape.pinned)[:, None] + np.minimum(offsets, counts[:, None])
        # The first span of keys weigh the same. After that each takes the same share of the total.
        beyond = np.maximum(taken - NOVELTY_SPAN, 0)
        totals = np.minimum(taken, NOVELTY_SPAN) * (NOVELTY_SPAN / (NOVELTY_SPAN - 1)) ** (
            beyond - beyond[:, :1]
        )
        both = np.array((np.diff(totals, prepend=0), np.where(totals > 0, totals, 1)), np.float32)
        parts.append(upload(both.repeat(heads, 1)[..., None], layer.device).unbind())
    seen_at = shifted(*map(torch.from_numpy, (positions, piece.shifts[1, rows, None])))
    back = upload(-seen_at.numpy().repeat(heads, 0)[..., None].astype(np.float32), layer.device)
    return chosen, upload(index, layer.device), back, parts
