"""What a few dense passes tell about a model before its gates are trained."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.hf.routing import AttentionCall
from kvprune.training.attention import dense_attention, run

WINDOWS = 6
_LOUD_DIRECTIONS = 64
_LOUD = 100  # times the median eigenvalue
_RIDGE = 0.003  # times the median eigenvalue


@dataclass(frozen=True)
class Survey:
    """Per layer, with x the input of its attention."""

    constant: Tensor  # [layers, hidden]: x @ constant ≈ 1
    position: Tensor  # [layers, hidden]: x @ position ≈ the token's place, from -½ to ½
    loud: Tensor  # [layers, hidden, n]: v - loud @ loud.T @ v damps the directions in which x is largest
    scale: Tensor  # [layers]: the inverse of the size to which they are damped
    sensitivity: Tensor  # [layers, query heads, d, d]: moving a head's output by δ costs ½ |δ @ it|² nats


def survey(model: Any, windows: Sequence[Tensor], seed: int) -> Survey:
    generator = torch.Generator(windows[0].device).manual_seed(seed)
    recordings = [_record(model, window, generator) for window in windows]
    fisher = torch.stack([fisher for _, fisher in recordings]).mean(0)
    if not fisher.isfinite().all():
        raise KVPruneError("The model's own gradients are not finite. Check its weights, or use float32.")
    strengths, directions = torch.linalg.eigh(fisher.double())
    sensitivity = directions * strengths.clamp(min=0).sqrt()[..., None, :]
    layers = [_study(torch.stack(inputs)) for inputs in zip(*(x for x, _ in recordings), strict=True)]
    parts = [*(torch.stack(part) for part in zip(*layers, strict=True)), sensitivity]
    return Survey(*(part.float().contiguous().to(windows[0].device) for part in parts))


def _record(model: Any, window: Tensor, generator: torch.Generator) -> tuple[list[Tensor], Tensor]:
    """Each layer's input, and the Fisher information of each head's output."""
    inputs, outputs = [], []

    def attend(call: AttentionCall) -> Tensor:
        inputs.append(call.hidden[0].detach().cpu())
        outputs.append(dense_attention(call).requires_grad_())
        return outputs[-1]

    logits = run(model, window, attend)
    if not logits.isfinite().all():
        raise KVPruneError("The model's own logits are not finite. Check its weights, or use float32.")
    # Labels that the model draws itself make the gradient's second moment the curvature of the KL loss.
    cumulative = logits.detach().softmax(-1).cumsum_(-1)
    draws = torch.rand(len(logits), 1, generator=generator, device=logits.device) * cumulative[:, -1:]
    loss = F.cross_entropy(logits, torch.searchsorted(cumulative, draws)[:, 0], reduction="sum")
    # The earliest tokens have outsized gradients, and nothing to drop.
    gradients = torch.cat(torch.autograd.grad(loss, outputs))[:, len(logits) // 32 :].float()
    return inputs, (torch.einsum("lthd,lthe->lhde", gradients, gradients) / gradients.shape[1]).cpu()


def _study(inputs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From one layer's [windows, tokens, hidden], the first four fields of a Survey."""
    windows, tokens, _ = inputs.shape
    x = inputs[:, 1:].flatten(0, 1).double()  # the first token is unlike all others
    energy, directions = torch.linalg.eigh(x.T @ x / len(x))
    typical = energy.median().clamp(min=1e-4 * energy.mean())
    place = (torch.arange(1, tokens) / tokens - 0.5).repeat(windows).double()
    goals = x.T @ torch.stack([torch.ones_like(place), place], dim=1) / len(x)
    constant, position = (directions / (energy + _RIDGE * typical) @ (directions.T @ goals)).T
    damping = 1 - (1 + energy.clamp(min=0) / (_LOUD * typical)).rsqrt()
    loud = (directions * damping.sqrt())[:, -_LOUD_DIRECTIONS:]
    return constant, position, loud, (_LOUD * typical).rsqrt()
