"""A worker's plan, made from the model's configuration and files, without a second copy of its weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from kvprune.budget import parse_budget
from kvprune.calibration.library import existing_profile
from kvprune.core.plan import Plan
from kvprune.core.spec import LayerSpec, ModelSpec
from kvprune.errors import KVPruneError
from kvprune.hf.architecture import describe, spec_of
from kvprune.hf.fingerprint import fingerprint_from_files
from kvprune.policies.auto import Auto
from kvprune.policies.auto.plan import AutoPlan
from kvprune.policies.auto.profile import Profile, even_profile, of_heads
from kvprune.policies.base import Policy
from kvprune.policies.planning import check, make_plan, spans_of
from kvprune.vllm.settings import Settings


class Shard(NamedTuple):
    """One of the workers that tensor parallelism shares the heads among."""

    rank: int = 0
    workers: int = 1

    def heads(self, total: int) -> range:
        """With more workers than key-value heads, several have a copy of one."""
        first = self.rank * total // self.workers
        return range(first, first + max(1, total // self.workers))


@dataclass(frozen=True)
class Outline:
    """What all workers' plans have in common. It is all that the scheduler needs."""

    spec: ModelSpec  # with one worker's heads
    policy: Policy
    storage: str | None
    reread: bool
    pin: int
    passage_layers: tuple[int, ...] = ()

    def plan(self, profile: Profile | None = None, shared: bool = True) -> Plan:
        """For a worker, which is one of several if `shared`. Without a profile, only its bytes are right."""
        measured = (profile or even_profile(self.spec)) if isinstance(self.policy, Auto) else None
        plan = make_plan(self.spec, self.policy, self.storage, measured, self.reread, spans_of(self.pin))
        if not shared or not isinstance(plan, AutoPlan):
            return plan
        given: Any = {each.name: getattr(plan, each.name) for each in fields(plan) if each.init}
        return _SharedPlan(**given, agreed_layers=self.passage_layers)


@dataclass(frozen=True, eq=False)
class _SharedPlan(AutoPlan):
    """Workers run the model over passages together, so their choice must not depend on a worker's heads."""

    agreed_layers: tuple[int, ...] = field(kw_only=True)

    @property
    def passage_layers(self) -> tuple[int, ...]:
        return self.agreed_layers

    def surely_held(self, prompt: int, seen: int, residual: int) -> int:
        return residual


def worker_plan(
    model: Any,
    files: Callable[[], Sequence[Path]],
    settings: Settings,
    layers: Sequence[LayerSpec],
    dtype: torch.dtype,
    shard: Shard,
) -> tuple[Outline, Plan]:
    """`model` has no weights; they are in `files()`. `layers` are the worker's, as vLLM has built them."""
    whole, policy = _whole_spec(model, layers, dtype, shard), settings.policy
    check(whole, policy, settings.storage)
    chosen, profile = [shard.heads(layer.heads) for layer in whole.layers], None
    if isinstance(policy, Auto):
        fingerprint = fingerprint_from_files(model, files())
        if not fingerprint.weights:
            raise KVPruneError(
                f"Auto recognises a model by its safetensors files, and {model.name_or_path} has none on "
                'this machine. Serve it from a folder that has them, or use a policy such as "snapkv".'
            )
        profile = existing_profile(model, policy.profile, fingerprint)  # type: ignore[arg-type]
        policy = replace(policy, profile=None)
    outline = Outline(whole, policy, settings.storage, settings.rereads, settings.pin)
    passage_layers = outline.plan(profile, shared=False).passage_layers
    if (budget := parse_budget(policy.budget)).kind == "bytes":  # it is for all workers together
        policy = replace(policy, budget=f"{budget.value // shard.workers:.0f}B")
    own = tuple(replace(layer, heads=len(heads)) for layer, heads in zip(whole.layers, chosen, strict=True))
    outline = replace(outline, spec=replace(whole, layers=own), policy=policy, passage_layers=passage_layers)
    return outline, outline.plan(profile and of_heads(profile, chosen), shared=shard.workers > 1)


def _whole_spec(model: Any, built: Sequence[LayerSpec], dtype: torch.dtype, shard: Shard) -> ModelSpec:
    spec = spec_of(model)
    obstacles = {
        "it is a hybrid with recurrent layers": describe(model).recurrent,
        "its layers share their keys": spec.shares_keys,
        "it attends in chunks": any(layer.chunk for layer in spec.layers),
        "vLLM builds its attention otherwise than transformers does": [(own.heads, own.dim) for own in built]
        != [(len(shard.heads(layer.heads)), layer.dim) for layer in spec.layers],
    }
    for reason in filter(obstacles.get, obstacles):
        raise KVPruneError(f"kvprune cannot run {spec.name} inside vLLM: {reason}. Use `kvprune serve`.")
    layers = tuple(replace(layer, window=own.window) for layer, own in zip(spec.layers, built, strict=True))
    return replace(spec, layers=layers, dtype=dtype, endless=False)  # vLLM counts the positions
