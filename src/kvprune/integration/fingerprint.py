"""Recognising a model again, in any floating-point type."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from kvprune.errors import KVPruneError
from kvprune.integration.architecture import describe, unwrap

_SAMPLES = 4
# Rounding to bfloat16 moves a weight by up to 0.4%.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Fingerprint:
    """A model's shape and a few values of each weight. A hash would change with the type."""

    name: str  # for messages only
    shape: str
    weights: dict[str, str]

    @classmethod
    def of(cls, model: Any) -> "Fingerprint":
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
        return cls(name or found.name, shape, weights)

    def matches(self, other: "Fingerprint") -> bool:
        # Quantised, offloaded and adapter weights are on one side only.
        shared = self.weights.keys() & other.weights.keys()
        if self.shape != other.shape or not shared:
            return False
        ours, theirs = (np.concatenate([_values(f.weights[name]) for name in shared]) for f in (self, other))
        return bool(np.allclose(ours, theirs, rtol=_TOLERANCE, atol=1e-6))

    def require(self, model: Any, what: str, fix: str) -> None:
        other = Fingerprint.of(model)
        if not self.matches(other):
            detail = "with other weights" if self.shape == other.shape else other.shape
            raise KVPruneError(
                f"{what} was made for another model: {self.name} ({self.shape}), "
                f"not {other.name} ({detail}). {fix}"
            )

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "shape": self.shape, "weights": self.weights}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Fingerprint":
        weights = {name: _text(_values(text)) for name, text in fields["weights"].items()}
        return cls(str(fields["name"]), str(fields["shape"]), weights)


def _is_plain(weight: torch.Tensor) -> bool:
    ordinary = type(weight) in (torch.Tensor, torch.nn.Parameter) and not weight.is_meta
    return ordinary and weight.is_floating_point() and weight.element_size() > 1 and weight.numel() > 0


def _sample(weight: torch.Tensor) -> str:
    # From the first rows, so that adding tokens to the vocabulary changes nothing.
    first = weight.detach()[:8].flatten() if weight.ndim > 1 else weight.detach().flatten()
    picked = [(2 * i + 1) * len(first) // (2 * _SAMPLES) + i for i in range(_SAMPLES)]
    return _text(first[[i % len(first) for i in picked]].float().cpu().numpy())


def _text(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _values(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f4").reshape(_SAMPLES)
