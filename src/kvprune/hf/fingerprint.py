"""Taking a model's fingerprint."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch
from safetensors import safe_open
from torch import nn

from kvprune.fingerprint import SAMPLES, Fingerprint, encoded
from kvprune.hf.architecture import describe, unwrap

_ROWS = 8  # samples come from the first rows, so that adding tokens to the vocabulary changes nothing
# By accelerate's hook. Reading offloaded weights may mean reading the whole model from disk.
_read_before: WeakKeyDictionary[Any, dict[str, str | None]] = WeakKeyDictionary()


def fingerprint_of(model: Any) -> Fingerprint:
    model = unwrap(model)
    found = describe(model)
    shape = f"{found.name}-{found.layers}x{found.query_heads}x{found.heads}x{found.head_dim}"
    offloaded, weights = _offloaded_samples(model), {}
    for name, weight in model.named_parameters():
        if text := offloaded.get(name) if weight.is_meta else _sample(weight):
            weights[name.replace(".base_layer.", ".")] = text
    # The last part only: a local path is nobody else's business.
    name = str(model.config.name_or_path).replace("\\", "/").rstrip("/").rpartition("/")[2]
    return Fingerprint(name if name.strip(".") else found.name, shape, weights)


def fingerprint_from_files(model: Any, files: Iterable[Path]) -> Fingerprint:
    """Of a model without weights, from a few rows of each tensor in its safetensors files."""

    def plain(name: str) -> tuple[str, ...]:  # files and classes nest the decoder differently
        wrappers = "model", "language_model", model.base_model_prefix
        return tuple(part for part in name.split(".") if part not in wrappers)

    names, weights = {plain(name): name for name, _ in model.named_parameters()}, {}
    for file in files:
        with safe_open(file, "pt") as opened:
            for key in filter(lambda key: plain(key) in names, opened.keys()):
                stored = opened.get_slice(key)
                first = stored[:_ROWS] if len(stored.get_shape()) > 1 else opened.get_tensor(key)
                if text := _sample(first):
                    weights[names[plain(key)]] = text
    return replace(fingerprint_of(model), weights=weights)


def _offloaded_samples(model: nn.Module) -> dict[str, str | None]:
    """accelerate leaves empty weights in a module, and a hook that knows where the real ones are."""
    if not any(weight.is_meta for weight in model.parameters()):
        return {}
    samples: dict[str, str | None] = {}
    for prefix, module in model.named_modules():
        hook = getattr(module, "_hf_hook", None)
        for each in getattr(hook, "hooks", [hook]):
            if getattr(each, "offload", False):
                if each not in _read_before:
                    names = (name for name, _ in module.named_parameters(recurse=each.place_submodules))
                    _read_before[each] = {name: _sample(each.weights_map[name]) for name in names}
                samples |= {f"{prefix}.{name}".lstrip("."): text for name, text in _read_before[each].items()}
    return samples


def _sample(weight: torch.Tensor) -> str | None:
    """None for a quantised weight."""
    ordinary = type(weight) in (torch.Tensor, nn.Parameter) and not weight.is_meta
    if not (ordinary and weight.is_floating_point() and weight.element_size() > 1 and weight.numel() > 0):
        return None
    first = (weight.detach()[:_ROWS] if weight.ndim > 1 else weight.detach()).reshape(-1)
    return encoded(first[_places(len(first), weight.device)].cpu().float().numpy())


@lru_cache(maxsize=256)
def _places(size: int, device: torch.device) -> torch.Tensor:
    return torch.tensor(
        [((2 * i + 1) * size // (2 * SAMPLES) + i) % size for i in range(SAMPLES)], device=device
    )
