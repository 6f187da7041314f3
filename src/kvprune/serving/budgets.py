"""The budgets that requests run under: the server's own, and those that `kv_budget` asks for."""

import copy
import threading
from bisect import bisect_right
from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

from kvprune.api import PrunedCache
from kvprune.budget import Budget, format_bytes
from kvprune.calibration.library import existing_profile
from kvprune.core import pins
from kvprune.core.reread import QUESTION
from kvprune.errors import KVPruneError
from kvprune.hf.cache import plan_of
from kvprune.hf.state import row_overhead
from kvprune.policies.auto import Auto
from kvprune.policies.auto.plan import AutoPlan
from kvprune.policies.base import Policy
from kvprune.policies.named import rereads
from kvprune.policies.window import Window
from kvprune.serving.config import Settings
from kvprune.serving.engine.sequence import Prompt, Reservation
from kvprune.serving.protocol.request import NO_BUDGET
from kvprune.serving.refusal import Refusal

_MOST_BUDGETS = 32  # that are kept ready, as clients may ask for any number
_UNPRUNED_BLOCK = 32  # tokens that move to pages at once, where nothing is dropped
_numbers = count()


class Limits(NamedTuple):
    context: int  # tokens of a prompt and its answer
    memory: int  # --cache-memory
    overhead: int  # a row's bytes outside its plan


class CacheBudget:
    """A blank cache, and what a prompt pins and reserves in a copy of it."""

    def __init__(self, blank: PrunedCache, limits: Limits, pin: bool, of_prompt: bool = False) -> None:
        """A share or a factor is of the context, unless `of_prompt`."""
        self._blank, self._plan, self._number = blank, plan_of(blank), next(_numbers)
        self.context, self._memory, self._overhead = limits
        self._kind = self._plan.budget and self._plan.budget.kind
        self._of_prompt = of_prompt and self._kind in ("share", "factor")
        self._most_pinned = self._plan.pinnable(self.context) if pin else 0

    def new_cache(self, sized_for: int) -> PrunedCache:
        cache = copy.deepcopy(self._blank)
        cache.expect([sized_for])
        return cache

    def bytes_for(self, tokens: int, sized_for: int | None = None) -> int:
        """The most that a sequence holds."""
        return self._plan.max_bytes(sized_for or self.context, tokens) + self._overhead

    def planned(self, prompt: Prompt, length: int | None = None) -> Prompt:
        """With what is pinned of it, and where its passages come back. `length` stands in for its own."""
        # A factor grows with a chat, so each turn can go on from the last.
        length = length or prompt.first_turn * (self._kind == "factor") or len(prompt.tokens)
        sized_for = length if self._of_prompt else self.context
        at = len(prompt.tokens) - QUESTION
        at = prompt.indivisible.stop if at in prompt.indivisible else at
        asks = self._plan.reread and self._plan.lossless_until(sized_for) < at < len(prompt.tokens)
        # No more than leave room for a request of full length, so that none is refused for them.
        spare = self._memory - self.bytes_for(self.context, sized_for)
        counts = range(1, min(prompt.pinned, self._most_pinned) + 1)
        pinned = bisect_right(counts, spare, key=lambda each: self._plan.pin_bytes(sized_for, each))
        spans = pins.shortened(prompt.pins, pinned)
        return replace(
            prompt, budget=self._number, sized_for=sized_for, pins=spans, asks_at=at if asks else None
        )

    def reservation(self, prompt: Prompt, new_tokens: int) -> Reservation:
        most = self.bytes_for(len(prompt.tokens) + new_tokens, prompt.sized_for)
        batch = self._number, self._plan.size(prompt.sized_for).page
        return Reservation(batch, most + self._plan.pin_bytes(prompt.sized_for, prompt.pinned))

    def fitting(self, prompt: Prompt, new_tokens: int, at_least: int) -> int:
        """How many of the new tokens the cache memory has room for. Refuses if that is too few."""

        def needed(tokens: int) -> int:
            return self.reservation(prompt, tokens).nbytes

        if needed(new_tokens) <= self._memory:
            return new_tokens
        if (least := needed(at_least)) > self._memory:
            raise Refusal(
                f"With this kv_budget the request takes {format_bytes(least)} of cache, and --cache-memory "
                f"is {format_bytes(self._memory)}. Give a smaller kv_budget, prompt or max_tokens.",
                "kv_budget",
            )
        return at_least + bisect_right(range(at_least + 1, new_tokens), self._memory, key=needed)


class Budgets:
    """Safe to call from any thread."""

    def __init__(self, model: Any, settings: Settings, context: int, memory: int) -> None:
        self._model, self._settings, self._policy = model, settings, settings.policy
        blank = self._blank(self._policy, settings.storage, context)
        self._limits, plan = Limits(context, memory, row_overhead(model)), plan_of(blank)
        # Of the context, so a short prompt is not starved, and any two requests share a batch and snapshots.
        self.default = CacheBudget(blank, self._limits, settings.pin and self._policy is not None)
        if isinstance(self._policy, Auto) and isinstance(plan, AutoPlan):
            self._policy = replace(self._policy, profile=plan.profile)
        self._unpruned_context = min(context, plan.spec.max_positions or context)
        self._lock, self._known = threading.Lock(), lru_cache(_MOST_BUDGETS, typed=True)(self._made)

    def asked(self, budget: Budget | None) -> CacheBudget:
        """For a request's `kv_budget`."""
        if budget is None:
            return self.default
        try:
            with self._lock:
                return self._known(budget)
        except KVPruneError as error:
            raise Refusal(f"In kv_budget: {error}", "kv_budget") from None

    def of(self, blank: PrunedCache) -> CacheBudget:
        """For requests that are pruned as this cache would prune each."""
        return CacheBudget(blank, self._limits, self._settings.pin, of_prompt=True)

    def _made(self, budget: Budget) -> CacheBudget:
        if budget == NO_BUDGET:
            limits = self._limits._replace(context=self._unpruned_context)
            return CacheBudget(self._blank(None, None, limits.context), limits, pin=False)
        # Calibrating would run the model beside the engine, while a client waits.
        policy = self._policy or Auto(profile=existing_profile(self._model))
        every = None if policy.every == replace(policy, every=None).every else policy.every
        policy = replace(policy, budget=budget, every=every)
        return self.of(self._blank(policy, self._settings.storage, self._limits.context))

    def _blank(self, policy: Policy | None, storage: str | None, context: int) -> PrunedCache:
        reread, backend = rereads(policy, self._settings.reread), self._settings.backend
        policy = policy or Window(context + _UNPRUNED_BLOCK, sinks=0, every=_UNPRUNED_BLOCK)
        return PrunedCache(self._model, policy, storage=storage, backend=backend, reread=reread)
