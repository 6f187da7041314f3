"""Auto's summary: the mean key and value of a head's evicted tokens, attended to in place of them all."""

import numpy as np
from torch import Tensor

from kvprune.cache.layer import Layer
from kvprune.cache.rectangle import Rectangle
from kvprune.kernels.contract import HIDDEN, SUMMARY_SPAN, WEIGHT, upload


def is_kept(layer: Layer) -> bool:
    # Behind a window it would go on counting tokens that the model must no longer see.
    return layer.plan.shape.calibrated and not layer.shape.reach


def update(tokens: Rectangle, sums: Tensor | None, dropped: np.ndarray, evicted: np.ndarray) -> None:
    """Takes in `dropped` tokens with these `sums`. `evicted` counts them too.

    The kernels read the means from the open block's first column.
    """
    if not evicted.any():
        return
    layer, counted = tokens.layer, np.minimum(evicted, SUMMARY_SPAN)
    rate = 1 / np.maximum(np.maximum(counted, dropped), 1)
    mass = (counted.reshape(-1, layer.shape.heads) * layer.plan.rules(layer.index)[:, WEIGHT]).ravel()
    prior = np.log(mass, out=np.full(len(mass), HIDDEN), where=mass > 0)
    numbers = np.array((rate, 1 - rate * dropped, prior), np.float32)
    each, rest, bias = upload(numbers[..., None, None], layer.device).unbind()
    means = tokens.of_heads(layer.state["summary"])
    if sums is not None:
        means.mul_(rest).addcmul_(sums, each)
    if tokens.index is not None:
        tokens.set_heads(layer.state["summary"], means)
    tokens.set_heads(layer.state["prior"], bias.view(-1))
    vectors, scales = layer.encode_open(means)
    tokens.set_heads(layer.open["vectors"].select(1, 0), vectors)
    if scales is not None:
        tokens.set_heads(layer.open["scales"].select(1, 0), scales)
