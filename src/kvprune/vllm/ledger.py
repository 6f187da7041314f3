"""What the scheduler charges for the running requests: the most bytes that a worker's cache can hold."""

from collections import Counter
from collections.abc import Iterable

from kvprune.core.limits import Footprint
from kvprune.core.pins import count
from kvprune.core.plan import Plan

PAGE = 16  # one size for all requests, so that they share a pool
# Of vLLM's cache memory. The rest is for copying a layer when it grows, and for the allocator's gaps.
USABLE = 0.9


class Ledger:
    """Requests are padded to the largest in their phase, so each is charged what it adds to the total."""

    def __init__(self, plan: Plan, context: int) -> None:
        self._plan, self._pinned = plan, count(plan.pins, context)
        self._prompts: dict[str, int] = {}
        self._footprints: dict[str, Footprint] = {}
        self._own = 0
        self._padding: Counter[tuple[int, int, int]] = Counter()
        self.total = 0

    def has_others(self, request: str) -> bool:
        """Whether any request but this one is charged."""
        return len(self._footprints) > (request in self._footprints)

    def expect(self, request: str, prompt: int) -> int:
        """Call this first. Returns the length that its budget is for, which is its first prompt's."""
        return self._prompts.setdefault(request, prompt)

    def total_at(self, request: str, tokens: int) -> int:
        """What the total would be, once a request has read so many tokens."""
        return self._total_with(request, self._footprint(request, tokens))

    def peak(self, request: str, tokens: int) -> int:
        """The highest that it would be on the request's way there."""
        plan, prompt = self._plan, self._prompts[request]
        marks = *plan.phase_ends(prompt), plan.lossless_until(prompt), prompt - 1, tokens
        return max(self.total_at(request, mark) for mark in {min(max(1, each), tokens) for each in marks})

    def charge(self, request: str, tokens: int) -> None:
        if (footprint := self._footprint(request, tokens)) is not self._footprints.get(request):
            self._replace(request, footprint)

    def release(self, request: str) -> None:
        self._prompts.pop(request, None)
        self._replace(request, None)

    def _footprint(self, request: str, tokens: int) -> Footprint:
        if (known := self._footprints.get(request)) is not None and tokens <= known.until:
            return known
        return self._plan.footprint(self._prompts[request], tokens, PAGE, self._pinned)

    def _total_with(self, request: str, footprint: Footprint) -> int:
        if (former := self._footprints.get(request)) is footprint:
            return self.total
        own, padding = self._changed(former, footprint)
        return own + _padded(padding.items())

    def _replace(self, request: str, footprint: Footprint | None) -> None:
        self._own, self._padding = self._changed(self._footprints.pop(request, None), footprint)
        self.total = self._own + _padded(self._padding.items())
        if footprint is not None:
            self._footprints[request] = footprint

    def _changed(
        self, old: Footprint | None, new: Footprint | None
    ) -> tuple[int, Counter[tuple[int, int, int]]]:
        own, padding = self._own, self._padding.copy()
        for sign, each in ((-1, old), (1, new)):
            if each is not None:
                own += sign * each.own
                padding[each.phase, each.window, each.passages] += sign
        return own, +padding


def _padded(kinds: Iterable[tuple[tuple[int, int, int], int]]) -> int:
    phases: dict[int, tuple[int, int, int]] = {}
    for (phase, window, passages), number in kinds:
        members, widest, most = phases.get(phase, (0, 0, 0))
        phases[phase] = members + number, max(widest, window), max(most, passages)
    return sum(members * (widest + most) for members, widest, most in phases.values())


def largest_request(plan: Plan, context: int) -> int:
    """The most that a request alone is charged, at the full context."""
    ledger, prompts = Ledger(plan, context), {1, max(1, context - 1)}
    for prompt in prompts:
        ledger.expect(str(prompt), prompt)
    return max(ledger.peak(str(prompt), context) for prompt in prompts)
