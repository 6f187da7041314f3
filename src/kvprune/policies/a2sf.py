from dataclasses import dataclass

from kvprune.policies.base import Policy


@dataclass(frozen=True)
class A2SF(Policy):
    """Keeps the tokens with the most attention lately, so that early tokens get no head start.

    Jo and Shin, 2024, arXiv 2407.20485.

    Args:
        budget: What is kept; see `Policy`.
        alpha: The share of a score that survives each new token, from 0 to 1.
        recent: The share of the budget that the newest tokens own.
    """

    alpha: float = 0.2
    recent: float = 0.0
