"""Undoing tokens, for speculative decoding: go back to a copy of the cache, and read again what stays."""

from collections.abc import Iterator

import numpy as np

from kvprune.core.cache import KVCache
from kvprune.core.chunk import Chunk
from kvprune.core.device import runs, upload
from kvprune.core.parts import Tokens


class Journal:
    """What a cache has read since `start`, a copy of it."""

    def __init__(self, cache: KVCache) -> None:
        self.start = cache.clone()
        self._chunks: list[tuple[Chunk, list[tuple[int, Tokens]]]] = []

    def record(self, chunk: Chunk) -> list[tuple[int, Tokens]]:
        """Call this before the chunk is read, and add each layer's number and tokens to the list."""
        self._chunks.append((chunk, []))
        return self._chunks[-1][1]

    @property
    def nbytes(self) -> int:
        given = ((own.query, own.vectors, own.hidden) for _, calls in self._chunks for _, own in calls)
        tensors = [each for own in given for each in own if each is not None]
        storages = {each.untyped_storage().data_ptr(): each.untyped_storage().nbytes() for each in tensors}
        return self.start.nbytes + sum(storages.values())

    def rewound(self, lengths: np.ndarray) -> KVCache:
        """The cache as it would be had its sequences stopped at these lengths. Uses the journal up."""
        for _ in self._replay(self.start, lengths, int(lengths.max())):
            pass
        return self.start

    def lifetimes(self) -> list[np.ndarray]:
        """For each layer, [heads, tokens]: the last position that attends to each token of sequence 0."""
        cache, lengths = self.start.clone(), self._chunks[-1][0].work.after.seen
        last = [np.zeros((layer.heads, lengths[0]), np.int32) for layer in cache.plan.spec.layers]
        for _ in self._replay(cache, lengths, 1):
            for index, own in enumerate(last):
                held = cache.held(index, 0)
                own[np.nonzero(held >= 0)[0], held[held >= 0]] = cache.sequences.seen[0] - 1
        return last

    def _replay(self, cache: KVCache, lengths: np.ndarray, most: int) -> Iterator[None]:
        """Reads up to these lengths again, pausing after every `most` tokens of a sequence."""
        for recorded, calls in self._chunks:
            cache.expect(recorded.before.prompt)
            known = np.minimum(recorded.work.after.seen, lengths)
            offsets = recorded.lengths.cumsum() - recorded.work.after.seen  # from a position to its token
            while (left := (known - (seen := cache.sequences.seen)).clip(0)).any():
                ends = None if recorded.ends is None else recorded.ends[runs(seen + offsets, left)]
                ends = None if ends is None else np.minimum(ends, (known - 1).repeat(left))
                counts = np.minimum(cache.readable(left, known, ends), most)
                starts = left.cumsum() - left
                while ends is not None and (cut := _cuts_an_image(ends, starts, seen, counts)).any():
                    counts += cut
                chunk = cache.schedule(counts, known, None if ends is None else ends[runs(starts, counts)])
                for index, tokens in calls:
                    own = upload(runs(seen + offsets, counts), tokens.query.device)
                    cache.attend(index, chunk, tokens.picked(own))
                cache.finish(chunk)
                yield


def _cuts_an_image(ends: np.ndarray, starts: np.ndarray, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return (counts > 0) & (ends[(starts + counts - 1).clip(0)] >= seen + counts)
