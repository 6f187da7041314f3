"""What /metrics reports, and the log's line for each request. Neither holds any text of a request."""

import logging
import time
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from kvprune.serving.engine import Engine
from kvprune.serving.job import Job

CLIENT_LEFT = 499  # nginx's status for it
_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)

_log = logging.getLogger("kvprune")


class Metrics:
    def __init__(self, engine: Engine, replica: str) -> None:
        self._registry, self._replica = CollectorRegistry(), replica
        admission = engine.admission
        for name, meaning, read in (
            ("requests_running", "Requests that hold cache memory.", lambda: admission.running),
            ("requests_waiting", "Requests in the queue.", lambda: admission.waiting),
            ("cache_bytes", "What the caches hold.", lambda: engine.cache_bytes),
            ("cache_reserved_bytes", "The most that running requests may hold.", lambda: admission.reserved),
            ("cache_limit_bytes", "--cache-memory.", lambda: admission.memory),
        ):
            self._new(Gauge, name, meaning).set_function(read)
        self._requests = Counter(
            "kvprune_requests", "Requests that ended.", ["replica", "status"], registry=self._registry
        )
        self._prompt_tokens = self._new(Counter, "prompt_tokens", "Tokens of prompts that were read.")
        self._new_tokens = self._new(Counter, "completion_tokens", "Tokens written.")
        self._first = self._new(Histogram, "first_token_seconds", "Until a first token.", buckets=_SECONDS)
        self._whole = self._new(Histogram, "request_seconds", "Until a whole answer.", buckets=_SECONDS)

    def _new(self, kind: Any, name: str, meaning: str, **options: Any) -> Any:
        family = kind(f"kvprune_{name}", meaning, ["replica"], registry=self._registry, **options)
        return family.labels(self._replica)

    def first_token(self, arrived: float) -> None:
        self._first.observe(time.monotonic() - arrived)

    def refused(self, status: int) -> None:
        self._requests.labels(self._replica, status).inc()
        _log.info("%d", status)

    def ended(self, status: int, job: Job, arrived: float) -> None:
        seconds = time.monotonic() - arrived
        self._requests.labels(self._replica, status).inc()
        if job.new_tokens:
            self._prompt_tokens.inc(job.prompt_tokens)
            self._new_tokens.inc(job.new_tokens)
        if status == 200:
            self._whole.observe(seconds)
        _log.info("%d: %d + %d tokens in %.2f s", status, job.prompt_tokens, job.new_tokens, seconds)

    def render(self) -> bytes:
        return generate_latest(self._registry)
