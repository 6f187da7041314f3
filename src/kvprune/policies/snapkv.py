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
        scores, slots = review.scores.gather(1, order), order.shape[1]
        pooled = scores.new_zeros(scores.shape)
        # From left to right, so that tokens with the same neighbours tie exactly. An evicted one counts as 0.
        for gap in range(-min(_REACH, slots - 1), min(_REACH, slots - 1) + 1):
            own, other = slice(max(0, -gap), slots - max(0, gap)), slice(max(0, gap), slots + min(0, gap))
            pooled[:, own] += scores[:, other] * ((positions[:, own] - positions[:, other]).abs() <= _REACH)
        pooled.masked_fill_(positions > positions[:, -1:] - _NEWEST, float("inf"))
        return pooled.scatter(1, order, pooled)
