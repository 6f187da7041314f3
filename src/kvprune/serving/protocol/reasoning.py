"""The fields that say whether and how long to think, in the spellings of OpenAI, vLLM and their like."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from kvprune.replies import EFFORTS
from kvprune.serving.protocol import fields as f
from kvprune.serving.protocol.fields import Json
from kvprune.serving.refusal import Refusal

_Value = TypeVar("_Value")

OBJECTS = ("reasoning", "thinking")
BUDGETS = ("thinking_token_budget", "thinking_budget")
REASONING = {"reasoning_effort", "enable_thinking", "include_reasoning", *OBJECTS, *BUDGETS}
_MEMBERS = {
    "reasoning": {"effort", "enabled", "max_tokens", "exclude", "summary", "generate_summary"},
    "thinking": {"type", "budget_tokens"},
}
_TYPES = {"enabled": True, "disabled": False, "adaptive": None, "auto": None}


@dataclass(frozen=True)
class Reasoning:
    """None leaves it to the model and its template."""

    enabled: bool | None = None
    effort: str | None = None
    budget: int | None = None  # tokens
    shown: bool = True
    # For a refusal, the request's own names for "enabled" and "budget".
    names: dict[str, str] = field(default_factory=dict, compare=False)


def parse_reasoning(given: Json) -> Reasoning:
    flat = _flattened(given)

    def read(check: Callable[[str, Any], _Value], *names: str) -> dict[str, _Value]:
        return {name: check(name, flat[name]) for name in names if name in flat}

    efforts = read(_effort, "reasoning_effort", "reasoning.effort")
    switches = read(f.flag, "enable_thinking", *OBJECTS, "reasoning.enabled") | read(_type, "thinking.type")
    switches |= {name: False for name, effort in efforts.items() if effort == "none"}
    budgets = read(_budget, *BUDGETS, "reasoning.max_tokens", "thinking.budget_tokens")
    shows = read(f.flag, "include_reasoning") | read(lambda *own: not f.flag(*own), "reasoning.exclude")
    enabled, effort, budget, shown = _agreed(switches), _agreed(efforts), _agreed(budgets), _agreed(shows)
    if enabled is None and budgets.get("reasoning.max_tokens"):  # OpenRouter's way to turn it on
        enabled = True
    names = {"enabled": next(iter(efforts | switches), "reasoning"), "budget": next(iter(budgets), "")}
    # Clients send their usual level beside a switch that is off.
    return Reasoning(enabled, "none" if enabled is False else effort, budget, shown is not False, names)


def _flattened(given: Json) -> Json:
    flat = {name: given[name] for name in given.keys() & REASONING}
    for name in OBJECTS:
        if isinstance(flat.get(name), dict):
            members = f.members(name, flat.pop(name))
            f.check_others(members, _MEMBERS[name], {})
            flat |= {f"{name}.{key}": value for key, value in members.items()}
        elif not isinstance(flat.get(name, False), bool):
            example = '{"effort": "low"}' if name == "reasoning" else '{"type": "disabled"}'
            raise Refusal(f"{name} must be true, false or an object such as {example}.", name)
    return flat


def _agreed(values: dict[str, Any]) -> Any:
    said = [(name, value) for name, value in values.items() if value is not None]
    for name, value in said[1:]:
        if value != said[0][1]:
            raise Refusal(f"{said[0][0]} and {name} contradict each other. Give one of them.", name)
    return said[0][1] if said else None


def _effort(name: str, value: Any) -> str:
    if value not in EFFORTS:
        raise Refusal(f"{name} must be one of {', '.join(EFFORTS)}.", name)
    return value


def _type(name: str, value: Any) -> bool | None:
    if f.text(name, value) not in _TYPES:
        raise Refusal(f"{name} must be one of {', '.join(_TYPES)}.", name)
    return _TYPES[value]


def _budget(name: str, value: Any) -> int | None:
    return None if (tokens := f.whole(name, value, -1)) < 0 else tokens
