"""The Triton backend, for CUDA and ROCm. Triton itself is imported only when a kernel is about to run."""

import os
from importlib.util import find_spec

import torch
from torch import Tensor

from kvprune.backends.torch import walk
from kvprune.backends.torch.exact import new_slots
from kvprune.backends.triton import layout, tiles
from kvprune.backends.triton.recorded import Planned
from kvprune.core.device import ordinary, upload
from kvprune.core.fields import Place, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Scorer, Tokens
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


def walked(block: walk.Block) -> Tensor:
    from kvprune.backends.triton import launch

    return launch.walked(block)


class TritonBackend(Backend):
    """Of one stack."""

    name = "triton"

    def __init__(self, layer: LayerCache, scorer: Scorer, walker: walk.Walker = walked) -> None:
        super().__init__(scorer)
        self.walker = walker
        self.shape = layout.shape_of(layer, tiles.target_of(layer.device))
        rules = scorer.kernel_rule(layer.indices)
        self._rules = ordinary(upload)(rules, layer.device) if rules is not None and rules.size else None
        # The kernels move one field along that they do not know, if both tiers have it.
        notes = [each.name for each in layer.schema.at[Place.PAGES] if each.name not in _KNOWN]
        moves = len(notes) <= 1 and all(layer.schema.has(Place.EXACT, each) for each in notes)
        self.frugal, self._note = moves and rules is not None, next(iter(notes), None)

    def attend(self, layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
        from kvprune.backends.triton import launch

        if tokens.notes is not None and tokens.vectors is not None:
            chosen, slots, _ = new_slots(layer, step, len(tokens.query))
            layer.exact.write(slots, tokens.notes.map(lambda each: each[chosen]))
        own, number = layout.Attention.of(layer, step, self.shape, tokens.two_way), layer.numbers[0]
        output = tokens.query.new_empty(tokens.query.shape) if output is None else output
        with torch.cuda.device_of(output):  # Triton launches on the current device
            if own.decoded is not None:
                parts = int(own.parts.counts[number])
                sizes = (number, len(layer.indices)), layer.rows, (parts, parts * own.parts.span)
                launch.step(self.shape, own.uploaded(own.decoded), *sizes, tokens, output)
            if own.block is not None:
                extent, plan = (step.longest, own.widest[number], own.room[number]), own.uploaded(own.block)
                launch.block(self.shape, plan, own.ends, layer.first, own.sequences, extent, tokens, output)
        return output

    def run(
        self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None, output: Tensor | None
    ) -> Tensor | None:
        return walk.run(self.scorer, self.walker, super().run, layer, schedule, tokens, output)

    def planned(self, layer: LayerCache, step: Step) -> Planned | None:
        if step.evicts and (self._rules is not None or not self.frugal):
            return None
        found = Planned(self.shape, layer, step, self.scorer, self._note)
        return found if found.pads or not found.gated else None

    def entering(self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None) -> Tensors | None:
        return None if self.frugal else super().entering(layer, schedule, tokens)

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        from kvprune.backends.triton import launch

        if not self.frugal:
            return super().evict(layer, step, entering)
        own = step.memo.recall(layout.Evicting, layer, step, by=layer.indices)
        each = len(own.table.head) // len(layer.indices)
        rows = range(layer.numbers[0] * each, (layer.numbers[-1] + 1) * each)
        kept, most = own.outcome(layer, rows)
        with torch.cuda.device_of(own.words):
            launch.eviction(self.shape, own.words, rows, own.room, most, self._rules, self._note)
        # The kernels set the counts on the device.
        layer.paged.set_counts(own.table.head[rows.start : rows.stop], kept, on_device=False)
