"""Running a model over one whole sequence with our attention, and without holding all its logits."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from kvprune.calibration.widening import widened
from kvprune.hf import dense, routing
from kvprune.hf.architecture import layer_devices
from kvprune.hf.routing import AttentionCall


def input_device(model: Any) -> torch.device:
    return layer_devices(model)[0] if model.device.type == "meta" else model.device


def exact_attention(call: AttentionCall) -> Tensor:
    """Dense attention; in float32 on a CPU, where that is the faster."""
    if not call.query.is_cpu:
        return dense.dense_attention(call)
    wide = call._replace(query=call.query.float(), key=call.key.float(), value=call.value.float())
    return dense.dense_attention(wide).to(call.value.dtype)


def final_states(model: Any, tokens: Tensor, attend: routing.Handler) -> Tensor:
    """[1, tokens, hidden]: what the routable model's output layer is given."""
    states = []

    def only_the_last(hidden: Tensor) -> Tensor:
        states.append(hidden)
        return hidden[:, -1:]

    _run(model, tokens, attend, only_the_last)
    return states[0]


def logits_of(model: Any, states: Tensor) -> Tensor:
    """[tokens, vocabulary], with a gradient for `states`.

    Models scale or cap their logits in their own forward method. So this runs it, on one token, and gives
    the output layer the states in that token's place.
    """

    def swapped(hidden: Tensor) -> Tensor:
        torch.set_grad_enabled(True)  # only from here on, or the graph would hold every offloaded weight
        return states

    with torch.no_grad():
        logits = _run(model, torch.zeros(1, dtype=torch.long), exact_attention, swapped)
    return logits[0]


def _run(
    model: Any, tokens: Tensor, attend: routing.Handler, head_input: Callable[[Tensor], Tensor]
) -> Tensor:
    def before_head(module: nn.Module, args: tuple[Tensor, ...]) -> Tensor | None:
        return head_input(args[0]) if routing.thread.handler is attend else None  # else another thread's

    with model.get_output_embeddings().register_forward_pre_hook(before_head), widened(model.dtype):
        return dense.run(model, tokens.to(input_device(model))[None], attend, return_dict=True).logits
