from dataclasses import dataclass
from typing import TYPE_CHECKING

from kvprune.policies.base import Policy, Review

if TYPE_CHECKING:
    from torch import Tensor

_NEWEST, _REACH = 32, 3


@dataclass(frozen=True)
class SnapKV(Policy):
    """Keeps the 32 newest tokens, and the stretches of text that they attended to most.

    Li et al., 2024, arXiv 2404.14469. The paper cuts once, after the prompt, as `prefill="dense"` does.

    Args:
        budget: What is kept; see `Policy`.
    """

    observed = _NEWEST

    def rank(self, review: Review) -> "Tensor":
        positions, order = review.positions.sort(1)
        scores = review.scores.gather(1, order)
        pooled = scores.clone()
        for gap in range(1, _REACH + 1):  # by position: a neighbour that was evicted counts as 0
            near = (positions[:, gap:] - positions[:, :-gap] <= _REACH) & (positions[:, :-gap] >= 0)
            pooled[:, gap:] += scores[:, :-gap] * near
            pooled[:, :-gap] += scores[:, gap:] * near
        pooled = (pooled / (2 * _REACH + 1)).masked_fill(
            positions > positions[:, -1:] - _NEWEST, float("inf")
        )
        return pooled.scatter(1, order, pooled)
