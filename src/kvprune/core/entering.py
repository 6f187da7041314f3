"""The tokens that a schedule's evictions offer to the pages.

What they become there does not depend on which others stay. So it is worked out for a whole schedule at once,
which takes far fewer launches than at each eviction.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kvprune.core.codecs import Frame
from kvprune.core.device import upload
from kvprune.core.evict import Heads
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import FIRST, FLUSHED, SHIFT, TOKEN, Schedule
from kvprune.core.spec import shifted
from kvprune.core.tier import STORED


class Entering:
    """[heads that evict, tokens], in order. A head with fewer tokens than others has any in their place."""

    def __init__(self, layer: LayerCache, schedule: Schedule, given: Tensor | None) -> None:
        """`given` are the chunk's keys and values."""
        among, self._offered = schedule.evictions
        self._layer, self._given, self._first = layer, given, schedule.table[0, among]
        self.heads = Heads.at_rest(layer, schedule.sequences[among], *self._first.T[[FLUSHED, FIRST, SHIFT]])
        self._offsets = np.arange(max(1, self._offered.max()))

    @cached_property
    def vectors(self) -> Tensor:
        """[heads, tokens, 2, dim] float32, as the exact tier has rounded them or will."""
        layer, heads, offsets, codec = self._layer, self.heads, self._offsets, self._layer.schema.exact_codec
        held = codec.decode(layer.exact.read(heads.window, STORED))
        new = (offsets >= heads.held[:, None]) & (offsets < layer.by_head(self._offered)[:, None])
        if not new.any():
            return held[:, : len(offsets)] if heads.length else held.new_zeros((len(new), 1, *held.shape[2:]))
        assert self._given is not None
        head, each = np.arange(len(new))[:, None], layer.spec.heads
        tokens = (layer.by_head(self._first[:, TOKEN]) - heads.held)[:, None] + offsets
        among_held = head * heads.length + np.minimum(offsets, max(0, heads.length - 1))
        sources = np.where(new, len(new) * heads.length + tokens * each + head % each, among_held)
        both = torch.cat((held.flatten(0, 1), codec.decode(codec.encode(self._given)).flatten(0, 1)))
        return both[upload(sources, layer.device)]

    @property
    def _positions(self) -> np.ndarray:
        return self.heads.flushed[:, None] + self._offsets

    @cached_property
    def back(self) -> Tensor:
        """[heads, tokens, 1] float32: the steps that undo their RoPE."""
        steps = -shifted(self._positions, self.heads.shift[:, None])
        return upload(steps.astype(np.float32)[..., None], self._layer.device)

    def frame(self) -> Frame:
        return self.heads.frame(upload(self._positions[..., None], self._layer.device))
