"""A decode step as the operator `kvprune::triton_step`, which torch.compile can hold.

What it launches depends only on a few sizes. All else is in the plan, so a compiled step serves any cache.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from kvprune.backends.triton.arguments import Shape
from kvprune.backends.triton.layout import Attention
from kvprune.core.device import ordinary
from kvprune.core.limits import rounded_up
from kvprune.core.parts import Tokens

_shapes: list[Shape] = []  # an operator takes no object, so it gets a number


class Operands(NamedTuple):
    """What a graph reads for one layer."""

    plan: Tensor
    # Empty. Its first two sizes are from `Attention.extents`: unlike an int, a size can vary in a graph.
    extent: Tensor
    decodes: bool  # or else the step is a block of one token
    shape: int
    layer: int
    layers: int

    @classmethod
    def of(cls, shape: Shape, attention: Attention, layers: int) -> "list[Operands]":
        if shape not in _shapes:
            _shapes.append(shape)
        decodes, sizes = attention.decoded is not None, attention.extents().tolist()
        if decodes:  # so that they rarely change
            sizes = [(rounded_up(parts), rounded_up(parts) * attention.parts.span) for parts, _ in sizes]
        plan, number = attention.uploaded(attention.only), _shapes.index(shape)
        torch._dynamo.maybe_mark_dynamic(plan, 0)
        extents = (_extent(tuple(each), plan.device, layer) for layer, each in enumerate(sizes))
        return [cls(plan, each, decodes, number, layer, layers) for layer, each in enumerate(extents)]

    def attend(self, tokens: Tokens) -> Tensor:
        given = tokens.query, tokens.vectors, tokens.scaling, tokens.softcap, tokens.sinks
        return torch.ops.kvprune.triton_step(*given, *self)


@lru_cache(maxsize=4096)
@ordinary
def _extent(sizes: tuple[int, ...], device: torch.device, layer: int) -> Tensor:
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

    own, tokens = Operands._make(rest), Tokens(query, new, scaling, softcap, sinks)
    output, place = query.new_empty(query.shape), (own.plan, own.decodes, (own.layer, own.layers))
    with torch.cuda.device_of(query):  # Triton launches on the current device
        launch.single_tokens(_shapes[own.shape], *place, len(query), own.extent.shape[:2], tokens, output)
    return output


torch.library.define(
    "kvprune::triton_step",
    "(Tensor query, Tensor? new, float scaling, float? softcap, Tensor? sinks, Tensor plan, Tensor extent, "
    "bool decodes, int shape, int layer, int layers) -> Tensor",
)
torch.library.impl("kvprune::triton_step", "default", _step)
torch.library.register_fake("kvprune::triton_step", lambda query, *_: query.new_empty(query.shape))
