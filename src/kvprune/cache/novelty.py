"""Auto's bonus for a key that lies far from those before it.

A fact gets no attention until it is asked for, but it often looks unusual. The distance is from a running
mean, in units of a running variance, channel by channel. Cumulative sums give both for a whole block at once.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.rectangle import Rectangle
from kvprune.kernels.contract import upload

SPAN = 256  # about this many keys count
_EPSILON = 1e-8


def bonus(tokens: Rectangle, shared: dict[Any, Any]) -> Tensor:
    """[heads, length] for the open tokens, which then count in each head's moments."""
    layer = tokens.layer
    if (kind := ("novelty", layer.shape.heads, layer.device)) not in shared:
        shared[kind] = _weights(tokens)
    weights, totals = shared[kind]
    keys = tokens.open_vectors.select(2, 0)
    mean, variance = tokens.of_heads(layer.state["moments"]).split(1, 1)
    # Measured from the block's first key, since squares of keys with a large bias would drown the variance.
    origin = keys.narrow(1, 0, 1)
    offsets = torch.cat((mean, keys), 1).sub_(origin)
    squares = offsets * offsets
    squares.narrow(1, 0, 1).add_(variance)
    means = (offsets * weights).cumsum(1).div_(totals)
    variances = squares.mul_(weights).cumsum(1).div_(totals).addcmul_(means, means, value=-1).clamp_min_(0)
    latest = (means.narrow(1, -1, 1) + origin, variances.narrow(1, -1, 1))
    tokens.set_heads(layer.state["moments"], torch.cat(latest, 1))

    offsets.sub_(means)
    distances = torch.linalg.vecdot(offsets, offsets / variances.add_(_EPSILON)).narrow(1, 1, tokens.length)
    # A score adds up attention over 1 / (1 - alpha) tokens.
    credit = [each.novelty and each.novelty / (1 - each.alpha) for each in layer.plan.settings(layer.index)]
    scale = np.resize(np.array(credit, np.float32) / layer.shape.dim, (len(tokens.heads), 1))
    return distances * upload(scale, layer.device)


def _weights(tokens: Rectangle) -> tuple[Tensor, ...]:
    """[heads, 1 + length, 1]: the weight of all earlier keys and of each open one, and their running sum."""
    before = tokens.opened - tokens.layer.plan.shape.pinned
    counts = before[:, None] + np.minimum(np.arange(tokens.length + 1), tokens.fill[:, None])
    # Up to SPAN keys weigh the same. After that each takes 1 / SPAN of the total.
    beyond = np.maximum(counts - SPAN, 0)
    totals = np.minimum(counts, SPAN) * (SPAN / (SPAN - 1)) ** (beyond - (beyond[:, :1] + beyond[:, -1:]) / 2)
    both = np.array((np.diff(totals, prepend=0), np.where(totals > 0, totals, 1)), np.float32)
    return upload(both[..., None], tokens.layer.device).unbind()
