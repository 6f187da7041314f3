"""What a slot or a head holds, and how that lies in a page. Copying, saving and byte counts follow this."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property
from math import prod
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

UNLIMITED = 2**31 - 1
HIDDEN = -1e30  # a logit that counts for nothing; finite, so that a query that sees nothing gives no NaN
WORD = torch.int32  # the type in which whole pages are copied


class Place(Flag):
    PAGES = auto()  # a slot of the paged tier
    EXACT = auto()
    HEADS = auto()


class Field(NamedTuple):
    name: str
    place: Place
    dtype: torch.dtype = torch.float32
    shape: tuple[int, ...] = ()
    initial: float = 0

    @property
    def nbytes(self) -> int:
        return self.dtype.itemsize * prod(self.shape)


# Attention honours these if a policy asks for them. The exact tier always has an expiry.
EXPIRY = Field("expiry", Place.PAGES | Place.EXACT, torch.int32, initial=UNLIMITED)  # the first blind query
PRIOR = Field("prior", Place.HEADS, initial=HIDDEN)  # added to the logit of the scorer's slot


class Tensors(SimpleNamespace):
    """One tensor for each of some fields, as attributes."""

    def get(self, name: str) -> Tensor | None:
        return vars(self).get(name)

    def items(self) -> list[tuple[str, Tensor]]:
        return list(vars(self).items())

    def map(self, change: Callable[[Tensor], Tensor]) -> "Tensors":
        return Tensors(**{name: change(each) for name, each in vars(self).items()})

    def __or__(self, other: "Tensors") -> "Tensors":
        return Tensors(**vars(self) | vars(other))


def pieces(size: Any, piece: int) -> Any:
    """How many it takes. Of numbers or arrays."""
    return -(-size // piece)


@dataclass(frozen=True)
class Layout:
    """A page: each field of all its slots in turn."""

    fields: tuple[Field, ...]
    slots: int

    @cached_property
    def offsets(self) -> dict[str, int]:
        """In bytes."""
        ends = [0]
        for each in self.fields:
            ends.append(ends[-1] + 4 * pieces(each.nbytes * self.slots, 4))
        return dict(zip((*(each.name for each in self.fields), ""), ends, strict=True))

    @cached_property
    def nbytes(self) -> int:
        return 16 * pieces(self.offsets[""], 16)  # a GPU loads that many at once

    def field(self, name: str) -> Field:
        return next(each for each in self.fields if each.name == name)

    def views(self, pages: Tensor, names: Iterable[str] | None = None) -> Tensors:
        """[pages, slots, ...] of each field, or of these, from [pages, words]."""
        found = Tensors()
        for name, _, dtype, shape, _ in self.fields:
            if names is None or name in names:
                typed, sizes = pages.view(dtype), (self.slots, *shape)
                strides = typed.shape[1], *(prod(sizes[after + 1 :]) for after in range(len(sizes)))
                start = typed.storage_offset() + self.offsets[name] // dtype.itemsize
                setattr(found, name, typed.as_strided((len(pages), *sizes), strides, start))
        return found

    @cached_property
    def blank(self) -> Tensor:
        """[1, words] on the CPU."""
        page = torch.zeros((1, self.nbytes // WORD.itemsize), dtype=WORD, device="cpu")
        for each, (_, view) in zip(self.fields, self.views(page).items(), strict=True):
            view.fill_(each.initial)
        return page
