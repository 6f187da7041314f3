"""The slots that some heads have in a pool."""

from collections.abc import Iterable

import numpy as np
from torch import Tensor

from kvprune.core.arena import Pool
from kvprune.core.device import Memo, ordinary, runs, upload
from kvprune.core.fields import Tensors, pieces

Index = tuple[Tensor, Tensor]  # of slots in a pool's fields: the page, and the slot in it
STORED = "vectors", "scales"  # the fields that a codec reads


class Tier:
    """A head has the `owned[head]` pages from `table[starts[head]]`, and a count of slots.

    Slots are numbered through the table. One more follows them, `discard`, whose content is anything.
    """

    def __init__(self, pool: Pool, owned: np.ndarray, pages: np.ndarray, counts: np.ndarray) -> None:
        self.pool, self.size, self.device = pool, pool.layout.slots, pool.blank.device
        self.memo = Memo()  # cleared when a page moves. What is in it must not refer to the tier.
        self.counts, self.changes = counts.astype(np.int32, copy=False), 0
        self._table = pool.table_for(self, owned, pages)
        self._mirror: tuple[np.ndarray, Tensor, int] | None = None  # entries, and so many on the device
        self.moved()

    @classmethod
    def empty(cls, pool: Pool, heads: int) -> "Tier":
        return cls(pool, np.zeros(heads), np.zeros(0), np.zeros(heads))

    def moved(self) -> None:
        own = self._table
        self.owned, self.starts, self.table = own.owned, own.starts, own.entries[:-1]
        self.discard = len(self.table) * self.size
        self._on_device: Tensors | None = None
        self.memo.clear()

    @property
    def on_device(self) -> Tensors:
        self._on_device = self._on_device or self._uploaded()
        return self._on_device

    @ordinary
    def _uploaded(self) -> Tensors:
        entries, end = self._table.entries, self._table.end
        if self._mirror is None or self._mirror[0] is not entries or self.device.type == "cpu":
            table = upload(entries, self.device)
        else:
            _, table, done = self._mirror
            if done < end:
                table[done:end] = upload(entries[done:end], self.device)
        self._mirror = entries, table, end
        return Tensors(
            table=table, starts=upload(self.starts, self.device), counts=upload(self.counts, self.device)
        )

    @property
    def nbytes(self) -> int:
        """Of its table, without spare entries. In an engine's arena its pages count too."""
        page = 4 + self.pool.is_shared * self.pool.layout.nbytes
        return self._table.count * page + 12 * len(self.owned) + 8

    def set_counts(self, heads: np.ndarray, counts: np.ndarray, on_device: bool = True) -> None:
        self.counts[heads], self.changes = counts, self.changes + 1
        if on_device and self._on_device is not None and self.device.type != "cpu":
            self._on_device.counts.copy_(upload(self.counts.copy(), self.device))

    def require_room(self, heads: np.ndarray, slots: np.ndarray) -> None:
        """The kernels index memory without checking."""
        if (pieces(slots, self.size) > self.owned[heads]).any():
            raise RuntimeError("A head would hold more tokens than it has slots. This is a fault in kvprune.")

    def _assign(self, heads: np.ndarray, owned: np.ndarray, pages: np.ndarray) -> None:
        self._table.assign(heads, owned, pages)
        self.moved()

    def grow(self, heads: np.ndarray, more: np.ndarray, at: np.ndarray | None = None) -> None:
        """Gives each head so many blank pages, at its end or before its page `at`. Make room first."""
        if len(own := np.flatnonzero(more)):
            heads, more, owned = heads[own], more[own], self.owned[heads[own]]
            self.pool.write(new := self.pool.take(int(more.sum())), self.pool.blank)
            before = owned.cumsum() - (0 if at is None else owned - at[own])
            self._assign(heads, owned + more, np.insert(self.pages_of(heads), before.repeat(more), new))

    def shrink(self, heads: np.ndarray, owned: np.ndarray) -> None:
        """Those of the heads that have more pages than this."""
        if len(own := np.flatnonzero(self.owned[heads] > owned)):
            heads, owned, starts = heads[own], owned[own], self.starts[heads[own]]
            self.pool.give_back(self.table[runs(starts + owned, self.owned[heads] - owned)])
            self._assign(heads, owned, self.table[runs(starts, owned)])

    def pages_of(self, heads: np.ndarray) -> np.ndarray:
        return self._table.pages(heads)

    def keep(self, heads: np.ndarray) -> "Tier":
        """Drops all but these heads, and puts them in this order."""
        leaves = np.ones(len(self.owned), bool)
        leaves[heads] = False
        self.pool.give_back(self._table.pages(leaves))
        self._table.keep(heads)
        self.counts = self.counts[heads]
        self.moved()
        return self

    def split(self, groups: Iterable[np.ndarray]) -> list["Tier"]:
        """Hands all its heads over to new tiers."""
        parts = [Tier(self.pool, self.owned[own], self.pages_of(own), self.counts[own]) for own in groups]
        self._let_go()
        return parts

    def absorb(self, other: "Tier") -> "Tier":
        """Takes over the heads of a tier in the same pool, behind its own."""
        self._table.append(other.owned, other._table.pages())
        self.counts = np.append(self.counts, other.counts)
        other._let_go()
        self.moved()
        return self

    def _let_go(self) -> None:
        self._table.keep(np.zeros(0, int))
        self.moved()

    def copy(self, heads: np.ndarray, pool: Pool) -> "Tier":
        """Make room first."""
        sources = self.pages_of(heads)
        pool.copy(targets := pool.take(len(sources)), self.pool.pages, sources)
        return Tier(pool, self.owned[heads], targets, self.counts[heads])

    def first_slots(self, heads: np.ndarray) -> np.ndarray:
        return self.starts[heads].astype(np.int64) * self.size

    def index(self, slots: Tensor | np.ndarray) -> Index:
        if isinstance(slots, Tensor):
            return self.on_device.table[slots // self.size], slots % self.size
        both = np.array((self._table.entries[slots // self.size], slots % self.size), np.int64)
        return upload(both, self.device).unbind()  # type: ignore[return-value]

    def leading(self, heads: np.ndarray, lengths: np.ndarray) -> Index:
        """So many first slots of each of these heads, end to end."""
        self.require_room(heads, lengths)
        return self.index(runs(self.first_slots(heads), lengths))

    def read(self, index: Index, names: Iterable[str] | None = None) -> Tensors:
        fields = vars(self.pool.fields)
        return Tensors(**{name: fields[name][index] for name in names or fields if name in fields})

    def gather(self, pages: Tensor, names: Iterable[str]) -> Tensors:
        """[pages, slots, ...] of those fields that it has."""
        fields = vars(self.pool.fields)
        if pages.is_mps:  # where index_select may first copy all of a strided tensor
            return Tensors(**{name: fields[name][pages] for name in names if name in fields})
        return Tensors(**{name: fields[name].index_select(0, pages) for name in names if name in fields})

    def write(self, index: Index, fields: Tensors) -> None:
        for name, values in fields.items():
            getattr(self.pool.fields, name).index_put_(index, values)
