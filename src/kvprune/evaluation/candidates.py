"""The policies that one run compares: every combination of the values that the user listed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import product
from pathlib import Path
from typing import Any

from kvprune.errors import KVPruneError
from kvprune.policies.base import Policy
from kvprune.policies.named import POLICIES, named_policy

CACHE_OPTIONS = "storage", "reread", "pin"  # those that the cache takes, and not its policy


@dataclass(frozen=True)
class Candidate:
    name: str
    policy: Policy | None = None  # None is transformers' own cache
    options: Mapping[str, Any] = field(default_factory=dict)  # as given, with `CACHE_OPTIONS`

    @property
    def label(self) -> str:
        """Everything but the budget, so that one label is one curve."""
        return " ".join([self.name, *(f"{name}={value}" for name, value in self.options.items())])

    @property
    def cache_options(self) -> dict[str, Any]:
        return {name: self.options[name] for name in CACHE_OPTIONS if name in self.options}

    @property
    def budget(self) -> str | None:
        return None if self.policy is None or self.policy.budget is None else str(self.policy.budget)

    def to_json(self) -> dict[str, Any]:
        options = {name: str(v) if isinstance(v, Path) else v for name, v in self.options.items()}
        return {"label": self.label, "policy": self.name, "budget": self.budget, "options": options}


FULL = Candidate("full")


def combine(
    names: Sequence[str],
    budgets: Sequence[str],
    default_budgets: Sequence[str],
    default_factors: Sequence[str] = (),
    **options: Sequence[Any],
) -> list[Candidate]:
    """The full cache, then each policy with each value of the options that it has, at each budget.

    Without `budgets`, Auto also gets the `default_factors`, for which it picks the bits itself.
    """
    found = [FULL]
    used: set[str] = set()
    for name in dict.fromkeys(name.lower() for name in names):
        if named_policy(name, None) is None:
            continue
        known = {*CACHE_OPTIONS, *(each.name for each in fields(POLICIES[name]))}
        own = {
            option: dict.fromkeys(values) for option, values in options.items() if option in known and values
        }
        used |= own.keys()
        defaults: dict[str, Sequence[Any]] = {"learned": [None], "auto": [*default_factors, *default_budgets]}
        sizes = budgets or defaults.get(name, default_budgets)
        for *values, budget in product(*own.values(), dict.fromkeys(sizes)):
            given: dict[str, Any] = dict(zip(own, values, strict=True))
            policy = named_policy(name, budget, **given | dict.fromkeys(CACHE_OPTIONS))
            found.append(Candidate(name, policy, given))
    for option in options:
        if options[option] and option not in used:
            raise KVPruneError(
                f"--{option} applies to none of the policies {', '.join(names)}. Leave it out."
            )
    return found
