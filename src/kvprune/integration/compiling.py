"""Keeping our host work out of torch.compile, and the model's decode step in.

Dynamo compiles each Python frame that starts while its callback is set. It skips our forward wrapper's frame,
which clears the callback for its bookkeeping and sets it again for the model's forward. In that graph each
attention is one opaque operator (see `routing`), so no shape in it depends on the cache.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch._C._dynamo.eval_frame import set_eval_frame as swap_callback
from torch._dynamo.eval_frame import skip_code

__all__ = ["leave_frame_alone", "satisfy_fullgraph", "swap_callback", "with_callback"]


def leave_frame_alone(wrapper: Any) -> None:
    """Makes torch.compile skip a callable object's own frame, but not the frames that it starts."""
    wrapper.__code__ = type(wrapper).__call__.__code__
    # Given any other name, torch.compile calls the object from a frame of its own, and traces into it.
    wrapper.__name__ = "_call_impl"
    skip_code(wrapper.__code__)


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
