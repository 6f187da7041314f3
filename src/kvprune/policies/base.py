"""The base of every policy, and the seam for new scoring rules."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from kvprune.errors import KVPruneError, require_int, require_share
from kvprune.policies.budget import Budget, parse_budget

if TYPE_CHECKING:
    from torch import Tensor


class Step(NamedTuple):
    """What a scoring rule sees after one token has attended. Treat the tensors as read-only.

    `heads` runs over one layer's key-value heads of all rows. A slot whose position is -1 is empty.
    """

    scores: "Tensor"  # [heads, slots]; 0 for the new token
    attention: "Tensor"  # [heads, slots]; summed over the query heads that share the key-value head
    keys: "Tensor"  # [heads, slots, head_dim]
    values: "Tensor"  # [heads, slots, head_dim]
    positions: "Tensor"  # [heads, slots]


@dataclass(frozen=True)
class Policy:
    """Decides which tokens a full head keeps. For a new rule, subclass it and write `score`.

    Args:
        budget: What is kept: slots per key-value head (256), a share of the row's first prompt (0.2),
            or bytes per sequence ("64MB").
        prefill: "streaming" holds the budget while the prompt is read. "dense" reads the first prompt
            unpruned and then cuts once.

    A subclass may also set `recent`, the share of the budget that the newest tokens own, and `sinks`,
    the number of first tokens that always stay. Both are 0 otherwise.
    """

    budget: Budget
    _: KW_ONLY
    prefill: Literal["streaming", "dense"] = "streaming"

    def __post_init__(self) -> None:
        if self.prefill not in ("streaming", "dense"):
            raise KVPruneError(f'prefill must be "streaming" or "dense"; got {self.prefill!r}.')
        require_share("alpha", getattr(self, "alpha", 1.0))
        require_share("recent", getattr(self, "recent", 0.0))
        sinks = getattr(self, "sinks", 0)
        require_int("sinks", sinks, 0)
        self._check_budget(sinks)

    def _check_budget(self, sinks: int) -> None:
        amount = parse_budget(self.budget)
        if amount.kind == "slots" and amount.value <= sinks:
            raise KVPruneError(
                f"A budget of {self.budget} slots is too small: {type(self).__name__} protects {sinks} sinks "
                f"and the newest token. Give at least {sinks + 1} slots, or fewer sinks."
            )

    def score(self, step: Step) -> "Tensor":
        """The new scores, [heads, slots]. When a head is full, its lowest unprotected token goes."""
        return getattr(self, "alpha", 1.0) * step.scores + step.attention
