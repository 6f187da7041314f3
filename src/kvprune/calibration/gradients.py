"""Showing each attention call, one at a time, with how much the model's prediction hangs on its output."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from kvprune.calibration import passes
from kvprune.calibration.heap import Heap
from kvprune.calibration.probes import Probe
from kvprune.calibration.widening import widened
from kvprune.hf import routing
from kvprune.hf.layers import attention_modules, text_config
from kvprune.hf.routing import AttentionCall

# Gets a layer's inputs, and the gradient at its output: [1, tokens, query heads, head_dim].
Visitor = Callable[[AttentionCall, Tensor], None]
Walk = Callable[[Any, Probe, Visitor, routing.Handler], None]

_LOGITS_AT_ONCE = 2**24


class NoGradient(Exception):
    """The model gives no usable gradient. The message says why."""


class _Tap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, output: Tensor, anchor: Tensor, call: AttentionCall, visit: Visitor) -> Tensor:
        # Saved through autograd, so that checkpointing drops them until this layer's turn.
        ctx.save_for_backward(call.query, call.key, call.value)
        ctx.call, ctx.visit = call._replace(query=None, key=None, value=None, hidden=None), visit  # type: ignore[arg-type]
        return output.view_as(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        query, key, value = (tensor.detach() for tensor in ctx.saved_tensors)
        ctx.visit(ctx.call._replace(query=query, key=key, value=value), gradients[0])
        return gradients[0], None, None, None


def with_gradients(model: Any, probe: Probe, visit: Visitor, attend: routing.Handler) -> None:
    """Calls `visit` for each attention call, last first. The weights get no gradients."""
    # Asking for this one's gradient takes the backward pass through every tap, and through nothing else.
    anchor, nonzero, heap = torch.zeros((), requires_grad=True), [], Heap()

    def checked(call: AttentionCall, gradient: Tensor) -> None:
        if not gradient.isfinite().all():
            raise NoGradient(f"its gradients are not finite in {gradient.dtype}")
        nonzero.append(bool(gradient.any()))
        visit(call, gradient)

    def handler(call: AttentionCall) -> Tensor:
        heap.trim_if_grown()
        return _Tap.apply(attend(call), anchor, call, checked)

    with torch.enable_grad(), routing.routable(model), ExitStack() as stack:
        for layer in _decoder_layers(model):
            stack.enter_context(_checkpointed(layer, handler, model.dtype))
        try:
            states = passes.final_states(model, probe.tokens, handler)
            gradient = _objective_gradient(model, states.detach(), probe)
            torch.autograd.grad(states, anchor, gradient, allow_unused=True)
        except RuntimeError as error:  # a kernel without a derivative, or too little memory
            raise NoGradient(str(error).partition("\n")[0].rstrip(".")) from error
    # Some quantised layers answer with zeros. So do repeats, if the model gets none of them right.
    if len(nonzero) < len(attention_modules(model)) or not (any(nonzero) or probe.repeated is not None):
        raise NoGradient("its layers pass no gradients on")


def with_noise(model: Any, probe: Probe, visit: Visitor, attend: routing.Handler) -> None:
    """Needs no backward pass. With noise for a gradient, a cost is the squared change in a layer's output."""
    random = torch.Generator().manual_seed(0)

    def handler(call: AttentionCall) -> Tensor:
        output = attend(call)
        noise = torch.randn(output.shape, generator=random)
        if probe.repeated is not None:
            noise[:, ~probe.repeated.roll(-1)] = 0
        visit(call, noise / (output.float().square().mean().sqrt().item() or 1))
        return output

    with torch.no_grad(), routing.routable(model):
        passes.final_states(model, probe.tokens, handler)


def _objective_gradient(model: Any, states: Tensor, probe: Probe) -> Tensor:
    """At the final states. A slice of tokens at a time, since all logits together can take gigabytes."""
    gradient, length = torch.zeros_like(states), len(probe.tokens)
    judged = torch.arange(length - 1) if probe.repeated is None else probe.repeated[1:].nonzero()[:, 0]
    for positions in judged.split(max(1, _LOGITS_AT_ONCE // text_config(model).vocab_size)):
        part = states[:, positions].requires_grad_()
        logits = passes.logits_of(model, part).float()
        targets = probe.tokens[positions + 1].to(logits.device)
        objective = _loss(logits, targets) if probe.repeated is None else _log_odds(logits, targets)
        gradient[:, positions] = torch.autograd.grad(objective, part, materialize_grads=True)[0]
    return gradient


def _loss(logits: Tensor, targets: Tensor) -> Tensor:
    return nn.functional.cross_entropy(logits, targets, reduction="sum")


def _log_odds(logits: Tensor, targets: Tensor) -> Tensor:
    """Of the right answers. A confident one has almost no loss gradient, but this shows what it rests on."""
    right = targets[:, None]
    odds = logits.gather(1, right)[:, 0] - logits.scatter(1, right, -torch.inf).logsumexp(1)
    return odds[logits.argmax(1) == targets].sum()


def _decoder_layers(model: nn.Module) -> list[nn.Module]:
    """The layers that attend, and the recurrent or feed-forward ones in the same list."""
    attention = set(attention_modules(model))
    lists = (module for module in model.modules() if isinstance(module, nn.ModuleList))
    return list(next((layers for layers in lists if attention.intersection(layers.modules())), ()))


@contextmanager
def _checkpointed(layer: nn.Module, handler: routing.Handler, dtype: torch.dtype) -> Iterator[None]:
    stock, shadowed = layer.forward, vars(layer).get("forward")

    def rerunnable(*args: Any, **kwargs: Any) -> Any:
        with routing.routed(handler), widened(dtype):  # the backward pass may run in another thread
            return stock(*args, **kwargs)

    def forward(*args: Any, **kwargs: Any) -> Any:
        if routing.thread.handler is not handler:
            return stock(*args, **kwargs)
        return checkpoint(rerunnable, *args, use_reentrant=False, **kwargs)

    layer.forward = forward
    try:
        yield
    finally:
        del layer.forward
        if shadowed is not None:
            layer.forward = shadowed
