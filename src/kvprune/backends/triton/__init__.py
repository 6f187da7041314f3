"""The Triton backend, for CUDA and ROCm. Triton itself is imported only when a kernel is about to run."""

import os
from importlib.util import find_spec

import torch
from torch import Tensor

from kvprune.backends.torch import writes
from kvprune.backends.torch.logits import output_for
from kvprune.backends.triton import layout, tiles
from kvprune.backends.triton.arguments import Paged, Scoring
from kvprune.backends.triton.traced import Operands
from kvprune.core.device import ordinary, upload
from kvprune.core.layer import LayerCache
from kvprune.core.limits import Stage
from kvprune.core.parts import Backend, Tokens
from kvprune.core.schedule import Schedule, Step
from kvprune.core.schema import Schema, Tensors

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
    """Of one layer."""

    name, traces = "triton", True

    def __init__(self) -> None:
        self._rules: Tensor | None = None
        self._limits: tuple[list[Stage], Tensor] | None = None  # the latest

    def attend(self, layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
        from kvprune.backends.triton import launch

        if tokens.notes is not None and tokens.vectors is not None:
            chosen, slots = writes(layer, step, len(tokens.query))
            for name, notes in tokens.notes.items():
                getattr(layer.exact, name).flatten(0, 1)[slots] = notes if chosen is None else notes[chosen]
        held, tables = layout.held_by(layer), layout.tables_for(layer, step, tokens.two_way)
        output = output_for(tokens, output)
        with torch.cuda.device_of(held.decay):  # Triton launches on the current device
            if tables.step is not None:
                launch.step(held, layout.parts_of(layer), tables.step, tokens, output)
            if tables.block is not None:
                launch.block(held, tables.block, tables.ends, step.longest, tokens, output)
        return output

    def traced(self, layer: LayerCache, step: Step) -> Operands:
        return Operands.of(layer, step)

    def entering(self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None) -> Tensors | None:
        return None if _evicts(layer) else super().entering(layer, schedule, tokens)

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        from kvprune.backends.triton import launch

        if entering is not None or not _evicts(layer):
            return super().evict(layer, step, entering)
        outcome, moved = layer.make_room(step), step.evictions.offered.repeat(layer.spec.heads)
        dropped = layer.pages.counts[outcome.heads] + moved - outcome.kept
        if self._limits is None or self._limits[0] != step.stages:
            self._limits = step.stages, upload(step.limits(layer.index), layer.device)
        held, table = layout.held_by(layer), layout.eviction_table(layer, step)
        most = int(max(1, moved.max(), dropped.max()))
        with torch.cuda.device_of(table):
            launch.eviction(held, self._scoring(layer), self._limits[1], table, layer.pinned, most)
        layer.settle(step, outcome)

    @ordinary
    def _scoring(self, layer: LayerCache) -> Scoring:
        rules, slots = layer.scorer.kernel_rule(layer.index), layer.pages.slots
        if self._rules is None and rules is not None and rules.size:
            self._rules = upload(rules, layer.device)
        sums_up = self._rules is not None and not layer.spec.reach  # a summary would outlive a window
        summary = layer.heads.summary if sums_up else None
        notes = [getattr(tier, name) for name in _noted(layer) for tier in (layer.exact, slots)] or [
            None,
            None,
        ]
        return Scoring(self._rules, slots.get("bonus"), layer.heads.get("moments"), summary, *notes)


def _noted(layer: LayerCache) -> list[str]:
    """The fields of a slot that no kernel knows by name."""
    return [name for name in vars(layer.pages.slots) if name not in (*Paged._fields, "bonus")]


def _evicts(layer: LayerCache) -> bool:
    """Whether the kernels can. They move one such field along."""
    noted = _noted(layer)
    movable = len(noted) <= 1 and all(layer.exact.get(name) is not None for name in noted)
    return movable and layer.scorer.kernel_rule(layer.index) is not None
