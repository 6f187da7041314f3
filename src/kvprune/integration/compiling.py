"""Keeping our host work out of torch.compile, and the model's decode step in.

Dynamo compiles each Python frame that starts while its callback is set. It skips our forward wrapper's frame,
which clears the callback for its bookkeeping and sets it again for the model's forward. In that graph each
attention is one operator: `kvprune::triton_step`, or else `kvprune::attend` (see `routing`).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch._C._dynamo.eval_frame import set_eval_frame
from torch._dynamo.eval_frame import skip_code

from kvprune.integration.architecture import describe

swap_callback = set_eval_frame
# The tags of an operator that CUDA graphs must leave out. Before torch 2.8 there was none.
UNCAPTURED = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []


def leave_frame_alone(wrapper: Any) -> None:
    """Makes torch.compile skip a callable object's own frame, but not the frames that it starts."""
    wrapper.__code__ = type(wrapper).__call__.__code__
    # Given any other name, torch.compile calls the object from a frame of its own, and traces into it.
    wrapper.__name__ = "_call_impl"
    skip_code(wrapper.__code__)


def is_compiled(function: Any) -> bool:
    return hasattr(function, "get_compiler_config")


def mode_for(model: Any) -> str | None:
    """CUDA graphs where they are safe. They would overwrite a recurrent state that a step hands back."""
    captures = model.device.type == "cuda" and UNCAPTURED and not describe(model).recurrent
    return "reduce-overhead" if captures else None


def with_plain_strides(arguments: dict[str, Any]) -> dict[str, Any]:
    """A token cut from a longer text has that text's stride, and each stride would get a graph of its own."""
    inputs = arguments.keys() & {"input_ids", "inputs_embeds"}
    return arguments | {name: arguments[name].clone(memory_format=torch.contiguous_format) for name in inputs}


def with_callback(callback: Any, function: Callable[..., Any], /, **arguments: Any) -> Any:
    previous = swap_callback(callback)
    try:
        return function(**arguments)
    finally:
        swap_callback(previous)


def _nothing(tensor: torch.Tensor) -> None:
    """Dynamo skips a frame that has no tensor. This one has one, and yet makes no graph."""


def satisfy_fullgraph(callback: Any) -> None:
    """With fullgraph=True, torch raises after a call in which no frame was compiled, such as a prompt's."""
    with_callback(callback, _nothing, tensor=torch.empty(0))
