"""Resolving a policy against a model, and writing the result down so that a saved cache stands alone."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kvprune.cache.drift import Drift
from kvprune.cache.gates import Gates
from kvprune.cache.plan import PLAIN_FLOOR, Plan, Setting
from kvprune.cache.shape import LayerShape, Shape, codecs_for
from kvprune.calibration import profile as profiles
from kvprune.calibration.allocation import CalibratedPlan
from kvprune.calibration.library import find_profile, warn_if_faulty
from kvprune.errors import KVPruneError, require_int
from kvprune.integration.architecture import describe, source_of
from kvprune.integration.fingerprint import fingerprint_of
from kvprune.kernels.codecs import INT4, Codec
from kvprune.policies.auto import Auto
from kvprune.policies.base import Policy, Review, Step, overrides
from kvprune.policies.budget import Amount, parse_budget
from kvprune.policies.keydiff import KeyDiff
from kvprune.policies.learned import Learned
from kvprune.policies.snapkv import SnapKV

STORAGE = {
    "float32": torch.float32,
    "bfloat16": torch.bfloat16,
    "float16": torch.float16,
    "int8": torch.int8,
    "int4": INT4,
}
_SAVED_STORAGE = STORAGE | {"float64": torch.float64}
_OPEN_CODECS = {
    *(Codec(kind) for kind in _SAVED_STORAGE.values() if kind.is_floating_point),
    *(Codec(kind, scaled=True) for kind in (torch.float16, torch.int8)),
}
_FOUR_BITS_FROM = 6  # below this factor, eight bits leave enough slots to lose less
_SHIPPED_GATES = Path(__file__).parent / "data" / "gates"
_SHIPPED_RULES = {"SnapKV": SnapKV, "KeyDiff": KeyDiff}


@dataclass(frozen=True)
class _OwnRule:
    """A policy's own `rank` or `score`, with its result checked."""

    policy: Policy
    method: str

    def __call__(self, given: Review | Step) -> Tensor:
        result = getattr(self.policy, self.method)(given)
        if not isinstance(result, Tensor) or result.shape != given.scores.shape:
            name = f"{type(self.policy).__name__}.{self.method}"
            raise KVPruneError(
                f"{name} must return a tensor shaped like {type(given).__name__.lower()}.scores."
            )
        return result


def make_plan(model: Any, policy: Policy, storage: str | None) -> Plan:
    if not isinstance(policy, Policy):
        raise KVPruneError(f'Expected a policy, such as kvprune.Auto("10x"); got {policy!r}.')
    budget = None if policy.budget is None else parse_budget(policy.budget)
    shape = _shape(model, *codecs_for(chosen_storage(model, policy, storage) or model.dtype, model.dtype))
    dense, rules = policy.prefill == "dense", _rules_of(model, policy)
    if rules and isinstance(policy, Auto | Learned):
        raise KVPruneError("Auto and Learned do their own scoring. For a new rule, subclass kvprune.Policy.")
    if isinstance(policy, Auto):
        profile = find_profile(model, policy.profile)  # type: ignore[arg-type]
        if own := _own_settings(policy):
            profile = replace(profile, settings=tuple(each.changed(**own) for each in profile.settings))
        setting, floor = Setting(sinks=policy.sinks), policy.floor or PLAIN_FLOOR
        plan = Plan(shape, budget, setting, dense, policy.every, policy.observed, floor=floor)
        return _calibrated_plan(model, plan, profile)
    if isinstance(policy, Learned):
        gates = _find_gates(model, policy)
        gates = replace(gates, first=max(gates.first, policy.sinks))
        at_the_cap = Setting(alpha=0.98, recent=0.25, sinks=gates.first).changed(**_own_settings(policy))
        return _gated_plan(Plan(shape, budget, at_the_cap, dense, policy.every, policy.observed), gates)
    setting = Setting(policy.alpha, policy.recent, policy.sinks)
    return Plan(shape, budget, setting, dense, policy.every or 1, policy.observed, **rules)


def _own_settings(policy: Auto | Learned) -> dict[str, Any]:
    """What a subclass sets, in place of what was measured or chosen for it."""
    names = ("alpha", "recent", "sinks")
    return {name: getattr(policy, name) for name in names if getattr(policy, name) != getattr(Policy, name)}


def chosen_storage(model: Any, policy: Policy, storage: str | None) -> torch.dtype | None:
    """None is the model's type."""
    if storage is not None:
        if storage not in STORAGE:
            raise KVPruneError(
                f"storage must be one of {', '.join(STORAGE)}, or None for the model's type; got {storage!r}."
            )
        return STORAGE[storage]
    if not isinstance(policy, Auto) or (budget := parse_budget(policy.budget)).kind != "factor":
        return None
    return INT4 if budget.value >= _FOUR_BITS_FROM and _takes_int4(describe(model).shapes) else torch.int8


def make_drift(model: Any) -> Drift | None:
    found = describe(model)
    return Drift(found.max_positions) if found.endless and found.max_positions else None


def _takes_int4(layers: Sequence[LayerShape]) -> bool:
    return all(layer.dim % 2 == 0 for layer in layers)


def _shape(model: Any, sealed: Codec, opened: Codec) -> Shape:
    found = describe(model)
    if sealed.dtype == INT4 and not _takes_int4(found.shapes):
        raise KVPruneError('int4 needs heads of an even size. Use storage="int8".')
    return Shape(found.shapes, sealed, opened, shares_keys=found.shares_keys)


def _rules_of(model: Any, policy: Policy) -> dict[str, Any]:
    if overrides(policy, "score"):
        _refuse_shared_keys(model, f"{type(policy).__name__}'s own score()", "Write rank() instead.")
    return {method: _OwnRule(policy, method) for method in ("rank", "score") if overrides(policy, method)}


def _refuse_shared_keys(model: Any, what: str, fix: str) -> None:
    if describe(model).shares_keys:
        raise KVPruneError(
            f"{what} cannot run on {type(model).__name__}, whose layers share their keys. {fix}"
        )


def _calibrated_plan(model: Any, plan: Plan, profile: profiles.Profile, short_blocks: bool = True) -> Plan:
    shape, longest = replace(plan.shape, calibrated=True), describe(model).max_positions
    rule = plan.budget, plan.setting, plan.dense_prefill, plan.every, plan.observed
    own: dict[str, Any] = {"profile": profile, "longest": longest, "short_blocks": short_blocks}
    return CalibratedPlan(shape, *rule, floor=plan.floor, **own)


def _gated_plan(plan: Plan, gates: Gates) -> Plan:
    (layers, sets), shape = gates.bias.shape, plan.shape
    if layers != len(shape.layers) or any(sets not in (1, layer.heads) for layer in shape.layers):
        raise KVPruneError("The gates do not fit this model's layers and heads. Train them again.")
    return replace(plan, shape=replace(shape, gate_rank=gates.rank), gates=gates)


def _find_gates(model: Any, policy: Learned) -> Gates:
    _refuse_shared_keys(model, "Learned", "Use Auto.")
    command = f"kvprune train --model {source_of(model)} --data TEXT --output gates.safetensors"
    fingerprint = fingerprint_of(model)
    if policy.gates is not None:
        gates = Gates.load(policy.gates)
        gates.fingerprint.require(fingerprint, str(policy.gates), f"Train its own: {command}")
        return gates
    for file in sorted(_SHIPPED_GATES.glob("*.safetensors")):
        if (gates := Gates.load(file)).fingerprint.matches(fingerprint):
            return gates
    raise KVPruneError(
        f"No gates are shipped for {fingerprint.name}. Train them with `{command}`, and pass the file "
        "as Learned(gates=...) or --gates."
    )


def write_plan(plan: Plan) -> tuple[dict[str, Any], dict[str, Tensor]]:
    names = {kind: name for name, kind in _SAVED_STORAGE.items()}
    sealed, opened = plan.shape.sealed, plan.shape.open
    fields: dict[str, Any] = {
        "storage": names[sealed.dtype],
        "open": [names[opened.dtype], opened.scaled],
        "budget": plan.budget and asdict(plan.budget),
        "setting": plan.setting.to_json(),
        "dense_prefill": plan.dense_prefill,
        "every": plan.every,
        "observed": plan.observed,
        "floor": plan.floor,
    }
    if isinstance(plan, CalibratedPlan):
        fields |= {"profile": profiles.to_json(plan.profile), "short_blocks": plan.short_blocks}
    if isinstance(rule := plan.rank or plan.score, _OwnRule):
        kind = type(rule.policy)
        fields["shipped_rule" if kind in _SHIPPED_RULES.values() else "rule"] = kind.__name__
    if plan.gates is None:
        return fields, {}
    fields["gates"] = {"first": plan.gates.first, "recent": plan.gates.recent}
    return fields, {f"gates.{name}": getattr(plan.gates, name) for name in ("query", "key", "bias")}


def read_plan(model: Any, fields: dict[str, Any], tensors: dict[str, Tensor], policy: Policy | None) -> Plan:
    shape = _shape(model, *_read_codecs(fields))
    budget, dense = fields["budget"] and Amount(**fields["budget"]), bool(fields["dense_prefill"])
    setting, floor = Setting(**fields["setting"]), fields.get("floor", PLAIN_FLOOR)
    setting.check()
    if budget is not None and not budget.is_valid:
        raise ValueError("its budget is not valid")
    # Format 1 knew only a review before every token, which gates without a cap have no need of.
    every, observed = fields.get("every", 1 if budget else None), fields.get("observed")
    for name, number in (("every", every), ("observed", observed), ("floor", floor)):
        require_int(name, 1 if number is None else number, 1)
    if "shipped_rule" in fields and (policy is None or type(policy).__name__ == fields["shipped_rule"]):
        policy = _SHIPPED_RULES[fields["shipped_rule"]](1.0)  # only its rank is used
    elif fields.get("rule") != (None if policy is None else type(policy).__name__):
        raise KVPruneError(
            f"This cache was saved with the custom rule {fields['rule']}, and a file holds no code. "
            f"Pass policy={fields['rule']}(...) to load."
            if "rule" in fields
            else "This cache holds its own policy. Leave out the policy argument."
        )
    if "gates" in fields:
        query, key, bias = (tensors[f"gates.{name}"] for name in ("query", "key", "bias"))
        gates = Gates(query, key, bias, **fields["gates"], fingerprint=fingerprint_of(model))
        return _gated_plan(Plan(shape, budget, setting, dense, every, observed), gates)
    rules = {} if policy is None else _rules_of(model, policy)
    plan = Plan(shape, budget, setting, dense, every, observed, floor=floor, **rules)
    if "profile" in fields:
        profile = profiles.from_json(fields["profile"], "The cache's profile")
        warn_if_faulty(profile, model, "The cache's profile")
        return _calibrated_plan(model, plan, profile, bool(fields.get("short_blocks")))
    return plan


def _read_codecs(fields: dict[str, Any]) -> tuple[Codec, Codec]:
    """Of the pages and of the open block. Up to format 2, int8 was not fitted and float16 had no scales."""
    storage = _SAVED_STORAGE[fields["storage"]]
    former = (
        (fields.get("exact", "float16"), False)
        if storage == INT4
        else (fields["storage"], storage == torch.int8)
    )
    name, scaled = fields.get("open", former)
    opened = Codec(_SAVED_STORAGE[name], bool(scaled))
    if opened not in _OPEN_CODECS or (storage.is_floating_point and opened.dtype != storage):
        raise ValueError("its storage is not valid")
    return opened if opened.dtype == storage else Codec(storage, scaled=True, fitted=True), opened
