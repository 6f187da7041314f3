"""What a user writes under "kvprune" in vLLM's `additional_config`."""

from dataclasses import dataclass, fields
from typing import Any

from kvprune.errors import KVPruneError, require_int
from kvprune.policies.base import Policy
from kvprune.policies.named import POLICIES, named_policy, rereads

_OWN = ("policy", "budget", "storage", "backend", "reread", "pin")
_EXAMPLE = """--additional-config '{"kvprune": {"budget": "10x"}}'"""


@dataclass(frozen=True)
class Settings:
    policy: Policy
    storage: str | None = None
    backend: str = "auto"
    reread: bool | None = None  # None for on where the commands have it on, if vLLM's other options allow
    pin: int = 0

    @classmethod
    def of(cls, additional_config: Any) -> "Settings | None":
        """None unless kvprune is asked for."""
        given = additional_config.get("kvprune") if isinstance(additional_config, dict) else None
        if given is None or given is False:
            return None
        if given is not True and not isinstance(given, dict):
            raise KVPruneError(f'"kvprune" takes an object, as in {_EXAMPLE}; got {given!r}.')
        given = {} if given is True else {key: value for key, value in given.items() if value is not None}
        for key in given.keys() & {"policy", "storage", "backend", "profile"}:
            if not isinstance(given[key], str):
                raise KVPruneError(f'"{key}" takes a name; got {given[key]!r}.')
        if not isinstance(given.get("reread", False), bool):
            raise KVPruneError(f'"reread" is true or false; got {given["reread"]!r}.')
        require_int('"pin", the number of first tokens to keep,', given.get("pin", 0), 0)
        if (policy := _policy(given)) is None:
            return None
        return cls(policy, **{key: given[key] for key in _OWN[2:] if key in given})

    @property
    def rereads(self) -> bool:
        return rereads(self.policy, self.reread)


def _policy(given: dict[str, Any]) -> Policy | None:
    name = given.get("policy", "auto").strip().lower()
    if name == "learned":
        raise KVPruneError('Learned needs hidden states, which vLLM does not show a backend. Use "auto".')
    if name not in POLICIES:
        return named_policy(name, None)  # "none", or an error
    known = dict.fromkeys((*_OWN, *(each.name for each in fields(POLICIES[name]))))
    if stray := [key for key in given if key not in known]:
        raise KVPruneError(f'The policy {name} has no setting "{stray[0]}". It takes {", ".join(known)}.')
    options = {key: value for key, value in given.items() if key not in _OWN}
    return named_policy(name, given.get("budget"), None if name == "auto" else "20%", **options)
