"""What every backend is handed: one layer's slots and the new tokens.

A task is one (row, key-value head) pair, rows first. Its slots are the run of `ROOM` places from `START`
in the layer's flat tensors, and the first `COUNT` of them are in use, in no particular order.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Columns of `Slots.table`.
START, ROOM, COUNT, LIMIT, RECENT, SINKS = range(6)
# Columns of `Slots.tuning`.
ALPHA, SUMMARY, NOVELTY = range(3)
# Rows of `Slots.means`.
EVICTED_KEY, EVICTED_VALUE, KEY_MEAN, KEY_VARIANCE = range(4)

TABLE_COLUMNS, TUNING_COLUMNS, MEAN_ROWS = 6, 3, 4

UNLIMITED = 2**31 - 1
# The summary slot stands for at most this many evicted tokens, so that an endless stream cannot swell it.
SUMMARY_SPAN = 4096
# A key's novelty is its distance from about this many keys before it.
NOVELTY_SPAN = 256
NOVELTY_EPSILON = 1e-8

PER_SLOT = ("keys", "values", "scales", "scores", "positions", "marks")


@dataclass(frozen=True)  # the CPU kernel keeps these tensors' addresses
class Slots:
    keys: Tensor  # [slots, head_dim]
    values: Tensor  # [slots, head_dim]
    scales: Tensor  # [slots, 2] float32, of the key and the value, for int8; else [slots, 0]
    scores: Tensor  # [slots] float32
    positions: Tensor  # [slots] int32; -1 where unused
    marks: Tensor  # [slots, width] float32: gate keys, or Auto's novelty bonus; else [slots, 0]
    means: Tensor  # [tasks, 4, head_dim] float32 for Auto; else [tasks, 0, head_dim]
    table: np.ndarray  # [tasks, 6] int32, on the host
    tuning: np.ndarray  # [tasks, 3] float32, on the host
    # What a backend derives from the layout. A new layout is a new `Slots`, so it cannot go stale.
    derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in (*PER_SLOT, "means")}

    @property
    def nbytes(self) -> int:
        held = sum(tensor.untyped_storage().nbytes() for tensor in self.tensors().values())
        return held + self.table.nbytes + self.tuning.nbytes

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"derived": {}}


class GateInputs(NamedTuple):
    """Token n drops a stored token j if query[n] . key[j] + bias <= 0, unless j is protected."""

    query: Tensor  # [rows, heads, tokens, width] float32, already scaled
    key: Tensor  # [rows, heads, tokens, width] float32
    bias: Tensor  # [heads] float32
    first: int  # positions below this are protected
    recent: int  # and so are those fewer than this many before n


class Tokens(NamedTuple):
    query: Tensor  # [rows, query heads, tokens, head_dim]
    key: Tensor  # [rows, heads, tokens, head_dim], in the storage type
    value: Tensor
    scales: Tensor | None  # [rows, heads, tokens, 2] for int8
    positions: np.ndarray  # [rows, tokens] int32; -1 for padding
    scaling: float
    softcap: float | None
    window: int | None
    gates: GateInputs | None

    def tensors(self) -> list[Tensor]:
        gates = self.gates[:2] if self.gates else ()
        return [t for t in (self.query, self.key, self.value, self.scales, *gates) if t is not None]

    def first(self, count: int) -> "Tokens":
        """Only the first `count` tokens."""
        gates = self.gates and self.gates._replace(
            query=self.gates.query[:, :, :count], key=self.gates.key[:, :, :count]
        )
        return self._replace(
            query=self.query[:, :, :count],
            key=self.key[:, :, :count],
            value=self.value[:, :, :count],
            scales=None if self.scales is None else self.scales[:, :, :count],
            positions=np.ascontiguousarray(self.positions[:, :count]),
            gates=gates,
        )


def count_used(slots: Slots) -> np.ndarray:
    """How many slots each task uses, read from the device."""
    running = np.concatenate(([0], np.cumsum(slots.positions.cpu().numpy() >= 0)))
    start = slots.table[:, START]
    return running[start + slots.table[:, ROOM]] - running[start]


def recount(slots: Slots, tokens: Tokens) -> None:
    """Brings the host's counts up to date after a device kernel, without waiting for it if possible."""
    table = slots.table
    expiring = tokens.window is not None and tokens.positions.max() >= tokens.window
    if tokens.gates is not None or (expiring and (table[:, COUNT] < table[:, LIMIT]).any()):
        table[:, COUNT] = count_used(slots)
    else:
        added = np.repeat((tokens.positions >= 0).sum(1), tokens.key.shape[1])
        table[:, COUNT] = np.minimum(table[:, COUNT] + added, table[:, LIMIT])


def quantise(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """int8 numbers, and one scale for each vector along the last dimension."""
    vectors = vectors.float()
    scales = vectors.abs().amax(-1, keepdim=True).clamp_min_(1e-30).div_(127)
    return (vectors / scales).round_().to(torch.int8), scales


def encode(key: Tensor, value: Tensor, storage: torch.dtype) -> tuple[Tensor, Tensor, Tensor | None]:
    """Keys and values in the storage type, and their scales if it has any."""
    if storage != torch.int8:
        return (
            (key, value, None)
            if key.dtype == value.dtype == storage
            else (key.to(storage), value.to(storage), None)
        )
    numbers, scales = quantise(torch.stack((key, value), dim=-2))
    return numbers[..., 0, :], numbers[..., 1, :], scales[..., 0]


def decode(stored: Tensor, scales: Tensor, column: int) -> Tensor:
    """Stored keys (column 0 of the scales) or values (column 1) as float32."""
    return stored * scales[..., column, None] if scales.shape[-1] else stored.float()
