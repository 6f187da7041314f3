"""Snapshots of caches, so that a prompt which begins like an earlier one is read only from there."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from kvprune.api import PrunedCache, copy_of_row
from kvprune.core import pins
from kvprune.hf.cache import bytes_of_copy
from kvprune.serving.engine.sequence import Prompt

_MOST_SNAPSHOTS = 512  # bounds a search, and the objects that no byte count covers


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    length: int
    cache: PrunedCache
    logits: Tensor | None  # after its last token, if a prompt ended there
    nbytes: int

    def serves(self, prompt: Prompt) -> bool:
        """Whether a prompt that begins with its tokens can go on from it."""
        if tuple(self.cache.pinned()) != pins.within(prompt.pins, 0, self.length):
            return False
        if self.length == len(prompt.tokens):
            return self.logits is not None
        in_time = prompt.asks_at is None or self.length <= prompt.asks_at
        return in_time and not self.cache.passages() and self.length not in prompt.indivisible


class PrefixCache:
    """A pruned cache cannot be rewound, so a snapshot serves only prompts that begin with all of it."""

    def __init__(self) -> None:
        self.nbytes = 0
        self.room = 0
        self._snapshots: dict[tuple[str, bytes], Snapshot] = {}  # the least recently used first

    def __len__(self) -> int:
        return len(self._snapshots)

    def __contains__(self, snapshot: Snapshot) -> bool:
        return snapshot in self._snapshots.values()

    def find(self, prompt: Prompt) -> Snapshot | None:
        """The longest snapshot that a prompt can start from."""
        wanted = prompt.key.tobytes()
        usable = (
            (scope, key)
            for (scope, key), each in self._snapshots.items()
            if scope == prompt.scope and wanted.startswith(key) and each.serves(prompt)
        )
        if (best := max(usable, key=lambda name: len(name[1]), default=None)) is None:
            return None
        self._snapshots[best] = self._snapshots.pop(best)
        return self._snapshots[best]

    def keep(
        self, scope: str, key: np.ndarray, cache: PrunedCache, row: int, logits: Tensor | None = None
    ) -> None:
        """Keeps a copy of a row, which has read `key`."""
        name = scope, key.tobytes()
        if (known := self._snapshots.pop(name, None)) is not None:
            self._snapshots[name] = known
            if logits is None or known.logits is not None:
                return
        nbytes = (
            bytes_of_copy(cache, row) + key.nbytes + len(scope) + (0 if logits is None else logits.nbytes)
        )
        known, was_known = None, known is not None  # so that its pages are free once it has gone
        if nbytes <= self.room:
            self.nbytes -= self._snapshots.pop(name).nbytes if was_known else 0
            self._evict(nbytes)  # first, as the copy takes their pages
            kept = copy_of_row(cache, row)
            self._snapshots[name] = Snapshot(
                len(key), kept, None if logits is None else logits.clone(), nbytes
            )
            self.nbytes += nbytes

    def keep_only_prefixes_of(self, prompt: Prompt) -> None:
        """For a caller that takes its prompts in sorted order, so that the others will never serve."""
        wanted = prompt.key.tobytes()
        self._snapshots = {name: each for name, each in self._snapshots.items() if wanted.startswith(name[1])}
        self.nbytes = sum(each.nbytes for each in self._snapshots.values())

    def resize(self, room: int) -> None:
        self.room = max(0, room)
        self._evict(0)

    def _evict(self, coming: int) -> None:
        while self._snapshots and (
            self.nbytes + coming > self.room or len(self) + bool(coming) > _MOST_SNAPSHOTS
        ):
            self.nbytes -= self._snapshots.pop(next(iter(self._snapshots))).nbytes


def shared_length(one: np.ndarray, other: np.ndarray) -> int:
    shorter = min(len(one), len(other))
    differs = one[:shorter] != other[:shorter]
    return int(differs.argmax()) if differs.any() else shorter
