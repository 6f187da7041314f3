from dataclasses import dataclass
from typing import TYPE_CHECKING

from kvprune.files import PathLike
from kvprune.policies.base import Policy
from kvprune.policies.budget import Budget

if TYPE_CHECKING:
    from kvprune.calibration.profile import Profile


@dataclass(frozen=True)
class Auto(Policy):
    """Gives each head the slots and the scoring rule that a measurement of the model found it needs.

    Args:
        budget: What is kept; see `Policy`. A number of slots is the mean over all heads.
        profile: A `Profile` or the path of one. None takes the shipped or stored profile of the model,
            and calibrates if there is none.
    """

    budget: Budget = 0.2
    profile: "Profile | PathLike | None" = None
