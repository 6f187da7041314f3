"""The tokens that a schedule's evictions offer to the pages.

What they become there does not depend on which others stay. So it is worked out for a whole schedule at once,
which takes far fewer launches than at each eviction.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.core.codecs import Frame
from kvprune.core.device import upload
from kvprune.core.evict import Heads
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import FIRST, FLUSHED, SHIFT, TOKEN, Schedule
from kvprune.core.schema import Tensors
from kvprune.core.spec import shifted

if TYPE_CHECKING:
    from kvprune.core.parts import Tokens


class Entering:
    """[heads that evict, tokens], in order. A head with fewer tokens than others has any in their place."""

    def __init__(self, layer: LayerCache, schedule: Schedule, tokens: "Tokens | None") -> None:
        self._layer, self._schedule, self._tokens = layer, schedule, tokens

    @cached_property
    def places(self) -> "Places":
        layer = self._layer
        by = layer.spec.heads, layer.device, layer.pinned, layer.columns
        return self._schedule.memo.recall(_places, layer, self._schedule, by=by)

    @cached_property
    def vectors(self) -> Tensor:
        """[heads, tokens, 2, dim] float32, as the exact tier has rounded them or will."""
        layer, (heads, sources, *_) = self._layer, self.places
        codec, stored = layer.schema.exact_codec, layer.stored.map(heads.of)
        if isinstance(sources, slice):
            return codec.decode(stored.map(lambda each: each[:, sources]))
        parts, given = [codec.decode(stored).flatten(0, 1)], self._tokens and self._tokens.vectors
        if given is not None:
            parts.append(codec.decode(codec.encode(given)).flatten(0, 1))
        return torch.cat(parts)[sources]

    def frame(self) -> Frame:
        return self.places.heads.frame(self._layer, self.places.positions)

    def for_all_heads(self, fields: Tensors) -> Tensors:
        """With zeros for the heads that do not evict."""
        if (index := self.places.heads.index) is None:
            return fields
        count = len(self._layer.pages.counts)
        return fields.map(lambda each: each.new_zeros((count, *each.shape[1:])).index_put_((index,), each))


class Places(NamedTuple):
    heads: Heads
    sources: Tensor | slice  # among the exact slots and then the chunk's tokens, or of the exact slots
    positions: Tensor  # [heads, tokens, 1]
    back: Tensor  # the same as float32 steps that undo RoPE


def _places(layer: LayerCache, schedule: Schedule) -> Places:
    sequences, counts = schedule.evictions.sequences, schedule.evictions.offered[:, None]
    start, seen, token, shift = schedule.table[0, sequences].T[[FLUSHED, FIRST, TOKEN, SHIFT], :, None]
    heads = Heads.at_rest(layer, sequences, schedule.table[0].T[[FLUSHED, FIRST, SHIFT]])
    each, slots, offsets = layer.spec.heads, layer.pinned + layer.columns, np.arange(max(1, counts.max()))
    positions, head = (start + offsets)[:, None], np.arange(len(heads.numbers)).reshape(-1, each, 1)
    back = -shifted(start + offsets, shift).astype(np.float32)
    both = [upload(own.repeat(each, 0)[..., None], layer.device) for own in (start + offsets, back)]
    new = (positions >= seen[:, None]) & (offsets < counts)[:, None]
    if not new.any() and len(offsets) <= layer.columns:
        return Places(heads, slice(layer.pinned, layer.pinned + len(offsets)), *both)
    among_new = len(heads.numbers) * slots + (positions + (token - seen)[:, None]) * each + head % each
    sources = np.where(new, among_new, head * slots + np.minimum(layer.pinned + offsets, slots - 1))
    return Places(heads, upload(sources.reshape(len(heads.numbers), -1), layer.device), *both)
