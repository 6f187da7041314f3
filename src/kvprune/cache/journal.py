"""Undoing tokens, for speculative decoding: go back to a copy of the cache, and read again what stays."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from kvprune.cache.piece import Piece
from kvprune.cache.store import Store


class Journal:
    """What a store has read since `start`, a copy of it."""

    def __init__(self, store: Store) -> None:
        self.start = store.clone()
        self.pieces: list[Piece] = []

    def record(self, piece: Piece) -> None:
        """Call this before the piece is read."""
        piece.calls = []
        self.pieces.append(piece)

    @property
    def columns(self) -> int:
        return sum(piece.positions.shape[1] for piece in self.pieces)

    @property
    def nbytes(self) -> int:
        calls = [tokens for piece in self.pieces for _, tokens in piece.calls or ()]
        tensors = [
            each for tokens in calls for each in (*tokens[:3], tokens.hidden) if isinstance(each, Tensor)
        ]
        storages = {each.untyped_storage().data_ptr(): each.untyped_storage().nbytes() for each in tensors}
        return self.start.nbytes + sum(storages.values())

    def rewound(self, undone: int) -> Store:
        """The store as it would be without the last `undone` columns. Uses the journal up."""
        for _ in self._replay(self.start, self.columns - undone, self.columns):
            pass
        return self.start

    def lifetimes(self) -> list[np.ndarray]:
        """For each layer, [heads, tokens]: the last position that attends to each token of the first row."""
        store = self.start.clone()
        tokens = int(self.pieces[-1].known[0])
        last = [np.zeros((layer.heads, tokens), np.int32) for layer in store.plan.shape.layers]
        for _ in self._replay(store, self.columns, 1):
            for index, own in enumerate(last):
                held = store.held(index, 0)
                own[np.nonzero(held >= 0)[0], held[held >= 0]] = store.rows.seen[0] - 1
        return last

    def _replay(self, store: Store, columns: int, most: int) -> Iterator[None]:
        """Reads the first `columns` again, pausing after every `most`."""
        for recorded in self.pieces:
            real, done = recorded.positions[:, : max(columns, 0)] >= 0, 0
            columns -= real.shape[1]
            store.announce(recorded.rows.prompt)
            while done < real.shape[1]:
                ends = (
                    None
                    if recorded.ends is None
                    else recorded.ends.clip(max=real.shape[1] - 1)[:, done:] - done
                )
                piece = store.next_piece(real[:, done:], most, ends)
                end = done + piece.positions.shape[1]
                for index, tokens in recorded.calls or ():
                    store.attend(index, piece, tokens.sliced(slice(done, end)))
                store.finish(piece)
                done = end
                yield
