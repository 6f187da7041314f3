"""The definition of pruning as a mask over dense attention. Slow, and shares no code with the package."""

import math
from dataclasses import dataclass

import torch
from transformers import AttentionInterface


@dataclass
class Rule:
    slots: int
    alpha: float = 1.0
    recent: float = 0.0
    sinks: int = 0
    dense: int = 0  # the length of a prompt that is read unpruned and cut once


def _evict(kept, scores, slots, newest, rule):
    """Takes the lowest unprotected token, the oldest on a tie, out of each head until `slots` remain."""
    position = torch.arange(kept.shape[1])
    protected = (position < rule.sinks) | (position > newest)
    for head in range(len(kept)):
        for _ in range(int(kept[head].sum()) - slots):
            kept[head, scores[head].masked_fill(~kept[head] | protected, math.inf).argmin()] = False


def masked_attention(query, key, value, rule, scaling, softcap=None, window=None):
    """One sequence. Returns [tokens, query heads, dim] and each head's kept positions at the end."""
    heads, length, _ = key.shape
    logits = query.unflatten(0, (heads, -1)).float() * scaling @ key[:, None].float().transpose(2, 3)
    if softcap:
        logits = softcap * torch.tanh(logits / softcap)
    slots = min(rule.slots, window or rule.slots)
    recent = max(1, min(math.floor(slots * rule.recent + 1e-9), slots - rule.sinks))
    kept, scores = torch.zeros(heads, length, dtype=torch.bool), torch.zeros(heads, length)
    weights = torch.zeros_like(logits)
    for p in range(length):
        if window and p >= window:
            kept[:, p - window] = False
        if p >= rule.dense:
            _evict(kept, scores, slots - 1, p - recent, rule)
        kept[:, p] = True
        weights[:, :, p] = logits[:, :, p].masked_fill(~kept[:, None], -math.inf).softmax(-1)
        scores = rule.alpha * scores + weights[:, :, p].sum(1)
        if p == rule.dense - 1:
            _evict(kept, scores, slots, p - recent, rule)
    output = (weights @ value[:, None].float()).flatten(0, 1).transpose(0, 1)
    return output.to(query.dtype), [row.nonzero()[:, 0].tolist() for row in kept]


@torch.no_grad()
def run(model, tokens, rule, store=lambda tensor: tensor):
    """Logits [tokens, vocabulary] for one sequence, and the kept positions by layer and head."""
    kept = []

    def attention(module, query, key, value, mask, scaling=None, softcap=None, sliding_window=None, **_):
        by_layer = getattr(module, "scale_attn_by_inverse_layer_idx", False)
        scaling = scaling or query.shape[-1] ** -0.5 / (module.layer_idx + 1 if by_layer else 1)
        output, positions = masked_attention(
            query[0], store(key[0]), store(value[0]), rule, scaling, softcap, sliding_window
        )
        kept.append(positions)
        return output[None].contiguous(), None

    AttentionInterface.register("reference", attention)
    stock, model.config._attn_implementation = model.config._attn_implementation, "reference"
    try:
        return model(tokens[None], use_cache=False).logits[0], kept
    finally:
        model.config._attn_implementation = stock
