"""Undoing tokens, for speculative decoding: go back to a copy of the cache, and read again what stays."""

import numpy as np

from kvprune.cache.store import Store
from kvprune.kernels.layout import Tokens


class Journal:
    """What a store has read since `start`, a copy of it."""

    def __init__(self, store: Store) -> None:
        self.start = store.clone()
        self.pieces: list[list[Tokens]] = []  # for each piece, each layer's tokens

    @property
    def columns(self) -> int:
        return sum(layers[0].positions.shape[1] for layers in self.pieces)

    @property
    def nbytes(self) -> int:
        tensors = [t for layers in self.pieces for tokens in layers for t in tokens.tensors()]
        storages = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}
        return self.start.nbytes + sum(storages.values())

    def rewound(self, undone: int) -> Store:
        """The store as it would be without the last `undone` columns. Uses the journal up."""
        store, left = self.start, self.columns - undone
        for layers in self.pieces:
            if left <= 0:
                break
            piece = store.next_piece(np.asarray(layers[0].positions >= 0), left)
            width = piece.positions.shape[1]
            for index, tokens in enumerate(layers):
                store.attend(index, piece, tokens.first(width))
            store.finish(piece)
            left -= width
        return store
