"""Comparing a model's pruned path with its stock one, on the device and the backends at hand."""

import platform
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from itertools import product
from typing import Any

import torch
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.calibration.measure import calibrate
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.hf import layers, trial
from kvprune.hf.architecture import Architecture, describe
from kvprune.policies.auto import Auto
from kvprune.policies.base import Policy
from kvprune.policies.h2o import H2O
from kvprune.policies.window import Window

_LENGTH, _STEPS, _COMPARED = 72, 3, 16
_LONGEST_WINDOW = 8192  # stock may need a mask of this length squared


@dataclass(frozen=True)
class Finding:
    case: str
    policy: str
    backend: str
    result: str  # "ok", "mismatch", "error", or "skipped" if the backend cannot run this cache
    difference: float | None = None  # as a share of the logits' spread
    tolerance: float | None = None
    detail: str = ""

    @property
    def failed(self) -> bool:
        return self.result in ("mismatch", "error")


@dataclass(frozen=True)
class _Case:
    """A prompt and a few decode steps."""

    name: str
    length: int
    padding: tuple[int, ...] = (0,)  # of each row
    cuts: tuple[int, ...] = ()  # where our side ends a call before the prompt's end

    def logits(self, model: Any, cache: PrunedCache | None) -> Tensor:
        tokens = trial.sample_tokens(model, len(self.padding), self.length)
        mask = (torch.arange(self.length) >= torch.tensor(self.padding)[:, None]).long().to(tokens.device)
        cuts = self.cuts if cache is not None else ()
        if cuts:
            trial.logits_of(model, cache, tokens, mask, cuts, 1)
        ends = range(self.length - _STEPS, self.length + 1)
        return trial.logits_of(model, cache, tokens, mask, ends, _COMPARED, start=max(cuts, default=0))


def _cases(found: Architecture) -> list[_Case]:
    limit = found.max_positions or _LONGEST_WINDOW + _LENGTH
    length = min(_LENGTH, limit)
    cases = [
        _Case("plain", length),
        _Case("padded", length, padding=(0, length // 2)),
        _Case("chunked", length, cuts=(length // 8, length // 8 + 1, length // 3)),
    ]
    reach = max(shape.window or shape.chunk or 0 for shape in found.shapes)
    if 0 < reach < limit and reach <= _LONGEST_WINDOW:
        cases.append(_Case("past the window", min(reach + _LENGTH, limit)))
    return cases


def backends_for(device: torch.device) -> list[str]:
    fused = {"cpu": ["cpu"], "cuda": ["triton"] if find_spec("triton") else []}
    return ["torch", *fused.get(device.type, [])]


def check_model(model: Any, tokenizer: Any = None) -> Iterator[Finding]:
    """With room for every token each backend must equal stock, and when it evicts, the torch backend."""
    cases, backends = _cases(describe(model)), backends_for(layers.input_device(model))
    room = 2 * max(case.length for case in cases)
    with trial.waived(model):
        profile = calibrate(model, tokenizer, length=64, effort="quick")
        for case in cases:
            with trial.undisturbed(model):
                stock = case.logits(model, None)
            for policy, backend in product((H2O(room), Auto(room, profile)), backends):
                yield _compare(model, case, policy, backend, stock)
        # In 16 bits, rounding alone can make two backends evict other tokens by their scores.
        scored = (H2O(24),) if model.dtype.itemsize >= 4 else ()
        case = _Case("evicting, beside torch", cases[1].length, cases[1].padding)
        for policy, backend in product((Window(24), *scored), backends[1:]):
            yield _compare(model, case, policy, backend, None)


def _compare(model: Any, case: _Case, policy: Policy, backend: str, expected: Tensor | None) -> Finding:
    names = (case.name, type(policy).__name__, backend)
    try:
        with trial.undisturbed(model), warnings.catch_warnings():
            # A kernel that does not compile warns and lets the torch path run, which would pass in its name.
            warnings.simplefilter("error", KVPruneWarning)
            if expected is None:
                expected = case.logits(model, PrunedCache(model, policy, backend="torch"))
            ours = case.logits(model, PrunedCache(model, policy, backend=backend))
    except Exception as error:  # a crash is a finding too, and the other cases may tell where it lies
        unfit = isinstance(error, KVPruneError) and f'"{backend}" backend' in str(error)
        return Finding(*names, "skipped" if unfit else "error", detail=f"{type(error).__name__}: {error}")
    if backend == "triton":
        from kvprune.backends.triton.check import failures

        if failures:
            return Finding(*names, "error", detail=" ".join(failures))
    gap, limit = trial.difference(model, ours, expected)
    if gap == torch.inf:
        return Finding(*names, "mismatch", None, limit, "The logits are not finite.")
    return Finding(*names, "ok" if gap <= limit else "mismatch", gap, limit)


def setting_of(model: Any) -> dict[str, str]:
    """What a bug report needs to say of the model and the machine."""
    device = layers.input_device(model)
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return {
        "family": model.config.model_type,
        "dtype": str(model.dtype).removeprefix("torch."),
        "device": f"{device} ({hardware})",
        "system": f"{platform.system()}, Python {platform.python_version()}",
        **{name: version(name) for name in ("kvprune", "torch", "transformers")},
    }
