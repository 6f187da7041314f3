from dataclasses import dataclass, field
from typing import Protocol

from kvprune.budget import Budget, parse_budget
from kvprune.errors import KVPruneError, require_int
from kvprune.files import PathLike
from kvprune.policies.base import Policy


class _Profile(Protocol):
    """A `kvprune.Profile`, which a policy only carries."""

    def save(self, path: PathLike) -> None: ...


# Marked by their types, so that the default floor comes and goes with the default budget, in `replace` too.
class _DefaultBudget(str):
    pass


class _DefaultFloor(int):
    pass


_BUDGET, _FLOOR = _DefaultBudget("10x"), _DefaultFloor(512)


@dataclass(frozen=True)
class Auto(Policy):
    """Gives each head the slots and the scoring rule that a measurement of the model found it needs.

    `Auto()` is `Auto("10x", floor=512)`, the default of the library and of the commands that write text.

    Args:
        budget: What is kept; see `Policy`. A number of slots is the mean over all heads.
        profile: A `Profile` or the path of one. None takes the stored or shipped profile of the model
            or of its base, and calibrates quickly if there is none.
        floor: A factor's bytes are never fewer than those of this many tokens in the stock 16-bit cache.
            It is 512 if no budget is given, and otherwise 100.
        every: Tokens between evictions. The default is up to about a tenth of the mean slots, and in a
            prompt a long block of 256 to 2,048.
    """

    budget: Budget = _BUDGET
    profile: _Profile | PathLike | None = None
    floor: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.floor is None or isinstance(self.floor, _DefaultFloor):
            object.__setattr__(self, "floor", _FLOOR if isinstance(self.budget, _DefaultBudget) else None)
            return
        require_int("floor", self.floor, 1)
        if parse_budget(self.budget).kind != "factor":
            raise KVPruneError(
                f'floor applies to a factor, such as "10x", and the budget is {self.budget!r}. Leave it out.'
            )

    def _default_every(self, slots: int | None) -> None:
        """Chosen for each row, from its slots."""
