from dataclasses import dataclass

from kvprune.policies.base import Policy


@dataclass(frozen=True)
class H2O(Policy):
    """Keeps the newest tokens and the heavy hitters: those with the most attention so far.

    Zhang et al., 2023, arXiv 2306.14048.

    Args:
        budget: What is kept; see `Policy`.
        recent: The share of the budget that the newest tokens own.
    """

    recent: float = 0.5
