"""What a sequence's cache would take, from a model's configuration alone."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch._subclasses import FakeTensorMode

from kvprune.core.spec import ModelSpec
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.sizes import factor_of
from kvprune.hf.architecture import describe, spec_of
from kvprune.hf.recurrent import state_bytes
from kvprune.policies.auto.profile import even_profile
from kvprune.policies.planning import check, make_plan


def sizes(
    model: Any, candidates: Sequence[Candidate], lengths: Sequence[int], memory: int | None
) -> dict[str, Any]:
    """For a model on the meta device. A pruned cache's bytes are the most that it can hold."""
    spec, found = spec_of(model), describe(model)
    recurrent = _recurrent_bytes(model) if found.recurrent else 0
    rows = []
    for tokens in lengths:
        for each in candidates:
            own = (
                found.dense_bytes(tokens, spec.dtype)
                if each.policy is None
                else _most_bytes(spec, each, tokens)
            )
            held = own + (recurrent or 0)
            rows.append(
                each.to_json()
                | {
                    "tokens": tokens,
                    "bytes": held,
                    "factor": factor_of(own, spec.stock_bytes(tokens), 0),
                    "sequences": None if memory is None else memory // held,
                }
            )
    return {
        "max_positions": spec.max_positions,
        "recurrent_bytes": recurrent,
        "memory": memory,
        "rows": rows,
    }


def _most_bytes(spec: ModelSpec, candidate: Candidate, tokens: int) -> int:
    assert candidate.policy is not None
    storage, reread = candidate.options.get("storage"), bool(candidate.options.get("reread"))
    check(spec, candidate.policy, storage)
    return make_plan(spec, candidate.policy, storage, even_profile(spec), reread).max_bytes(tokens, tokens)


def _recurrent_bytes(model: Any) -> int | None:
    """Only running a token tells, here with tensors that have no data. None if that cannot be done."""
    config = copy.deepcopy(model.config)
    config._experts_implementation = "batched_mm"  # the others look at which experts were chosen
    try:
        with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
            return state_bytes(type(model)._from_config(config, dtype=model.dtype).eval())
    except Exception:
        return None
