"""Unpruned attention for a routed call, for measurements that need gradients or the weights."""

import torch
from torch import Tensor

from kvprune.integration.routing import AttentionCall


def _visible(call: AttentionCall) -> Tensor:
    position = torch.arange(call.query.shape[2], device=call.query.device)
    distance = position[:, None] - position
    return (distance >= 0) & (distance < (call.window or len(position)))


def dense_weights(call: AttentionCall) -> Tensor:
    """[rows, query heads, tokens, tokens], float32."""
    keys = call.key.repeat_interleave(call.query.shape[1] // call.key.shape[1], dim=1)
    logits = (call.query * call.scaling @ keys.transpose(2, 3)).float()
    if call.softcap:
        logits = torch.tanh(logits / call.softcap) * call.softcap
    return logits.masked_fill(~_visible(call), -torch.inf).softmax(-1)


def dense_attention(call: AttentionCall) -> Tensor:
    """[rows, tokens, query heads, head_dim], for whole sequences without padding."""
    group = call.query.shape[1] // call.key.shape[1]
    values = call.value.repeat_interleave(group, dim=1)
    if call.softcap:
        return (dense_weights(call).to(values.dtype) @ values).transpose(1, 2)
    keys, mask = call.key.repeat_interleave(group, dim=1), _visible(call) if call.window else None
    return torch.nn.functional.scaled_dot_product_attention(
        call.query, keys, values, mask, is_causal=mask is None, scale=call.scaling
    ).transpose(1, 2)
