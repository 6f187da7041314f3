"""Auto's plan: the same total of slots throughout, shared out again as a row grows.

A head cannot use more slots than there are tokens. So early on, the heads that want everything need
little and the others get the rest. Each time the row has grown by a quarter, slots move to them.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from kvprune.cache.plan import Plan, Setting, Stage
from kvprune.cache.shape import Shape
from kvprune.calibration.profile import Profile
from kvprune.errors import KVPruneError
from kvprune.kernels.layout import SUMMARY, UNLIMITED
from kvprune.policies.budget import Amount

_GROWTH = 1.25
# Beyond this many times the budget no head could keep everything, and the shares stop changing.
_LAST_STAGE = 64


@dataclass(frozen=True, eq=False)
class CalibratedPlan(Plan):
    profile: Profile = field(kw_only=True)
    longest: int | None = field(kw_only=True)  # the model's trained length

    @classmethod
    def of(
        cls, shape: Shape, budget: Amount | None, profile: Profile, dense: bool, longest: int | None
    ) -> Any:
        if profile.heads != (shape.heads,) * shape.layers:
            raise KVPruneError("The profile does not list every head of this model. Calibrate again.")
        shape = Shape(
            shape.heads, shape.head_dim, shape.windows, shape.storage, mark_width=1, calibrated=True
        )
        return cls(shape, budget, Setting(), dense, profile=profile, longest=longest)

    def _pruning_stage(self, prompt: int, position: int, keep_all: bool = False) -> Stage:
        slots = prompt if keep_all else self.slots(prompt)
        last = max(slots, min(self.longest or UNLIMITED, slots * _LAST_STAGE))
        horizon = min(last, slots if position < slots else self._horizon(prompt, slots, position))
        return _stage(
            self.profile, self.shape.windows, slots, horizon, UNLIMITED if horizon == last else horizon
        )

    def _horizon(self, prompt: int, slots: int, position: int) -> int:
        """Where the stage that holds `position` ends. One stage ends just after the expected prompt."""
        expected = prompt if self.budget is not None and self.budget.kind == "share" else 5 * slots
        anchor = expected + expected // 32
        step = math.floor(math.log(position / anchor, _GROWTH))
        while (horizon := math.ceil(anchor * _GROWTH**step)) <= position:
            step += 1
        return horizon


@lru_cache(maxsize=256)
def _stage(profile: Profile, windows: tuple[int | None, ...], slots: int, horizon: int, until: int) -> Stage:
    caps = np.repeat([window or UNLIMITED for window in windows], profile.heads)
    shares = profile.curves.share_out(slots, horizon, caps).tolist()
    limits = np.array(
        [setting.limits(share) for setting, share in zip(profile.settings, shares, strict=True)]
    )
    tuning = np.array([setting.tuning() for setting in profile.settings])
    tuning[caps < UNLIMITED, SUMMARY] = 0  # it would count tokens that have left the window
    grid = (len(windows), profile.heads[0], 3)
    return Stage(limits.reshape(grid), tuning.reshape(grid), until)
