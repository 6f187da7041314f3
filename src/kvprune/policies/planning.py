"""Turning a policy into a plan, and writing a plan down so that a saved cache stands alone."""

import operator
from dataclasses import asdict, replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from kvprune.budget import Amount, parse_budget
from kvprune.core.codecs import Codec, Int4, Int8, Scaled, Storage
from kvprune.core.fields import UNLIMITED
from kvprune.core.limits import Rule
from kvprune.core.parts import Scorer
from kvprune.core.pins import Spans, merged
from kvprune.core.plan import PLAIN_FLOOR, Plan
from kvprune.core.spec import ModelSpec
from kvprune.errors import KVPruneError, require_int
from kvprune.fingerprint import Fingerprint
from kvprune.policies.auto import Auto
from kvprune.policies.auto import profile as profiles
from kvprune.policies.auto.plan import AutoPlan
from kvprune.policies.base import Policy, overrides
from kvprune.policies.custom import CustomScorer
from kvprune.policies.keydiff import KeyDiff
from kvprune.policies.learned import Learned
from kvprune.policies.learned.gates import Gates
from kvprune.policies.learned.gating import GatedPlan, GatedScorer
from kvprune.policies.snapkv import SnapKV

_FLOATS = {each.name: each for each in map(Codec, (torch.float32, torch.bfloat16, torch.float16))}
STORAGE = _FLOATS | {"int8": Int8(), "int4": Int4()}
_SAVED_STORAGE = STORAGE | {"float64": Codec(torch.float64)}
_FOUR_BITS_FROM = 6  # below this factor, eight bits leave enough slots to lose less
_SHIPPED_RULES = {"SnapKV": SnapKV, "KeyDiff": KeyDiff}


def make_plan(
    spec: ModelSpec,
    policy: Policy,
    storage: str | None = None,
    measured: profiles.Profile | Gates | None = None,
    reread: bool | int = False,
    pins: Spans = (),
) -> Plan:
    """`measured` is the model's profile for Auto, or its gates for Learned."""
    budget = None if policy.budget is None else parse_budget(policy.budget)
    stored = storage_for(spec, policy, storage)
    scorer, timing = _scorer_of(spec, policy), (policy.prefill == "dense", policy.every, policy.observed)
    tiers: Any = {"reread": reread, "pins": pins}
    # What it or its class sets. For Auto and Learned, that replaces what was measured or chosen.
    sources = policy, *(each for each in type(policy).__mro__ if each not in Policy.__mro__)
    own: Any = {
        name: getattr(policy, name) for name in vars(Rule()) if any(name in vars(each) for each in sources)
    }
    if isinstance(policy, Auto):
        if not isinstance(measured := measured or policy.profile, profiles.Profile):  # type: ignore[assignment]
            raise KVPruneError("Auto needs the model's Profile here. Load one with Profile.load.")
        settings = tuple(
            replace(each, **own | {"sinks": max(each.sinks, policy.sinks)}) for each in measured.settings
        )
        plan = Plan(
            spec,
            stored,
            scorer,
            budget,
            Rule(sinks=policy.sinks),
            *timing,
            policy.floor or PLAIN_FLOOR,
            **tiers,
        )
        return AutoPlan.of(plan, replace(measured, settings=settings))
    if isinstance(policy, Learned):
        if not isinstance(measured, Gates):
            raise KVPruneError("Learned needs the model's Gates here. Load them with Gates.load.")
        gates = replace(measured, first=max(measured.first, policy.sinks))
        at_the_cap = replace(Rule(alpha=0.98, recent=0.25), **own | {"sinks": gates.first})
        return GatedPlan(spec, stored, _gated(spec, gates), budget, at_the_cap, *timing, **tiers)
    return Plan(
        spec, stored, scorer, budget, Rule(**own), timing[0], policy.every or 1, policy.observed, **tiers
    )


def check(spec: ModelSpec, policy: Policy, storage: str | None) -> None:
    """Refuses what `make_plan` would, whatever has been measured."""
    if not isinstance(policy, Policy):
        raise KVPruneError(f'Expected a policy, such as kvprune.Auto("10x"); got {policy!r}.')
    storage_for(spec, policy, storage)
    _scorer_of(spec, policy)


def checked_reread(reread: Any) -> bool | int:
    if isinstance(reread, bool):
        return reread
    require_int("reread, which is True, False or a number of tokens,", reread, 0)
    return int(reread) or False


def spans_of(pin: Any) -> Spans:
    """From a number of first tokens, or from pairs of a start and a stop."""
    given = [(0, pin)] if isinstance(pin, Integral) else [] if pin is None else pin
    try:
        spans = [(operator.index(start), operator.index(stop)) for start, stop in given]
    except (TypeError, ValueError):
        spans = [(-1, 0)]
    if pin is True or not all(0 <= start <= stop for start, stop in spans):
        raise KVPruneError(
            "pin takes a number of first tokens, such as 120, or spans that start at 0 or later and stop no "
            f"sooner, such as [(0, 120), (900, 950)]; got {pin!r}."
        )
    return merged((min(start, UNLIMITED), min(stop, UNLIMITED)) for start, stop in spans)


def codec_named(storage: str) -> Codec:
    if storage not in STORAGE:
        raise KVPruneError(
            f"storage must be one of {', '.join(STORAGE)}, or None for the model's type; got {storage!r}."
        )
    return STORAGE[storage]


def storage_for(spec: ModelSpec, policy: Policy, storage: str | None) -> Storage:
    if storage is not None:
        return Storage.of(_checked(spec, codec_named(storage)), spec.dtype)
    if not isinstance(policy, Auto) or not (factor := _factor(spec, parse_budget(policy.budget))):
        return Storage.of(Codec(spec.dtype), spec.dtype)
    four = factor >= _FOUR_BITS_FROM and all(layer.dim % 2 == 0 for layer in spec.layers)
    return Storage.of(Int4() if four else Int8(), spec.dtype, unrounded=True)


def _factor(spec: ModelSpec, budget: Amount) -> float:
    """By which Auto picks its bits; 0 if it picks none. Bytes are a factor of the longest text."""
    # Below any factor's floor, a codec's statistics would take more than it saves.
    if budget.kind == "bytes" and budget.value >= spec.stock_bytes(PLAIN_FLOOR, windows=False):
        return spec.stock_bytes(spec.max_positions or UNLIMITED) / budget.value
    return budget.value if budget.kind == "factor" else 0


def _checked(spec: ModelSpec, codec: Codec) -> Codec:
    if codec == Int4() and any(layer.dim % 2 for layer in spec.layers):
        raise KVPruneError('int4 needs heads of an even size. Use storage="int8".')
    return codec


def _scorer_of(spec: ModelSpec, policy: Policy) -> Scorer:
    if isinstance(policy, Learned):
        _refuse_shared_keys(spec, "Learned", "Use Auto.")
    if not overrides(policy, "rank") and not overrides(policy, "score"):
        return Scorer()
    if isinstance(policy, Auto | Learned):
        raise KVPruneError("Auto and Learned do their own scoring. For a new rule, subclass kvprune.Policy.")
    if overrides(policy, "score"):
        _refuse_shared_keys(spec, f"{type(policy).__name__}'s own score()", "Write rank() instead.")
    return CustomScorer(policy)


def _refuse_shared_keys(spec: ModelSpec, what: str, fix: str) -> None:
    if spec.shares_keys:
        raise KVPruneError(f"{what} cannot run on {spec.name}, whose layers share their keys. {fix}")


def _gated(spec: ModelSpec, gates: Gates) -> GatedScorer:
    layers, sets = gates.bias.shape
    if layers != len(spec.layers) or any(sets not in (1, layer.heads) for layer in spec.layers):
        raise KVPruneError("The gates do not fit this model's layers and heads. Train them again.")
    return GatedScorer(gates)


def write_plan(plan: Plan) -> tuple[dict[str, Any], dict[str, Tensor]]:
    storage, scorer = plan.storage, plan.scorer
    fields: dict[str, Any] = {
        "storage": storage.paged.name.removeprefix("scaled_"),
        "open": [Codec(storage.exact.dtype).name, isinstance(storage.exact, Scaled)],
        "unrounded": storage.unrounded and storage.unrounded.name,
        "budget": plan.budget and asdict(plan.budget),
        "setting": asdict(plan.rule),
        "dense_prefill": plan.dense_prefill,
        "every": plan.every,
        "observed": plan.observed,
        "floor": plan.floor,
        "reread": plan.reread,
        "pins": plan.pins,
        "value_dims": [each.value_dim for each in plan.spec.layers],
    }
    if isinstance(plan, AutoPlan):
        fields |= {"profile": profiles.to_json(plan.profile), "short_blocks": plan.short_blocks}
    if isinstance(scorer, CustomScorer):
        kind = type(scorer.policy)
        fields["shipped_rule" if kind in _SHIPPED_RULES.values() else "rule"] = kind.__name__
    if not isinstance(scorer, GatedScorer):
        return fields, {}
    fields["gates"] = {"first": scorer.gates.first, "recent": scorer.gates.recent}
    return fields, {f"gates.{name}": getattr(scorer.gates, name) for name in ("query", "key", "bias")}


def read_plan(
    spec: ModelSpec,
    model: Fingerprint,
    fields: dict[str, Any],
    tensors: dict[str, Tensor],
    policy: Policy | None,
) -> Plan:
    if not any(fields["value_dims"]):  # then narrow values are stored with their zeros
        spec = replace(spec, layers=tuple(replace(each, value_dim=None) for each in spec.layers))
    storage, budget = _read_storage(spec, fields), fields["budget"] and Amount(**fields["budget"])
    rule = Rule(**fields["setting"])
    rule.check()
    if budget is not None and not budget.is_valid:
        raise ValueError("its budget is not valid")
    every, observed, floor, dense = (
        fields["every"],
        fields["observed"],
        fields["floor"],
        bool(fields["dense_prefill"]),
    )
    for name, number in (("every", every), ("observed", observed), ("floor", floor)):
        require_int(name, 1 if number is None else number, 1)
    tiers: Any = {"reread": checked_reread(fields["reread"]), "pins": spans_of(fields["pins"])}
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
        scorer = _gated(spec, Gates(query, key, bias, **fields["gates"], fingerprint=model))
        return GatedPlan(spec, storage, scorer, budget, rule, dense, every, observed, **tiers)
    plain = Scorer() if policy is None else _scorer_of(spec, policy)
    plan = Plan(spec, storage, plain, budget, rule, dense, every, observed, floor, **tiers)
    if "profile" not in fields:
        return plan
    return AutoPlan.of(
        plan, profiles.from_json(fields["profile"], "The cache's profile"), bool(fields["short_blocks"])
    )


def _read_storage(spec: ModelSpec, fields: dict[str, Any]) -> Storage:
    paged, unrounded = _checked(spec, _SAVED_STORAGE[fields["storage"]]), fields["unrounded"]
    name, scaled = fields["open"]
    exact = (Scaled if scaled else Codec)(_SAVED_STORAGE[name].dtype)
    known = exact.dtype in (torch.float16, torch.int8) if scaled else exact.dtype.is_floating_point
    if not known or (not paged.fitted and (exact.dtype != paged.dtype or unrounded)):
        raise ValueError("its storage is not valid")
    return Storage(exact if exact.dtype == paged.dtype else paged, exact, unrounded and _FLOATS[unrounded])
