"""Block tables: which pages of a pool each head has."""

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

    def __init__(self, pool: Pool, owned: np.ndarray, table: np.ndarray, counts: np.ndarray) -> None:
        self.pool, self.size, self.device = pool, pool.layout.slots, pool.blank.device
        self.memo = Memo()  # cleared when a page moves. What is in it must not refer to the tier.
        self.counts, self.changes = counts.astype(np.int32, copy=False), 0
        self._lay_out(owned, table)
        pool.holders.add(self)

    @classmethod
    def empty(cls, pool: Pool, heads: int) -> "Tier":
        return cls(pool, np.zeros(heads), np.zeros(0), np.zeros(heads))

    def _lay_out(self, owned: np.ndarray, table: np.ndarray) -> None:
        self.owned, self.starts = owned.astype(np.int32), np.append(0, owned.cumsum()).astype(np.int32)
        self._whole = np.concatenate((table, [0]), dtype=np.int32, casting="unsafe")
        self.table, self.discard = self._whole[:-1], len(table) * self.size
        self._on_device: Tensors | None = None
        self.memo.clear()

    def renumber(self, table: np.ndarray) -> None:
        self._lay_out(self.owned, table)

    @property
    def on_device(self) -> Tensors:
        self._on_device = self._on_device or self._uploaded()
        return self._on_device

    @ordinary
    def _uploaded(self) -> Tensors:
        table, starts, counts = (
            upload(each, self.device) for each in (self._whole, self.starts, self.counts)
        )
        return Tensors(table=table, starts=starts, counts=counts)

    @property
    def table_bytes(self) -> int:
        return sum(each.nbytes for each in (self._whole, self.starts, self.owned, self.counts))

    def set_counts(self, heads: np.ndarray, counts: np.ndarray, on_device: bool = True) -> None:
        self.counts[heads], self.changes = counts, self.changes + 1
        if on_device and self._on_device is not None and self.device.type != "cpu":
            self._on_device.counts.copy_(upload(self.counts.copy(), self.device))

    def require_room(self, heads: np.ndarray, slots: np.ndarray) -> None:
        """The kernels index memory without checking."""
        if (pieces(slots, self.size) > self.owned[heads]).any():
            raise RuntimeError("A head would hold more tokens than it has slots. This is a fault in kvprune.")

    def grow(self, more: np.ndarray, at: np.ndarray | None = None) -> None:
        """Gives each head so many blank pages, at its end or before its page `at`. Make room first."""
        if count := int(more.sum()):
            self.pool.write(new := self.pool.take(count), self.pool.blank)
            before = (self.starts[1:] if at is None else self.starts[:-1] + at).repeat(more)
            self._lay_out(self.owned + more, np.insert(self.table, before, new))

    def shrink(self, owned: np.ndarray) -> None:
        """Of the heads that have more pages than this."""
        if (fewer := np.maximum(self.owned - owned, 0)).any():
            spare = runs(self.starts[1:] - fewer, fewer)
            self.pool.give_back(self.table[spare])
            self._lay_out(self.owned - fewer, np.delete(self.table, spare))

    def pages_of(self, heads: np.ndarray) -> np.ndarray:
        return self.table[runs(self.starts[heads], self.owned[heads])]

    def part(self, heads: np.ndarray) -> "Tier":
        """Takes over these heads, with the same pages."""
        return Tier(self.pool, self.owned[heads], self.pages_of(heads), self.counts[heads])

    def copy(self, heads: np.ndarray, pool: Pool) -> "Tier":
        """Make room first."""
        sources = self.pages_of(heads)
        pool.copy(targets := pool.take(len(sources)), self.pool.pages, sources)
        return Tier(pool, self.owned[heads], targets, self.counts[heads])

    def beside(self, other: "Tier", order: np.ndarray) -> "Tier":
        """Takes over the heads of both, which share a pool, in this order."""
        names = "owned", "table", "counts"
        return Tier(
            self.pool, *(np.append(getattr(self, name), getattr(other, name)) for name in names)
        ).part(order)

    def first_slots(self, heads: np.ndarray) -> np.ndarray:
        return self.starts[heads].astype(np.int64) * self.size

    def index(self, slots: Tensor | np.ndarray) -> Index:
        if isinstance(slots, Tensor):
            return self.on_device.table[slots // self.size], slots % self.size
        both = np.array((self._whole[slots // self.size], slots % self.size), np.int64)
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
