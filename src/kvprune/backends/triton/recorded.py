"""A decode step of a stack as launches that a CUDA graph can hold.

They depend only on a few sizes. All else is in the plans, so a graph serves any cache, and any smaller batch.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.triton import layout, tiles
from kvprune.backends.triton.arguments import HEADER, ROWS, Eviction, Row, Shape
from kvprune.backends.triton.traced import Operands
from kvprune.core.device import upload
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Scorer, Tokens, Traced
from kvprune.core.schedule import Step

_FEWEST = 512  # parts of a recorded step. Those that have no work cost next to nothing.
_TOKEN = Row._fields.index("token")


class Planned:
    """See `parts.Planned`."""

    def __init__(self, shape: Shape, layer: LayerCache, step: Step, scorer: Scorer, note: str | None) -> None:
        self.shape, self.layer, self.note = shape, layer, note
        self.gated = scorer if scorer.needs_hidden else None  # a graph holds the addresses of its gates
        self.attention = own = layout.Attention.of(layer, step, shape, False, together=True)
        self.pads, self.eviction = (
            own.decoded is not None,
            layout.Evicting(layer, step) if step.evicts else None,
        )
        self.kind: Hashable = shape, layer.indices, self.pads, step.evicts, self.gated
        # What a graph's launches must be large enough for.
        self.sizes = own.extents()
        if self.eviction is not None:
            self._kept, most = self.eviction.outcome(layer, range(len(self.eviction.table.head)))
            self.sizes = np.vstack((self.sizes, (most, np.diff(self.eviction.room).max())))

    def traced(self) -> Sequence[Traced] | None:
        if self.gated or self.eviction:
            return None
        return Operands.of(self.shape, self.attention, len(self.layer.indices))

    def recorded(self, rows: int, former: "Recorded | None", slots: Sequence[int] = ()) -> "Recorded":
        sizes, layers = self.sizes + self.sizes // 4, len(self.layer.indices)
        if slots:
            sizes[:layers] = tiles.extents_for(
                np.array(slots)[list(self.layer.indices)], rows * self.shape.heads
            )
        sizes[:layers] = np.maximum(
            sizes[:layers], (_FEWEST, _FEWEST * (tiles.SHORTEST_SPAN if self.pads else 1))
        )
        return Recorded(self, rows, sizes if former is None else np.maximum(sizes, former.sizes))

    def ran(self) -> None:
        if self.eviction is not None:
            self.layer.paged.set_counts(self.eviction.table.head, self._kept, on_device=False)


class Recorded:
    """See `parts.Recorded`. It keeps nothing of the cache that it was made from."""

    def __init__(self, planned: Planned, rows: int, sizes: np.ndarray) -> None:
        self.sizes, self._shape, self._rows, self._note = sizes, planned.shape, rows, planned.note
        self._indices, self._gated, self._decodes = planned.layer.indices, planned.gated, planned.pads
        heads, device = len(self._indices) * rows * self._shape.heads, planned.layer.device

        def idle(fields: int) -> Tensor:
            words = np.zeros(HEADER + fields, np.int32)
            words[:ROWS] = planned.attention.only.words[:ROWS]
            return upload(words, device)

        self._plan = idle(rows * len(Row._fields))
        self._eviction = idle(heads * len(Eviction._fields)) if planned.eviction else None

    def holds(self, planned: Planned) -> bool:
        return bool((planned.sizes <= self.sizes).all())

    def load(self, planned: Planned, first_token: int = 0) -> None:
        words, device = planned.attention.only.words.copy(), self._plan.device
        words[HEADER + _TOKEN :: len(Row._fields)] += first_token
        self._plan[: len(words)].copy_(upload(words, device))
        if (own := planned.eviction) is not None and self._eviction is not None:
            self._eviction.copy_(upload(own.padded(self._rows * self._shape.heads), device))

    def attend(self, number: int, tokens: Tokens, output: Tensor) -> None:
        from kvprune.backends.triton import launch

        shape, layers, rows, heads = self._shape, len(self._indices), self._rows, self._shape.heads
        gating = self._gated and self._gated.gating(self._indices[number], tokens)
        with torch.cuda.device_of(output):  # Triton launches on the current device
            if gating:
                launch.gates(shape, self._plan, number, rows, gating)
            # Unless it must wait for each layer's gates, one eviction serves all layers.
            if self._eviction is not None and tokens.vectors is not None and (gating or not number):
                most, widest = self.sizes[layers].tolist()
                due = range(number * rows * heads, (number + 1 if gating else layers) * rows * heads)
                room = np.arange(layers * rows * heads + 1) * widest
                launch.eviction(shape, self._eviction, due, room, most, None, self._note)
            if gating:
                launch.gate_keys(shape, self._plan, number, rows, gating)
            extent = self.sizes[number].tolist()
            launch.single_tokens(
                shape, self._plan, self._decodes, (number, layers), rows, extent, tokens, output
            )
