"""A budget turned into numbers: each head's slots, and when evictions fall, over a sequence's life."""

import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from kvprune.budget import Amount, share_of
from kvprune.core.fields import UNLIMITED
from kvprune.core.limits import (
    LONG_BLOCKS,
    SHORT_BLOCK,
    SLIDE,
    Footprint,
    Reserve,
    Rule,
    Size,
    Stage,
    room_ahead,
    rounded_up,
    text_bytes,
)
from kvprune.core.prices import Prices
from kvprune.core.spec import LayerSpec
from kvprune.errors import FewSlotsWarning, KVPruneError

FEW_SLOTS = 64
PLAIN_FLOOR = 100  # of a factor that is given none
_RAISED_FLOOR = 128
FIRST_TOKENS = 64, 256  # a codec that the user chose is fitted to this many, at least and at most
_DOUBLING = 2048  # up to so many slots, a cache of its own grows to twice its size
_FLAT_IDS_SHARE = 1 / 32  # see `_reserve`
_MOST_KNOWN = 16384  # results that are remembered; a running sequence needs about ten
_GROWTH = 1.1  # a factor's bytes are raised each time a sequence has grown by this much


@dataclass(frozen=True, eq=False)
class Plan(Prices):
    """The same slots and rule for every head."""

    budget: Amount | None
    rule: Rule
    dense_prefill: bool = False
    every: int | None = 1
    observed: int | None = None
    floor: int = PLAIN_FLOOR  # a factor's bytes are never fewer than the stock cache's for this many tokens
    reread: bool | int = False  # whether passages come back, or their room in tokens
    pins: tuple[tuple[int, int], ...] = ()  # the spans that every sequence pins
    passage_share: ClassVar[float] = 0.6  # the most of a small budget that passages take unasked
    predictable: ClassVar[bool] = True  # whether the host knows ahead how many tokens each head keeps
    _known: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.budget is None or self.budget.kind not in ("slots", "bytes"):
            return
        if self.reread is not True and (room := self._reserve(0)).ids and room.passages < self.reread:
            raise KVPruneError(
                f"reread={self.reread} does not fit this budget, which has room for {room.passages} tokens "
                "of passages. Lower it, give reread=True, or raise the budget."
            )
        if self._wanted(0, None) < (fewest := self.fewest_slots):
            raise KVPruneError(
                f"The budget is too small: the policy protects {fewest} slots per head, or "
                f"{self._bytes_at(self._sized(fewest, None)):,} bytes per sequence. Give at least that."
            )

    @property
    def fewest_slots(self) -> int:
        return max(self.rule.sinks, self.first_exact) + 1

    def rules(self, layer: int) -> Sequence[Rule]:
        return [self.rule] * self.spec.layers[layer].heads

    def index_heads(self, prompt: int, position: int) -> Sequence[tuple[int, int]]:
        """Those that keep every token, so that they can vote for passages: each one's layer and number."""
        return ()

    def size(self, prompt: int, position: int = 0) -> Size:
        """For the token at `position`, in a sequence whose first prompt has `prompt` tokens."""
        grown = self._grows and position > prompt
        tokens, page = (position, self.size(prompt).page) if grown else (prompt, None)
        return self._remembered(
            (Size, tokens, page),
            lambda: self._sized(max(self._wanted(tokens, page), self.fewest_slots), page),
        )

    def max_bytes(self, prompt: int, tokens: int, pinned: int = 0) -> int:
        """The most that a sequence's pages, tables and ids take after any call, up to `tokens` tokens."""
        most = self._most_in_pages(prompt, tokens, pinned) + self._text_bytes(
            min(self._ids(prompt, tokens), tokens)
        )
        return min(most, self._ceiling(prompt, tokens, pinned))

    def own_bytes(self, prompt: int, tokens: int, pinned: int = 0) -> int:
        """The same, with the room that an arena takes ahead if it is one cache's own."""
        return min(self.max_bytes(prompt, _ahead(tokens), pinned), self._ceiling(prompt, tokens, pinned))

    def arena_bytes(self, prompt: int, tokens: int, pinned: int, spare: int) -> int:
        """For the pages alone, with `spare` times that room ahead. It leaves the ids their part."""
        most = self._most_in_pages(prompt, max(tokens, _ahead(tokens) * spare), pinned)
        most = min(most, self._ceiling(prompt, tokens, pinned) - self._text_bytes(self._ids(prompt, tokens)))
        smallest = self._smallest_pages[self.size(prompt).page]
        return (most - self._head_bytes) * smallest // (smallest + 4)

    def _most_in_pages(self, prompt: int, tokens: int, pinned: int) -> int:
        most = 0
        for rounded, end in enumerate(self.roundings(prompt)):
            most = max(
                most,
                self._exact_bytes(prompt, rounded, min(rounded_up(tokens) + self.first_exact, end), pinned),
            )
            if tokens <= end:
                return most
        if (first := self._unreserved(prompt)) is not None:
            paged, (_, every, page) = min(first.lossless, self._most_slots(tokens)), self.size(prompt)
            most = self._bytes(paged, every, page, pinned=pinned)
            if tokens <= first.until:
                return most
        size = self.size(prompt, tokens)
        paged = min(size.slots - size.every - self.first_exact, self._most_slots(tokens))
        slack = size.page * (self._grows and tokens > prompt)  # sizes do not rise evenly
        passages = self._reserve(max(prompt, tokens) if self._grows else prompt).passages
        return max(
            most,
            self._bytes(paged + slack, size.every + slack, size.page, self._waste(size), pinned, passages),
        )

    def _ids(self, prompt: int, tokens: int) -> int:
        return self._reserve(max(prompt, tokens) if self._grows else prompt).ids

    def _ceiling(self, prompt: int, tokens: int, pinned: int) -> int:
        """The budget at this length, or what a sequence must hold at least; and the pins on top of it."""
        if self.allowed_bytes(tokens) is None and not self.reread:
            return UNLIMITED**2
        least = [self._bytes_at(self._sized(self.fewest_slots, self.size(prompt).page))]
        least += [
            self._exact_bytes(prompt, *each) + self._text_bytes(each[1])
            for each in enumerate(self.roundings(prompt))
        ]
        budget = int(self._budget_bytes(max(prompt, tokens) if self._grows else prompt))
        return max(budget, *least) + self.pin_bytes(prompt, pinned)

    def footprint(self, prompt: int, tokens: int, page: int, pinned: int = 0) -> Footprint:
        """Once a sequence has read so many tokens, in a batch with pages of this size. Ids do not count."""
        ends, waste, passages = self.roundings(prompt), 0, 0
        if (rounded := bisect_left(ends, tokens)) < len(ends):
            paged, until = 0, ends[rounded]
            window = until = min(until, rounded_up(max(prompt, tokens)) + self.first_exact)
        elif self.dense_prefill and tokens < prompt:
            paged, window, until = self._most_slots(prompt), self.stage(prompt, tokens).every, prompt - 1
        else:
            stage = self.stage(prompt, tokens - 1, pruning=True)
            size = self.size(prompt, self.stage_start(prompt, tokens - 1))
            window, until = stage.every, min(stage.until, max(prompt, rounded_up(tokens)))
            paged = max(stage.lossless, size.slots - size.every - self.first_exact)
            paged = min(paged, self._most_slots(max(prompt, until)))
            waste = page - 1 if size.page < page else self._waste(size)
        if tokens <= (lossless := self.lossless_until(prompt)):
            until = min(until, lossless)
        else:
            passages = self.reserve(prompt, tokens).passages
        return Footprint(self._bytes(paged, window, page, waste, pinned, passages, rounded), until)

    def roundings(self, prompt: int) -> list[int]:
        """The position before which each falls. Until the last, all tokens lie in the residual window."""
        return self._remembered(
            (list, prompt), lambda: [self._rounding(prompt, each) for each in range(self.rounds)]
        )

    def pin_bytes(self, prompt: int, pinned: int) -> int:
        """The most that so many pinned tokens add to `max_bytes`."""
        page = self.size(prompt).page
        return (
            pinned and self._bytes(0, 0, page, 0, pinned, rounded=0) - self._bytes(0, 0, page, rounded=0) + 1
        )

    def reserve(self, prompt: int, seen: int) -> Reserve:
        """For a sequence of this length. It changes only with the stage, where the pages make way for it."""
        return self._reserve(max(prompt, self.stage_start(prompt, max(0, seen - 1))))

    def stage_start(self, prompt: int, position: int) -> int:
        """Where the budget that holds at this position was last raised."""
        if not self._grows:
            return 0
        self.stage(prompt, position, pruning=True)
        ends = self._known.get(prompt, ((0,),))[0]
        return ends[bisect_right(ends, position) - 1]

    def layer_slots(self, tokens: int) -> list[int]:
        """About the most that each layer holds, of a sequence with a prompt of this length."""
        stage, first = self.stage(tokens, tokens - 1, pruning=True), min(tokens, self.lossless_until(tokens))
        exact = stage.every + self.reserve(tokens, tokens).passages
        limits = (np.minimum(each[0], room_ahead(tokens)) + exact for each in stage.limits)
        return [max(int(each.sum()), len(each) * first) for each in limits]

    def pinnable(self, context: int) -> int:
        """The most tokens to pin unasked: those that take half the budget of a sequence of this length."""
        return int(min(self._budget_bytes(context) / 2 / self._exact_token_bytes(self.spec.layers), context))

    def lossless_until(self, prompt: int) -> int:
        """The longest that a sequence is with nothing in reach evicted, or rounded to under 16 bits."""
        if self.rounds:
            return self.roundings(prompt)[-1]
        stage = self.stage(prompt, 0, pruning=True)
        if (self.spec.reach or UNLIMITED) <= stage.lossless + 1 or stage.lossless > UNLIMITED // 2:
            return UNLIMITED
        return max(stage.after(stage.lossless), prompt - 1 if self.dense_prefill else 0)

    def surely_held(self, prompt: int, seen: int, residual: int) -> int:
        """The position from which every head holds a sequence's tokens unrounded."""
        if self.storage.paged.fitted:
            return residual
        limits = self.stage(prompt, seen - 1, pruning=True).limits
        return residual - int(min(limits[index][1].min() for index in self.passage_layers))

    def warn_if_starved(self, prompt: int) -> None:
        if self.budget and self.budget.kind == "share" and (slots := self.size(prompt).slots) < FEW_SLOTS:
            warnings.warn(
                f"A budget of {self.budget.value:.0%} of a {prompt}-token prompt leaves only "
                f"{slots} slots per head for the whole generation, so the text will suffer. "
                'For short prompts give a number of slots, such as 256, or a factor, such as "10x".',
                FewSlotsWarning,
                stacklevel=2,
            )

    def stage(self, prompt: int, position: int, pruning: bool = False) -> Stage:
        """What holds for the token at `position`. A dense prompt has no limits, unless `pruning`."""
        if self.dense_prefill and position < prompt and not pruning:
            return self._remembered((Stage, prompt), lambda: self._dense_stage(prompt))
        if self.budget is None or self.budget.kind in ("slots", "bytes"):
            prompt = 0  # all sequences are alike
        ends, stages = self._known.get(prompt, ((0,), ()))
        while ends[-1] <= position:
            stage = (None if ends[-1] else self._unreserved(prompt)) or self._stage_from(prompt, ends[-1])
            ends, stages = self._known[prompt] = (*ends, stage.until), (*stages, stage)
        return stages[bisect_right(ends, position) - 1]

    def block_size(self, prompt: int, position: int) -> int:
        """Long blocks end on the multiples of this; 0 where there are none."""
        return 0

    def long_block(self, prompt: int, start: int, stop: int) -> int:
        """Where the long block from `start` ends, if a call or a chunk ends at `stop`; 0 if it is none.

        Its tokens attend together, beyond the budget, and one eviction follows at once.
        """
        if stop - start <= SHORT_BLOCK or not (size := self.block_size(prompt, start)):
            return 0
        end = min(stop, start - start % size + size)
        return end if end - start > SHORT_BLOCK and end > self.lossless_until(prompt) else 0

    def pause(self, prompt: int, start: int, wanted: int, stop: int) -> int:
        """The first position from `wanted` on that lies in no long block of a call from `start` to `stop`."""
        while start < wanted:
            if (end := self.long_block(prompt, start, stop)) >= wanted:
                return end
            size = self.block_size(prompt, start) or LONG_BLOCKS[0]  # a budget may grow into them
            start += size - start % size
        return wanted

    def _rounding(self, prompt: int, rounded: int) -> int:
        stage, size, allowed = self.stage(prompt, 0), self.size(prompt), self.allowed_bytes(prompt)
        least, ids = self.first_exact + 1, self._reserve(prompt).ids * self._grows

        def held(count: int) -> int:
            return self._exact_bytes(prompt, rounded, count) + self._text_bytes(max(count, ids))

        if self.storage.unrounded is not None:
            return least + bisect_right(range(least + 1, UNLIMITED), allowed or 0, key=held)
        fitting = bisect_right(range(1, FIRST_TOKENS[1] + 1), allowed or self._bytes_at(size), key=held)
        fewest = 0 if allowed else FIRST_TOKENS[0] - 8 * bool(self.reread)  # which makes up for the ids
        longest = min(max(fitting, fewest), size.slots, stage.until)
        return max(stage.after(self.first_exact), stage.up_to(longest))

    def _exact_bytes(self, prompt: int, rounded: int, tokens: int, pinned: int = 0) -> int:
        """Of a sequence before its first eviction."""
        return self._bytes(
            0, max(0, tokens - self.first_exact), self.size(prompt).page, 0, pinned, 0, rounded
        )

    def _unreserved(self, prompt: int) -> Stage | None:
        """While every token fits there is nothing to read again, so they may use the passages' room."""
        if self.rounds or not self._reserve(prompt).passages:
            return None
        (slots, every, page), allowed = self.size(prompt), self._budget_bytes(prompt)

        def held(tokens: int) -> int:
            return self._bytes(tokens - every, every, page) + self._text_bytes(tokens)

        most = min(self._allowed_slots(prompt), self._next_growth(prompt, 0))
        end = slots + bisect_right(range(slots + 1, most + 1), allowed, key=held)
        return Stage(self._limits(end, every), every, end, end, end - every) if end > slots else None

    def _dense_stage(self, prompt: int) -> Stage:
        stage = self.stage(prompt, prompt - 1, pruning=True)
        return replace(stage, limits=self._limits(UNLIMITED, stage.every), lossless=prompt - 1)

    def _stage_from(self, prompt: int, start: int) -> Stage:
        slots, every, _ = self.size(prompt, start)
        until = -(-self._next_growth(prompt, start) // every) * every
        return Stage(self._limits(slots, every), every, 0, until, slots - every)

    def _limits(self, slots: int, every: int) -> list[np.ndarray]:
        def of(layer: LayerSpec) -> np.ndarray:
            own = min(slots, layer.reach - 1 + every + self.first_exact) if layer.reach else slots
            return np.array([self.rule.limits(own, every, self.first_exact)] * layer.heads, np.int32).T

        return list(map(of, self.spec.layers))

    @property
    def _grows(self) -> bool:
        return self.budget is not None and self.budget.kind == "factor"

    def _next_growth(self, prompt: int, position: int) -> int:
        return int(max(prompt, position, self.floor) * _GROWTH) if self._grows else UNLIMITED

    def allowed_bytes(self, tokens: int) -> float | None:
        if self.budget is None or self.budget.kind not in ("bytes", "factor"):
            return None
        if self.budget.kind == "bytes":
            return self.budget.value
        stock = self.spec.stock_bytes
        # Windows of a few tokens would leave even a raised floor too few bytes for a head's statistics.
        raised = stock(_RAISED_FLOOR, windows=False) if self.floor > PLAIN_FLOOR else 0
        return max(stock(tokens) / self.budget.value, stock(self.floor), raised)

    def _allowed_slots(self, tokens: int) -> int:
        if self.budget is None or self.budget.kind in ("bytes", "factor"):
            return UNLIMITED
        is_share = self.budget.kind == "share"
        return share_of(self.budget.value, tokens) if is_share else min(int(self.budget.value), UNLIMITED)

    def _budget_bytes(self, tokens: int) -> float:
        slots = max(self._allowed_slots(tokens), self.fewest_slots)
        return self.allowed_bytes(tokens) or self._bytes_at(self._sized(slots, None))

    def _reserve(self, tokens: int) -> Reserve:
        def reserve() -> Reserve:
            slots = self._allowed_slots(tokens)
            window = (self.spec.reach or UNLIMITED) + self._sized(slots, None).every - 1
            if window <= slots < UNLIMITED and not self.storage.paged.fitted:  # nothing in reach is ever lost
                return Reserve()
            spare = max(0, self._budget_bytes(tokens) - self._bytes_at(self._sized(self.fewest_slots, None)))
            ids = None
            if self.budget is not None and self._grows:
                # While the floor holds, ids must not take ever more of it, or the arena would have to shrink.
                flat = int(min(self.floor * self.budget.value, spare * _FLAT_IDS_SHARE / 4 / 1.25))
                first, now = (room_ahead(max(each, flat, self.floor)) + SLIDE for each in (0, tokens))
                ids = first, now
            return Reserve.within(spare, self._passage_bytes, self.reread, ids, self.passage_share)

        return self._remembered((Reserve, tokens), reserve) if self.reread else Reserve()

    def _text_bytes(self, ids: int) -> int:
        return text_bytes(ids) if self.reread else 0

    def _wanted(self, tokens: int, page: int | None) -> int:
        most, (passages, ids) = self._allowed_slots(tokens), self._reserve(tokens)
        if self.allowed_bytes(tokens) is None and (not ids or most == UNLIMITED):
            return most
        allowed = self._budget_bytes(tokens) - self._text_bytes(ids)

        def held(slots: int) -> int:
            return self._bytes_at(self._sized(slots, page), passages)

        # Pages make the bytes rise unevenly, so a few more slots than bisection finds may still fit.
        fewest = self.fewest_slots
        found = fewest - 1 + bisect_right(range(fewest, most), allowed, key=held)
        return max([found, *(own for own in range(found + 1, min(found + 64, most)) if held(own) <= allowed)])

    def _sized(self, slots: int, page: int | None) -> Size:
        page = page or self._page(slots)
        return Size(slots, self._every(slots, page), page)

    def _page(self, slots: int) -> int:
        """A sixteenth of the slots at most, since a head's last page is partly empty."""
        least = (4 if self.first_exact else 2) if self._grows else 0  # it stays as the budget grows
        return 1 << min(5, max(least, slots.bit_length() - 5 - self.first_exact))

    def _every(self, slots: int, page: int) -> int:
        every, free = self._wanted_every(), slots - self.fewest_slots + 1
        return every if every <= free else max(1, free // 2)

    def _wanted_every(self) -> int:
        return self.every or 1

    def _waste(self, size: Size) -> int:
        """Slots to count for each head, beyond rounding its tokens up to pages."""
        return 0

    def _most_slots(self, tokens: int) -> int:
        return room_ahead(tokens)

    def _bytes_at(self, size: Size, passages: int = 0) -> int:
        slots, every, page = size
        return self._bytes(slots - every - self.first_exact, every, page, self._waste(size), 0, passages)

    def _remembered(self, key: Any, make: Callable[[], Any]) -> Any:
        if (found := self._known.get(key)) is None:
            if len(self._known) > _MOST_KNOWN:  # prompts of ever new lengths
                self._known.clear()
            found = self._known[key] = make()
        return found


def _ahead(tokens: int) -> int:
    """The length to size an arena for. A short one's slots double, so that a chat's rarely moves."""
    slots = 1 << (room_ahead(tokens) - 1).bit_length()
    return max(tokens, (slots - 1) * 4 // 5 * (slots <= _DOUBLING))
