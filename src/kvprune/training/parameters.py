"""The gates while they are trained."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from kvprune.hf.fingerprint import fingerprint_of
from kvprune.policies.learned.gates import Gates
from kvprune.training.attention import Interactions
from kvprune.training.settings import Settings
from kvprune.training.survey import Survey

_PAPER_STD = 0.02
_PAPER_BIAS = 2.0
_WINDOW_SLOPE = 6.0
_WINDOW_BIAS = 1.5
_SPARE_STD = 0.3


class TrainableGates(nn.Module):
    """Each matrix is a fixed start plus a learned change.

    A few directions of a transformer's hidden state are far larger than the rest. The change is damped
    along them, so that one learning rate suits all directions, layers and models.
    """

    start: Tensor  # [layers, sets, 2, hidden, r]: query, then key

    def __init__(self, survey: Survey, sets: int, settings: Settings) -> None:
        super().__init__()
        self._survey = survey
        self._settings = settings
        layers, hidden = survey.constant.shape
        generator = torch.Generator().manual_seed(settings.seed)
        noise = torch.randn(layers, sets, 2, hidden, settings.rank, generator=generator)
        noise = noise.to(survey.constant.device)
        if settings.warmup_steps:
            start, change, bias = self._window(noise), noise * _SPARE_STD / math.sqrt(hidden), _WINDOW_BIAS
            change[..., :2] = 0
        else:
            start, change, bias = noise * _PAPER_STD, torch.zeros_like(noise), _PAPER_BIAS
        self.register_buffer("start", start, persistent=False)
        self.change = nn.Parameter(change)
        self.bias = nn.Parameter(noise.new_full((layers, sets), bias))

    def _window(self, like: Tensor) -> Tensor:
        """Gates with z = bias - slope · (n - j) / length, as far as the hidden state tells the position."""
        one = 2 * self._survey.constant[:, None]
        place = _WINDOW_SLOPE / 2 * self._survey.position[:, None]
        start = torch.zeros_like(like)
        start[:, :, 0, :, 0], start[:, :, 1, :, 0] = one, place
        start[:, :, 0, :, 1], start[:, :, 1, :, 1] = -place, one
        return start * self._settings.rank**0.25

    def _matrices(self, layer: int) -> Tensor:
        change, loud = self.change[layer], self._survey.loud[layer]
        damped = change - torch.einsum("hn,sknr->skhr", loud, torch.einsum("hn,skhr->sknr", loud, change))
        # The fourth root on both sides undoes the division by √r, so that r does not change the step size.
        return self.start[layer] + damped * (self._survey.scale[layer] * self._settings.rank**0.25)

    def forward(self, layer: int, hidden: Tensor) -> Interactions:
        query, key = torch.einsum("th,skhr->kstr", hidden.float(), self._matrices(layer)).contiguous()
        settings = self._settings
        return Interactions(query, key, self.bias[layer], settings.first, settings.recent, settings.final)

    @torch.no_grad()
    def export(self, model: Any, training: dict[str, Any]) -> Gates:
        assert self._settings.final, "a cache cannot bring a dropped token back"
        query, key = torch.stack([self._matrices(layer) for layer in range(len(self.bias))]).cpu().unbind(2)
        first, recent = self._settings.first, self._settings.recent
        return Gates(query, key, self.bias.cpu().clone(), first, recent, fingerprint_of(model), training)
