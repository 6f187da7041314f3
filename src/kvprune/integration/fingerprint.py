"""Taking a model's fingerprint."""

from typing import Any

import torch

from kvprune.fingerprint import SAMPLES, Fingerprint, encoded
from kvprune.integration.architecture import describe, unwrap


def fingerprint_of(model: Any) -> Fingerprint:
    model = unwrap(model)
    found = describe(model)
    shape = f"{found.name}-{found.layers}x{found.query_heads}x{found.heads}x{found.head_dim}"
    weights = {
        name.replace(".base_layer.", "."): _sample(weight)
        for name, weight in model.named_parameters()
        if _is_plain(weight)
    }
    # The last part only: a local path is nobody else's business.
    name = str(model.config.name_or_path).replace("\\", "/").rstrip("/").rpartition("/")[2]
    return Fingerprint(name or found.name, shape, weights)


def _is_plain(weight: torch.Tensor) -> bool:
    ordinary = type(weight) in (torch.Tensor, torch.nn.Parameter) and not weight.is_meta
    return ordinary and weight.is_floating_point() and weight.element_size() > 1 and weight.numel() > 0


def _sample(weight: torch.Tensor) -> str:
    # From the first rows, so that adding tokens to the vocabulary changes nothing.
    first = weight.detach()[:8].flatten() if weight.ndim > 1 else weight.detach().flatten()
    picked = [(2 * i + 1) * len(first) // (2 * SAMPLES) + i for i in range(SAMPLES)]
    return encoded(first[[i % len(first) for i in picked]].float().cpu().numpy())
