"""What one window costs: in the warm-up, in the steps after it, and in validation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from kvprune.training.attention import GatedAttention, Interact, dense_attention, run
from kvprune.training.processes import Processes
from kvprune.training.warmup import WarmupAttention


class Cost(NamedTuple):
    objective: Tensor  # what to differentiate
    loss: Tensor  # what to show
    kept: Tensor  # the share that hard gates leave to the last token


@dataclass(frozen=True)
class Validation:
    """Hard gates on the held-out windows."""

    perplexity: float
    dense_perplexity: float  # of the same weights with no gates
    sparsity: float  # the share pruned at the last token
    mean_sparsity: float  # over all pairs of tokens


def warmup_cost(
    model: Any, window: Tensor, gates: Interact, sensitivity: Tensor, gamma: float, seed: int
) -> Cost:
    attention = WarmupAttention(gates, sensitivity, gamma, seed)
    with torch.no_grad():
        run(model, window, attention, logits_to_keep=1)
    tally = attention.tally
    return Cost(attention.surrogate, attention.damage + gamma * tally.mean_keep, tally.kept_last)


def gated_cost(model: Any, window: Tensor, gates: Interact, alpha: float, gamma: float, distil: bool) -> Cost:
    """The sparsity loss, plus the divergence from the dense model (`distil`) or the language-model loss."""
    attention = GatedAttention(gates, alpha)
    logits = run(model, window, attention)
    if distil:
        with torch.no_grad():
            dense = run(model, window, dense_attention).log_softmax(-1)
        loss = F.kl_div(logits.log_softmax(-1), dense, reduction="batchmean", log_target=True)
    else:
        loss = _language_loss(logits, window)
    loss = loss + gamma * attention.tally.mean_keep
    return Cost(loss, loss.detach(), attention.tally.kept_last)


@torch.no_grad()
def validate(model: Any, windows: Tensor, gates: Interact, processes: Processes) -> Validation:
    total = torch.zeros(4, device=model.device)
    for number in processes.share(len(windows)):
        window = windows[number][None].to(model.device)
        attention = GatedAttention(gates, alpha=None)
        losses = [_language_loss(run(model, window, way), window) for way in (attention, dense_attention)]
        total += torch.stack([*losses, attention.tally.kept_last, attention.tally.mean_keep])
    mean = processes.sum(total) / len(windows)
    return Validation(*mean[:2].exp().tolist(), *(1 - mean[2:]).tolist())


def _language_loss(logits: Tensor, window: Tensor) -> Tensor:
    return F.cross_entropy(logits[:-1], window[0, 1:])
