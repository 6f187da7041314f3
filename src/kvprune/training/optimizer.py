"""Updating the gates, γ and, in the paper's mode, the model."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from kvprune.training.parameters import TrainableGates
from kvprune.training.settings import Settings

_FIRST_GAMMA = 0.1
_STEERING = 0.1  # how far log γ moves in a step, for each unit by which the log-odds of keeping are off
_RAMP_STEPS = 5
_BIAS_RATE = 8.0  # times the rate of the matrices
_AFTER_WARMUP = 0.1  # warmed-up gates are only refined
_CLIP = 2.0  # times the typical size of a set's gradient


class Optimizer:
    """Adam. The warm-up and the steps after it each ramp the rate up, then lower it in a line to zero."""

    def __init__(self, gates: TrainableGates, weights: list[nn.Parameter], settings: Settings) -> None:
        self.gamma = _FIRST_GAMMA if settings.gamma is None else settings.gamma
        self.parameters = [gates.change, gates.bias, *weights]
        self._settings = settings
        self._typical = torch.zeros_like(gates.bias)
        groups: list[dict] = [{"params": [gates.change]}, {"params": [gates.bias]}]
        groups.append({"params": weights, "betas": (0.9, 0.999)})
        self._adam = torch.optim.Adam(groups, betas=(0.8, 0.99), fused=True)

    @torch.no_grad()
    def update(self, step: int, kept: float) -> None:
        """Apply and clear the gradients. `kept` is the share that the hard gates left to the last token."""
        settings = self._settings
        warming = step < settings.warmup_steps
        done = step if warming else step - settings.warmup_steps
        if done == 0:  # another loss, with gradients of another size
            self._adam.state.clear()
            self._typical.zero_()
        pace = min(
            (done + 1) / _RAMP_STEPS, 1 - done / (settings.warmup_steps if warming else settings.steps)
        )
        gate_pace = pace * (_AFTER_WARMUP if settings.warmup_steps and not warming else 1)
        rate = settings.rate * gate_pace
        rates = (rate, rate * _BIAS_RATE, settings.model_rate * pace)
        for group, rate in zip(self._adam.param_groups, rates, strict=True):
            group["lr"] = rate
        self._even_out()
        nn.utils.clip_grad_norm_(self.parameters[2:], 1.0)
        self._adam.step()
        self._adam.zero_grad()
        if settings.target is not None:
            excess = kept / max(1 - kept, 0.01) * settings.target / (1 - settings.target)
            self.gamma *= excess ** (_STEERING * math.sqrt(pace))

    def _even_out(self) -> None:
        """Measure each set's gradient against its own recent ones, and cut the rare huge one short."""
        change, bias = (parameter.grad for parameter in self.parameters[:2])
        assert change is not None and bias is not None
        size = change.flatten(2).norm(dim=-1)
        followed = self._typical.lerp(torch.minimum(size, 3 * self._typical), 0.1)
        self._typical = followed.where(self._typical > 0, size)
        divisor = torch.maximum(self._typical, size / _CLIP).clamp(min=1e-20)
        change /= divisor[..., None, None, None]
        bias /= divisor

    def state(self) -> dict[str, Tensor]:
        """All that changes as training goes on, the parameters included."""
        tensors = {"gamma": torch.tensor(self.gamma, dtype=torch.float64), "typical": self._typical}
        tensors |= {f"parameter.{number}": value for number, value in enumerate(self.parameters)}
        for number, moments in self._adam.state_dict()["state"].items():
            tensors |= {f"adam.{number}.{name}": value for name, value in moments.items()}
        return tensors

    @torch.no_grad()
    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self.gamma = tensors["gamma"].item()
        self._typical.copy_(tensors["typical"])
        adam = self._adam.state_dict()
        for number, parameter in enumerate(self.parameters):
            parameter.copy_(tensors[f"parameter.{number}"])
            prefix = f"adam.{number}."
            if moments := {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}:
                adam["state"][number] = moments
        self._adam.load_state_dict(adam)
