"""The fields and pages of one kind of layer."""

from dataclasses import dataclass
from functools import cached_property

import torch

from kvprune.core.codecs import Codec
from kvprune.core.fields import EXPIRY, Field, Layout, Place
from kvprune.core.spec import LayerSpec

PAGE_SIZES = 1, 2, 4, 8, 16, 32  # in slots of the paged tier
EXACT_PAGE = 4  # slots, at most. Pins and passages each get a multiple of this, and so fill whole pages.

_ALWAYS = (
    Field("scores", Place.PAGES | Place.EXACT),  # the attention received
    Field("positions", Place.PAGES | Place.EXACT, torch.int32, initial=-1),
    EXPIRY._replace(place=Place.EXACT),
    Field("decay", Place.HEADS),  # the share of a score that survives each query
)


@dataclass(frozen=True)
class Schema:
    spec: LayerSpec
    codec: Codec  # of the paged tier
    exact_codec: Codec
    extra: tuple[Field, ...] = ()  # the policy's
    reserved: int = 0  # exact slots that its scorer fills

    @cached_property
    def fixed(self) -> int:
        """The exact slots that every head has before its residual window."""
        return self.reserved + self.codec.first_exact

    @cached_property
    def at(self) -> dict[Place, tuple[Field, ...]]:
        """Keys and values come first, and then what is largest, so that a kernel finds them aligned."""
        dim = self.spec.dim
        stored = *self.codec.fields(dim, Place.PAGES), *self.exact_codec.fields(dim, Place.EXACT)
        fields = *stored, *sorted((*_ALWAYS, *self.extra), key=lambda each: -each.nbytes)
        return {
            place: tuple(
                {each.name: each._replace(place=place) for each in fields if each.place & place}.values()
            )
            for place in Place
        }

    def has(self, place: Place, name: str) -> bool:
        return any(each.name == name for each in self.at[place])

    def slot_bytes(self, place: Place) -> int:
        return sum(each.nbytes for each in self.at[place])

    def layouts(self, page: int) -> tuple[Layout, Layout, Layout]:
        """For each place, if the paged tier's pages have so many slots. A head's own fields fill one."""
        return self._layouts[page]

    @cached_property
    def _layouts(self) -> dict[int, tuple[Layout, Layout, Layout]]:
        paged, exact, heads = self.at.values()
        own = Layout(heads, 1)
        return {page: (Layout(paged, page), Layout(exact, exact_slots(page)), own) for page in PAGE_SIZES}


def exact_slots(page: int) -> int:
    """In a page of the exact tier, if one of the paged tier has so many."""
    return min(EXACT_PAGE, max(1, page // 4))
