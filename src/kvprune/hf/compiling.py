"""Keeping our host work out of torch.compile, and the model's decode step in.

Dynamo compiles each Python frame that starts while its callback is set. It skips our forward wrapper's frame,
which clears the callback for its bookkeeping and sets it again for the model's forward. In that graph each
attention is one operator: `kvprune::triton_step`, or else `kvprune::attend` (see `routing`).
"""

from collections.abc import Callable
from functools import cache
from types import CodeType
from typing import Any, NamedTuple

import torch

from kvprune.errors import KVPruneError
from kvprune.hf.architecture import describe

IS_POSSIBLE = torch.__version__ >= "2.8"  # earlier ones cannot trace transformers' own decorators
# The tags of an operator that CUDA graphs must leave out.
UNCAPTURED = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []


class _Hooks(NamedTuple):
    swap_callback: Callable[[Any], Any]
    skip_code: Callable[[CodeType], None]


@cache
def _hooks() -> _Hooks | None:
    """They are private to torch. In a release that has changed them, only compiling is lost."""
    try:
        from torch._C._dynamo.eval_frame import set_eval_frame
        from torch._dynamo.eval_frame import skip_code

        set_eval_frame(set_eval_frame(None))
        skip_code((lambda: None).__code__)
    except (ImportError, AttributeError, TypeError):
        return None
    return _Hooks(set_eval_frame, skip_code)


def leave_frame_alone(wrapper: Any) -> Callable[[Any], Any] | None:
    """Makes torch.compile skip a callable object's own frame, but not the frames that it starts.

    Returns what sets Dynamo's callback and gives the former one, or None if this torch does not let us.
    """
    if (hooks := _hooks()) is None:
        return None
    wrapper.__code__ = type(wrapper).__call__.__code__
    # Given any other name, torch.compile calls the object from a frame of its own, and traces into it.
    wrapper.__name__ = "_call_impl"
    hooks.skip_code(wrapper.__code__)
    return hooks.swap_callback


def require_recent_torch() -> None:
    if not IS_POSSIBLE:
        raise KVPruneError(
            f"Compiling a pruned step needs torch 2.8 or later, and this is {torch.__version__}. "
            "Upgrade torch, or run without compiling."
        )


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
    hooks = _hooks()
    assert hooks is not None  # or there would be no callback
    previous = hooks.swap_callback(callback)
    try:
        return function(**arguments)
    finally:
        hooks.swap_callback(previous)


def _nothing(tensor: torch.Tensor) -> None:
    """Dynamo skips a frame that has no tensor. This one has one, and yet makes no graph."""


def satisfy_fullgraph(callback: Any) -> None:
    """With fullgraph=True, torch raises after a call in which no frame was compiled, such as a prompt's."""
    with_callback(callback, _nothing, tensor=torch.empty(0))
