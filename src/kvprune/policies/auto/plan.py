"""Auto's plan: the same total of bytes throughout, shared out again as a sequence grows.

A head cannot use more slots than there are tokens. So early on, the heads that want everything need
little and the others get the rest. Each time the sequence has grown by a quarter, slots move to them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from kvprune.core.fields import UNLIMITED, Place
from kvprune.core.limits import LONG_BLOCKS, SHORT_BLOCK, Size, Stage
from kvprune.core.plan import Plan
from kvprune.core.schema import exact_slots
from kvprune.errors import KVPruneError
from kvprune.policies.auto.curves import FEWEST_SLOTS
from kvprune.policies.auto.profile import Profile, Setting
from kvprune.policies.auto.scorer import AutoScorer

_GROWTH = 1.25
# Beyond this many times the budget no head but an index could keep everything, and the shares stop changing.
_LAST_STAGE = 64
# Past the trained length heads plan for this many times the budget: keeping more of a stream does not pay.
_ENDLESS_STAGE = 8
_INDEX_HEADS, _INDEX_SHARE = 2, 0.5  # the most of each: heads, and of the pages' bytes
_RECALL_COVERED, _FEWEST_LAYERS = 0.95, 12  # by the layers that hold passages


@dataclass(frozen=True, eq=False)
class AutoPlan(Plan):
    profile: Profile = field(kw_only=True)
    # At small budgets. False for a cache of format 2, which goes on as it was.
    short_blocks: bool = field(kw_only=True)
    passage_share: ClassVar[float] = 0.4  # less than elsewhere, as its heads make more of their slots

    @classmethod
    def of(cls, plain: Plan, profile: Profile, short_blocks: bool = True) -> "AutoPlan":
        """With the budget, storage and timing of a plain plan."""
        spec, settings = plain.spec, iter(profile.settings)
        if profile.heads != tuple(layer.heads for layer in spec.layers):
            raise KVPruneError("The profile does not list every head of this model. Calibrate again.")
        by_layer = [[next(settings) for _ in range(layer.heads)] for layer in spec.layers]
        for layer, heads in zip(spec.layers, by_layer, strict=True):
            if any(len(own.probe) not in (0, 1 + layer.dim) for own in heads):
                raise KVPruneError("The profile's probes do not fit this model's keys. Calibrate again.")
        given: Any = {each.name: getattr(plain, each.name) for each in fields(plain) if each.init}
        return cls(
            **given | {"scorer": AutoScorer(spec, by_layer)}, profile=profile, short_blocks=short_blocks
        )

    @cached_property
    def _first_heads(self) -> list[int]:
        return np.cumsum([0, *self.profile.heads]).tolist()

    def rules(self, layer: int) -> Sequence[Setting]:
        return self.profile.settings[self._first_heads[layer] : self._first_heads[layer + 1]]

    @cached_property
    def passage_layers(self) -> tuple[int, ...]:
        """Half of a deep model's, if recall hardly needs the others."""
        layers = np.array(every := super().passage_layers)
        costs = np.add.reduceat(self.profile.curves.recall[:, 0], self._first_heads[:-1])[layers]
        half = np.argsort(-costs, kind="stable")[: len(layers) // 2]
        is_enough = len(half) >= _FEWEST_LAYERS and costs[half].sum() > _RECALL_COVERED * costs.sum()
        return tuple(sorted(layers[half].tolist())) if is_enough else every

    def index_heads(self, prompt: int, position: int) -> list[tuple[int, int]]:
        limits = np.concatenate([each[0] for each in self.stage(prompt, position, pruning=True).limits])
        held = limits + self.size(prompt, position).every + self.first_exact
        heads = [int(each) for each in self._indexing if held[each] >= position]
        layers = np.searchsorted(self._first_heads, heads, "right") - 1
        return [
            (int(layer), each - self._first_heads[layer]) for layer, each in zip(layers, heads, strict=True)
        ]

    @cached_property
    def _indexing(self) -> np.ndarray:
        """The heads that recall needs most, of those that see the whole text."""
        order = np.argsort(-self.profile.curves.recall[:, 0], kind="stable")
        return order[self._caps[order] == UNLIMITED - 1][: _INDEX_HEADS * bool(self.reread)]

    @property
    def _whole_pages(self) -> bool:
        """Whether heads hold whole pages. They cannot if the policy fixes a number of tokens."""
        return self.every is None and not self.rule.sinks

    def _every(self, slots: int, page: int) -> int:
        if self.every is not None:
            return super()._every(slots, page)
        # An exact token takes two or three times the bytes of a rounded one, so there the block is shorter.
        usual = slots // 16 if self.storage.paged.fitted else max(slots // 11, min(slots // 8, 24))
        wanted = min(SHORT_BLOCK, max(usual, min(slots // 4, 16)))
        if self.short_blocks:
            # On average half a block's slots are empty, and the fewer there are, the more each is worth.
            wanted = min(wanted, max(2, slots**2 // 4096))
        if not self._whole_pages:
            return max(1, min(wanted, slots - self.fewest_slots + 1))
        free, least = slots - self.first_exact, max(1, wanted - page // 2)
        begun = (self.scorer.reserved + self.first_exact + least) % exact_slots(page)
        if self.storage.unrounded and begun < least:  # a begun exact page could cost a whole paged one
            least -= begun
        # Whole pages are filled, and the residual window takes the rest.
        return free - max(0, free - least) // page * page

    def block_size(self, prompt: int, position: int) -> int:
        """A power of two, up to half the mean slots: longer ones add more attention than they save a CPU."""
        # Where layers share keys, all of them would hold the block at once.
        if self.every or self.observed or self.spec.shares_keys or (self.dense_prefill and position < prompt):
            return 0
        least, most = LONG_BLOCKS
        slots = self.size(prompt, position - position % least).slots
        return min(most, max(least, 1 << slots.bit_length() - 2)) if slots >= least else 0

    def _waste(self, size: Size) -> int:
        return 0 if self._whole_pages else size.page - 1

    def _stage_from(self, prompt: int, start: int) -> Stage:
        size = slots, every, _ = self.size(prompt, start)
        if start < slots:  # all fits, and the first eviction that drops any falls where that ends
            paged = np.full(len(self.profile.settings), slots - every - self.first_exact)
            return Stage(self._by_layer(np.minimum(paged, self._caps)), every, slots, slots, slots - every)
        trained = self.spec.max_positions or UNLIMITED
        endless = start >= trained
        reach = max(_LAST_STAGE, int(len(self._caps) * _INDEX_SHARE) * bool(self.reread))
        last = max(slots, min(trained, slots * (_ENDLESS_STAGE if endless else reach)))
        horizon = min(last, self._horizon(prompt, slots, start))
        final = UNLIMITED if endless else trained
        until = min(final if horizon == last else horizon, self._next_growth(prompt, start))
        until = start - (start - until) // every * every
        return Stage(self._by_layer(self._shares(size, min(last, until))), every, start, until, 0)

    def _horizon(self, prompt: int, slots: int, position: int) -> int:
        """Where the stage that holds `position` ends. One stage ends just after the expected prompt."""
        expected = prompt or 5 * slots
        anchor = expected + expected // 32
        step = math.floor(math.log(position / anchor, _GROWTH))
        while (horizon := math.ceil(anchor * _GROWTH**step)) <= position:
            step += 1
        return horizon

    @cached_property
    def _caps(self) -> np.ndarray:
        """The most paged tokens that each head has a use for."""
        return np.repeat([(layer.reach or UNLIMITED) - 1 for layer in self.spec.layers], self.profile.heads)

    def _shares(self, size: Size, horizon: int) -> np.ndarray:
        """Each head's tokens in pages, in a sequence of up to `horizon`."""
        unit = size.page if self._whole_pages else 1
        closed = size.every + self.first_exact
        mean, caps = size.slots - closed, -(-np.minimum(self._caps, 2**30) // unit) * unit
        prices = np.repeat(
            [self.schemas[layer].slot_bytes(Place.PAGES) for layer in self.spec.layers], self.profile.heads
        )
        # A query finds the residual window half full, on average.
        extra = (size.every + 1) // 2 + self.first_exact
        # A long block leaves the residual window empty, and an index must lose nothing then either.
        paged = horizon - (self.first_exact if len(self._indexing) else closed)
        whole = max(mean, -(-paged // unit) * unit)
        fewest = min(mean, max(unit, FEWEST_SLOTS - extra, self.rule.sinks - self.first_exact))
        spare = _INDEX_SHARE * ((np.minimum(mean, caps) - fewest) * prices).clip(0).sum()
        index = self._indexing[np.cumsum((whole - fewest) * prices[self._indexing]) <= spare]
        sizes = mean + extra, whole + extra, caps + extra
        shares = self.profile.curves.share_out(*sizes, prices, fewest + extra, index)
        return np.minimum(_in_units(np.maximum(shares - extra, 0), unit, prices), self._caps)

    def _by_layer(self, paged: np.ndarray) -> list[np.ndarray]:
        first = self.first_exact
        pairs = zip(self.profile.settings, paged.tolist(), strict=True)
        limits = np.array([setting.limits(count + first + 1, 1, first) for setting, count in pairs], np.int32)
        return np.split(limits.T, self._first_heads[1:-1], axis=1)


def _in_units(shares: np.ndarray, unit: int, prices: np.ndarray) -> np.ndarray:
    """Rounds down, and then up again where the most was lost, for as long as the total allows."""
    rest = shares % unit
    order = np.argsort(-rest, kind="stable")
    raised = order[(np.cumsum(prices[order] * unit) <= (rest * prices).sum()) & (rest[order] > 0)]
    rounded = shares - rest
    rounded[raised] += unit
    return rounded
