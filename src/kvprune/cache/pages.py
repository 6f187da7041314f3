"""A layer's sealed tokens: a pool of pages, and the table of which head has which.

Rows that leave, join or fork only edit the table. Keys and values are copied when a head that shares them is
about to write, which it does at a review alone.
"""

import copy
import weakref

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.shape import ordinary
from kvprune.kernels.contract import upload


def runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The indices of several runs, end to end."""
    lengths = lengths.astype(np.int64)
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


class Pool:
    """Keys and values, which the copies of a cache share until one of them writes."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self.tensors = tensors
        self.holders: weakref.WeakSet[Pages] = weakref.WeakSet()


class Pages:
    """Slots are numbered head by head. Every tensor ends in one more, where discarded tokens are written."""

    def __init__(self, size: int, heads: int, vectors: dict[str, Tensor], notes: dict[str, Tensor]) -> None:
        self.size, self.notes, self.device = size, notes, notes["scores"].device
        self.pool = Pool(vectors)
        self.pool.holders.add(self)
        self._lay_out(np.zeros(heads, np.int32), np.zeros(heads, np.int32), np.zeros(0, np.int32))

    @ordinary
    def _lay_out(self, rooms: np.ndarray, counts: np.ndarray, table: np.ndarray) -> None:
        """`rooms` are each head's pages, and `table` each page's place in the pool."""
        self._require_room(counts, rooms)
        self.rooms, self.counts = rooms.astype(np.int32), counts.astype(np.int32)
        self.starts = np.append(0, np.cumsum(rooms) * self.size).astype(np.int32)
        self.places = (len(self.pool.tensors["vectors"]) - 1) // self.size
        whole = np.append(table, self.places).astype(np.int32)
        self.table = whole[:-1]
        self.in_order = np.array_equal(whole, np.arange(len(whole)))
        self._forked = not self.in_order and len(np.unique(table)) < len(table)
        # A new tuple for each layout, by which a layer knows that its view is out of date.
        self.on_device = tuple(upload(each, self.device) for each in (whole, self.starts, self.counts))

    @property
    def nbytes(self) -> int:
        tensors = (*self.pool.tensors.values(), *self.notes.values(), *self.on_device)
        return sum(tensor.untyped_storage().nbytes() for tensor in tensors) + self.rooms.nbytes

    @property
    def discard(self) -> int:
        return len(self.table) * self.size

    @property
    def half_empty(self) -> bool:
        return 2 * len(self.table) <= self.places > 0

    def set_counts(self, heads: np.ndarray, counts: np.ndarray) -> None:
        self._require_room(counts, self.rooms[heads])
        self.counts[heads] = counts
        if self.device.type != "cpu":
            self.on_device[2].copy_(upload(self.counts.copy(), self.device))

    def _require_room(self, counts: np.ndarray, rooms: np.ndarray) -> None:
        """The kernels index memory by these numbers without checking them."""
        if (counts > rooms * self.size).any():
            raise RuntimeError("A head would hold more tokens than it has slots. This is a fault in kvprune.")

    def places_of(self, slots: Tensor) -> Tensor:
        return (
            slots if self.in_order else self.on_device[0][slots // self.size] * self.size + slots % self.size
        )

    def read(self, slots: Tensor) -> dict[str, Tensor]:
        """The stored keys and values of these slots."""
        places = self.places_of(slots)
        flat = places.flatten()
        return {
            name: each.index_select(0, flat).unflatten(0, places.shape)
            for name, each in self.pool.tensors.items()
        }

    def write(self, slots: Tensor, fields: dict[str, Tensor]) -> None:
        """Sets vectors and notes. Call `claim` first."""
        places = self.places_of(slots)
        for name, values in fields.items():
            if name in self.notes:
                self.notes[name].index_put_((slots,), values)
            else:
                self.pool.tensors[name].index_put_((places,), values)

    def claim(self, heads: np.ndarray) -> None:
        """Makes sure that nobody else reads these heads' pages."""
        if len(self.pool.holders) > 1:
            self.pack()
        elif self._forked:
            pages, writing = np.arange(len(self.table)), np.zeros(len(self.table), bool)
            writing[self._pages_of(heads)] = True
            keeper = np.empty(self.places, np.int64)  # of those that share a place, a reader if there is one
            keeper[self.table[writing]], keeper[self.table[~writing]] = pages[writing], pages[~writing]
            self._move_out(np.flatnonzero(writing & (keeper[self.table] != pages)))

    def resize(self, rooms: np.ndarray) -> None:
        """Gives each head this many pages, which must hold its tokens."""
        tight = self.places == len(self.table)
        both = np.minimum(rooms, self.rooms)
        source = np.full(int(rooms.sum()), -1)
        source[runs(np.cumsum(rooms) - rooms, both)] = runs(self.starts[:-1] // self.size, both)
        self._rearrange(source, rooms, self.counts)
        if tight or len(self.pool.holders) > 1:
            self.pack()
        else:
            self._move_out(np.flatnonzero(source < 0))

    def select(self, heads: np.ndarray) -> None:
        """Keeps these heads, in this order. Those that repeat share their pages."""
        self._rearrange(self._pages_of(heads), self.rooms[heads], self.counts[heads])

    @ordinary
    def extend(self, other: "Pages") -> None:
        """Copies the other's heads behind these, into free places."""
        other = other if other.size == self.size else other.with_size(self.size)
        new = len(self.table) + np.arange(len(other.table))
        self.notes = {name: torch.cat((each[:-1], other.notes[name])) for name, each in self.notes.items()}
        table = np.append(self.table, np.full(len(new), -1))
        self._lay_out(np.append(self.rooms, other.rooms), np.append(self.counts, other.counts), table)
        # Rows that join are followed by more, so a pool that must grow takes half as much again.
        if len(self.pool.holders) > 1:
            self.pack(len(table) // 2)
        else:
            self._move_out(new, len(table) // 2)
        self.write(self._slots(new, self.discard), other.read(other._slots(new - len(table) + len(new), 0)))

    @ordinary
    def pack(self, spare: int = 0) -> None:
        """Moves to a pool of its own, with every page in order and `spare` free ones."""
        old, nothing = self.pool, self.places * self.size
        sources = self._slots(np.append(self.table, np.full(spare, -1)), nothing, last=True)
        for each in old.tensors.values():
            each[-1] = 0  # new pages start from it, and a NaN must not spread
        self.pool = Pool({name: each.index_select(0, sources) for name, each in old.tensors.items()})
        self.pool.holders.add(self)
        old.holders.discard(self)
        self._lay_out(self.rooms, self.counts, np.arange(len(self.table)))

    @ordinary
    def copy(self) -> "Pages":
        twin = copy.copy(self)
        twin.notes = {name: each.clone() for name, each in self.notes.items()}
        twin._lay_out(self.rooms, self.counts, self.table)
        self.pool.holders.add(twin)
        return twin

    def with_size(self, size: int) -> "Pages":
        """The same tokens in pages of another size."""
        blank = [
            {name: each[-1:].clone() for name, each in part.items()}
            for part in (self.pool.tensors, self.notes)
        ]
        twin = Pages(size, len(self.rooms), *blank)
        twin.resize(-(-self.counts // size))
        twin.set_counts(np.arange(len(self.rooms)), self.counts)
        source, target = (upload(runs(each.starts[:-1], self.counts), self.device) for each in (self, twin))
        twin.write(target, self.read(source) | {name: each[source] for name, each in self.notes.items()})
        return twin

    def _pages_of(self, heads: np.ndarray) -> np.ndarray:
        return runs(self.starts[heads] // self.size, self.rooms[heads])

    def _slots(self, pages: np.ndarray, nothing: int, last: bool = False) -> Tensor:
        """Every slot of these pages, with `nothing` for those of page -1, and at the end if `last`."""
        slots = np.where(
            pages[:, None] < 0, nothing, pages[:, None].astype(np.int64) * self.size + np.arange(self.size)
        )
        return upload(np.append(slots, nothing) if last else slots.ravel(), self.device)

    @ordinary
    def _rearrange(self, source: np.ndarray, rooms: np.ndarray, counts: np.ndarray) -> None:
        """Page i becomes what page `source[i]` was. For -1 it is new, and has no place yet."""
        slots = self._slots(source, self.discard, last=True)
        self.notes = {name: each.index_select(0, slots) for name, each in self.notes.items()}
        self._lay_out(rooms, counts, np.append(self.table, -1)[source])

    def _move_out(self, pages: np.ndarray, spare: int = 0) -> None:
        """Gives these pages free places, with a copy of what they held. Grows the pool if it must."""
        if not len(pages):
            return
        free = np.setdiff1d(np.arange(self.places), self.table)[: len(pages)]
        if len(free) < len(pages):
            return self.pack(spare)
        source, target = (self._slots(each, self.places * self.size) for each in (self.table[pages], free))
        for each in self.pool.tensors.values():
            each[-1] = 0
            each.index_put_((target,), each.index_select(0, source))
        table = self.table.copy()
        table[pages] = free
        self._lay_out(self.rooms, self.counts, table)
