"""Pages for a stack's work: given before it, and taken back after it.

Some work needs more for a moment than the budget has: a long block, a prompt that is cut only at its end, or
heads that grow before others have shrunk. There each layer in turn is lent a tier outside the arena.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kvprune.core.arena import Pool
from kvprune.core.chunk import Change, Changing, Work
from kvprune.core.device import Memo, ordinary, runs, upload
from kvprune.core.fields import pieces
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import ANCHOR, FIRST, LENGTH, RESIDUAL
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
        pages = upload(real.table[runs(real.starts[:-1], owned)], real.device)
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
        self.real.renumber(
            self.real.table
        )  # a kernel has set the counts on the device in the lent tier alone


class Room:
    def __init__(self, stack: Stack, work: Work, growth: Callable[[int], int], lends: bool) -> None:
        """Unless it `lends`, an arena that is too small grows."""
        self.stack, self._work, self._growth, self._memo = stack, work, growth, Memo()
        tiers, self._limits = stack.tiers, np.full(len(stack.whole.paged.owned), -1)
        self._peak = {name: np.zeros_like(each.owned) for name, each in tiers.items() if name != "state"}
        self._needed, self._busy = tiers["paged"].counts.astype(np.int64), np.zeros(stack.whole.rows, bool)
        self._measure()
        self._loans: dict[str, _Loan] = {}
        for name, peak in self._peak.items():
            tier, more = tiers[name], self._at_rest(name) if lends else np.maximum(self._at_rest(name), peak)
            if (more := (more - tier.owned).clip(0)).any():
                stack.grow({tier: more}, None if lends else growth)

    def lend(self) -> None:
        """What the arena had no room for, and what is needed only for a moment."""
        stack, tiers = self.stack, self.stack.tiers
        busy = stack.whole.by_head(self._busy)
        for name, peak in self._peak.items():
            if (peak > tiers[name].owned).any():
                self._loans[name] = _Loan(
                    tiers[name], np.maximum(peak, tiers[name].owned) * busy, len(stack.indices)
                )

    @property
    def lends(self) -> bool:
        return bool(self._loans)

    def _measure(self) -> None:
        stack, whole = self.stack, self.stack.whole
        for action in self._work.actions:
            self._busy[action.sequences] = True
            name, heads = "wide" if action.wide else "exact", whole.heads_of(action.sequences)
            if isinstance(action, Changing):
                if action.change is Change.NARROW:
                    whole.exact.set_counts(heads, stack.tiers["wide"].counts[heads])
                table = action.table[None]
            else:
                table = (own := action.of(stack.spec, stack.plan.first_exact)).table
                if own.evicts:
                    evicting, kept, most, limits = whole.outcome(own)
                    self._limits[evicting] = limits
                    self._peak["paged"][evicting], self._needed[evicting] = pieces(most, stack.page), kept
            start = np.maximum(table[..., RESIDUAL], stack.spec.oldest_seen(table[..., ANCHOR]))
            slots = whole.by_head((table[..., FIRST] + table[..., LENGTH] - start).max(0))
            tier, peak = stack.tiers[name], self._peak[name]
            peak[heads] = np.maximum(peak[heads], pieces(tier.counts[heads] + slots, tier.size))

    def _at_rest(self, name: str) -> np.ndarray:
        """Each head's pages afterwards."""
        (_, now, known), plan, whole, tier = (
            self._work,
            self.stack.plan,
            self.stack.whole,
            self.stack.tiers[name],
        )
        if name == "paged":
            needed, limits, room = self._needed, self._limits, tier.owned.astype(np.int64) * tier.size
            wanted = np.minimum(plan.scorer.room(needed, whole.by_head(known)), limits)
            settles = (limits >= 0) & ((room < needed) | (wanted == limits) | (room > limits))
            return np.where(settles, pieces(np.maximum(wanted, needed), tier.size), tier.owned)
        return self.stack.exact_pages(name, now)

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
            filled = (
                pieces(loan.real.counts, loan.real.size)
                if name == "paged"
                else self._memo.recall(Room._at_rest, self, name, by=name)
            )
            loan.leave(number, filled)

    def release(self) -> None:
        """Call this in all stacks, and then `close`."""
        paged = self.stack.tiers["paged"]
        self._needed = paged.counts.astype(np.int64)
        self._rest = {name: self._at_rest(name) for name in self._peak}
        filled = pieces(self._needed, paged.size)
        if not self.stack.plan.predictable and filled.sum() < 0.9 * self._rest["paged"].sum():
            self._rest["paged"] = filled
        for name, pages in self._rest.items():
            self.stack.tiers[name].shrink(pages)

    def close(self) -> None:
        tiers = self.stack.tiers
        if more := {
            tiers[name]: own - tiers[name].owned
            for name, own in self._rest.items()
            if (own > tiers[name].owned).any()
        }:
            self.stack.grow(more, self._growth)
        for loan in self._loans.values():
            loan.repay()
