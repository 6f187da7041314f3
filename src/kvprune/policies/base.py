"""The base of every policy, and the two seams for new rules."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from kvprune.budget import Budget, parse_budget
from kvprune.errors import KVPruneError, require_int, require_share

if TYPE_CHECKING:
    from torch import Tensor

_RANKED_EVERY = 32


class Review(NamedTuple):
    """What `Policy.rank` sees when heads are about to be cut. Treat the tensors as read-only.

    `heads` runs over one layer's key-value heads, of all rows that evict. Slots are in no particular order.
    An empty one has the position -1, and zeros otherwise.
    """

    keys: "Tensor"  # [heads, slots, size]
    values: "Tensor"  # [heads, slots, size]
    positions: "Tensor"  # [heads, slots]
    scores: "Tensor"  # [heads, slots]: the attention received, decayed by `alpha` at each token


class Step(NamedTuple):
    """What `Policy.score` sees after one token has attended. Treat the tensors as read-only.

    `heads` runs over one layer's key-value heads of all rows. A slot whose position is -1 is empty.
    """

    scores: "Tensor"  # [heads, slots]; 0 for the new token
    attention: "Tensor"  # [heads, slots]; summed over the query heads that share the key-value head
    keys: "Tensor"  # [heads, slots, head_dim]
    values: "Tensor"  # [heads, slots, head_dim]
    positions: "Tensor"  # [heads, slots]


class _Defaults:
    """Apart from the dataclass, so that a subclass may make any of these an argument, in its own order."""

    alpha: float = 1.0
    recent: float = 0.0
    sinks: int = 0
    observed: int | None = None


@dataclass(frozen=True)
class Policy(_Defaults):
    """Decides which tokens a full head keeps. For a new rule, subclass it and write `rank`.

    Args:
        budget: What is kept: slots per key-value head (256), a share of the row's first prompt (0.2),
            bytes per sequence ("64MB"), or a fraction of the stock 16-bit cache's bytes ("10x").
        prefill: "streaming" holds the budget while the prompt is read. "dense" reads the first prompt
            unpruned and then cuts once.
        every: Before each position that is a multiple of this, a head is cut to its slots less this many.
            The default is 1, or 32 for a policy with its own `rank`, but then at most half of the slots.

    Attributes:
        alpha: The share of a score that survives each new token. 1 unless a subclass sets it.
        recent: The share of the budget that the newest tokens own. 0 unless set.
        sinks: The number of first tokens that always stay. 0 unless set.
        observed: If set, scores count only this many queries before each eviction, and none before the last.
    """

    budget: Budget
    _: KW_ONLY
    prefill: Literal["streaming", "dense"] = "streaming"
    every: int | None = None

    def __post_init__(self) -> None:
        if self.prefill not in ("streaming", "dense"):
            raise KVPruneError(f'prefill must be "streaming" or "dense"; got {self.prefill!r}.')
        require_share("alpha", self.alpha)
        require_share("recent", self.recent)
        require_int("sinks", self.sinks, 0)
        if self.observed is not None:
            require_int("observed", self.observed, 1)
        if self.every is not None:
            require_int("every", self.every, 1)
        slots = self._slots()
        if self.every is None:
            object.__setattr__(self, "every", self._default_every(slots))
        if slots is not None and slots < (least := self.sinks + (self.every or 1)):
            newest = "the newest token" if least == self.sinks + 1 else f"the {self.every} newest tokens"
            raise KVPruneError(
                f"A budget of {self.budget} slots is too small: {type(self).__name__} protects {self.sinks} "
                f"sinks and {newest}. Give at least {least} slots, or lower sinks or every."
            )

    def _slots(self) -> int | None:
        amount = parse_budget(self.budget)
        return int(amount.value) if amount.kind == "slots" else None

    def _default_every(self, slots: int | None) -> int | None:
        if not overrides(self, "rank"):
            return 1
        return _RANKED_EVERY if slots is None else max(1, min(_RANKED_EVERY, (slots - self.sinks) // 2))

    def rank(self, review: Review) -> "Tensor":
        """How much each token is worth, [heads, slots]. The lowest unprotected go; on a tie, the oldest."""
        return review.scores

    def score(self, step: Step) -> "Tensor":
        """The new scores, [heads, slots]. A rule written here runs after every token, which is slow."""
        return self.alpha * step.scores + step.attention


def overrides(policy: Policy, method: str) -> bool:
    """Whether the policy has a `rank` or a `score` of its own."""
    own = getattr(type(policy), method)
    return callable(own) and own is not getattr(Policy, method)
