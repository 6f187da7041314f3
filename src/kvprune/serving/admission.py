"""Who may run: first come, first served, for as long as their caches fit. Safe to call from any thread."""

import threading
from collections import deque

from kvprune.serving.job import Job
from kvprune.serving.refusal import Refusal
from kvprune.serving.settings import MOST_RUNNING


class Admission:
    def __init__(self, memory: int, max_queue: int) -> None:
        self.memory, self.max_queue = memory, max_queue
        self.reserved = 0  # bytes
        self.running = 0
        self._waiting: deque[Job] = deque()
        self._admitted: list[Job] = []  # not yet collected by the engine
        self._lock = threading.Lock()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def submit(self, job: Job) -> None:
        with self._lock:
            self._waiting.append(job)
            self._admit()
            if len(self._waiting) > self.max_queue:
                self._waiting.pop()
                raise Refusal(
                    f"The server is full: {self.running} requests run and {self.waiting} wait. "
                    "Try again shortly.",
                    status=429,
                    code="queue_full",
                )

    def cancel(self, job: Job) -> None:
        """A waiting job leaves now, and a running one at the engine's next step."""
        with self._lock:
            job.cancelled = True
            if job in self._waiting:
                self._waiting.remove(job)
                self._admit()

    def collect(self) -> list[Job]:
        with self._lock:
            jobs, self._admitted = self._admitted, []
        return jobs

    def release(self, job: Job) -> None:
        with self._lock:
            self.reserved -= job.cache_bytes
            self.running -= 1
            self._admit()

    def _admit(self) -> None:
        # Nobody overtakes, or a stream of small requests would shut a large one out.
        while self._waiting and self.running < MOST_RUNNING:
            if self.reserved + self._waiting[0].cache_bytes > self.memory:
                return
            job = self._waiting.popleft()
            self.reserved += job.cache_bytes
            self.running += 1
            self._admitted.append(job)
