"""Some of a layer's heads side by side: for each, its sealed slots and then its open tokens."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.layer import Layer
from kvprune.kernels import codecs
from kvprune.kernels.contract import counting, oldest_seen, open_rows, upload
from kvprune.kernels.turning import shifted


class Selection:
    """The heads of some rows, with one number for each. The same for all layers with as many heads."""

    def __init__(
        self,
        layer: Layer,
        rows: np.ndarray,
        seen: np.ndarray,
        opened: np.ndarray,
        shift: np.ndarray,
        known: np.ndarray | None = None,
    ) -> None:
        per_row, self._device = layer.shape.heads, layer.device
        self.heads = layer.heads_of(rows)
        numbers = np.array((seen, opened, shift, seen if known is None else known), np.int64)
        self.seen, self.opened, self.shift, self.known = numbers.repeat(per_row, 1)
        self.fill = np.maximum(self.seen - self.opened, 0)
        self.length = int(self.fill.max())
        self.index = None if len(self.heads) == len(layer.pages.counts) else upload(self.heads, layer.device)
        self.by_row = open_rows(len(layer.pages.counts) // per_row, rows, seen, opened, shift)

    @cached_property
    def open_positions(self) -> Tensor:
        """[heads, length] int32; -1 past a head's last token."""
        offsets = np.arange(self.length)
        positions = np.where(offsets < self.fill[:, None], self.opened[:, None] + offsets, -1)
        return upload(positions.astype(np.int32), self._device)


class Rectangle:
    """Arrays have one number for each head. Nothing is read until it is asked for."""

    def __init__(self, layer: Layer, rows: Selection, width: int = 0) -> None:
        self.layer, self._rows, self.heads, self.index = layer, rows, rows.heads, rows.index
        self.seen, self.opened, self.shift, self.by_row = rows.seen, rows.opened, rows.shift, rows.by_row
        self.fill, self.length = rows.fill, rows.length
        self.count, self.start = layer.pages.counts[rows.heads], layer.pages.starts[rows.heads]
        self.width = max(1, width, int(self.count.max()))

    def numbers(self, *arrays: np.ndarray) -> tuple[Tensor, ...]:
        """Each as [heads, 1] on the device, in one transfer."""
        stacked = np.array(arrays, np.float32 if arrays[0].dtype.kind == "f" else np.int64)
        return upload(stacked[..., None], self.layer.device).unbind()

    def of_heads(self, tensor: Tensor) -> Tensor:
        return tensor if self.index is None else tensor.index_select(0, self.index)

    def set_heads(self, tensor: Tensor, values: Tensor) -> None:
        if self.index is None:
            tensor.copy_(values)
        else:
            tensor.index_put_((self.index,), values)

    def open(self, name: str) -> Tensor:
        """[heads, length, ...] of the open block."""
        return self.of_heads(self.layer.open[name].narrow(1, self.layer.plan.shape.lead, self.length))

    @cached_property
    def statistics(self) -> Tensor | None:
        return self.of_heads(self.layer.state["statistics"]) if self.layer.plan.shape.sealed.fitted else None

    @cached_property
    def open_vectors(self) -> Tensor:
        """[heads, length, 2, dim] float32."""
        return codecs.decode(
            self.open("vectors"), self.open("scales") if "scales" in self.layer.open else None
        )

    @property
    def open_positions(self) -> Tensor:
        return self._rows.open_positions

    @cached_property
    def _slots(self) -> tuple[Tensor, Tensor]:
        count, start = self.numbers(self.count, self.start)
        column = counting(self.width, self.layer.device)
        empty = column >= count
        return (start + column).masked_fill_(empty, self.layer.pages.discard), empty

    @property
    def slots(self) -> Tensor:
        """[heads, width]; the discard slot where a head has no token."""
        return self._slots[0]

    @cached_property
    def positions(self) -> Tensor:
        """[heads, width + length] int32; -1 where empty."""
        sealed = self.sealed("positions").masked_fill_(self._slots[1], -1)
        return torch.cat((sealed, self.open_positions), 1)

    def sealed(self, name: str) -> Tensor:
        """[heads, width] of a note."""
        return self.layer.pages.notes[name].index_select(0, self._flat_slots).view(-1, self.width)

    @cached_property
    def _flat_slots(self) -> Tensor:
        return self.slots.view(-1)

    def note(self, name: str) -> Tensor:
        """[heads, width + length]."""
        return torch.cat((self.sealed(name), self.open(name)), 1)

    def as_seen(self, positions: Tensor) -> Tensor:
        """Where the model takes tokens to be."""
        return shifted(positions, *self.numbers(self.shift)) if self.shift.any() else positions

    def sealed_vectors(self, slots: Tensor) -> Tensor:
        """[heads, any, 2, dim] float32."""
        pages, positions = self.layer.pages, slots
        if self.statistics is not None:
            positions = self.as_seen(pages.notes["positions"][slots])
        return self.layer.decode(pages.read(slots), positions, self.statistics)

    def keys_and_values(self, empty: Tensor) -> tuple[Tensor, ...]:
        """Each [heads, width + length, dim], with zeros where `empty`."""
        vectors = torch.cat((self.sealed_vectors(self.slots), self.open_vectors), 1)
        return vectors.masked_fill_(empty[..., None, None], 0).unbind(2)

    def out_of_reach(self, asking: np.ndarray) -> Tensor | None:
        """The tokens that no query from `asking` on can see. None if there are surely none."""
        oldest = oldest_seen(asking, self.layer.shape.window, self.layer.shape.chunk)
        gated = "expiry" in self.layer.open
        if not gated and oldest.max() <= 0:
            return None
        first, own = self.numbers(oldest, asking)
        gone = self.positions < first
        return (gone | (self.note("expiry") <= own) if gated else gone) & (self.positions >= 0)

    def held(self) -> Tensor:
        """The positions that the latest query saw, and -1."""
        gone = self.out_of_reach(self.seen - 1)
        return self.positions if gone is None else self.positions.masked_fill(gone, -1)
