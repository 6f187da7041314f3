from dataclasses import dataclass
from typing import Protocol

from kvprune.files import PathLike
from kvprune.policies.base import Policy
from kvprune.policies.budget import Budget


class _Profile(Protocol):
    """A `kvprune.Profile`, which a policy only carries."""

    def save(self, path: PathLike) -> None: ...


@dataclass(frozen=True)
class Auto(Policy):
    """Gives each head the slots and the scoring rule that a measurement of the model found it needs.

    Args:
        budget: What is kept; see `Policy`. A number of slots is the mean over all heads.
        profile: A `Profile` or the path of one. None takes the stored or shipped profile of the model
            or of its base, and calibrates quickly if there is none.
        every: Tokens between reviews. The default is about a tenth of the mean slots.
    """

    budget: Budget = 0.2
    profile: _Profile | PathLike | None = None

    def _default_every(self, slots: int | None) -> None:
        """Chosen for each row, from its slots."""
