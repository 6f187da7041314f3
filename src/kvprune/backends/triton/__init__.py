"""The Triton backend, for CUDA and ROCm. Triton itself is imported only when a kernel is about to run."""

import os
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.torch.exact import new_slots
from kvprune.backends.triton import layout, tiles
from kvprune.backends.triton.traced import Operands
from kvprune.core.device import ordinary, upload
from kvprune.core.fields import Place, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Scorer, Tokens, Traced
from kvprune.core.schedule import Schedule, Step
from kvprune.core.schema import Schema

_KNOWN = "vectors", "scales", "scores", "positions", "expiry", "bonus"
_OLDEST_NVIDIA = 8, 0  # Triton's own limit; earlier ones lack bfloat16


def installed() -> bool:
    return find_spec("triton") is not None


def interpreting() -> bool:
    """Whether Triton runs kernels in Python, which it can do on CPU tensors."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def supports(schema: Schema) -> bool:
    return schema.codec.dtype != torch.float64 and schema.spec.dim <= tiles.LARGEST_DIM and installed()


def is_recent(device: torch.device) -> bool:
    return bool(torch.version.hip) or torch.cuda.get_device_capability(device) >= _OLDEST_NVIDIA


class TritonBackend(Backend):
    """Of one stack."""

    name = "triton"

    def __init__(self, layer: LayerCache, scorer: Scorer) -> None:
        super().__init__(scorer)
        self.shape, rules = (
            layout.shape_of(layer, tiles.target_of(layer.device)),
            scorer.kernel_rule(layer.indices),
        )
        self._rules = ordinary(upload)(rules, layer.device) if rules is not None and rules.size else None
        # The kernels move one field along that they do not know, if both tiers have it.
        self._notes = [each.name for each in layer.schema.at[Place.PAGES] if each.name not in _KNOWN]
        moves = len(self._notes) <= 1 and all(layer.schema.has(Place.EXACT, each) for each in self._notes)
        self.frugal = moves and rules is not None

    def attend(self, layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
        from kvprune.backends.triton import launch

        if tokens.notes is not None and tokens.vectors is not None:
            chosen, slots, _ = new_slots(layer, step, len(tokens.query))
            layer.exact.write(slots, tokens.notes.map(lambda each: each[chosen]))
        own, number = layout.Attention.of(layer, step, self.shape, tokens.two_way), layer.numbers[0]
        output = tokens.query.new_empty(tokens.query.shape) if output is None else output
        with torch.cuda.device_of(output):  # Triton launches on the current device
            if own.decoded is not None:
                sizes = number, len(layer.indices), layer.rows, own.parts.counts[number], own.parts.span
                launch.step(self.shape, own.uploaded(own.decoded), *sizes, tokens, output)
            if own.block is not None:
                extent, plan = (step.longest, own.widest[number], own.room[number]), own.uploaded(own.block)
                launch.block(self.shape, plan, own.ends, layer.first, own.sequences, extent, tokens, output)
        return output

    def traced(self, layer: LayerCache, step: Step) -> list[Traced]:
        attention = layout.Attention.of(layer, step, self.shape, False, together=True)
        return list(Operands.of(self.shape, attention, len(layer.indices)))

    def entering(self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None) -> Tensors | None:
        return None if self.frugal else super().entering(layer, schedule, tokens)

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        from kvprune.backends.triton import launch

        if not self.frugal:
            return super().evict(layer, step, entering)
        own = step.memo.recall(layout.Evicting, layer, step, by=layer.indices)
        each = len(own.table.head) // len(layer.indices)
        rows = slice(layer.numbers[0] * each, (layer.numbers[-1] + 1) * each)
        heads, moved = own.table.head[rows], own.table.moved[rows]
        total = layer.paged.counts[heads] + moved
        kept = np.minimum(total - own.table.copies[rows], own.table.limit[rows])
        layer.paged.require_room(heads, kept)
        most, note = int(max(1, moved.max(), (total - kept).max())), next(iter(self._notes), None)
        with torch.cuda.device_of(own.words):
            launch.eviction(
                self.shape, own.words, range(rows.start, rows.stop), own.room, most, self._rules, note
            )
        layer.paged.set_counts(heads, kept, on_device=False)  # the kernels have done that
