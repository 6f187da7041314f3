"""Block tables: which pages each head has."""

from typing import Any

import numpy as np

from kvprune.core.device import runs


class Table:
    """A head has the `owned[head]` pages from `entries[starts[head]]`. The last entry is page 0.

    A `roomy` table keeps spare entries, and a head that changes moves there. So an edit takes time only for
    its own pages, where an engine's batch has millions. Any other table has no gaps.
    """

    def __init__(self, owned: np.ndarray, pages: np.ndarray, roomy: bool) -> None:
        self._roomy = roomy
        self.lay_out(owned, pages)

    def lay_out(self, owned: np.ndarray, pages: np.ndarray) -> None:
        self.owned, self.starts = owned.astype(np.int32), (owned.cumsum() - owned).astype(np.int32)
        self.count = self.end = len(pages)  # of its pages, and of the entries that have been written
        self.entries = np.zeros(self.count * (1 + self._roomy) + 1, np.int32)
        self.entries[: self.end] = pages

    def pages(self, heads: Any = slice(None)) -> np.ndarray:
        return self.entries[runs(self.starts[heads], self.owned[heads])]

    def assign(self, heads: np.ndarray, owned: np.ndarray, pages: np.ndarray) -> None:
        """These heads get these pages in place of their own."""
        end = self.end + len(pages)
        self.count += len(pages) - int(self.owned[heads].sum())
        self.starts[heads], self.owned[heads] = self.end + owned.cumsum() - owned, owned
        if self._roomy and end < len(self.entries):
            self.entries[self.end : end], self.end = pages, end
        else:
            self.entries = np.concatenate((self.entries[: self.end], pages))
            self.lay_out(self.owned, self.pages())

    def keep(self, heads: np.ndarray) -> None:
        self.owned, self.starts = self.owned[heads], self.starts[heads]
        self.count = int(self.owned.sum())
        if not self._roomy or 8 * self.count < len(self.entries):
            self.lay_out(self.owned, self.pages())

    def append(self, owned: np.ndarray, pages: np.ndarray) -> None:
        heads, nothing = len(self.owned) + np.arange(len(owned)), np.zeros_like(owned)
        self.owned, self.starts = np.append(self.owned, nothing), np.append(self.starts, nothing)
        self.assign(heads, owned, pages)
