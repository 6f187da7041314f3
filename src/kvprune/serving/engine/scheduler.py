"""Who may run: first come, first served, for as long as their caches fit. Safe to call from any thread."""

import threading
from collections import deque

from kvprune.serving.engine.sequence import Sequence, SequenceGroup
from kvprune.serving.refusal import Refusal


class Scheduler:
    def __init__(self, memory: int, max_queue: int, most_running: int) -> None:
        self.memory, self.max_queue, self.most_running = memory, max_queue, most_running
        self.reserved = 0  # bytes
        self.headroom = 0  # bytes left to snapshots, unless a sequence could not run at all without them
        self._running: set[Sequence] = set()
        self._waiting: dict[SequenceGroup, deque[Sequence]] = {}  # in order of arrival
        self._admitted: list[Sequence] = []  # not yet collected by the engine
        self._lock = threading.Lock()

    @property
    def running(self) -> int:
        return len(self._running)

    @property
    def waiting(self) -> int:
        """Requests with a sequence that has no memory yet."""
        return len(self._waiting)

    def submit(self, group: SequenceGroup) -> None:
        with self._lock:
            starts = not self._waiting and self._fits(group.sequences[0])
            if not starts and self.waiting >= self.max_queue:
                raise Refusal(
                    f"The server is full: {self.running} requests run and {self.waiting} wait. "
                    "Try again shortly.",
                    status=429,
                    code="queue_full",
                )
            self._waiting[group] = deque(group.sequences)
            self._admit()

    def cancel(self, group: SequenceGroup) -> None:
        """A waiting sequence leaves now, and a running one at the engine's next step."""
        with self._lock:
            for sequence in group.sequences:
                sequence.cancelled = True
            self._waiting.pop(group, None)
            self._admit()

    def collect(self) -> list[Sequence]:
        with self._lock:
            sequences, self._admitted = self._admitted, []
        return sequences

    def release(self, sequence: Sequence) -> None:
        with self._lock:
            self._running.remove(sequence)
            self.reserved -= sequence.reservation.nbytes
            self._admit()

    def _fits(self, sequence: Sequence) -> bool:
        room = self.memory - (self.headroom if self.running else 0)
        return self.running < self.most_running and self.reserved + sequence.reservation.nbytes <= room

    def _admit(self) -> None:
        # Nobody overtakes, or a stream of small requests would shut a large one out.
        for group, sequences in list(self._waiting.items()):
            while sequences:
                if not self._fits(sequences[0]):
                    return
                self._running.add(sequences[0])
                self.reserved += sequences[0].reservation.nbytes
                self._admitted.append(sequences.popleft())
            del self._waiting[group]
