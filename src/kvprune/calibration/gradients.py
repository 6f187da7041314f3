"""One forward and backward pass that shows each layer's attention and its gradient, one at a time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from kvprune.calibration.probes import Probe
from kvprune.errors import KVPruneError
from kvprune.integration import routing
from kvprune.integration.architecture import attention_modules
from kvprune.integration.dense import dense_attention
from kvprune.integration.routing import AttentionCall

# Gets a layer's inputs, and the gradient at its output: [1, tokens, query heads, head_dim].
Visitor = Callable[[AttentionCall, Tensor], None]


class _Tap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, output: Tensor, call: AttentionCall, visit: Visitor) -> Tensor:
        # Saved through autograd, so that checkpointing drops them until this layer's turn.
        ctx.save_for_backward(call.query, call.key, call.value)
        ctx.call, ctx.visit = call._replace(query=None, key=None, value=None, hidden=None), visit  # type: ignore[arg-type]
        return output.view_as(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        query, key, value = (tensor.detach() for tensor in ctx.saved_tensors)
        ctx.visit(ctx.call._replace(query=query, key=key, value=value), gradients[0])
        return gradients[0], None, None


def visit_layers(model: Any, probe: Probe, visit: Visitor, attend: routing.Handler = dense_attention) -> None:
    """Calls `visit` for each layer, last first. The weights get no gradients."""
    visited = []

    def counted(call: AttentionCall, gradient: Tensor) -> None:
        visited.append(call.layer)
        visit(call, gradient)

    def handler(call: AttentionCall) -> Tensor:
        return _Tap.apply(attend(call), call, counted)

    tokens, layers = probe.tokens.to(model.device)[None], _decoder_layers(model)
    with torch.enable_grad(), routing.routable(model), ExitStack() as stack:
        for layer in layers:
            stack.enter_context(_checkpointed(layer, handler))
        embeddings = model.get_input_embeddings()(tokens).detach().requires_grad_()
        positions = torch.arange(tokens.shape[1], device=tokens.device)[None]
        mask = routing.no_mask(tokens.device)
        with routing.routed(handler):
            output = model(
                inputs_embeds=embeddings, attention_mask=mask, position_ids=positions, use_cache=False
            )
        objective = _objective(output.logits[0, :-1], probe)
        del output
        if objective.requires_grad:
            torch.autograd.grad(objective, embeddings, allow_unused=True)
    if len(visited) != len(layers):
        raise KVPruneError(
            "Calibration needs gradients, and this model's layers give none. Calibrate before quantising it, "
            "and pass that profile to Auto."
        )


def _objective(logits: Tensor, probe: Probe) -> Tensor:
    targets = probe.tokens[1:].to(logits.device)
    if probe.repeated is None:
        return nn.functional.cross_entropy(logits.float(), targets, reduction="sum")
    # A confident answer has almost no loss gradient, but its log-odds still show what it rests on.
    repeated = probe.repeated[1:].to(logits.device)
    logits, targets = logits[repeated].float(), targets[repeated, None]
    odds = logits.gather(1, targets)[:, 0] - logits.scatter(1, targets, -torch.inf).logsumexp(1)
    return odds[logits.argmax(1) == targets[:, 0]].sum()


def _decoder_layers(model: nn.Module) -> list[nn.Module]:
    attention = set(attention_modules(model))
    return [module for module in model.modules() if attention.intersection(module.children())]


@contextmanager
def _checkpointed(layer: nn.Module, handler: routing.Handler) -> Iterator[None]:
    stock, shadowed = layer.forward, vars(layer).get("forward")

    def rerunnable(*args: Any, **kwargs: Any) -> Any:
        with routing.routed(handler):  # the backward pass may run in another thread
            return stock(*args, **kwargs)

    def forward(*args: Any, **kwargs: Any) -> Any:
        if routing.current_handler() is not handler:
            return stock(*args, **kwargs)
        return checkpoint(rerunnable, *args, use_reentrant=False, **kwargs)

    layer.forward = forward
    try:
        yield
    finally:
        del layer.forward
        if shadowed is not None:
            layer.forward = shadowed
