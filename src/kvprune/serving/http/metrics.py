"""What /metrics reports, and the log's line for each request. Neither holds any text of a request."""

import logging
import time
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from kvprune.serving.engine.runner import Engine
from kvprune.serving.engine.sequence import SequenceGroup
from kvprune.serving.refusal import Refusal

_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
_FACTORS = (1, 2, 5, 10, 20, 50, 100)

_log = logging.getLogger("kvprune")


class Metrics:
    def __init__(self, engine: Engine, replica: str) -> None:
        self._registry, self._replica = CollectorRegistry(), replica
        scheduler = engine.scheduler
        for name, meaning, read in (
            ("requests_running", "Requests that hold cache memory.", lambda: scheduler.running),
            ("requests_waiting", "Requests in the queue.", lambda: scheduler.waiting),
            ("cache_bytes", "What running requests' caches hold.", lambda: engine.cache_bytes),
            ("prefix_cache_bytes", "What the snapshots hold.", lambda: engine.prefixes.nbytes),
            ("prefix_cache_snapshots", "Snapshots kept for reuse.", lambda: len(engine.prefixes)),
            ("cache_reserved_bytes", "The most that running requests may hold.", lambda: scheduler.reserved),
            ("cache_limit_bytes", "--cache-memory.", lambda: scheduler.memory),
        ):
            self._new(Gauge, name, meaning).set_function(read)
        self._requests = Counter(
            "kvprune_requests", "Requests that ended.", ["replica", "status"], registry=self._registry
        )
        self._prompt_tokens = self._new(Counter, "prompt_tokens", "Tokens of prompts, read or reused.")
        self._cached_tokens = self._new(Counter, "cached_tokens", "Tokens of prompts that were reused.")
        self._hits = self._new(Counter, "prefix_cache_hits", "Requests that started from a snapshot.")
        self._new_tokens = self._new(Counter, "completion_tokens", "Tokens written.")
        self._kv_cache = {
            field: self._new(Counter, name, meaning)
            for field, name, meaning in (
                ("bytes", "answer_cache_bytes", "What caches held at the end of their answers."),
                ("full_16_bit_bytes", "answer_full_16_bit_bytes", "What stock 16-bit caches would have."),
                ("pinned_tokens", "pinned_tokens", "Tokens of prompts that were pinned."),
                ("reread_tokens", "reread_tokens", "Tokens that were read again."),
            )
        }
        self._factor = self._new(
            Histogram, "cache_factor", "Times smaller than at 16 bits.", buckets=_FACTORS
        )
        self._first = self._new(Histogram, "first_token_seconds", "Until a first token.", buckets=_SECONDS)
        self._whole = self._new(Histogram, "request_seconds", "Until a whole answer.", buckets=_SECONDS)

    def _new(self, kind: Any, name: str, meaning: str, **options: Any) -> Any:
        family = kind(f"kvprune_{name}", meaning, ["replica"], registry=self._registry, **options)
        return family.labels(self._replica)

    def first_token(self, arrived: float) -> None:
        self._first.observe(time.monotonic() - arrived)

    def refused(self, refusal: Refusal) -> None:
        self._requests.labels(self._replica, refusal.status).inc()
        _log.info("%d%s", refusal.status, _cause(refusal))

    def ended(self, status: int, group: SequenceGroup, arrived: float) -> None:
        seconds, usage = time.monotonic() - arrived, group.usage
        read, written = usage["prompt_tokens"], usage["completion_tokens"]
        cached = usage["prompt_tokens_details"]["cached_tokens"]
        self._requests.labels(self._replica, status).inc()
        if written or status == 200:
            self._prompt_tokens.inc(read)
            self._cached_tokens.inc(cached)
            self._hits.inc(cached > 0)
            self._new_tokens.inc(written)
        if status == 200:
            self._whole.observe(seconds)
            self._factor.observe(usage["kv_cache"]["factor"])
            for field, counter in self._kv_cache.items():
                counter.inc(usage["kv_cache"][field])
        line = "%d%s: %d + %d tokens in %.2f s, %d reused"
        _log.info(line, status, _cause(group.error), read, written, seconds, cached)

    def render(self) -> bytes:
        return generate_latest(self._registry)


def _cause(refusal: Refusal | None) -> str:
    """The field and the code, which are our words. A message may quote a template, and so a prompt."""
    return "".join(f" {each}" for each in (refusal.param, refusal.code) if each) if refusal else ""
