"""A policy resolved against a model: each head's slots and rule, at each point of a row's life."""

import warnings
from bisect import bisect_right
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.gates import Gates
from kvprune.cache.shape import Shape
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.kernels.layout import UNLIMITED
from kvprune.kernels.portable import Rule
from kvprune.policies.budget import Amount, share_of

FEW_SLOTS = 64


@dataclass(frozen=True)
class Setting:
    """How one head chooses what to evict."""

    alpha: float = 1.0
    recent: float = 0.0
    sinks: int = 0
    summary: float = 0.0  # the weight of the slot that sums up the evicted tokens
    novelty: float = 0.0  # the steady attention that a key of average novelty is credited with

    def limits(self, slots: int) -> tuple[int, int, int]:
        """The LIMIT, RECENT and SINKS columns of a head with `slots`."""
        sinks = min(self.sinks, slots - 1)
        return slots, max(1, min(share_of(self.recent, slots), slots - sinks)), sinks

    def tuning(self) -> tuple[float, float, float]:
        return self.alpha, self.summary, self.novelty and self.novelty / (1 - self.alpha)


@dataclass(frozen=True)
class Stage:
    """What holds for one row until it reaches the position `until`."""

    limits: np.ndarray  # [layers, heads, 3]
    tuning: np.ndarray  # [layers, heads, 3]
    until: int


@dataclass(frozen=True, eq=False)
class Plan:
    """The same slots and setting for every head."""

    shape: Shape
    budget: Amount | None
    setting: Setting
    dense_prefill: bool = False
    rule: Rule | None = None
    gates: Gates | None = None
    _on_device: dict[tuple[int, torch.device], tuple[Tensor, Tensor]] = field(
        default_factory=dict, init=False, repr=False
    )

    def __post_init__(self) -> None:
        if self.budget is not None and self.budget.kind != "share" and self._wanted(0) < self.fewest_slots:
            raise KVPruneError(
                f"The budget is too small: the policy protects {self.fewest_slots} slots per head, or "
                f"{self.shape.row_bytes(self.fewest_slots):,} bytes per sequence. Give at least that."
            )

    @property
    def fewest_slots(self) -> int:
        return self.setting.sinks + 1

    def stored_as(self, storage: torch.dtype) -> "Plan":
        return replace(self, shape=replace(self.shape, storage=storage))

    def _wanted(self, prompt: int) -> int:
        if self.budget is None:
            return UNLIMITED
        if self.budget.kind == "share":
            return share_of(self.budget.value, prompt)
        if self.budget.kind == "bytes":
            return bisect_right(range(UNLIMITED), self.budget.value, key=self.shape.row_bytes) - 1
        return min(int(self.budget.value), UNLIMITED)

    def slots(self, prompt: int) -> int:
        """Slots per head for a row whose first prompt has this many tokens."""
        return max(self._wanted(prompt), self.fewest_slots)

    def max_bytes(self, prompt: int, tokens: int) -> int:
        with_spare_room = tokens + tokens // 4 + 16  # how far a layer grows ahead of its need
        return self.shape.row_bytes(min(self.slots(prompt), with_spare_room))

    def warn_if_starved(self, prompt: int) -> None:
        if self.budget is not None and self.budget.kind == "share" and self._wanted(prompt) < FEW_SLOTS:
            warnings.warn(
                f"A budget of {self.budget.value:.0%} of a {prompt}-token prompt leaves only "
                f"{self.slots(prompt)} slots per head for the whole generation, so the text will suffer. "
                "For short prompts give a number of slots, such as 256.",
                KVPruneWarning,
                stacklevel=2,
            )

    def stage(self, prompt: int, position: int) -> Stage:
        """What holds for the token at `position`, in a row whose first prompt has `prompt` tokens."""
        if self.dense_prefill and position < prompt:
            return replace(self._pruning_stage(prompt, prompt - 1, keep_all=True), until=prompt)
        return self._pruning_stage(prompt, position)

    def after_dense(self, prompt: int) -> Stage:
        """The stage that a densely read prompt is cut to."""
        return self._pruning_stage(prompt, prompt - 1)

    def _pruning_stage(self, prompt: int, position: int, keep_all: bool = False) -> Stage:
        slots = prompt if keep_all else self.slots(prompt)
        limits = np.array([self.setting.limits(min(slots, window or slots)) for window in self.shape.windows])
        grid = (self.shape.layers, self.shape.heads, 3)
        return Stage(
            np.broadcast_to(limits[:, None], grid), np.broadcast_to(self.setting.tuning(), grid), UNLIMITED
        )

    def gate_weights(self, layer: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """A layer's scaled gate queries and its gate keys as one matrix, and each head's bias."""
        if (layer, device) not in self._on_device:
            assert self.gates is not None
            query, key = self.gates.query[layer].float(), self.gates.key[layer].float()
            weight = torch.stack((query / query.shape[-1] ** 0.5, key)).permute(2, 0, 1, 3).flatten(1)
            bias = self.gates.bias[layer].float().expand(self.shape.heads)
            self._on_device[layer, device] = weight.to(device), bias.contiguous().to(device)
        return self._on_device[layer, device]
