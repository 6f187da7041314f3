"""A decode step as the operator `kvprune::triton_step`, which torch.compile and CUDA graphs can hold.

What it launches depends only on a few sizes. All else is in the plan, so a recorded step serves any cache.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from kvprune.backends.triton.arguments import HEADER, Shape
from kvprune.backends.triton.layout import Attention
from kvprune.core.device import ordinary
from kvprune.core.limits import rounded_up
from kvprune.core.parts import Tokens

_FEWEST = 512  # parts of a recorded step. Those that have no work cost next to nothing.
_shapes: list[Shape] = []  # an operator takes no object, so it gets a number


class Operands(NamedTuple):
    """What a graph reads for one layer."""

    plan: Tensor
    # Empty. Its first two sizes are a step's parts and their span, or a block's extent: unlike an int, a size
    # can vary in a compiled graph.
    extent: Tensor
    decodes: bool  # or else the step is a block of one token
    shape: int
    layer: int
    layers: int

    @classmethod
    def of(cls, shape: Shape, attention: Attention, layers: int) -> "list[Operands]":
        if shape not in _shapes:
            _shapes.append(shape)
        if (own := attention.decoded) is not None:
            sizes = [
                (rounded_up(each), attention.parts.span) for each in attention.parts.counts
            ]  # to change rarely
        else:
            own, sizes = attention.block, list(zip(attention.widest, attention.room, strict=True))
        assert own is not None
        plan, kind = attention.uploaded(own), (own is attention.decoded, _shapes.index(shape))
        torch._dynamo.maybe_mark_dynamic(plan, 0)
        return [
            cls(plan, _extent(each, plan.device, layer), *kind, layer, layers)
            for layer, each in enumerate(sizes)
        ]

    @property
    def kind(self) -> tuple[int, ...]:
        return self.shape, self.decodes, self.decodes and self.extent.shape[1]

    def idle_plan(self) -> Tensor:
        return torch.cat((self.plan[:HEADER], torch.zeros_like(self.plan[HEADER:])))

    def for_graph(self, plan: Tensor, former: "Operands") -> "Operands":
        first, second = (
            max(own + own // 4, other, _FEWEST)
            for own, other in zip(self.extent.shape[:2], former.extent.shape, strict=False)
        )
        sizes = first, self.extent.shape[1] if self.decodes else second
        return self._replace(plan=plan, extent=plan.new_empty((*sizes, 0)))

    def holds(self, other: "Operands") -> bool:
        ours, theirs = self.extent.shape, other.extent.shape
        return ours[0] >= theirs[0] and ours[1] >= theirs[1]

    def attend(self, tokens: Tokens) -> Tensor:
        given = tokens.query, tokens.vectors, tokens.scaling, tokens.softcap, tokens.sinks
        return torch.ops.kvprune.triton_step(*given, *self)


@lru_cache(maxsize=4096)
@ordinary
def _extent(sizes: tuple[int, int], device: torch.device, layer: int) -> Tensor:
    """Each layer has its own, or a graph would insist that those which were one stay so."""
    extent = torch.empty((*(max(2, each) for each in sizes), 0), device=device)
    torch._dynamo.maybe_mark_dynamic(extent, (0, 1))
    return extent


def _step(
    query: Tensor,
    new: Tensor | None,
    scaling: float,
    softcap: float | None,
    sinks: Tensor | None,
    *rest: object,
) -> Tensor:
    from kvprune.backends.triton import launch

    own, tokens, rows = Operands._make(rest), Tokens(query, new, scaling, softcap, sinks), len(query)
    shape, sizes, output = (
        _shapes[own.shape],
        (own.extent.shape[0], own.extent.shape[1]),
        query.new_empty(query.shape),
    )
    with torch.cuda.device_of(query):  # Triton launches on the current device
        if own.decodes:
            launch.step(shape, own.plan, own.layer, own.layers, rows, *sizes, tokens, output)
        else:
            launch.block(
                shape, own.plan, None, own.layer * rows * shape.heads, rows, (1, *sizes), tokens, output
            )
    return output


torch.library.define(
    "kvprune::triton_step",
    "(Tensor query, Tensor? new, float scaling, float? softcap, Tensor? sinks, Tensor plan, Tensor extent, "
    "bool decodes, int shape, int layer, int layers) -> Tensor",
)
torch.library.impl("kvprune::triton_step", "default", _step)
torch.library.register_fake("kvprune::triton_step", lambda query, *_: query.new_empty(query.shape))
