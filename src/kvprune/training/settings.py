"""Everything that decides what a training run produces."""

import math
from dataclasses import dataclass

from kvprune.errors import KVPruneError, require_int

DEFAULT_SPARSITY = 0.83
POOL = 16  # the warm-up follows the gates in strides of this many tokens


@dataclass(frozen=True)
class Settings:
    """The options of `kvprune train`."""

    rank: int = 4
    shared: bool = False  # one set of gates a layer, not one a key-value head
    first: int = 1
    recent: int = 16
    final: bool = True  # False lets a dropped token come back, which no cache can follow
    all_weights: bool = False
    gamma: float | None = None
    sparsity: float | None = None  # the share to prune at a window's last token; steers γ
    warmup_steps: int = 100
    steps: int = 10
    length: int = 1024
    batch: int | None = None  # windows a step over all processes; None is one each
    rate: float = 0.012
    model_rate: float = 1e-4
    validation_windows: int = 4
    seed: int = 0

    def __post_init__(self) -> None:
        least = {"rank": 2, "recent": 1, "length": 2 * POOL, "validation_windows": 1}
        for name in (*least, "first", "warmup_steps", "steps", "seed"):
            require_int(_option(name), getattr(self, name), least.get(name, 0))
        if self.batch is not None:
            require_int("--batch", self.batch, 1)
        for name in ("rate", "model_rate", "gamma"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < math.inf:
                raise KVPruneError(f"{_option(name)} must be finite and not negative; got {value!r}.")
        if self.length % POOL:
            raise KVPruneError(f"--length must be a multiple of {POOL}; got {self.length}.")
        if self.steps == 0 and (self.all_weights or self.warmup_steps == 0):
            raise KVPruneError("With --steps 0 there is nothing to train here. Raise --steps.")
        if self.gamma is not None and self.sparsity is not None:
            raise KVPruneError("--sparsity sets γ by itself. Give either --gamma or --sparsity.")
        self._check_target()

    def _check_target(self) -> None:
        if self.target is None:
            return
        if not 0 < self.target < 1:
            raise KVPruneError(f"--sparsity must be between 0 and 1, such as 0.8; got {self.target!r}.")
        if self.first + self.recent >= (1 - self.target) * self.length:
            raise KVPruneError(
                f"A sparsity of {self.target} is out of reach: --first and --recent alone keep "
                f"{self.first + self.recent} of {self.length} tokens. Lower one, or raise --length."
            )

    @property
    def target(self) -> float | None:
        """The sparsity to steer to, or None if γ is fixed."""
        if self.gamma is not None:
            return None
        return DEFAULT_SPARSITY if self.sparsity is None else self.sparsity

    @property
    def total_steps(self) -> int:
        return self.warmup_steps + self.steps


def _option(name: str) -> str:
    return "--" + name.replace("_", "-")
