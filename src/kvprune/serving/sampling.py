"""Choosing one request's next token."""

import random

import torch
from torch import Tensor

# Sorting a whole vocabulary is slow, and the nucleus is nearly always among the first few.
_FIRST_CANDIDATES = 512


class Sampler:
    """Has its own random stream, so that a seed gives the same answer whatever else is running."""

    def __init__(self, temperature: float, top_p: float, seed: int | None) -> None:
        self._temperature, self._top_p = temperature, top_p
        self._random = random.Random(None if seed is None else seed % 2**64)

    def __call__(self, logits: Tensor) -> int:
        """`logits` is a float32 vector on the CPU."""
        likeliest = int(logits.numpy().argmax())  # a NaN, if there is one
        if not logits[likeliest].isfinite():
            raise FloatingPointError("The model's logits are not finite. Try --dtype float32.")
        if self._temperature == 0:
            return likeliest
        weights = ((logits - logits[likeliest]).double() / self._temperature).exp()
        if self._top_p == 1:
            return self._draw(weights.cumsum(0))
        wanted = self._top_p * weights.sum()
        best = weights.topk(min(_FIRST_CANDIDATES, len(weights)))
        if best.values.sum() < wanted:
            best = weights.topk(len(weights))
        running = best.values.cumsum(0)
        return int(best.indices[self._draw(running[: int((running < wanted).sum()) + 1])])

    def _draw(self, running: Tensor) -> int:
        return int(torch.searchsorted(running, running[-1] * (1 - self._random.random())))
