"""A decode step as the operator `kvprune::triton_step`, which CUDA graphs can capture.

What it launches depends only on its arguments' addresses and sizes, and what changes from step to step is in
two small tensors. So a recorded step is right for as long as the layer's layout holds.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from kvprune.kernels.contract import Block, Stored, Tokens
from kvprune.kernels.gpu import attend_held, blocks, empty_output
from kvprune.kernels.gpu.held import Held, held_by

_TENSORS = Held._fields[: Held._fields.index("widest")]
_WRITTEN = _TENSORS[:4]
# The dimension that differs between prompts and budgets. Others depend on the model and the batch size.
_VARYING = dict.fromkeys(("scores", "pool", "scales", "positions", "table"), 0) | dict.fromkeys(
    ("open", "open_scales", "open_scores"), 1
)


class Operands(NamedTuple):
    """What a compiled graph reads of one layer."""

    tensors: tuple[Tensor | None, ...]
    widest: Tensor  # [Held.widest, 0]: a size can change without compiling again, and a number cannot
    lead: int
    table: Tensor
    writes: Tensor

    def attend(self, tokens: Tokens) -> Tensor:
        given = *tokens[:3], tokens.scaling, tokens.softcap, tokens.sinks, tokens.shared
        sizes = self.widest.shape[0], self.lead
        return torch.ops.kvprune.triton_step(*given, self.table, self.writes, *self.tensors, *sizes)


def operands(stored: Stored, block: Block) -> Operands:
    """For a block of one token in every row."""
    if "step" not in stored.derived:
        stored.derived["step"] = _marked(held_by(stored))
    tensors, widest = stored.derived["step"]
    return Operands(tensors, widest, stored.lead, *blocks.on_device(stored, block, False))


@torch.inference_mode(False)
def _marked(held: Held) -> tuple[tuple[Tensor | None, ...], Tensor]:
    tensors = {name: getattr(held, name) for name in _TENSORS}
    if not held.widest:  # sizes of 0 and 1 would get a graph of their own, so a page that no head has is lent
        for name in (name for name, dim in _VARYING.items() if dim == 0 and tensors[name] is not None):
            length = 2 if name == "table" else held.page + 1
            tensors[name] = tensors[name].new_zeros((length, *tensors[name].shape[1:]))
    for name, tensor in tensors.items():
        if tensor is not None:
            torch._dynamo.mark_static_address(tensor, guard=False)  # or CUDA graphs would work on a copy
            if name in _VARYING:
                torch._dynamo.maybe_mark_dynamic(tensor, _VARYING[name])
    widest = held.scores.new_empty((max(held.widest, 2), 0))
    torch._dynamo.maybe_mark_dynamic(widest, 0)
    return tuple(tensors.values()), widest


def _step(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    scaling: float,
    softcap: float | None,
    sinks: Tensor | None,
    shared: bool,
    table: Tensor,
    writes: Tensor,
    *layer: Any,
) -> Tensor:
    held = Held._make((*layer[:-1], 0, layer[-1]))
    held = held._replace(page=(len(held.scores) - 1) // (len(held.table) - 1))
    tokens = Tokens(query, key, value, scaling, softcap, sinks, shared=shared)
    return attend_held(held, table, writes, tokens, None)


def _declared(name: str) -> str:
    written = f"({name}!)" if name in _WRITTEN else ""
    return f"Tensor{written}{'' if Held.__annotations__[name] is Tensor else '?'} {name}"


torch.library.define(
    "kvprune::triton_step",
    "(Tensor query, Tensor key, Tensor value, float scaling, float? softcap, Tensor? sinks, bool shared, "
    f"Tensor block, Tensor writes, {', '.join(map(_declared, _TENSORS))}, SymInt widest, int lead) -> Tensor",
)
torch.library.impl("kvprune::triton_step", "default", _step)
torch.library.register_fake("kvprune::triton_step", lambda query, *_: empty_output(query))
