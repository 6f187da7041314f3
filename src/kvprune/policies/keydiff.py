from dataclasses import dataclass
from typing import TYPE_CHECKING

from kvprune.policies.base import Policy, Review

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class KeyDiff(Policy):
    """Keeps the keys that are least like the head's mean key. It looks at no attention.

    Park et al., 2025, arXiv 2504.15364.

    Args:
        budget: What is kept; see `Policy`.
    """

    def rank(self, review: Review) -> "Tensor":
        total = review.keys.sum(1, keepdim=True)  # points where the mean does, as empty slots hold zeros
        lengths = review.keys.norm(dim=-1) * total.norm(dim=-1)
        return -(review.keys * total).sum(-1) / lengths.clamp(min=1e-30)
