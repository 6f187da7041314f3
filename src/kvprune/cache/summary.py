"""Auto's summary: the mean key and value of a head's evicted tokens, attended to in place of them all."""

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.rectangle import Rectangle
from kvprune.kernels import codecs
from kvprune.kernels.contract import HIDDEN, upload

# It stands for at most this many tokens, so that an endless stream cannot swell it.
SPAN = 4096


def _is_kept(tokens: Rectangle) -> bool:
    # Behind a window it would go on counting tokens that the model must no longer see.
    return tokens.layer.plan.shape.calibrated and not tokens.layer.shape.reach


def absorb(
    tokens: Rectangle, victims: Tensor, leaving: Tensor, dropped: np.ndarray, evicted: np.ndarray
) -> None:
    """Takes the `dropped` tokens at the columns `victims` into the means. `evicted` counts them too."""
    if not _is_kept(tokens):
        return
    rate = 1 / np.maximum(np.maximum(np.minimum(evicted, SPAN), dropped), 1)
    each, rest = upload(
        np.array((rate, 1 - rate * dropped), np.float32)[..., None, None], victims.device
    ).unbind()
    sealed = tokens.sealed_vectors(tokens.slots.gather(1, victims.clamp(max=tokens.width - 1)))
    shares = torch.cat((victims < tokens.width, leaving.narrow(1, tokens.width, tokens.length)), 1)
    vectors = torch.cat((sealed, tokens.open_vectors), 1)
    means = tokens.of_heads(tokens.layer.state["summary"])
    means.view(len(means), 1, -1).mul_(rest).baddbmm_(shares.unsqueeze(1) * each, vectors.flatten(2))
    if tokens.index is not None:
        tokens.set_heads(tokens.layer.state["summary"], means)


def publish(tokens: Rectangle, evicted: np.ndarray) -> None:
    """Puts the means into the open block's first column, where the kernels read them."""
    if not _is_kept(tokens) or not evicted.any():
        return
    layer = tokens.layer
    weights = np.array([each.summary for each in layer.plan.settings(layer.index)])
    mass = np.resize(weights, len(evicted)) * np.minimum(evicted, SPAN)
    prior = np.log(mass, out=np.full(len(mass), HIDDEN), where=mass > 0)
    tokens.set_heads(layer.state["prior"], upload(prior.astype(np.float32), layer.device))
    numbers, scales = codecs.encode(tokens.of_heads(layer.state["summary"]), layer.open["vectors"].dtype)
    tokens.set_heads(layer.open["vectors"].select(1, 0), numbers)
    if scales is not None:
        tokens.set_heads(layer.open["scales"].select(1, 0), scales)
