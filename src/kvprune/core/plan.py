"""A budget turned into numbers: each head's slots, and when evictions fall, over a sequence's life."""

import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kvprune.budget import Amount, share_of
from kvprune.core.codecs import Codec, Storage
from kvprune.core.schema import UNLIMITED, Place, Schema
from kvprune.core.spec import LayerSpec, ModelSpec
from kvprune.errors import FewSlotsWarning, KVPruneError, require_int, require_share

if TYPE_CHECKING:
    from kvprune.core.parts import Scorer

FEW_SLOTS = 64
PLAIN_FLOOR = 100  # of a factor that is given none
FIRST_TOKENS = 64, 256  # a codec that the user chose is fitted to this many, at least and at most
_EXACT_BLOCK = 256  # the longest residual window while nothing is rounded
_GROWTH = 1.1  # a factor's bytes are raised each time a sequence has grown by this much


@dataclass(frozen=True)
class Rule:
    """How one head chooses what to evict; see `Policy`."""

    alpha: float = 1.0
    recent: float = 0.0
    sinks: int = 0

    def check(self) -> None:
        """For one from a file. Raises a plain ValueError, which the file's reader explains."""
        try:
            require_int("sinks", self.sinks, 0)
            require_share("alpha", self.alpha)
            require_share("recent", self.recent)
        except KVPruneError as error:
            raise ValueError(str(error)) from None

    def limits(self, slots: int, every: int = 1, first_exact: int = 0) -> tuple[int, int, int]:
        """The most tokens that an eviction leaves in pages, and how many of the newest and the first stay."""
        left = slots - every
        sinks = min(self.sinks, left)
        newest = min(share_of(self.recent, slots) - 1, left - max(sinks, first_exact))
        return left - first_exact, max(0, newest), sinks


class Size(NamedTuple):
    slots: int  # for each head, or their mean
    every: int  # tokens between evictions, which is the length of the residual window
    page: int


@dataclass(frozen=True, eq=False)
class Stage:
    """The limits that hold for a sequence until it reaches the position `until`, where it evicts."""

    limits: Sequence[np.ndarray]  # for each layer, [3, heads] int32: see `Rule.limits`
    every: int
    origin: int  # evictions fall on this position, and on every `every`-th before and after it
    until: int
    lossless: int  # evictions up to this position drop nothing within reach

    def after(self, position: int) -> int:
        """The first eviction after this position."""
        return min(self.up_to(position) + self.every, self.until)

    def up_to(self, position: int) -> int:
        """The last eviction at or before this position."""
        return position - (position - self.origin) % self.every


def room_ahead(tokens: Any) -> Any:
    """The slots that a head's pages take when they must grow to hold this many tokens."""
    return tokens + tokens // 4 + 1


def rounded_up(tokens: int) -> int:
    """The slots that a residual window takes in an early phase. Its size then rarely changes."""
    step = 1 << max(4, tokens.bit_length() - 3)
    return -(-tokens // step) * step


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
    _known: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.budget is None or self.budget.kind not in ("slots", "bytes"):
            return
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
            gathered = (
                each for each in self.storage.paged.fields(layer.dim, Place.POOL) if each.place is Place.HEADS
            )
            return Schema(layer, *codecs, (*gathered, *self.scorer.fields(layer.dim)), self.first_exact)

        return [
            {each: schema(each, codecs) for each in set(self.spec.layers)} for codecs in self.storage.phases
        ]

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

    def max_bytes(self, prompt: int, tokens: int) -> int:
        """The most that a sequence holds after any call, up to `tokens` tokens."""
        most = 0
        for phase in range(len(self.schemas) - 1):
            end = self._phase_end(prompt, phase)
            widest = (
                self.first_due(prompt, phase) - self.first_exact
            )  # in a batch, its window may be another's
            most = max(most, self._exact_bytes(prompt, phase, min(tokens, end), widest))
            if tokens <= end:
                return most
        size = self.size(prompt, tokens)
        paged = min(size.slots - size.every - self.first_exact, self._most_slots(tokens))
        slack = size.page * self._grows
        return max(most, self._bytes(paged + slack, size.every + slack, size.page, self._waste(size)))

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
            stage = self._stage_from(prompt, ends[-1])
            ends, stages = self._known[prompt] = (*ends, stage.until), (*stages, stage)
        return stages[bisect_right(ends, position) - 1]

    def first_due(self, prompt: int, phase: int, residual: int = 0) -> int:
        """Where a residual window from `residual` is full: a sequence's first, or one in an early phase."""
        if phase == len(self.schemas) - 1:
            return self.stage(prompt, 0).after(0)
        end = self._phase_end(prompt, phase)
        return (
            end if self.storage.unrounded is None else min(end, (residual // _EXACT_BLOCK + 1) * _EXACT_BLOCK)
        )

    def exact_stage(self, prompt: int, phase: int, position: int) -> Stage | None:
        """For a full residual window in an early phase: limits that drop nothing; None if it ends there."""
        if self.storage.unrounded is None or position >= self._phase_end(prompt, phase):
            return None

        def stage() -> Stage:
            return Stage(
                [self._limits(layer, position + 1, 1) for layer in self.spec.layers], 1, 0, position, position
            )

        return self._remembered((Codec, position), stage)

    def _phase_end(self, prompt: int, phase: int) -> int:
        """How many tokens an early phase holds."""
        stage, size, allowed = self.stage(prompt, 0), self.size(prompt), self._allowed_bytes(prompt)
        if self.storage.unrounded is None:
            room = allowed or self._bytes_at(size)
            fitting = bisect_right(range(FIRST_TOKENS[1]), room, key=lambda count: self._bytes(0, count))
            longest = min(max(fitting, 0 if allowed else FIRST_TOKENS[0]), size.slots, stage.until)
            return max(stage.after(self.first_exact), stage.up_to(longest))

        def peak(count: int) -> int:  # a layer with a sliding window holds less just after an eviction
            return max(self._exact_bytes(prompt, phase, own) for own in (count, count - count % _EXACT_BLOCK))

        least = self.first_exact + 1
        return self._remembered(
            (int, prompt, phase),
            lambda: least + bisect_right(range(least + 1, UNLIMITED), allowed or 0, key=peak),
        )

    def _exact_bytes(self, prompt: int, phase: int, tokens: int, residual: int = 0) -> int:
        """Of a sequence in an early phase, with a residual window of its own tokens or of this many."""
        moved = 0 if self.storage.unrounded is None else (tokens - 1) // _EXACT_BLOCK * _EXACT_BLOCK
        start = max(moved, self.first_exact)
        residual = max(residual, tokens - start, residual and moved and _EXACT_BLOCK)
        return self._bytes(start - self.first_exact, residual, self.size(prompt).page, phase=phase)

    def _dense_stage(self, prompt: int) -> Stage:
        stage = self.stage(prompt, prompt - 1, pruning=True)
        limits = [self._limits(layer, UNLIMITED, stage.every) for layer in self.spec.layers]
        return replace(stage, limits=limits, lossless=prompt - 1)

    def _stage_from(self, prompt: int, start: int) -> Stage:
        slots, every, _ = self.size(prompt, start)
        until = -(-self._next_growth(prompt, start) // every) * every
        limits = [self._limits(layer, slots, every) for layer in self.spec.layers]
        return Stage(limits, every, 0, until, slots - every)

    def _limits(self, layer: LayerSpec, slots: int, every: int) -> np.ndarray:
        slots = min(slots, layer.reach - 1 + every + self.first_exact) if layer.reach else slots
        return np.array([self.rule.limits(slots, every, self.first_exact)] * layer.heads, np.int32).T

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

    def _wanted(self, tokens: int, page: int | None) -> int:
        if self.budget is None:
            return UNLIMITED
        if self.budget.kind == "share":
            return share_of(self.budget.value, tokens)
        if (allowed := self._allowed_bytes(tokens)) is None:
            return min(int(self.budget.value), UNLIMITED)

        def held(slots: int) -> int:
            return self._bytes_at(self._sized(slots, page))

        # Pages make the bytes rise unevenly, so a few more slots than bisection finds may still fit.
        fewest = self.fewest_slots
        found = fewest - 1 + bisect_right(range(fewest, UNLIMITED), allowed, key=held)
        return max(
            [found, *(more for more in range(found + 1, min(found + 64, UNLIMITED)) if held(more) <= allowed)]
        )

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
        return self._bytes(
            size.slots - size.every - self.first_exact, size.every, size.page, self._waste(size)
        )

    def _bytes(self, paged: int, residual: int, page: int = 1, waste: int = 0, phase: int = -1) -> int:
        """What one sequence holds with room for so many tokens in pages and in the residual window."""
        total = 8  # for the engine's digest of its tokens
        for count, layer, slot, exact, head in self._costs[phase]:
            pages = -(-(min(paged, (layer.reach or paged + 1) - 1) + waste) // page)
            held = pages * page * slot + (self.pinned + residual) * exact + head + 4 * (pages + 3)
            total += count * (layer.heads * held + slot + 8)  # a layer has one slot for what it discards
        return total

    @cached_property
    def _costs(self) -> list[list[tuple[Any, ...]]]:
        kinds = Counter(self.spec.layers).items()
        return [[(count, each, *own[each].nbytes) for each, count in kinds] for own in self.schemas]

    def _remembered(self, key: Any, make: Callable[[], Any]) -> Any:
        if (found := self._known.get(key)) is None:
            if len(self._known) > 4096:  # prompts of ever new lengths
                self._known.clear()
            found = self._known[key] = make()
        return found
