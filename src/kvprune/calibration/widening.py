"""16-bit linear layers computed in float32, a block of weights at a time.

On a CPU without 16-bit arithmetic, torch's own products are many times slower, the backward ones most of all.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_NARROW = (torch.bfloat16, torch.float16)
_ROWS = 2048


class _WideLinear(torch.autograd.Function):
    """Gives the weights no gradient."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        ctx.save_for_backward(weight)
        wide = inputs.float()
        output = torch.cat([wide @ block.float().T for block in weight.split(_ROWS)], -1)
        return (output if bias is None else output.add_(bias)).to(inputs.dtype)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        (weight,), (gradient,) = ctx.saved_tensors, gradients
        pairs = zip(gradient.split(_ROWS, -1), weight.split(_ROWS), strict=True)
        total: Any = sum(part.float() @ block.float() for part, block in pairs)
        return total.to(gradient.dtype), None, None


class _Widened(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is nn.functional.linear and not kwargs and _is_narrow(args[1]):
            return _WideLinear.apply(*args)
        if func is torch.addmm and not kwargs and _is_narrow(args[2]):  # GPT-2's layers
            return _WideLinear.apply(args[1], args[2].T, args[0])
        return func(*args, **kwargs or {})


def _is_narrow(weight: Tensor) -> bool:
    return type(weight) is nn.Parameter and weight.is_cpu and weight.dtype in _NARROW and weight.ndim == 2


def widened(dtype: torch.dtype) -> AbstractContextManager[Any]:
    """For this thread's calls to a model of that type."""
    return _Widened() if dtype in _NARROW else nullcontext()
