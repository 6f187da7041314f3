"""Policies by their lower-case names, as the commands take them."""

from dataclasses import fields
from typing import Any

from kvprune.budget import parse_budget
from kvprune.errors import KVPruneError
from kvprune.files import existing_file
from kvprune.policies.a2sf import A2SF
from kvprune.policies.auto import Auto
from kvprune.policies.base import Policy
from kvprune.policies.h2o import H2O
from kvprune.policies.keydiff import KeyDiff
from kvprune.policies.learned import Learned
from kvprune.policies.snapkv import SnapKV
from kvprune.policies.window import Window

POLICIES: dict[str, type[Policy]] = {
    "auto": Auto,
    "h2o": H2O,
    "a2sf": A2SF,
    "window": Window,
    "snapkv": SnapKV,
    "keydiff": KeyDiff,
    "learned": Learned,
}


def named_policy(
    name: str, budget: str | None, default_budget: str | None = "20%", /, **options: Any
) -> Policy | None:
    """None for "none". Options that are None were not given; others must belong to the policy.

    Without a `default_budget` the policy takes its own.
    """
    name = name.strip().lower()
    if name != "none" and name not in POLICIES:
        raise KVPruneError(f"There is no policy {name!r}. Choose from {', '.join(POLICIES)} or none.")
    given = {option: value for option, value in options.items() if value is not None}
    known = {each.name for each in fields(POLICIES[name])} if name in POLICIES else set()
    if stray := sorted(given.keys() - known):
        raise KVPruneError(f"--{stray[0]} does not apply to --policy {name}. Leave it out.")
    for option in given.keys() & {"profile", "gates"}:
        existing_file(given[option])
    if budget is not None:
        parse_budget(budget)
    if name == "none":
        return None
    if chosen := budget or (None if name == "learned" else default_budget):
        given["budget"] = chosen
    return POLICIES[name](**given)


def rereads(policy: Policy | None, reread: bool | None) -> bool:
    """What --reread, --no-reread or neither comes to. With no policy there is nothing to read again."""
    if policy is None or reread is not None:
        return policy is not None and bool(reread)
    return isinstance(policy, Auto) and parse_budget(policy.budget).kind in ("factor", "bytes")
