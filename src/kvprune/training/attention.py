"""Attention under gates, as training computes it: every token is stored, and the dropped ones are masked.

One window at a time, in blocks of queries, so that the half of the pairs that lies in the future is skipped.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from kvprune.hf.routing import AttentionCall, Handler, no_mask, routed
from kvprune.policies.learned.gates import Gates
from kvprune.training.sigmoid import alpha_sigmoid

BLOCK = 128


@dataclass(frozen=True)
class Interactions:
    """One layer's gates, applied to one window."""

    query: Tensor  # [sets, tokens, r]
    key: Tensor
    bias: Tensor  # [sets]
    first: int
    recent: int
    final: bool = True

    def logits(self, queries: Tensor, keys: Tensor) -> Tensor:
        """z(n, j) as [sets, queries, keys]; infinite where n may not drop j. `keys` count up from 0."""
        protected = (queries[:, None] - keys < self.recent) | (keys < self.first)
        shield = torch.zeros_like(protected, dtype=self.query.dtype).masked_fill_(protected, math.inf)
        query = self.query[:, queries] / math.sqrt(self.query.shape[-1])
        # The bias rides along as one more dimension, which saves a pass over the pairs each way.
        query = torch.cat([query, self.bias[:, None, None].expand(-1, len(queries), 1)], dim=-1)
        return torch.baddbmm(shield, query, F.pad(self.key[:, : len(keys)], (0, 1), value=1).mT)


# Takes a layer's number and its attention's input, [tokens, hidden].
Interact = Callable[[int, Tensor], Interactions]


def stored(gates: Gates) -> Interact:
    """Finished gates, for measuring them by masking."""

    def interact(layer: int, hidden: Tensor) -> Interactions:
        query, key, bias = (part[layer].to(hidden.device) for part in (gates.query, gates.key, gates.bias))
        return Interactions(hidden.float() @ query, hidden.float() @ key, bias, gates.first, gates.recent)

    return interact


def run(model: Any, window: Tensor, handler: Handler, **options: Any) -> Tensor:
    """The logits [tokens, vocabulary] of a routable model whose attention is `handler`."""
    positions = torch.arange(window.shape[1], device=window.device)[None]
    mask = no_mask(window.device)
    with routed(handler):
        output = model(window, attention_mask=mask, position_ids=positions, use_cache=False, **options)
    return output.logits[0].float()


def blocks(call: AttentionCall) -> Iterator[tuple[Tensor, Tensor]]:
    """The positions of each block of queries, and of the keys up to its end."""
    positions = torch.arange(call.query.shape[2], device=call.query.device)
    for start in range(0, len(positions), BLOCK):
        yield positions[start : start + BLOCK], positions[: start + BLOCK]


def visible(call: AttentionCall, queries: Tensor, keys: Tensor) -> Tensor:
    """What the model sees with no gates, as [queries, keys]."""
    age = queries[:, None] - keys
    return (age >= 0) & (age < (call.window or math.inf))


def attention_logits(call: AttentionCall, queries: Tensor, keys: Tensor) -> Tensor:
    """[query heads, queries, keys], and -inf where a key is not visible."""
    query = call.query[0][:, queries].float() * call.scaling
    key = call.key[0, :, : len(keys)].float()
    logits = (query.reshape(len(key), -1, key.shape[-1]) @ key.mT).view(len(query), len(queries), -1)
    if call.softcap:
        logits = (logits / call.softcap).tanh() * call.softcap
    return logits + torch.where(visible(call, queries, keys), 0, -math.inf)


def _weigh_values(call: AttentionCall, logits: Tensor) -> Tensor:
    heads, queries, keys = logits.shape
    value = call.value[0, :, :keys].float()
    output = logits.softmax(-1).view(len(value), -1, keys) @ value
    return output.view(1, heads, queries, -1).transpose(1, 2).to(call.value.dtype)


def dense_attention(call: AttentionCall) -> Tensor:
    if call.softcap or call.window:
        return torch.cat([_weigh_values(call, attention_logits(call, *at)) for at in blocks(call)], dim=1)
    grouped = call.query.shape[1] != call.key.shape[1]
    return F.scaled_dot_product_attention(
        call.query, call.key, call.value, is_causal=True, scale=call.scaling, enable_gqa=grouped
    ).transpose(1, 2)


class Tally:
    """What the gates kept in one window."""

    def __init__(self) -> None:
        self._kept: list[Tensor] = []
        self._pairs = 0
        self._kept_last: list[Tensor] = []

    def add_pairs(self, kept: Tensor, pairs: int) -> None:
        self._kept.append(kept)
        self._pairs += pairs

    def add_last(self, kept: Tensor, seen: Tensor) -> None:
        """`kept` [sets, keys] is what hard gates leave to a layer's last token, of the `seen` [keys]."""
        self._kept_last.append((kept & seen).sum() / (seen.sum() * len(kept)))

    @property
    def mean_keep(self) -> Tensor:
        """The mean of keep(k, j) over layers, sets and pairs j < k: the sparsity loss, before γ."""
        return torch.stack(self._kept).sum() / self._pairs

    @property
    def kept_last(self) -> Tensor:
        return torch.stack(self._kept_last).mean()


class GatedAttention:
    """The attention of one forward pass. `alpha=None` gives hard gates, which is what inference runs."""

    def __init__(self, interact: Interact, alpha: float | None) -> None:
        self._interact = interact
        self._alpha = alpha
        self.tally = Tally()

    def __call__(self, call: AttentionCall) -> Tensor:
        gates = self._interact(call.layer, call.hidden[0])
        sets, tokens, _ = gates.key.shape
        carried = gates.key.new_zeros(sets, 1, 0)
        alive = torch.ones(sets, tokens, dtype=torch.bool, device=carried.device)
        outputs = []
        for queries, keys in blocks(call):
            z = gates.logits(queries, keys)
            log_keep = self._log_gate(z)
            if gates.final:
                log_keep = log_keep.cumsum(1) + F.pad(carried, (0, len(queries)))
                carried = log_keep[:, -1:]
                alive[:, : len(keys)] &= z.detach().amin(1) > 0
            logits = attention_logits(call, queries, keys)
            logits = (logits.unflatten(0, (sets, -1)) + log_keep[:, None]).flatten(0, 1)
            outputs.append(_weigh_values(call, logits))
            seen = visible(call, queries, keys)
            earlier = seen & (queries[:, None] != keys)
            self.tally.add_pairs((log_keep.exp().sum(0) * earlier).sum(), sets * int(earlier.sum()))
        self.tally.add_last(alive if gates.final else z[:, -1] > 0, seen[-1])
        return torch.cat(outputs, dim=1)

    def _log_gate(self, z: Tensor) -> Tensor:
        if self._alpha is None:
            return torch.where(z > 0, 0, -math.inf)
        if self._alpha == 1:
            return F.logsigmoid(z)
        p = alpha_sigmoid(z, self._alpha)
        # The logarithm must not see a zero: its gradient there would be 0 / 0.
        closed = p == 0
        return p.masked_fill(closed, 1).log().masked_fill(closed, -math.inf)
