"""A decode step as the operator `kvprune::triton_step`, which torch.compile and CUDA graphs can capture.

What it launches depends only on its arguments' addresses and sizes, and what changes from step to step is in
one small table. So a recorded step is right for as long as the layer keeps its tensors.
"""

from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kvprune.backends.torch.logits import output_for
from kvprune.backends.triton import layout
from kvprune.backends.triton.arguments import Exact, Fit, Held, Paged, Parts
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Tokens
from kvprune.core.schedule import Step

_GROUPS: tuple[Any, ...] = Parts, Exact, Paged, Fit  # their fields are the operator's arguments
_NAMES = [f"{group.__name__.lower()}_{name}" for group in _GROUPS for name in group._fields]
_WRITTEN = "exact_vectors", "exact_scales", "exact_scores", "paged_scores", "fit_statistics"
_LENGTHS = "parts_owners", *(f"paged_{name}" for name in Paged._fields if name not in ("starts", "counts"))
# The dimensions that differ between prompts and budgets.
_DYNAMIC = dict.fromkeys(_LENGTHS, 0) | {f"exact_{name}": 1 for name in Exact._fields if name != "prior"}


class Operands(NamedTuple):
    """What a compiled graph reads of one layer."""

    table: Tensor
    decodes: bool  # or else the step is a block of one token
    held: tuple[Any, ...]

    @classmethod
    def of(cls, layer: LayerCache, step: Step) -> "Operands":
        tables = layout.tables_for(layer, step, False, together=True)
        table = tables.block if tables.step is None else tables.step
        assert table is not None
        torch._dynamo.maybe_mark_dynamic(table, 1)
        return cls(table, tables.step is not None, layer.pages.memo.recall(_marked, layer))

    def attend(self, tokens: Tokens) -> Tensor:
        return torch.ops.kvprune.triton_step(*tokens[:5], self.table, self.decodes, *self.held)


def _marked(layer: LayerCache) -> tuple[Any, ...]:
    held = layout.held_by(layer)
    tensors = *layout.parts_of(layer), *held.exact, *held.paged, *held.fit
    for name, tensor in zip((*_NAMES, "decay", "extent"), (*tensors, held.decay, held.extent), strict=True):
        if tensor is not None:
            torch._dynamo.mark_static_address(tensor, guard=False)  # or CUDA graphs would work on a copy
            if name in _DYNAMIC:
                torch._dynamo.maybe_mark_dynamic(tensor, _DYNAMIC[name])
    torch._dynamo.maybe_mark_dynamic(held.extent, (0, 1))
    return *tensors, *held[3:]


def _step(*arguments: Any) -> Tensor:
    from kvprune.backends.triton import launch

    tokens, (table, decodes), rest = Tokens(*arguments[:5]), arguments[5:7], iter(arguments[7:])
    groups = [group._make(islice(rest, len(group._fields))) for group in _GROUPS]
    parts, held, output = groups[0], Held._make((*groups[1:], *rest)), output_for(tokens, None)
    with torch.cuda.device_of(table):  # Triton launches on the current device
        if decodes:
            launch.step(held, parts, table, tokens, output)
        else:
            launch.block(held, table, None, 1, tokens, output)
    return output


_DECLARED = ", ".join(
    f"Tensor({name}!)? {name}" if name in _WRITTEN else f"Tensor? {name}" for name in _NAMES
)
torch.library.define(
    "kvprune::triton_step",
    "(Tensor query, Tensor? new, float scaling, float? softcap, Tensor? sinks, Tensor table, bool decodes, "
    f"{_DECLARED}, Tensor decay, Tensor extent, int heads, int bits, bool windowed) -> Tensor",
)
torch.library.impl("kvprune::triton_step", "default", _step)
torch.library.register_fake(
    "kvprune::triton_step", lambda query, *_: query.new_empty(query.shape, dtype=torch.float32)
)
