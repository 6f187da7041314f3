"""The warm-up: each layer's gates learn which tokens pay their way, from the dense forward pass alone.

For a sample of queries it works out exactly how a head's output would move if one token were dropped or
brought back, and prices that with the head's sensitivity. The gates are then fitted like a classifier:
keep the token while its worth exceeds the price that γ puts on a slot. Unlike the gradient of the α-sigmoid,
this also reaches tokens that were dropped long ago, and it needs no backward pass through the model.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from kvprune.hf.routing import AttentionCall
from kvprune.training.attention import (
    Interact,
    Interactions,
    Tally,
    attention_logits,
    blocks,
    dense_attention,
    visible,
)
from kvprune.training.settings import POOL

_SAMPLED = 4  # the last queries of each pool, which see nearly the same tokens
_NOISE = 0.5  # tokens near the threshold are tried both ways, or whole heads would swing in and out together


class WarmupAttention:
    """Dense attention for one forward pass, which collects the gates' loss on the side."""

    def __init__(self, interact: Interact, sensitivity: Tensor, gamma: float, seed: int) -> None:
        self._interact = interact
        self._sensitivity = sensitivity
        self._gamma = gamma
        self._generator = torch.Generator().manual_seed(seed)
        self.tally = Tally()
        self.surrogate = sensitivity.new_zeros(())  # what to differentiate
        self.damage = sensitivity.new_zeros(())  # the KL divergence that the gates are estimated to cause

    def __call__(self, call: AttentionCall) -> Tensor:
        with torch.enable_grad():
            self._fit(call, self._interact(call.layer, call.hidden[0]))
        return dense_attention(call)

    def _fit(self, call: AttentionCall, gates: Interactions) -> None:
        sets, tokens, _ = gates.key.shape
        sensitivity = self._sensitivity[call.layer]
        value = call.value[0].float().repeat_interleave(len(sensitivity) // call.value.shape[1], dim=0)
        value = value @ sensitivity
        price = self._gamma / (len(self._sensitivity) * sets * (tokens - 1) / 2)
        noise = torch.rand(sets, 1, tokens, generator=self._generator).logit(1e-6).to(value.device) * _NOISE
        lowest = gates.key.new_zeros(sets, 0)
        for queries, keys in blocks(call):
            sampled = queries.view(-1, POOL)[:, -_SAMPLED:].flatten()
            if gates.final:
                margin = _running_minimum(gates.logits(queries, keys), lowest)
                lowest = margin[:, -1]
            else:
                margin = gates.logits(sampled, keys)
            kept = margin > 0
            rows = margin.shape[1]
            weights = attention_logits(call, sampled, keys).softmax(-1)
            mask = (margin > noise[..., : len(keys)]).float().repeat_interleave(len(value) // sets, dim=0)
            mask = mask.repeat_interleave(len(sampled) // rows, dim=1)
            worth, damage = token_worth(weights, value[:, : len(keys)], mask)
            worth = worth.view(sets, -1, rows, len(sampled) // rows, len(keys)).mean(3).sum(1)
            seen = visible(call, sampled.view(rows, -1)[:, -1], keys)
            # The slope of a logistic loss whose best margin is log(worth / price).
            p = margin.detach().sigmoid()
            slope = (price * p - worth * (1 - p)) * seen
            share = len(queries) / rows / tokens
            self.surrogate = self.surrogate + (margin.nan_to_num(math.nan, posinf=0) * slope).sum() * share
            self.damage += damage.sum() * POOL / _SAMPLED / tokens
            self.tally.add_pairs((kept & seen).sum(), sets * int(seen.sum()))
        self.tally.add_last(kept[:, -1], seen[-1])


def _running_minimum(z: Tensor, earlier: Tensor) -> Tensor:
    """The lowest z that each key has met by the end of each pool of queries, as [sets, pools, keys]."""
    lowest = F.pad(earlier, (0, z.shape[-1] - earlier.shape[-1]), value=math.inf)
    minima = []
    for pool in z.unflatten(1, (-1, POOL)).amin(2).unbind(1):
        lowest = torch.minimum(lowest, pool)
        minima.append(lowest)
    return torch.stack(minima, dim=1)


def token_worth(weights: Tensor, value: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The damage that each token's presence saves, all else as `mask` has it; and the damage itself.

    Damage is half the squared distance from the dense output. `weights` (the dense attention) and `mask`
    are [heads, queries, keys], and `value` is [heads, keys, head_dim].
    """
    kept = weights * mask
    mass = kept.sum(-1, keepdim=True) + 1e-9
    output = kept @ value / mass
    error = output - weights @ value
    # Switching token j on or off moves the output by step · (v_j - output).
    signed = weights.sub(kept, alpha=2)
    step = signed.div_((mass + signed).clamp_(min=1e-6))
    along = (error @ value.mT).sub_((error * output).sum(-1, keepdim=True))
    half_square = (-output @ value.mT).add_(value.square().sum(-1)[:, None] / 2)
    half_square.add_(output.square().sum(-1, keepdim=True) / 2)
    return along.addcmul_(step, half_square).mul_(step.abs_()).neg_(), error.square().sum(-1) / 2
