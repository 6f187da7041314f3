"""What a sequence's slots take of an arena, in bytes. It needs no budget."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from kvprune.core.codecs import Codec, Storage
from kvprune.core.fields import UNLIMITED, Place, pieces
from kvprune.core.limits import SLIDE
from kvprune.core.parts import Scorer
from kvprune.core.schema import EXACT_PAGE, PAGE_SIZES, Schema
from kvprune.core.spec import LayerSpec, ModelSpec


@dataclass(frozen=True, eq=False)
class Prices:
    spec: ModelSpec
    storage: Storage
    scorer: Scorer

    @cached_property
    def first_exact(self) -> int:
        """First tokens that stay in the exact tier for good."""
        return self.storage.paged.first_exact

    @cached_property
    def rounds(self) -> int:
        """How often a sequence is rounded: perhaps to 16 bits, and then to a fitted codec's."""
        return self.storage.paged.fitted + (self.storage.wide is not None)

    def is_wide(self, rounded: Any) -> Any:
        """Whether a sequence's exact tier still has over 16 bits, after so many roundings."""
        return rounded < self.rounds - 1

    @cached_property
    def schemas(self) -> dict[LayerSpec, Schema]:
        return {each: self._schema(each, self.storage.exact) for each in self.spec.layers}

    @cached_property
    def wide_schemas(self) -> dict[LayerSpec, Schema]:
        return {each: self._schema(each, wide) for each in self.spec.layers if (wide := self.storage.wide)}

    def _schema(self, layer: LayerSpec, exact: Codec) -> Schema:
        paged, exact = (replace(each, runs=layer.runs) for each in (self.storage.paged, exact))
        return Schema(layer, paged, exact, self.scorer.fields(layer.dim), self.scorer.reserved)

    @cached_property
    def passage_layers(self) -> tuple[int, ...]:
        """Those that hold passages. A layer with a window would hardly see any, unless all have one."""
        return tuple(index for index, layer in enumerate(self.spec.layers) if layer.reach == self.spec.reach)

    @cached_property
    def _passage_bytes(self) -> int:
        return self._exact_token_bytes([self.spec.layers[index] for index in self.passage_layers])

    def _exact_token_bytes(self, layers: Sequence[LayerSpec]) -> int:
        return sum(layer.heads * self.schemas[layer].slot_bytes(Place.EXACT) for layer in layers)

    def _bytes(
        self,
        paged: int,
        window: int,
        page: int,
        waste: int = 0,
        pinned: int = 0,
        passages: int = 0,
        rounded: int = UNLIMITED,
    ) -> int:
        """What one sequence holds with room for so many tokens in pages and in the residual window."""
        total = largest = 0
        for layer, count, with_passages in self._kinds:
            schema = self.schemas[layer]
            coded, exact, state = schema.layouts(page)
            spare = coded.nbytes + exact.nbytes + state.nbytes  # see `Arena._sizes`
            largest = max(largest, coded.nbytes, exact.nbytes, state.nbytes)
            if self.wide_schemas:
                largest = max(largest, (wide := self.wide_schemas[layer].layouts(page)[1]).nbytes)
                exact = wide if self.is_wide(rounded) else exact
            own = min(window, layer.reach + SLIDE) if layer.reach and rounded < self.rounds else window
            lasting, more = (
                pieces(each, EXACT_PAGE) * EXACT_PAGE // exact.slots for each in (pinned, passages)
            )
            pages = count * (lasting + pieces(schema.fixed + own, exact.slots)) + with_passages * more
            held = (
                pieces(min(paged, (layer.reach or paged + 1) - 1) + waste, page) * coded.nbytes + state.nbytes
            )
            total += layer.heads * (count * held + pages * exact.nbytes) + spare
        # Tables count as if all pages were the smallest, so that an arena can change one kind for another.
        return total + largest + pieces(4 * (total + largest), self._smallest_pages[page]) + self._head_bytes

    @cached_property
    def _smallest_pages(self) -> dict[int, int]:
        """In bytes, for each size of pages."""
        schemas = self.schemas.values()
        return {n: min(each.nbytes for own in schemas for each in own.layouts(n)[:2]) for n in PAGE_SIZES}

    @cached_property
    def _head_bytes(self) -> int:
        """What the tables take for each head, and an engine's digest of the tokens."""
        tiers = 3 + bool(self.wide_schemas)
        return 8 + sum((12 * tiers + 4) * layer.heads * count + 8 * tiers for layer, count, _ in self._kinds)

    @cached_property
    def _kinds(self) -> list[tuple[LayerSpec, int, int]]:
        """Each kind of layer, how many there are, and how many of them hold passages."""
        passages = Counter(self.spec.layers[index] for index in self.passage_layers)
        return [(layer, count, passages[layer]) for layer, count in Counter(self.spec.layers).items()]
