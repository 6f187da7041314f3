"""A budget turned into numbers: each head's slots, and when evictions fall, over a sequence's life."""

import warnings
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kvprune.budget import Amount, share_of
from kvprune.core.codecs import Codec, Storage
from kvprune.core.limits import (
    LONG_BLOCKS,
    SHORT_BLOCK,
    Footprint,
    Reserve,
    Rule,
    Size,
    Stage,
    room_ahead,
    rounded_up,
    text_bytes,
)
from kvprune.core.schema import EXACT_EXPIRY, EXPIRY, UNLIMITED, Place, Schema
from kvprune.core.spec import LayerSpec, ModelSpec
from kvprune.errors import FewSlotsWarning, KVPruneError

if TYPE_CHECKING:
    from kvprune.core.parts import Scorer

FEW_SLOTS = 64
PLAIN_FLOOR = 100  # of a factor that is given none
FIRST_TOKENS = 64, 256  # a codec that the user chose is fitted to this many, at least and at most
_EXACT_BLOCK = 256  # the longest residual window while nothing is rounded
_MOST_KNOWN = 16384  # results that are remembered; a running sequence needs about ten
_GROWTH = 1.1  # a factor's bytes are raised each time a sequence has grown by this much


@dataclass(frozen=True, eq=False)
class Plan:
    """The same slots and rule for every head."""

    spec: ModelSpec
    storage: Storage
    scorer: "Scorer"
    budget: Amount | None
    rule: Rule
    dense_prefill: bool = False
    every: int | None = 1
    observed: int | None = None
    floor: int = PLAIN_FLOOR  # a factor's bytes are never fewer than the stock cache's for this many tokens
    reread: bool | int = False  # whether passages come back, or their room in tokens
    pins: tuple[tuple[int, int], ...] = ()  # the spans that every sequence pins
    passage_share: ClassVar[float] = 0.6  # the most of a small budget that passages take unasked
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

    @cached_property
    def first_exact(self) -> int:
        """First tokens that stay in the exact tier for good."""
        return self.storage.paged.first_exact

    @cached_property
    def pinned(self) -> int:
        """The exact slots that every sequence has before its residual window."""
        return self.scorer.reserved + self.first_exact

    @property
    def fewest_slots(self) -> int:
        return max(self.rule.sinks, self.first_exact) + 1

    @cached_property
    def schemas(self) -> list[dict[LayerSpec, Schema]]:
        """For each phase and kind of layer."""

        def schema(layer: LayerSpec, codecs: tuple[Codec, Codec]) -> Schema:
            last, own = self.storage.paged.fields(layer.dim, Place.POOL), self.scorer.fields(layer.dim)
            gathered = (each for each in last if each.place is Place.HEADS)
            hiding = [EXACT_EXPIRY] if self.reread and EXPIRY not in own else []  # for passages
            return Schema(layer, *codecs, (*gathered, *own, *hiding), self.first_exact)

        return [{each: schema(each, own) for each in set(self.spec.layers)} for own in self.storage.phases]

    @cached_property
    def passage_layers(self) -> tuple[int, ...]:
        """Those that hold passages. A layer with a window would hardly see any, unless all have one."""
        return tuple(index for index, layer in enumerate(self.spec.layers) if layer.reach == self.spec.reach)

    def rules(self, layer: int) -> Sequence[Rule]:
        return [self.rule] * self.spec.layers[layer].heads

    def size(self, prompt: int, position: int = 0) -> Size:
        """For the token at `position`, in a sequence whose first prompt has `prompt` tokens."""
        grown = self._grows and position > prompt
        tokens, page = (position, self.size(prompt).page) if grown else (prompt, None)
        return self._remembered(
            (Size, tokens, page),
            lambda: self._sized(max(self._wanted(tokens, page), self.fewest_slots), page),
        )

    def max_bytes(self, prompt: int, tokens: int, pinned: int = 0, alone: int = 0) -> int:
        """The most that a sequence holds after any call, up to `tokens` tokens, of which it pins some.

        If it reads its first tokens `alone`, it then joins only sequences with the same first prompt.
        """
        most = 0
        for phase, end in enumerate(self.phase_ends(prompt)):
            # In a batch, its residual window may be as long as another's.
            widest = (self.first_due(prompt, phase) - self.first_exact) * (alone <= end)
            for count in (last := min(tokens, end), last - last % _EXACT_BLOCK or last):
                most = max(most, self._exact_bytes(prompt, phase, count, widest, pinned))
            if tokens <= end:
                return most
        if (first := self._unreserved(prompt)) is not None:
            paged, (_, every, page) = min(first.lossless, self._most_slots(tokens)), self.size(prompt)
            most = self._bytes(paged, every, page, pinned=pinned) + self._text_bytes(min(tokens, first.until))
            if tokens <= first.until:
                return most
        size = self.size(prompt, tokens)
        paged = min(size.slots - size.every - self.first_exact, self._most_slots(tokens))
        slack = size.page * (self._grows and (tokens > prompt or not alone))  # sizes do not rise evenly
        held = self._bytes(paged + slack, size.every + slack, size.page, self._waste(size), pinned=pinned)
        passages, ids = self._reserve(max(prompt, tokens) if self._grows else prompt)
        return max(most, held + self._reserved_bytes(Reserve(passages, min(ids, tokens))))

    def footprint(self, prompt: int, tokens: int, page: int, pinned: int = 0) -> Footprint:
        """Once a sequence has read so many tokens, in a batch with pages of this size. Ids do not count."""
        ends, waste, passages = self.phase_ends(prompt), 0, 0
        if (phase := bisect_left(ends, tokens)) < len(ends):
            moved = self._moved(tokens)
            paged, until = max(0, moved - self.first_exact), self.first_due(prompt, phase, moved)
            window = until - moved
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
        own, whole = (self._bytes(paged, each, page, waste, phase, pinned) for each in (0, window))
        return Footprint(phase, own, whole - own, passages * self._passage_bytes, until)

    def phase_ends(self, prompt: int) -> list[int]:
        """How many tokens each early phase holds."""
        early = range(len(self.schemas) - 1)
        return self._remembered((list, prompt), lambda: [self._phase_end(prompt, each) for each in early])

    def pin_bytes(self, tokens: int, pinned: int) -> int:
        """The most that so many pinned tokens add to `max_bytes`, for a first prompt of `tokens` tokens."""
        ends = {min(tokens, end) for end in (*self.phase_ends(tokens), tokens)} if pinned else ()
        return max((self.max_bytes(tokens, n, pinned) - self.max_bytes(tokens, n) for n in ends), default=0)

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

    def pinnable(self, context: int) -> int:
        """The most tokens to pin unasked: those that take half the budget of a sequence of this length."""
        return int(min(self._budget_bytes(context) / 2 / self._exact_token_bytes(self.spec.layers), context))

    def lossless_until(self, prompt: int) -> int:
        """The longest that a sequence is with nothing in reach evicted, or rounded to under 16 bits."""
        if len(self.schemas) > 1:
            return self.phase_ends(prompt)[-1]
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

    def first_due(self, prompt: int, phase: int, residual: int = 0) -> int:
        """Where a residual window from `residual` is full: a sequence's first, or one in an early phase."""
        if phase == len(self.schemas) - 1:
            return self.stage(prompt, 0).after(0)
        end, full = self.phase_ends(prompt)[phase], (residual // _EXACT_BLOCK + 1) * _EXACT_BLOCK
        return end if self.storage.unrounded is None else min(end, full)

    def exact_stage(self, prompt: int, phase: int, position: int) -> Stage | None:
        """For a full residual window in an early phase: limits that drop nothing; None if it ends there."""
        if self.storage.unrounded is None or position >= self.phase_ends(prompt)[phase]:
            return None
        key = Codec, position
        return self._remembered(key, lambda: Stage(self._limits(position + 1, 1), 1, 0, position, position))

    def _phase_end(self, prompt: int, phase: int) -> int:
        stage, size, allowed = self.stage(prompt, 0), self.size(prompt), self._allowed_bytes(prompt)
        if self.storage.unrounded is None:
            room = allowed or self._bytes_at(size)
            counts = range(FIRST_TOKENS[1])
            fitting = bisect_right(counts, room, key=lambda own: self._bytes(0, own) + self._text_bytes(own))
            fewest = 0 if allowed else FIRST_TOKENS[0] - 8 * bool(self.reread)  # which makes up for the ids
            longest = min(max(fitting, fewest), size.slots, stage.until)
            return max(stage.after(self.first_exact), stage.up_to(longest))

        def peak(count: int) -> int:  # a layer with a sliding window holds less just after an eviction
            return max(self._exact_bytes(prompt, phase, own) for own in (count, count - count % _EXACT_BLOCK))

        least = self.first_exact + 1
        return least + bisect_right(range(least + 1, UNLIMITED), allowed or 0, key=peak)

    def _moved(self, tokens: int) -> int:
        """Where the residual window starts, for a sequence of this length in an early phase."""
        return 0 if self.storage.unrounded is None else (tokens - 1) // _EXACT_BLOCK * _EXACT_BLOCK

    def _exact_bytes(self, prompt: int, phase: int, tokens: int, residual: int = 0, pinned: int = 0) -> int:
        """Of a sequence in an early phase, with a residual window of its own tokens or of this many."""
        start = max(moved := self._moved(tokens), self.first_exact)
        residual = max(residual, tokens - start, residual and moved and _EXACT_BLOCK)
        held = self._bytes(start - self.first_exact, residual, self.size(prompt).page, 0, phase, pinned)
        return held + self._text_bytes(tokens)

    def _unreserved(self, prompt: int) -> Stage | None:
        """While every token fits there is nothing to read again, so they may use the passages' room."""
        if len(self.schemas) > 1 or not self._reserve(prompt).passages:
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

    def _allowed_bytes(self, tokens: int) -> float | None:
        if self.budget is None or self.budget.kind not in ("bytes", "factor"):
            return None
        if self.budget.kind == "bytes":
            return self.budget.value
        stock = self.spec.stock_bytes
        # Windows of a few tokens would leave even a raised floor too few bytes for a head's statistics.
        raised = stock(PLAIN_FLOOR, windows=False) if self.floor > PLAIN_FLOOR else 0
        return max(stock(tokens) / self.budget.value, stock(self.floor), raised)

    def _allowed_slots(self, tokens: int) -> int:
        if self.budget is None or self.budget.kind in ("bytes", "factor"):
            return UNLIMITED
        is_share = self.budget.kind == "share"
        return share_of(self.budget.value, tokens) if is_share else min(int(self.budget.value), UNLIMITED)

    def _budget_bytes(self, tokens: int) -> float:
        slots = max(self._allowed_slots(tokens), self.fewest_slots)
        return self._allowed_bytes(tokens) or self._bytes_at(self._sized(slots, None))

    def _reserve(self, tokens: int) -> Reserve:
        def reserve() -> Reserve:
            slots = self._allowed_slots(tokens)
            window = (self.spec.reach or UNLIMITED) + self._sized(slots, None).every - 1
            if window <= slots < UNLIMITED and not self.storage.paged.fitted:  # nothing in reach is ever lost
                return Reserve()
            spare = max(0, self._budget_bytes(tokens) - self._bytes_at(self._sized(self.fewest_slots, None)))
            first, now = (room_ahead(max(each, self.floor)) + _EXACT_BLOCK for each in (0, tokens))
            ids = (first, now) if self._grows else None
            return Reserve.within(spare, self._passage_bytes, self.reread, ids, self.passage_share)

        return self._remembered((Reserve, tokens), reserve) if self.reread else Reserve()

    def _reserved_bytes(self, reserve: Reserve) -> int:
        return reserve.passages * self._passage_bytes + self._text_bytes(reserve.ids)

    def _text_bytes(self, ids: int) -> int:
        return text_bytes(ids) if self.reread else 0

    @cached_property
    def _passage_bytes(self) -> int:
        return self._exact_token_bytes([self.spec.layers[index] for index in self.passage_layers])

    def _exact_token_bytes(self, layers: Sequence[LayerSpec]) -> int:
        return sum(layer.heads * self.schemas[-1][layer].expiring.nbytes[1] for layer in layers)

    def _wanted(self, tokens: int, page: int | None) -> int:
        most, reserved = self._allowed_slots(tokens), self._reserved_bytes(self._reserve(tokens))
        if self._allowed_bytes(tokens) is None and (not reserved or most == UNLIMITED):
            return most
        allowed = self._budget_bytes(tokens) - reserved

        def held(slots: int) -> int:
            return self._bytes_at(self._sized(slots, page))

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

    def _bytes_at(self, size: Size) -> int:
        slots, every, page = size
        return self._bytes(slots - every - self.first_exact, every, page, self._waste(size))

    def _bytes(
        self, paged: int, residual: int, page: int = 1, waste: int = 0, phase: int = -1, pinned: int = 0
    ) -> int:
        """What one sequence holds with room for so many tokens in pages and in the residual window."""
        total = 8  # for the engine's digest of its tokens
        for count, layer, schema in self._kinds[phase]:
            slot, exact, head = (schema.expiring if pinned else schema).nbytes
            pages = -(-(min(paged, (layer.reach or paged + 1) - 1) + waste) // page)
            held = pages * page * slot + (self.pinned + pinned + residual) * exact + head + 4 * (pages + 3)
            total += count * (layer.heads * held + slot + 8)  # a layer has one slot for what it discards
        return total

    @cached_property
    def _kinds(self) -> list[list[tuple[int, LayerSpec, Schema]]]:
        kinds = Counter(self.spec.layers).items()
        return [[(count, each, own[each]) for each, count in kinds] for own in self.schemas]

    def _remembered(self, key: Any, make: Callable[[], Any]) -> Any:
        if (found := self._known.get(key)) is None:
            if len(self._known) > _MOST_KNOWN:  # prompts of ever new lengths
                self._known.clear()
            found = self._known[key] = make()
        return found
