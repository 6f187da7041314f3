"""Pages for a stack's work: given before it, and taken back after it.

Some work needs more for a moment than the budget has: a long block, a prompt that is cut only at its end, or
heads that grow before others have shrunk. There each layer in turn is lent a tier outside the arena.
"""

import numpy as np
import torch
from torch import Tensor

from kvprune.core.arena import Growth, Pool
from kvprune.core.chunk import Change, Changing, Work
from kvprune.core.device import Memo, ordinary, runs, upload
from kvprune.core.fields import pieces
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import ANCHOR, FIRST, LENGTH, RESIDUAL, Schedule
from kvprune.core.stack import Stack
from kvprune.core.tier import Tier


class _Loan:
    """A tier in which all layers have the same pages: copies of those that they own, and blank ones."""

    @ordinary
    def __init__(self, real: Tier, wanted: np.ndarray, layers: int) -> None:
        self.real, self._heads = real, np.arange(len(wanted)).reshape(layers, -1)
        owned = np.minimum(real.owned, wanted)
        both = np.array((owned, wanted - owned)).reshape(2, layers, -1).transpose(1, 0, 2)
        flat = both.reshape(layers, -1)
        firsts = (flat.cumsum(1) - flat + 1).reshape(both.shape)  # page 0 takes what is discarded
        table = runs(*(each.transpose(0, 2, 1).ravel() for each in (firsts, both)))
        words = (int(flat.sum(1).max()) + 1) * real.pool.blank.shape[1]
        self.tier = Tier(Pool(real.pool.layout, real.pool.blank.new_empty(words)), wanted, table, real.counts)
        pages = upload(real.table[runs(real.starts, owned)], real.device)
        self._pages, self._sizes = pages.split(both[:, 0].sum(1).tolist()), flat.sum(1).tolist()
        self._surplus: list[tuple[np.ndarray, np.ndarray, np.ndarray, Tensor]] = []

    def enter(self, number: int) -> None:
        pool, pages = self.tier.pool, self._pages[number]
        torch.index_select(self.real.pool.pages, 0, pages, out=pool.pages[1 : 1 + len(pages)])
        pool.pages[1 + len(pages) : 1 + self._sizes[number]] = pool.blank

    def leave(self, number: int, filled: np.ndarray) -> None:
        """What lies in a head's first `filled` pages stays. What it does not own waits for `repay`."""
        real, lent, heads, pages = self.real, self.tier, self._heads[number], self._pages[number]
        real.pool.pages.index_put_((pages,), lent.pool.pages[1 : 1 + len(pages)])
        owned = real.owned[heads]
        if (more := (np.minimum(filled[heads], lent.owned[heads]) - owned).clip(0)).any():
            sources = upload(lent.table[runs(lent.starts[heads] + owned, more)], real.device)
            self._surplus.append((heads, owned, more, lent.pool.pages.index_select(0, sources)))

    def repay(self) -> None:
        """Once the real tier has the pages."""
        for heads, owned, more, held in self._surplus:
            self.real.pool.write(self.real.table[runs(self.real.starts[heads] + owned, more)], held)
        self.real.moved()  # a kernel has set the counts on the device in the lent tier alone


class Room:
    """Its arrays are of the heads that have work, so a step of a large batch costs little."""

    def __init__(self, stack: Stack, work: Work, growth: Growth, lends: bool) -> None:
        """Unless it `lends`, an arena that is too small grows."""
        self.stack, self._growth, self._memo, self._loans = stack, growth, Memo(), dict[str, _Loan]()
        rows = np.unique(np.concatenate([np.zeros(0, int), *(each.sequences for each in work.actions)]))
        self._heads, self._after, self._known = (
            stack.whole.heads_of(rows),
            work.after.of(rows),
            work.known[rows],
        )
        self._peak = {name: 0 * self._heads for name in stack.tiers if name != "state"}
        self._limits, self._needed = 0 * self._heads - 1, stack.filled("paged", self._after, self._heads)
        for action in work.actions:
            self._measure(action)
        self._rest = {name: self._at_rest(name) for name in self._peak}
        for name, peak in self._peak.items():
            wanted = self._rest[name] if lends else np.maximum(self._rest[name], peak)
            if (more := (wanted - self._owned(name)).clip(0)).any():
                stack.grow(self._heads, {stack.tiers[name]: more}, None if lends else growth)

    def _owned(self, name: str) -> np.ndarray:
        return self.stack.tiers[name].owned[self._heads]

    def _of_all(self, numbers: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self.stack.whole.paged.owned), np.int64)
        found[self._heads] = numbers
        return found

    def lend(self) -> None:
        """What the arena had no room for, and what is needed only for a moment."""
        for name, peak in self._peak.items():
            if (peak > self._owned(name)).any():
                wanted = self._of_all(np.maximum(peak, self._owned(name)))
                self._loans[name] = _Loan(self.stack.tiers[name], wanted, len(self.stack.indices))

    @property
    def lends(self) -> bool:
        return bool(self._loans)

    def _measure(self, action: Schedule | Changing) -> None:
        stack, whole = self.stack, self.stack.whole
        name, heads = "wide" if action.wide else "exact", whole.heads_of(action.sequences)
        if isinstance(action, Changing):
            if action.change is Change.NARROW:
                whole.exact.set_counts(heads, stack.tiers["wide"].counts[heads])
            table = action.table[None]
        else:
            table = (own := action.of(stack.spec, stack.plan.first_exact)).table
            if own.evicts:
                evicting, kept, most, limits = whole.outcome(own)
                at = self._heads.searchsorted(evicting)
                self._limits[at], self._needed[at] = limits, kept
                self._peak["paged"][at] = pieces(most, stack.page)
        start = np.maximum(table[..., RESIDUAL], stack.spec.oldest_seen(table[..., ANCHOR]))
        slots = whole.by_head((table[..., FIRST] + table[..., LENGTH] - start).max(0))
        tier, peak, at = stack.tiers[name], self._peak[name], self._heads.searchsorted(heads)
        peak[at] = np.maximum(peak[at], pieces(tier.counts[heads] + slots, tier.size))

    def _at_rest(self, name: str) -> np.ndarray:
        """Each head's pages afterwards."""
        stack, needed, limits = self.stack, self._needed, self._limits
        if name != "paged":
            return stack.exact_pages(name, self._after, self._heads)
        room = self._owned(name).astype(np.int64) * stack.page
        wanted = np.minimum(stack.plan.scorer.room(needed, stack.whole.by_head(self._known)), limits)
        settles = (limits >= 0) & ((room < needed) | (wanted == limits) | (room > limits))
        return np.where(settles, pieces(np.maximum(wanted, needed), stack.page), self._owned(name))

    def layer(self, number: int, wide: bool) -> LayerCache:
        """Between `enter` and `leave`."""
        if not self._loans:
            return self.stack.layer(number, wide)
        lent = {name: each.tier for name, each in self._loans.items()}
        return self.stack.view(range(number, number + 1), wide, lent, self._memo)

    def enter(self, number: int) -> None:
        for loan in self._loans.values():
            loan.enter(number)

    def leave(self, number: int) -> None:
        for name, loan in self._loans.items():
            if name == "paged":
                loan.leave(number, pieces(loan.real.counts, loan.real.size))
            else:
                loan.leave(number, self._memo.recall(Room._of_all, self, self._rest[name], by=name))

    def release(self) -> None:
        """Call this in all stacks, and then `close`."""
        self._needed = self.stack.filled("paged", self._after, self._heads)
        self._rest["paged"] = self._at_rest("paged")
        filled = pieces(self._needed, self.stack.page)
        if not self.stack.plan.predictable and filled.sum() < 0.9 * self._rest["paged"].sum():
            self._rest["paged"] = filled
        for name, pages in self._rest.items():
            self.stack.tiers[name].shrink(self._heads, pages)

    def close(self) -> None:
        more = {self.stack.tiers[name]: own - self._owned(name) for name, own in self._rest.items()}
        if any(each.any() for each in more.values()):
            self.stack.grow(self._heads, more, self._growth)
        for loan in self._loans.values():
            loan.repay()
