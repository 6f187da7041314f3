"""What the scheduler charges for the running requests: the most bytes that a worker's cache can hold."""

from kvprune.core.limits import Footprint
from kvprune.core.pins import count
from kvprune.core.plan import Plan

PAGE = 16  # one size for all requests, so that they share a pool
# Of vLLM's cache memory. The rest is for the tables, and for what a layer is lent during a prompt.
USABLE = 0.9
_NOTHING = Footprint(0, 0)


class Ledger:
    def __init__(self, plan: Plan, context: int) -> None:
        self._plan, self._pinned = plan, count(plan.pins, context)
        self._prompts: dict[str, int] = {}
        self._footprints: dict[str, Footprint] = {}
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
        marks = *plan.roundings(prompt), plan.lossless_until(prompt), prompt - 1, tokens
        return max(self.total_at(request, mark) for mark in {min(max(1, each), tokens) for each in marks})

    def charge(self, request: str, tokens: int) -> None:
        footprint = self._footprint(request, tokens)
        self.total, self._footprints[request] = self._total_with(request, footprint), footprint

    def release(self, request: str) -> None:
        self._prompts.pop(request, None)
        self.total -= self._footprints.pop(request, _NOTHING).nbytes

    def _footprint(self, request: str, tokens: int) -> Footprint:
        if (known := self._footprints.get(request)) is not None and tokens <= known.until:
            return known
        return self._plan.footprint(self._prompts[request], tokens, PAGE, self._pinned)

    def _total_with(self, request: str, footprint: Footprint) -> int:
        return self.total - self._footprints.get(request, _NOTHING).nbytes + footprint.nbytes


def largest_request(plan: Plan, context: int) -> int:
    """The most that a request alone is charged, at the full context."""
    ledger, prompts = Ledger(plan, context), {1, max(1, context - 1)}
    for prompt in prompts:
        ledger.expect(str(prompt), prompt)
    return max(ledger.peak(str(prompt), context) for prompt in prompts)
