"""The dimensions of a cache, and what its parts cost."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from kvprune.kernels.codecs import INT4, Codec
from kvprune.kernels.turning import Rotary

ordinary = torch.inference_mode(False)  # tensors made in inference mode could not be updated outside it

# Each tensor's type and the sizes after its leading dimensions, by name.
Fields = dict[str, tuple[torch.dtype, tuple[int, ...]]]


@dataclass(frozen=True)
class LayerShape:
    """One attention layer that has keys of its own."""

    heads: int  # key-value heads
    dim: int
    window: int | None = None  # a query sees this many positions, its own included
    chunk: int | None = None  # a query sees only positions in its own chunk of this many
    rotary: Rotary | None = None  # None if its keys are not turned, or not in a way that we know

    @property
    def reach(self) -> int | None:
        """The most tokens that a query sees."""
        return self.window or self.chunk


@dataclass(frozen=True)
class Shape:
    layers: tuple[LayerShape, ...]
    sealed: Codec
    open: Codec
    gate_rank: int = 0
    calibrated: bool = False  # whether heads have a summary and measure novelty
    shares_keys: bool = False  # whether other layers read these layers' tokens

    def stored_as(self, storage: torch.dtype, model: torch.dtype) -> "Shape":
        sealed, opened = codecs_for(storage, model)
        return replace(self, sealed=sealed, open=opened)

    @cached_property
    def pinned(self) -> int:
        """First tokens that stay in the open block for good. Four bits would blur the attention sink."""
        return int(self.sealed.dtype == INT4)

    @cached_property
    def lead(self) -> int:
        """Columns before the open tokens."""
        return self.calibrated + self.pinned

    def vector_fields(self, dim: int, sealed: bool) -> Fields:
        """A token's key and value."""
        codec = self.sealed if sealed else self.open
        if codec.dtype == INT4:
            return {"vectors": (INT4, (2, dim // 2)), "scales": (torch.float16, (2,))}
        fields: Fields = {"vectors": (codec.dtype, (2, dim))}
        return fields | ({"scales": (torch.float32, (2,))} if codec.scaled else {})

    def note_fields(self, sealed: bool) -> Fields:
        """What else is known of a token."""
        fields: Fields = {"scores": (torch.float32, ())}
        if self.gate_rank:
            fields |= {"expiry": (torch.int32, ()), "gate_keys": (torch.float32, (self.gate_rank,))}
        if sealed:
            fields["positions"] = (torch.int32, ())
        return fields | ({"bonus": (torch.float32, ())} if sealed and self.calibrated else {})

    def head_fields(self, dim: int) -> Fields:
        """What is known of a head."""
        fields: Fields = {"decay": (torch.float32, ())}
        if self.calibrated:
            fields |= {"prior": (torch.float32, ())} | dict.fromkeys(
                ("summary", "moments"), (torch.float32, (2, dim))
            )
        return fields | ({"statistics": (torch.float32, (2, 2, dim))} if self.sealed.fitted else {})

    def slot_bytes(self, dim: int, sealed: bool = True) -> int:
        return _bytes(self.vector_fields(dim, sealed) | self.note_fields(sealed))

    @cached_property
    def _costs(self) -> list[tuple[int, LayerShape, int, int, int]]:
        """For each kind of layer: how many there are, and the bytes of a slot, a column and a head."""
        return [
            (
                count,
                each,
                self.slot_bytes(each.dim),
                self.slot_bytes(each.dim, False),
                _bytes(self.head_fields(each.dim)),
            )
            for each, count in Counter(self.layers).items()
        ]

    def row_bytes(self, sealed: int, columns: int, page: int, waste: int = 0) -> int:
        """What one row holds with room for `sealed` tokens, `waste` slots more and `columns` open ones."""
        total = 8  # the digest of the row's tokens
        for count, layer, slot, column, head in self._costs:
            pages = -(-(min(sealed, (layer.reach or sealed + 1) - 1) + waste) // page)
            tables = 4 * (pages + 3)
            held = pages * page * slot + (self.lead + columns) * column + head + tables
            total += count * (layer.heads * held + slot + 8)  # a layer has one slot for what it throws away
        return total

    def stock_bytes(self, tokens: int, windows: bool = True) -> int:
        """What transformers' cache holds for one row, at 16 bits."""
        held = ((each, min(tokens, each.reach) if windows and each.reach else tokens) for each in self.layers)
        return sum(4 * each.heads * each.dim * count for each, count in held)


def codecs_for(storage: torch.dtype, model: torch.dtype) -> tuple[Codec, Codec]:
    """Of the pages and of the open block. A fitted codec learns from tokens that are held in 16 bits."""
    sealed = Codec.of(storage, model)
    exact = torch.bfloat16 if model == torch.bfloat16 else torch.float16
    return sealed, Codec.of(exact, model) if sealed.fitted else sealed


def _bytes(fields: Fields) -> int:
    return sum(kind.itemsize * torch.Size(sizes).numel() for kind, sizes in fields.values())


@ordinary
def zeros(fields: Fields, leading: tuple[int, ...], device: torch.device) -> dict[str, torch.Tensor]:
    return {
        name: torch.zeros((*leading, *sizes), dtype=kind, device=device)
        for name, (kind, sizes) in fields.items()
    }
