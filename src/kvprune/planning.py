"""Resolving a policy against a model, and writing the result down so that a saved cache stands alone."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kvprune.cache.drift import Drift
from kvprune.cache.gates import Gates
from kvprune.cache.plan import Plan, Setting
from kvprune.cache.shape import Shape
from kvprune.calibration import profile as profiles
from kvprune.calibration.allocation import CalibratedPlan
from kvprune.calibration.library import find_profile
from kvprune.errors import KVPruneError
from kvprune.integration.architecture import describe, rotary_frequencies
from kvprune.integration.fingerprint import fingerprint_of
from kvprune.policies.auto import Auto
from kvprune.policies.base import Policy, Step
from kvprune.policies.budget import Amount, parse_budget
from kvprune.policies.learned import Learned

_STORAGE = {
    "float32": torch.float32,
    "bfloat16": torch.bfloat16,
    "float16": torch.float16,
    "int8": torch.int8,
}
_SHIPPED_GATES = Path(__file__).parent / "data" / "gates"


@dataclass(frozen=True)
class _CustomRule:
    policy: Policy

    def __call__(self, *tensors: Tensor) -> Tensor:
        step = Step(*tensors)
        scores = self.policy.score(step)
        if not isinstance(scores, Tensor) or scores.shape != step.scores.shape:
            raise KVPruneError(
                f"{type(self.policy).__name__}.score must return a tensor shaped like step.scores."
            )
        return scores


def make_plan(model: Any, policy: Policy, storage: str | None) -> Plan:
    if not isinstance(policy, Policy):
        raise KVPruneError(f"Expected a policy, such as kvprune.Auto(budget=0.2); got {policy!r}.")
    if storage is not None and storage not in _STORAGE:
        raise KVPruneError(
            f"storage must be one of {', '.join(_STORAGE)}, or None for the model's type; got {storage!r}."
        )
    shape = _shape(model, model.dtype if storage is None else _STORAGE[storage])
    budget = None if policy.budget is None else parse_budget(policy.budget)
    dense, rule = policy.prefill == "dense", _rule_of(policy)
    if rule is not None and isinstance(policy, Auto | Learned):
        raise KVPruneError("Auto and Learned do their own scoring. For a new rule, subclass kvprune.Policy.")
    if isinstance(policy, Auto):
        return CalibratedPlan.of(
            shape, budget, find_profile(model, policy.profile), dense, describe(model).max_positions
        )
    if isinstance(policy, Learned):
        return _gated_plan(shape, budget, _find_gates(model, policy))
    setting = Setting(
        getattr(policy, "alpha", 1.0), getattr(policy, "recent", 0.0), getattr(policy, "sinks", 0)
    )
    return Plan(shape, budget, setting, dense, rule)


def make_drift(model: Any) -> Drift | None:
    found = describe(model)
    if not found.endless or found.max_positions is None:
        return None
    frequencies = (rotary_frequencies(model, layer).float().cpu().numpy() for layer in range(found.layers))
    return Drift(found.max_positions, tuple(frequencies))


def _shape(model: Any, storage: torch.dtype) -> Shape:
    found = describe(model)
    return Shape(found.heads, found.head_dim, found.windows, storage)


def _rule_of(policy: Policy) -> _CustomRule | None:
    return None if type(policy).score is Policy.score else _CustomRule(policy)


def _gated_plan(shape: Shape, budget: Amount | None, gates: Gates) -> Plan:
    at_the_cap = Setting(alpha=0.98, recent=0.25, sinks=gates.first)
    return Plan(replace(shape, mark_width=gates.rank), budget, at_the_cap, gates=gates)


def _find_gates(model: Any, policy: Learned) -> Gates:
    command = (
        f"kvprune train --model {model.config.name_or_path or 'MODEL'} --data TEXT --output gates.safetensors"
    )
    if policy.gates is not None:
        gates = Gates.load(policy.gates)
        gates.fingerprint.require(fingerprint_of(model), str(policy.gates), f"Train its own: {command}")
        return gates
    fingerprint = fingerprint_of(model)
    for file in sorted(_SHIPPED_GATES.glob("*.safetensors")):
        if (gates := Gates.load(file)).fingerprint.matches(fingerprint):
            return gates
    raise KVPruneError(
        f"No gates are shipped for {fingerprint.name}. Train them with `{command}`, and pass the file "
        "as Learned(gates=...) or --gates."
    )


def write_plan(plan: Plan) -> tuple[dict[str, Any], dict[str, Tensor]]:
    fields: dict[str, Any] = {
        "storage": str(plan.shape.storage).removeprefix("torch."),
        "budget": plan.budget and asdict(plan.budget),
        "setting": asdict(plan.setting),
        "dense_prefill": plan.dense_prefill,
    }
    if isinstance(plan, CalibratedPlan):
        fields["profile"] = profiles.to_json(plan.profile)
    if isinstance(plan.rule, _CustomRule):
        fields["rule"] = type(plan.rule.policy).__name__
    if plan.gates is None:
        return fields, {}
    fields["gates"] = {"first": plan.gates.first, "recent": plan.gates.recent}
    return fields, {f"gates.{name}": getattr(plan.gates, name) for name in ("query", "key", "bias")}


def read_plan(model: Any, fields: dict[str, Any], tensors: dict[str, Tensor], policy: Policy | None) -> Plan:
    shape = _shape(model, {**_STORAGE, "float64": torch.float64}[fields["storage"]])
    budget, dense = fields["budget"] and Amount(**fields["budget"]), bool(fields["dense_prefill"])
    if fields.get("rule") != (None if policy is None else type(policy).__name__):
        raise KVPruneError(
            f"This cache was saved with the custom rule {fields['rule']}, and a file holds no code. "
            f"Pass policy={fields['rule']}(...) to load."
            if "rule" in fields
            else "This cache holds its own policy. Leave out the policy argument."
        )
    if "profile" in fields:
        profile = profiles.from_json(fields["profile"], "The cache's profile")
        return CalibratedPlan.of(shape, budget, profile, dense, describe(model).max_positions)
    if "gates" in fields:
        query, key, bias = (tensors[f"gates.{name}"] for name in ("query", "key", "bias"))
        return _gated_plan(
            shape, budget, Gates(query, key, bias, **fields["gates"], fingerprint=fingerprint_of(model))
        )
    return Plan(
        shape, budget, Setting(**fields["setting"]), dense, None if policy is None else _rule_of(policy)
    )
