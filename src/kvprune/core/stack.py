"""The tables of all layers of one kind on one device. Sequences come, go and fork by editing them."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from kvprune.core.arena import Arena, Growth, Pool
from kvprune.core.codecs import Codec
from kvprune.core.device import Memo, computing, upload
from kvprune.core.evict import Candidates, Heads
from kvprune.core.fields import Tensors, pieces
from kvprune.core.layer import LayerCache
from kvprune.core.limits import SLIDE, anchor
from kvprune.core.plan import Plan
from kvprune.core.schedule import Sequences
from kvprune.core.spec import rotate, shifted
from kvprune.core.tier import STORED, Tier

_SLOTS_AT_ONCE = 2**22  # that torch works on, padding included


class Stack:
    """Its heads are numbered by layer, by sequence, and within that. `LayerCache` says what its tiers hold.

    Under a float32 model there is one more, "wide", which stands in for "exact" while a sequence fits it.
    """

    def __init__(self, plan: Plan, indices: tuple[int, ...], arena: Arena, tiers: dict[str, Tier]) -> None:
        self.plan, self.indices, self.arena, self.tiers = plan, indices, arena, tiers
        self.spec, self.page, self.memo = plan.spec.layers[indices[0]], tiers["paged"].size, Memo()
        self._layers: dict[tuple[int, bool], LayerCache] = {}
        for tier in tiers.values():
            tier.memo = self.memo
        self.whole = self.view(range(len(indices)))

    @classmethod
    def empty(cls, plan: Plan, indices: tuple[int, ...], arena: Arena, page: int, rows: int) -> "Stack":
        spec = plan.spec.layers[indices[0]]
        paged, exact, state = plan.schemas[spec].layouts(page)
        layouts = {"paged": paged, "state": state, "exact": exact}  # as in the arena: the ends change most
        if plan.wide_schemas:
            layouts["wide"] = plan.wide_schemas[spec].layouts(page)[1]
        heads = len(indices) * rows * spec.heads
        tiers = {name: Tier.empty(arena.pool(own), heads) for name, own in layouts.items()}
        return cls(plan, indices, arena, tiers)

    def start(self) -> None:
        """Gives the heads of an empty stack their state and their fixed slots."""
        plan, layer = self.plan, self.view(self.whole.numbers, bool(self.plan.wide_schemas))
        heads, fixed = np.arange(len(layer.state.owned)), layer.schema.fixed
        ones = np.ones_like(heads)
        self.grow(heads, {layer.state: ones, layer.exact: ones * pieces(fixed, layer.exact.size)})
        layer.exact.set_counts(heads, ones * fixed)
        decay = np.array([each.alpha for index in self.indices for each in plan.rules(index)], np.float32)
        decays = upload(decay[layer.in_model(heads)], layer.device)
        layer.state.write(layer.state_index(heads), Tensors(decay=decays))
        slots = layer.exact.leading(heads, ones * layer.schema.reserved)
        layer.exact.write(slots, Tensors(positions=torch.zeros((), dtype=torch.int32, device=layer.device)))

    def view(
        self,
        numbers: range | np.ndarray,
        wide: bool = False,
        lent: Mapping[str, Tier] | None = None,
        memo: Memo | None = None,
    ) -> LayerCache:
        tiers, schemas = self.tiers | dict(lent or {}), self.plan.wide_schemas if wide else self.plan.schemas
        own = tiers["paged"], tiers["wide" if wide else "exact"], tiers["state"]
        memo = self.memo if memo is None else memo
        return LayerCache(schemas[self.spec], *own, self.indices, numbers, memo, wide=tiers.get("wide"))

    def layer(self, number: int, wide: bool = False) -> LayerCache:
        if (number, wide) not in self._layers:
            self._layers[number, wide] = self.view(range(number, number + 1), wide)
        return self._layers[number, wide]

    def views(
        self, numbers: range | np.ndarray, sequences: np.ndarray, wide: bool = False
    ) -> Iterator[LayerCache]:
        """Of these layers, as many at a time as torch can lay side by side in little memory."""
        whole = self.view(self.whole.numbers, wide)
        heads = whole.heads_of(sequences)
        paged, exact = (int(each.owned[heads].max()) * each.size for each in (whole.paged, whole.exact))
        most = max(1, _SLOTS_AT_ONCE // max(1, (paged + 64 * exact) * len(sequences) * self.spec.heads))
        for at in range(0, len(numbers), most):
            yield self.view(numbers[at : at + most], wide)

    def window_start(self, now: Sequences) -> np.ndarray:
        """For each sequence, the first position in these layers' residual windows."""
        early = now.rounded < self.plan.rounds
        return np.maximum(now.residual, self.spec.oldest_seen(anchor(now.seen) * early))

    @property
    def heads_by_layer(self) -> np.ndarray:
        return np.arange(len(self.whole.state.owned)).reshape(len(self.indices), -1)

    def is_in(self, name: str, now: Sequences) -> np.ndarray:
        """For each head, whether this is its exact tier."""
        return self.whole.by_head(self.plan.is_wide(now.rounded) == (name == "wide"))

    def filled(self, name: str, now: Sequences, heads: Any = slice(None)) -> np.ndarray:
        """Each head's slots in use. Here and below, `heads` are those of the sequences `now`."""
        counts = self.tiers[name].counts[heads].astype(np.int64)
        if name in ("paged", "state"):
            return counts + (name == "state")
        return (counts + self.whole.by_head(now.seen - self.window_start(now))) * self.is_in(name, now)

    def exact_pages(self, name: str, now: Sequences, heads: Any = slice(None)) -> np.ndarray:
        """That each head has between chunks."""
        tier, window, early = self.tiers[name], now.window, now.rounded < self.plan.rounds
        if self.spec.reach:
            window = np.where(early, np.minimum(window, self.spec.reach + SLIDE), window)
        return pieces(tier.counts[heads] + self.whole.by_head(window), tier.size) * self.is_in(name, now)

    def grow(
        self,
        heads: np.ndarray,
        more: Mapping[Tier, np.ndarray],
        growth: Growth | None = int,
        at: np.ndarray | None = None,
    ) -> None:
        """If it can. See `Tier.grow` and `Arena.make_room`."""
        if self.arena.make_room(_by_pool((tier.pool, own) for tier, own in more.items()), growth):
            for tier, own in more.items():
                tier.grow(heads, own, at)

    def _with(self, change: Callable[[str, Tier], Tier], arena: Arena | None = None) -> "Stack":
        tiers = {name: change(name, each) for name, each in self.tiers.items()}
        return Stack(self.plan, self.indices, arena or self.arena, tiers)

    def part(self, sequences: np.ndarray) -> "Stack":
        """With only these sequences, none of them twice. It takes this one's place, as do the next two."""
        heads = self.whole.heads_of(sequences)
        return self._with(lambda _, tier: tier.keep(heads))

    def split(self, groups: Sequence[np.ndarray]) -> list["Stack"]:
        by_tier = (tier.split(map(self.whole.heads_of, groups)) for tier in self.tiers.values())
        parts = (dict(zip(self.tiers, own, strict=True)) for own in zip(*by_tier, strict=True))
        return [Stack(self.plan, self.indices, self.arena, each) for each in parts]

    def beside(self, other: "Stack") -> "Stack":
        """With the sequences of both, which have one arena and one size of pages."""
        ours = self.heads_by_layer
        order = np.concatenate((ours, other.heads_by_layer + ours.size), 1).ravel()
        return self._with(lambda name, tier: tier.absorb(other.tiers[name]).keep(order))

    def copy(self, sequences: np.ndarray, arena: Arena, growth: Growth = int) -> "Stack":
        heads = self.whole.heads_of(sequences)
        pools = {name: arena.pool(tier.pool.layout) for name, tier in self.tiers.items()}
        arena.make_room(_by_pool((pools[name], own.owned[heads]) for name, own in self.tiers.items()), growth)
        return self._with(lambda name, tier: tier.copy(heads, pools[name]), arena)

    def repaged(self, arena: Arena, page: int, growth: Growth) -> "Stack":
        """A copy with pages of another size."""
        twin = Stack.empty(self.plan, self.indices, arena, page, self.whole.rows)
        for name, tier in self.tiers.items():
            own, slots, heads = twin.tiers[name], tier.owned * tier.size, self.heads_by_layer.ravel()
            twin.grow(heads, {own: pieces(slots, own.size)}, growth)
            own.set_counts(heads, tier.counts)
            for heads in self.heads_by_layer:
                own.write(own.leading(heads, slots[heads]), tier.read(tier.leading(heads, slots[heads])))
        return twin

    def nbytes_of(self, sequence: int, now: Sequences | None = None) -> int:
        """Of its pages and tables. Given where all stand `now`, empty pages do not count."""
        heads, own, total = self.whole.heads_of(np.array([sequence])), now and now.of([sequence]), 0
        for name, tier in self.tiers.items():
            pages = pieces(self.filled(name, own, heads), tier.size) if own else tier.owned[heads]
            total += int(pages.sum()) * (tier.pool.layout.nbytes + 4) + 12 * len(heads) + 8
        return total

    def held(self, numbers: range, sequences: np.ndarray, now: Sequences) -> np.ndarray:
        """[heads, any]: the positions that they hold, and -1. All or none of the sequences are wide."""
        layer, own = self.view(numbers, bool(self.plan.is_wide(now.rounded[sequences[0]]))), now.of(sequences)
        heads = Heads.at_rest(layer, sequences, self.window_start(own), own.seen, 0 * own.seen)
        counts, asking = layer.exact.counts[heads.numbers, None], heads.asking[:, None]
        columns = np.arange(counts.max())
        slots = layer.exact.first_slots(heads.numbers)[:, None] + np.minimum(columns, counts - 1)
        found = layer.exact.read(layer.exact.index(slots), ("positions", "expiry"))
        positions, expiry = found.positions.cpu().numpy(), found.expiry.cpu().numpy()
        visible = (positions <= asking) & (positions >= self.spec.oldest_seen(asking)) & (expiry > asking)
        is_scorers = (columns >= counts - layer.schema.fixed) & (columns < counts - self.plan.first_exact)
        lasting = np.where(visible & (columns < counts) & ~is_scorers, positions, -1)
        return np.concatenate((lasting, Candidates(layer, heads).visible().cpu().numpy()), 1)

    def shift(self, now: Sequences, before: np.ndarray, after: np.ndarray) -> None:
        """Rotates the keys from each sequence's old shift to its new one, unless a fitted codec has them."""
        for wide in (False, True) if self.spec.rope else ():
            rows = np.flatnonzero((before != after) & (self.plan.is_wide(now.rounded) == wide))
            for layer in (self.layer(number, wide) for number in self.whole.numbers if len(rows)):
                with computing(layer.device):
                    heads = Heads.at_rest(layer, rows, now.residual[rows], now.seen[rows], after[rows])
                    shifts = layer.by_head(np.array((before, after))[:, rows], 1)
                    codecs = {layer.paged: layer.schema.codec, layer.exact: layer.schema.exact_codec}
                    for tier, codec in codecs.items():
                        if not codec.fitted:
                            self._rotate(tier, codec, heads.numbers, shifts)
                    self.plan.scorer.shift(heads, upload((shifts[0] - shifts[1])[:, None], layer.device))

    def _rotate(self, tier: Tier, codec: Codec, heads: np.ndarray, shifts: np.ndarray) -> None:
        index = tier.leading(heads, slots := tier.owned[heads] * tier.size)
        held = tier.read(index, (*STORED, "positions"))
        old, new = upload(shifts.repeat(slots, 1), tier.device)
        vectors, steps = codec.decode(held), shifted(held.positions, new) - shifted(held.positions, old)
        rotate(vectors[:, 0], steps[:, None], self.spec.rope)
        tier.write(index, codec.encode(vectors))


def _by_pool(more: Iterable[tuple[Pool, np.ndarray]]) -> Counter[Pool]:
    return sum((Counter({pool: int(own.sum())}) for pool, own in more), Counter[Pool]())
