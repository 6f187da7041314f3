"""Unpruned attention for a routed call, for passages, and for measurements that need the weights."""

from typing import Any

import torch
from torch import Tensor

from kvprune.hf import routing
from kvprune.hf.routing import AttentionCall, Handler


def visible(call: AttentionCall, positions: Tensor | None = None, texts: Tensor | None = None) -> Tensor:
    """[..., tokens, tokens]: which keys each query may see.

    `positions` is [rows, tokens]. `texts` is [tokens], and numbers those that lie end to end in a row.
    """
    order = torch.arange(call.query.shape[2], device=call.query.device)
    causal = order[:, None] >= order
    if texts is not None:
        causal &= (own := texts.to(order.device))[:, None] == own
    if not call.window and not call.chunk:
        return causal
    own = (order if positions is None else positions.to(order.device)[:, None])[..., None]
    return causal & (own - own.mT < (own % call.chunk + 1 if call.chunk else call.window or 0))


def dense_logits(call: AttentionCall, positions: Tensor | None = None, texts: Tensor | None = None) -> Tensor:
    """[rows, query heads, tokens, tokens], float32; minus infinity where a key is out of sight."""
    keys = call.key.repeat_interleave(call.query.shape[1] // call.key.shape[1], dim=1)
    logits = (call.query * call.scaling @ keys.transpose(2, 3)).float()
    if call.softcap:
        logits = torch.tanh(logits / call.softcap) * call.softcap
    return logits.masked_fill(~visible(call, positions, texts), -torch.inf)


def softmax(logits: Tensor, sinks: Tensor | None) -> Tensor:
    """Weights from [..., query heads, queries, keys] logits. What a sink takes is missing from their sum."""
    if sinks is None:
        return logits.softmax(-1)
    sink = sinks.to(logits.dtype)[:, None, None].expand(*logits.shape[:-1], 1)
    return torch.cat((logits, sink), -1).softmax(-1)[..., :-1]


def dense_weights(
    call: AttentionCall, positions: Tensor | None = None, texts: Tensor | None = None
) -> Tensor:
    """[rows, query heads, tokens, tokens], float32."""
    return softmax(dense_logits(call, positions, texts), call.sinks)


def dense_attention(
    call: AttentionCall, positions: Tensor | None = None, texts: Tensor | None = None
) -> Tensor:
    """[rows, tokens, query heads, head_dim], for whole sequences without padding."""
    group = call.query.shape[1] // call.key.shape[1]
    values = call.value.repeat_interleave(group, dim=1)
    if call.softcap or call.sinks is not None:
        return (dense_weights(call, positions, texts).to(values.dtype) @ values).transpose(1, 2)
    keys = call.key.repeat_interleave(group, dim=1)
    mask = visible(call, positions, texts) if call.window or call.chunk or texts is not None else None
    return torch.nn.functional.scaled_dot_product_attention(
        call.query, keys, values, mask, is_causal=mask is None, scale=call.scaling
    ).transpose(1, 2)


def run(model: Any, tokens: Tensor, handler: Handler, positions: Tensor | None = None, **options: Any) -> Any:
    """A routable model's output for [rows, tokens] without padding, with no cache and `handler` attending."""
    if positions is None:
        positions = torch.arange(tokens.shape[1], device=tokens.device).expand_as(tokens)
    mask = routing.no_mask(tokens.device)
    with routing.routed(handler):
        return model(
            input_ids=tokens, attention_mask=mask, position_ids=positions, use_cache=False, **options
        )
