"""What a stored file remembers of its model, so as to recognise it in any floating-point type."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np

from kvprune.errors import KVPruneError

SAMPLES = 4
# Rounding to bfloat16 moves a weight by up to 0.4%.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Fingerprint:
    """A model's shape and a few values of each weight. A hash would change with the type."""

    name: str  # for messages only
    shape: str
    weights: dict[str, str]  # by name, as `encoded` gives them

    def matches(self, other: "Fingerprint") -> bool:
        # Quantised and adapter weights are on one side only.
        shared = self.weights.keys() & other.weights.keys()
        if self.shape != other.shape or not shared:
            return False
        ours, theirs = (np.concatenate([_values(f.weights[name]) for name in shared]) for f in (self, other))
        return bool(np.allclose(ours, theirs, rtol=_TOLERANCE, atol=1e-6))

    def require(self, other: "Fingerprint", what: str, fix: str) -> None:
        """Refuse `what`, which carries this fingerprint, unless it was made for the `other` model."""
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
        weights = {name: encoded(_values(text)) for name, text in fields["weights"].items()}
        return cls(str(fields["name"]), str(fields["shape"]), weights)


def encoded(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _values(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f4").reshape(SAMPLES)
