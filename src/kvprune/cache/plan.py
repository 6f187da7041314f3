"""A policy resolved against a model: each head's slots and rule, at each point of a row's life."""

import warnings
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kvprune.cache.gates import Gates
from kvprune.cache.shape import LayerShape, Shape
from kvprune.errors import FewSlotsWarning, KVPruneError, require_int, require_share
from kvprune.kernels.contract import UNLIMITED
from kvprune.policies.base import Review, Step
from kvprune.policies.budget import Amount, share_of

FEW_SLOTS = 64
PLAIN_FLOOR = 100  # of a factor that is given none
_GROWTH = 1.1  # a factor's bytes are raised each time a row has grown by this much
_GATED_EVERY, _GATED_PAGE = 8, 8
_FIRST_BLOCK = 64, 256  # a codec is fitted to this many tokens, at least and at most


@dataclass(frozen=True)
class Setting:
    """How one head chooses what to evict."""

    alpha: float = 1.0
    recent: float = 0.0
    sinks: int = 0
    summary: float = 0.0  # the weight of the slot that sums up the evicted tokens
    novelty: float = 0.0  # the steady attention that a key of average novelty is credited with
    salience: float = 0.0  # the same for a key that the probe is sure of
    probe: tuple[float, ...] = ()  # an offset, and a weight for each channel of a key before its turn

    def check(self) -> None:
        """For one from a file. Raises a plain ValueError, which the file's reader explains."""
        try:
            require_int("sinks", self.sinks, 0)
            for name in ("alpha", "recent", "novelty", "salience"):
                require_share(name, getattr(self, name))
        except KVPruneError as error:
            raise ValueError(str(error)) from None
        if not 0 <= self.summary < np.inf or ((self.novelty or self.salience) and self.alpha == 1):
            raise ValueError("summary must not be negative, and a bonus needs an alpha below 1")
        if not np.isfinite(self.probe).all():
            raise ValueError("its probe must be finite numbers")

    def changed(self, sinks: int = 0, **others: Any) -> "Setting":
        """With at least these sinks."""
        return replace(self, sinks=max(self.sinks, sinks), **others)

    def to_json(self) -> dict[str, Any]:
        """Without a probe it is written as before there were any."""
        return {
            name: value
            for name, value in vars(self).items()
            if self.probe or name not in ("salience", "probe")
        }

    def rule(self, dim: int) -> tuple[float, ...]:
        """As kernels take it: see `contract.WEIGHT`."""
        # A score adds up attention over 1 / (1 - alpha) tokens.
        novelty, salience = (each and each / (1 - self.alpha) for each in (self.novelty, self.salience))
        return self.summary, novelty / dim, salience, *(self.probe or [0.0] * (1 + dim))

    def limits(self, slots: int, every: int = 1, pinned: int = 0) -> tuple[int, int, int]:
        """The sealed tokens that a review leaves, and how many of the newest and the first must stay."""
        left = slots - every
        sinks = min(self.sinks, left)
        return left - pinned, max(0, min(share_of(self.recent, slots) - 1, left - max(sinks, pinned))), sinks


class Size(NamedTuple):
    slots: int  # for each head, or their mean
    every: int
    page: int


@dataclass(frozen=True, eq=False)
class Stage:
    """What holds for one row until it reaches the position `until`, where there is a review."""

    limits: Sequence[np.ndarray]  # for each layer, [3, heads] int32: see `Setting.limits`
    every: int
    origin: int  # reviews fall on this position, and on every `every`-th before and after it
    until: int
    lossless: int  # reviews up to this position evict nothing within reach

    def after(self, position: int) -> int:
        """The first review after this position."""
        return min(self.up_to(position) + self.every, self.until)

    def up_to(self, position: int) -> int:
        """The last review at or before this position."""
        return position - (position - self.origin) % self.every


def room_ahead(tokens: Any) -> Any:
    """The slots that a head takes when it must grow to hold this many tokens."""
    return tokens + tokens // 4 + 1


@dataclass(frozen=True, eq=False)
class Plan:
    """The same slots and setting for every head."""

    shape: Shape
    budget: Amount | None
    setting: Setting
    dense_prefill: bool = False
    every: int | None = 1
    observed: int | None = None
    rank: Callable[[Review], Tensor] | None = None
    score: Callable[[Step], Tensor] | None = None
    gates: Gates | None = None
    floor: int = PLAIN_FLOOR  # a factor's bytes are never fewer than the stock cache's for this many tokens
    _known: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.budget is None or self.budget.kind not in ("slots", "bytes"):
            return
        if self._wanted(0, None) < (fewest := self.fewest_slots):
            raise KVPruneError(
                f"The budget is too small: the policy protects {fewest} slots per head, or "
                f"{self._row_bytes(self._sized(fewest, None)):,} bytes per sequence. Give at least that."
            )

    @property
    def fewest_slots(self) -> int:
        return max(self.setting.sinks, self.shape.pinned) + 1

    @cached_property
    def by_scores(self) -> bool:
        """Whether a kernel's own review can stand in for ours."""
        return not (self.rank or self.score or self.observed or self.gates)

    @cached_property
    def scans(self) -> bool:
        """Whether a kernel's scan can."""
        own_rule = self.rank or self.score or self.observed or self.shape.calibrated
        return self.every == 1 and not own_rule

    def settings(self, layer: int) -> Sequence[Setting]:
        return [self.setting] * self.shape.layers[layer].heads

    def rules(self, layer: int) -> np.ndarray:
        """[heads, any] float32."""
        dim = self.shape.layers[layer].dim
        return self._remembered(
            ("rules", layer), lambda: np.array([own.rule(dim) for own in self.settings(layer)], np.float32)
        )

    def size(self, prompt: int, position: int = 0) -> Size:
        """For the token at `position`, in a row whose first prompt has `prompt` tokens."""
        grown = self._grows and position > prompt
        tokens, page = (position, self.size(prompt).page) if grown else (prompt, None)
        return self._remembered(
            ("size", tokens, page),
            lambda: self._sized(max(self._wanted(tokens, page), self.fewest_slots), page),
        )

    def slots(self, prompt: int) -> int:
        return self.size(prompt).slots

    def max_bytes(self, prompt: int, tokens: int) -> int:
        """The most that a row holds after any call, up to `tokens` tokens."""
        size = self.size(prompt, tokens)
        sealed = min(
            size.slots - size.every - self.shape.pinned,
            room_ahead(tokens) + 2 * _GATED_EVERY * bool(self.gates),
        )
        columns = max(size.every + size.page * self._grows, self.first_review(prompt) - self.shape.pinned)
        return self.shape.row_bytes(sealed + size.page * self._grows, columns, size.page, self._waste(size))

    def warn_if_starved(self, prompt: int) -> None:
        if self.budget is not None and self.budget.kind == "share" and self.slots(prompt) < FEW_SLOTS:
            warnings.warn(
                f"A budget of {self.budget.value:.0%} of a {prompt}-token prompt leaves only "
                f"{self.slots(prompt)} slots per head for the whole generation, so the text will suffer. "
                'For short prompts give a number of slots, such as 256, or a factor, such as "10x".',
                FewSlotsWarning,
                stacklevel=2,
            )

    def stage(self, prompt: int, position: int) -> Stage:
        """What holds for the token at `position`. A dense prompt is cut to `pruning_stage` afterwards."""
        if not self.dense_prefill or position >= prompt:
            return self.pruning_stage(prompt, position)

        def dense() -> Stage:
            stage = self.pruning_stage(prompt, prompt - 1)
            limits = [self._limits(layer, UNLIMITED, stage.every) for layer in self.shape.layers]
            return replace(stage, limits=limits, lossless=prompt - 1)

        return self._remembered(("dense", prompt), dense)

    def pruning_stage(self, prompt: int, position: int) -> Stage:
        if self.budget is None or self.budget.kind in ("slots", "bytes"):
            prompt = 0  # all rows are alike
        stages = self._known.get(prompt, ())
        while not stages or stages[-1].until <= position:
            stages = self._known[prompt] = (
                *stages,
                self._stage_from(prompt, stages[-1].until if stages else 0),
            )
        return stages[bisect_right(stages, position, key=lambda stage: stage.until)]

    def first_review(self, prompt: int) -> int:
        """Its position. Before it a fitted codec keeps tokens exact, while they take no more bytes."""
        stage = self.stage(prompt, 0)
        if not self.shape.sealed.fitted:
            return stage.after(0)
        size, (least, most) = self.size(prompt), _FIRST_BLOCK
        allowed = self._allowed_bytes(prompt) or self._row_bytes(size)
        fitting = bisect_right(range(most), allowed, key=lambda columns: self.shape.row_bytes(0, columns, 1))
        longest = fitting if self._allowed_bytes(prompt) else max(fitting, least)
        return max(stage.after(self.shape.pinned), stage.up_to(min(longest, size.slots, stage.until)))

    def _stage_from(self, prompt: int, start: int) -> Stage:
        slots, every, _ = self.size(prompt, start)
        until = -(-self._next_growth(prompt, start) // every) * every
        limits = [self._limits(layer, slots, every) for layer in self.shape.layers]
        return Stage(limits, every, 0, until, slots - every)

    def _limits(self, layer: LayerShape, slots: int, every: int) -> np.ndarray:
        pinned = self.shape.pinned
        slots = min(slots, layer.reach - 1 + every + pinned) if layer.reach else slots
        return np.array([self.setting.limits(slots, every, pinned)] * layer.heads, np.int32).T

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
        stock = self.shape.stock_bytes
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
            return self._row_bytes(self._sized(slots, page))

        # Pages make the bytes rise unevenly, so a few more slots than bisection finds may still fit.
        fewest = self.fewest_slots
        found = fewest - 1 + bisect_right(range(fewest, UNLIMITED), allowed, key=held)
        return max(
            [found, *(more for more in range(found + 1, min(found + 64, UNLIMITED)) if held(more) <= allowed)]
        )

    def _sized(self, slots: int, page: int | None) -> Size:
        if page is None:  # a sixteenth at most, since a head's last page is partly empty
            least = (4 if self.shape.pinned else 2) if self._grows else 0  # it stays as the budget grows
            page = 1 << min(5, max(least, slots.bit_length() - 5 - self.shape.pinned))
            page = min(page, _GATED_PAGE) if self.gates else page
        return Size(slots, self._every(slots, page), page)

    def _every(self, slots: int, page: int) -> int:
        every, free = self.every or _GATED_EVERY, slots - self.fewest_slots + 1
        return every if every <= free else max(1, free // 2)

    def _waste(self, size: Size) -> int:
        """Slots to count for each head, beyond rounding its tokens up to pages."""
        return 0

    def _row_bytes(self, size: Size) -> int:
        sealed = size.slots - size.every - self.shape.pinned
        return self.shape.row_bytes(sealed, size.every, size.page, self._waste(size))

    def _remembered(self, key: Any, make: Callable[[], Any]) -> Any:
        if (found := self._known.get(key)) is None:
            if len(self._known) > 4096:  # prompts of ever new lengths
                self._known.clear()
            found = self._known[key] = make()
        return found
