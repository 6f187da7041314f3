"""The trained gates of Dynamic Context Pruning (arXiv 2305.15805), and the file that holds them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kvprune.errors import KVPruneError, require_int
from kvprune.files import PathLike
from kvprune.fingerprint import Fingerprint
from kvprune.formats import Format

_FORMAT = Format("gates", 2, checked_from=2, public=True)
_SHIPPED = Path(__file__).parents[2] / "data" / "gates"


@dataclass(frozen=True, eq=False)
class Gates:
    """Token n drops the stored token j for good when (x_n @ query) · (x_j @ key) / √r + bias ≤ 0.

    x is the input of the layer's attention. A layer has one set of gates for each key-value head, or
    one set that its heads share.
    """

    query: Tensor  # [layers, sets, hidden, r]
    key: Tensor  # [layers, sets, hidden, r]
    bias: Tensor  # [layers, sets]
    first: int  # positions below this are never dropped
    recent: int  # token n cannot drop j while n - j < recent
    fingerprint: Fingerprint
    training: dict[str, Any] = field(default_factory=dict)  # how they were made; for people to read
    _on_device: dict[Any, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        require_int("first", self.first, 0)
        require_int("recent", self.recent, 1)
        tensors = (self.query, self.key, self.bias)
        shape = self.query.shape
        if len(shape) != 4 or 0 in shape or self.key.shape != shape or self.bias.shape != shape[:2]:
            raise KVPruneError(
                "Gates need a query and a key of shape [layers, sets, hidden, r] and a bias of shape "
                f"[layers, sets]; got {', '.join(str(list(tensor.shape)) for tensor in tensors)}."
            )
        if not all(tensor.is_floating_point() and tensor.isfinite().all() for tensor in tensors):
            raise KVPruneError("Gates must hold finite floating-point numbers. Train them again.")

    @property
    def rank(self) -> int:
        return self.query.shape[-1]

    def on_device(self, layer: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """A layer's scaled gate queries and its gate keys as one matrix, and each set's bias."""
        if (layer, device) not in self._on_device:
            query, key = self.query[layer].float(), self.key[layer].float()
            weight = torch.stack((query / self.rank**0.5, key)).permute(2, 0, 1, 3).flatten(1)
            self._on_device[layer, device] = weight.to(device), self.bias[layer].float().to(device)
        return self._on_device[layer, device]

    def save(self, path: PathLike) -> None:
        """Write a safetensors file. Nothing is rounded, since that could flip a gate after its validation."""
        tensors = {"query": _compact(self.query), "key": _compact(self.key), "bias": self.bias.float()}
        fields = {
            "first": self.first,
            "recent": self.recent,
            "fingerprint": self.fingerprint.to_json(),
            "training": self.training,
        }
        _FORMAT.write_tensors(path, tensors, fields)

    @classmethod
    def load(cls, path: PathLike) -> "Gates":
        """Read gates, as float32 on the CPU."""
        tensors, fields = _FORMAT.read_tensors(path)
        with _FORMAT.parsing(path):
            query, key, bias = (tensors[name].float() for name in ("query", "key", "bias"))
            fingerprint = Fingerprint.from_json(fields["fingerprint"])
            try:
                return cls(
                    query, key, bias, fields["first"], fields["recent"], fingerprint, dict(fields["training"])
                )
            except KVPruneError as error:
                raise KVPruneError(f"{path} is damaged. {error}") from None


def find_gates(path: PathLike | None, model: Fingerprint, source: str) -> Gates:
    """Those in a file, or else the shipped ones. `source` is what `--model` takes for the model."""
    command = f"kvprune train --model {source} --data TEXT --output gates.safetensors"
    if path is not None:
        gates = Gates.load(path)
        gates.fingerprint.require(model, str(path), f"Train its own: {command}")
        return gates
    for file in sorted(_SHIPPED.glob("*.safetensors")):
        if (gates := Gates.load(file)).fingerprint.matches(model):
            return gates
    raise KVPruneError(
        f"No gates are shipped for {model.name}. Train them with `{command}`, and pass the file "
        "as Learned(gates=...) or --gates."
    )


def _compact(matrix: Tensor) -> Tensor:
    half = matrix.to(torch.float16, copy=True)
    return half if torch.equal(half.float(), matrix.float()) else matrix.to(torch.float32, copy=True)
