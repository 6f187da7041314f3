from dataclasses import dataclass

from kvprune.budget import Budget
from kvprune.errors import KVPruneError
from kvprune.files import PathLike
from kvprune.policies.base import Policy


@dataclass(frozen=True, init=False)
class Learned(Policy):
    """Lets each new token drop, for good, the earlier ones that trained gates say are no longer needed.

    Dynamic Context Pruning: Anagnostidis et al., 2023, arXiv 2305.15805.

    Args:
        gates: The path of a file from `kvprune train`. None takes the gates shipped for the model.
        budget: An optional cap; see `Policy`. A head at its cap evicts by recent attention.
        every: Tokens between the evictions that hold the cap. The gates act at every token.
    """

    budget: Budget | None  # type: ignore[assignment]
    gates: PathLike | None

    # Written out because the gates come first here, and a dataclass puts inherited fields first.
    def __init__(
        self,
        gates: PathLike | None = None,
        budget: Budget | None = None,
        *,
        prefill: str = "streaming",
        every: int | None = None,
    ) -> None:
        if prefill != "streaming":
            raise KVPruneError("Learned prunes as it reads, the way it was trained. Leave out prefill.")
        for name, value in (("gates", gates), ("budget", budget), ("prefill", prefill), ("every", every)):
            object.__setattr__(self, name, value)
        self.__post_init__()

    def _slots(self) -> int | None:
        return None if self.budget is None else super()._slots()

    def _default_every(self, slots: int | None) -> int | None:
        return None if self.budget is None else 1
