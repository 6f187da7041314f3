"""The memory of all layers and sequences on one device: one buffer, cut into pages of a few kinds.

Each kind has a region of the buffer and a free list. When one runs short, the borders move.
"""

import gc
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from kvprune.core.device import ordinary, upload
from kvprune.core.fields import WORD, Layout, pieces
from kvprune.core.table import Table

_AT_ONCE = 2**26  # bytes that a copy holds aside
_Contents = Iterable[tuple[np.ndarray, Tensor]]  # pages, and what they are to hold
Growth = Callable[[int], int]  # the bytes that an arena takes, from those that it needs


class Holder(Protocol):
    def moved(self) -> None: ...


class Pool:
    """The pages of one layout. They are numbered from the buffer's start; page 0 takes what is discarded."""

    def __init__(self, layout: Layout, buffer: Tensor, is_shared: bool = False) -> None:
        self.layout, self.is_shared = layout, is_shared
        self._tables: dict[Table, weakref.ref[Holder]] = {}
        self.blank = upload(layout.blank.numpy(), buffer.device)
        self.bind(buffer)
        self.assign(range(0))

    @ordinary
    def bind(self, buffer: Tensor) -> None:
        words = self.blank.shape[1]
        self.pages = buffer[: len(buffer) // words * words].view(-1, words)
        self.fields = self.layout.views(self.pages)

    def assign(self, region: range) -> None:
        """The free list is what has come back, and then all outside `_touched`, which may cost no memory."""
        live = self.live()
        self.region, self._touched = region, range(live[0], live[-1] + 1) if len(live) else region[:0]
        self._returned = [_others(self._touched, live)]

    def table_for(self, holder: Holder, owned: np.ndarray, pages: np.ndarray) -> Table:
        """Its pages come back once the holder has gone."""
        self._tables[table := Table(owned, pages, self.is_shared)] = weakref.ref(holder)
        return table

    def _held(self) -> Iterable[Table]:
        for table in [each for each, holder in self._tables.items() if holder() is None]:
            del self._tables[table]
            self.give_back(table.pages())
        return self._tables

    def live(self) -> np.ndarray:
        """In order."""
        tables = [each.pages() for each in self._held() if each.count]
        first = min((int(each.min()) for each in tables), default=0)
        taken = np.zeros(max((int(each.max()) + 1 for each in tables), default=0) - first, bool)
        for each in tables:
            taken[each - first] = True
        return np.flatnonzero(taken).astype(np.int32) + first

    @property
    def used(self) -> int:
        return sum(each.count for each in self._held())

    def take(self, count: int) -> np.ndarray:
        """Call `Arena.make_room` first."""
        old, touched = [], self._touched
        while count and self._returned:
            old.append((latest := self._returned.pop())[:count])
            self.give_back(latest[count:])
            count -= len(old[-1])
        above = range(touched.stop, self.region.stop)[:count]
        below = range(touched.start - (count - len(above)), touched.start)
        if below and below.start < self.region.start:
            raise RuntimeError("The arena has run out of pages. This is a fault in kvprune.")
        self._touched = range(below.start, touched.stop + len(above))
        fresh = (np.arange(each.start, each.stop) for each in (above, below))
        return np.concatenate((*old, *fresh), dtype=np.int32)

    def move(self, buffer: Tensor, sources: np.ndarray, targets: np.ndarray, held: _Contents) -> None:
        """Its tables follow."""
        self.bind(buffer)
        for each in held:
            self.write(*each)
        first, last = (int(sources[0]), int(sources[-1])) if len(sources) else (0, -1)
        numbers = np.arange(first, last + 1, dtype=np.int32)
        numbers[sources - first] = targets
        for table, reference in self._tables.items():
            pages = table.pages()
            moves = (pages >= first) & (pages <= last)
            pages[moves] = numbers[pages[moves] - first]
            table.lay_out(table.owned, pages)
            if (holder := reference()) is not None:
                holder.moved()

    def give_back(self, pages: np.ndarray) -> None:
        self._returned += [pages] * bool(len(pages))

    def copy(self, targets: np.ndarray, source: Tensor, sources: np.ndarray) -> None:
        """From the pages of any pool with this layout."""
        for own, held in _read(targets, source, sources):
            self.write(own, held)

    def write(self, targets: np.ndarray, held: Tensor) -> None:
        device = self.pages.device
        self.pages.index_put_((upload(targets, device),), held.to(device))


def _others(pages: range, taken: np.ndarray) -> np.ndarray:
    is_free = np.ones(len(pages), bool)
    is_free[taken[(taken >= pages.start) & (taken < pages.stop)] - pages.start] = False
    return np.flatnonzero(is_free).astype(np.int32) + pages.start


def _read(targets: np.ndarray, source: Tensor, sources: np.ndarray) -> _Contents:
    most = max(1, _AT_ONCE // WORD.itemsize // source.shape[1])
    for at in range(0, len(sources), most):
        yield targets[at : at + most], source.index_select(0, upload(sources[at : at + most], source.device))


class Arena:
    def __init__(self, device: torch.device, nbytes: int = 0) -> None:
        """An engine gives `nbytes`, for all its caches. Otherwise it is one cache's, which sizes it."""
        self.device, self.is_shared = device, nbytes > 0
        self.buffer, self._pools = self._empty(nbytes), dict[Layout, Pool]()

    @ordinary
    def _empty(self, nbytes: int) -> Tensor:
        return torch.empty(nbytes // 16 * 16 // WORD.itemsize, dtype=WORD, device=self.device)

    @property
    def nbytes(self) -> int:
        return self.buffer.nbytes

    def pool(self, layout: Layout) -> Pool:
        if layout not in self._pools:
            self._pools[layout] = Pool(layout, self.buffer, self.is_shared)
            if any(pool.region for pool in self._pools.values()):  # its page 0 may be the largest
                self._divide({}, max(self.nbytes, self.needed()))
        return self._pools[layout]

    def _sizes(self, more: Mapping[Pool, int]) -> list[int]:
        """In bytes, of page 0 and of each region. One of its pages may lie across a border."""
        counts = ((pool.used + more.get(pool, 0), layout) for layout, pool in self._pools.items())
        sizes = [(count + 1) * layout.nbytes if count else 0 for count, layout in counts]
        return [max((layout.nbytes for layout in self._pools), default=0), *sizes]

    def needed(self) -> int:
        """The fewest bytes that hold its pages."""
        return sum(self._sizes({}))

    def make_room(self, more: Mapping[Pool, int], growth: Growth | None = int) -> bool:
        """For so many more pages. If it is too small and has no `growth`, it returns false."""
        if all(pool.used + count <= len(pool.region) for pool, count in more.items()):
            return True
        if growth is not None and self.is_shared and sum(self._sizes(more)) > self.nbytes:
            gc.collect()  # a cache that nobody uses may still hold pages
        if (needed := sum(self._sizes(more))) <= self.nbytes:
            self._divide(more, self.nbytes)
        elif growth is not None:
            self._divide(more, growth(needed))
        return needed <= self.nbytes

    def resize(self, nbytes: int) -> None:
        """Moves to a buffer of this size, or of the least that holds its pages."""
        if (nbytes := max(nbytes, self.needed()) // 16 * 16) != self.nbytes:
            self._divide({}, nbytes)

    @ordinary
    def _divide(self, more: Mapping[Pool, int], nbytes: int) -> None:
        """Each region gets a share of what is spare. Pages that now lie outside theirs move into it."""
        nbytes, (discard, *sizes) = nbytes // 16 * 16, self._sizes(more)
        buffer = self.buffer if nbytes == self.nbytes else self._other_buffer(nbytes)
        # In an engine's arena, a pool that is empty now will soon be used again.
        weights = [size + self.is_shared * sum(sizes) // 16 for size in sizes]
        start, spare, moves = discard, nbytes - discard - sum(sizes), []
        for (layout, pool), size, weight in zip(self._pools.items(), sizes, weights, strict=True):
            end = start + size + spare * weight // max(1, sum(weights))
            first, live, start = pieces(start, layout.nbytes), pool.live(), end
            region = range(first, max(first, end // layout.nbytes))
            stays = (live >= region.start) & (live < region.stop) & (buffer is self.buffer)
            first = min(int(live[stays][0]), region.stop - len(live)) if stays.any() else first
            sources = live[~stays]
            targets = _others(range(first, first + len(live)), live[stays])[: len(sources)]
            held = _read(targets, pool.pages, sources)
            moves.append((pool, region, sources, targets, list(held) if buffer is self.buffer else held))
        is_new, self.buffer = buffer is not self.buffer, buffer
        for pool, region, sources, targets, contents in moves:
            if is_new or len(sources):
                pool.move(buffer, sources, targets, contents)
            pool.assign(region)

    def _other_buffer(self, nbytes: int) -> Tensor:
        try:
            return self._empty(nbytes)
        except torch.OutOfMemoryError:  # no room for both, so the pages wait on the host
            self.buffer = self.buffer.cpu()
            for pool in self._pools.values():
                pool.move(self.buffer, nothing := np.zeros(0, np.int32), nothing, ())
        return self._empty(nbytes)
