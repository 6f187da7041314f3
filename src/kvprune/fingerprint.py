"""What a stored file remembers of its model, so as to recognise it in any floating-point type."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np

from kvprune.errors import KVPruneError

SAMPLES = 4
# Rounding to bfloat16 moves a weight by up to 0.4%.
_TOLERANCE = 0.01
_LEAST_COSINE = 0.7  # the mean over the weights; it is about 0 for models that were trained apart


@dataclass(frozen=True)
class Fingerprint:
    """A model's shape and a few values of each weight. A hash would change with the type."""

    name: str  # for messages only
    shape: str
    weights: dict[str, str]  # by name, as `encoded` gives them

    def matches(self, other: "Fingerprint") -> bool:
        """Whether the weights that both have are the same. Quantised and adapter weights are on one side."""
        if self.shape != other.shape:
            return False
        if not self.weights:  # the first release took none from a model that was offloaded entirely
            return self.name == other.name
        ours, theirs = self._shared(other)
        return len(ours) > 0 and bool(np.allclose(ours, theirs, rtol=_TOLERANCE, atol=1e-6))

    def is_same(self, other: "Fingerprint") -> bool:
        """A match with no adapter or quantised weight on either side. An output layer may be tied or not."""
        one_sided = self.weights.keys() ^ other.weights.keys() if self.weights else ()
        return len(one_sided) <= 1 and self.matches(other)

    def is_related(self, other: "Fingerprint") -> bool:
        """Whether the weights show that one is a fine-tune, adapted or rounded copy of the other."""
        if self.shape != other.shape:
            return False
        if self.matches(other):
            return True
        # Centred, since the weights of any two models' norms lie around the same value.
        ours, theirs = (each - each.mean(1, keepdims=True) for each in self._shared(other))
        lengths = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
        cosines = (ours * theirs).sum(1)[lengths > 0] / lengths[lengths > 0]
        by_chance = (len(cosines) / (SAMPLES - 1)) ** 0.5  # the standard deviation of their sum
        return bool(cosines.sum() > max(_LEAST_COSINE * len(cosines), 4 * by_chance))

    def _shared(self, other: "Fingerprint") -> tuple[np.ndarray, np.ndarray]:
        """[weights, SAMPLES] for each of the two."""
        names = self.weights.keys() & other.weights.keys()
        ours, theirs = (b"".join(base64.b64decode(f.weights[name]) for name in names) for f in (self, other))
        return _rows(ours), _rows(theirs)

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
        weights = {
            name: encoded(_rows(base64.b64decode(text)).reshape(SAMPLES))
            for name, text in fields["weights"].items()
        }
        return cls(str(fields["name"]), str(fields["shape"]), weights)


def encoded(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _rows(data: bytes) -> np.ndarray:
    return np.frombuffer(data, "<f4").reshape(-1, SAMPLES).astype(float)
