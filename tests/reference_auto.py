"""When Auto evicts, and down to what, as the docs describe it. Slow, and shares no code with the package."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import accumulate

import numpy as np


@dataclass(eq=False)
class Budgeting:
    layers: list  # (heads, dim, the most tokens that a query sees or None)
    profile: object  # only its numbers are read
    budget: object  # slots, or a factor such as "10x"
    prompt: int
    trained: int
    bits: int = 32  # of the pages, under a float32 model
    every: int | None = None
    floor: int = 100

    def __post_init__(self):
        self.first = int(self.bits == 4)  # a token that stays exact
        self.factor = float(self.budget[:-1]) if isinstance(self.budget, str) else None
        self.heads = [(dim, reach) for heads, dim, reach in self.layers for _ in range(heads)]
        self.size, self.stage = cache(self._size), cache(self._stage)

    def slot_bytes(self, dim):
        return {32: 8 * dim, 8: 2 * dim + 8, 4: dim + 4}[self.bits] + 12

    def nbytes(self, paged, window, page, spare=0, early=None):
        """`early` is the bytes of a channel of a key and its value, before there are eight or four bits."""
        exact_page, tiers, total, largest, smallest = (
            min(4, max(1, page // 4)),
            3 + (self.bits < 32),
            0,
            0,
            math.inf,
        )

        def pages(dim):
            """Of the paged tier, at 16 bits, in float32, and of a head."""
            narrow = 8 * dim if self.bits == 32 else 4 * dim + 8
            sizes = page * self.slot_bytes(dim), exact_page * (narrow + 12), exact_page * (8 * dim + 12)
            return [math.ceil(each / 16) * 16 for each in (*sizes, 8 + 16 * dim * (1 + (self.bits < 32)))]

        for heads, dim, reach in self.layers:
            coded, narrow, wide, state = pages(dim)
            held = min(window, reach + 256) if early and reach else window
            exact = math.ceil((1 + self.first + held) / exact_page) * (wide if early == 8 else narrow)
            total += heads * (
                math.ceil((min(paged, (reach or math.inf) - 1) + spare) / page) * coded + exact + state
            )
            largest, smallest = max(largest, *pages(dim)), min(smallest, coded, narrow)
        kinds = set(self.layers)
        total += largest + sum(
            sum(pages(dim)) - pages(dim)[2] for _, dim, _ in kinds
        )  # that the arena cannot use
        tables = math.ceil(4 * total / smallest) + (12 * tiers + 4) * len(self.heads) + 8 * tiers * len(kinds)
        return total + tables + 8

    def allowed(self, tokens):
        def stock(count, windows=True):
            return sum(
                4 * dim * (min(count, reach) if reach and windows else count) for dim, reach in self.heads
            )

        return max(stock(tokens) / self.factor, stock(self.floor), stock(128, False) * (self.floor > 100))

    def exact_until(self, unrounded):
        """How many tokens fit in float32, or at 16 bits."""
        count, size = self.first + 1, 8 if unrounded else 4
        while self.nbytes(0, count + 1 - self.first, self.size(0)[2], early=size) <= self.allowed(
            self.prompt
        ):
            count += 1
        return count

    def _block_and_page(self, slots, page):
        if page is None:
            page = 2 ** int(math.log2(max(1, slots // (16 << self.first))))
            page = min(32, max(page, (16 if self.first else 4) if self.factor else 1))
        free = slots - self.first
        if self.every:
            return (self.every if self.every <= free else max(1, free // 2)), page
        block = max(slots // 11, min(slots // 8, 24)) if self.bits == 32 else slots // 16
        block = min(128, max(block, min(slots // 4, 16)), max(2, slots**2 // 4096))
        least = max(1, block - page // 2)
        if self.bits < 32:  # it is shortened to end with a page of the exact tier, if it can be
            ends = (each for each in range(least, 0, -1) if (1 + self.first + each) % min(4, page // 4) == 0)
            least = next(ends, least)
        return free - max(0, free - least) // page * page, page

    def _size(self, position):
        """Mean slots, tokens between evictions, and slots in a page."""
        if not self.factor:
            return self.budget, *self._block_and_page(self.budget, None)
        page, allowed = (
            self.size(0)[2] if position > self.prompt else None,
            self.allowed(max(position, self.prompt)),
        )

        def fits(slots):
            block, own = self._block_and_page(slots, page)
            return (
                self.nbytes(slots - block - self.first, block, own, (own - 1) * bool(self.every)) <= allowed
            )

        slots = max([1 + self.first, *filter(fits, range(1 + self.first, int(allowed) // 24))])
        return slots, *self._block_and_page(slots, page)

    def _stage(self, start):
        """Where the stage ends, the positions of its evictions, and each head's tokens in pages."""
        slots, block, page = self.size(start)
        if start < slots:
            return slots, range(slots % block, slots, block), [slots - block - self.first] * len(self.heads)
        expected = self.prompt if self.factor else 5 * slots
        marks = (math.ceil((expected + expected // 32) * 1.25**step) for step in range(-99, 99))
        last = max(slots, min(self.trained, 64 * slots))
        end = min(last, next(mark for mark in marks if mark > start))
        end = self.trained if end == last else end
        end = min(end, int(1.1 * max(self.prompt, start, self.floor))) if self.factor else end
        evictions = range(start, end, block)
        end = evictions[-1] + block
        return end, evictions, self._shares(slots, block, 1 if self.every else page, min(last, end))

    def _stage_at(self, position):
        start = 0
        while self.stage(start)[0] <= position:
            start = self.stage(start)[0]
        return self.stage(start)

    def long_blocks(self, calls):
        """Their starts and ends, in calls of these lengths."""
        lossless, start = self.size(0)[0] if self.bits == 32 else self.exact_until(False), 0
        for stop in accumulate([] if self.every else calls):
            while start < stop:
                slots = self.size(start // 256 * 256)[0]
                size = max(
                    (each for each in (512, 1024, 2048) if 2 * each <= slots), default=256 * (slots >= 256)
                )
                end = min(stop, (start // (size or 256) + 1) * (size or 256))
                if size and end - start > 128 and end > lossless:
                    yield start, end
                start = end

    def last_eviction(self, position):
        evictions = self._stage_at(position)[1]
        return position - (position - evictions.start) % evictions.step

    def at(self, position):
        """Whether an eviction falls here, and each head's tokens left, newest and first."""
        _, evictions, shares = self._stage_at(position)
        limits = []
        for share, (_, reach), own in zip(shares, self.heads, self.profile.settings, strict=True):
            left = min(share, (reach or math.inf) - 1) + self.first
            sinks = min(own.sinks, left)
            newest = min(math.floor(own.recent * (left + 1) + 1e-9) - 1, left - max(sinks, self.first))
            limits.append((left, max(0, newest), max(sinks, self.first)))
        return position in evictions, limits

    def _cost(self, head, slots, length):
        curves = self.profile.curves
        known = [*curves.slots, curves.length]
        text, recall = (
            [max([*each[head][at:], 0]) for at in range(len(known))] for each in (curves.text, curves.recall)
        )
        stretched = math.log(slots) * math.log(curves.length) / math.log(max(length, 2))
        text = np.interp(stretched, np.log(known), np.array(text) ** 0.25) ** 4
        return text + np.interp(slots * curves.length / length, known, recall) + 1e-9 / slots

    def _shares(self, slots, block, unit, horizon):
        """Gives bytes, step by step, to the head that gains most by them."""

        def in_units(count):
            return math.ceil(count / unit) * unit

        mean, beside = slots - block - self.first, (block + 1) // 2 + self.first
        length = max(mean, in_units(horizon - block - self.first)) + beside
        fewest = min(mean, max(unit, 4 - beside)) + beside
        prices = [self.slot_bytes(dim) for dim, _ in self.heads]
        caps = [min(length, in_units(reach - 1) + beside if reach else length) for _, reach in self.heads]
        grid = sorted(
            {round(each) for space in (np.geomspace, np.linspace) for each in space(fewest, length, 32)}
        )
        costs = [
            {min(count, cap): 0 if count >= cap else self._cost(head, count, length) for count in grid}
            for head, cap in enumerate(caps)
        ]
        given = [min(own) for own in costs]
        left = sum(
            price * (min(mean + beside, cap) - own)
            for price, cap, own in zip(prices, caps, given, strict=True)
        )
        while left > 0:
            _, head, count = min(
                ((cost - own[given[head]]) / (count - given[head]) / prices[head], head, count)
                for head, own in enumerate(costs)
                for count, cost in own.items()
                if count > given[head]
            )
            more = min(count - given[head], left // prices[head])
            left -= (count - given[head]) * prices[head]
            given[head] += more

        # Whole pages: down, and then up again where the most was lost.
        shares = [max(0, each - beside) for each in given]
        spare = sum(share % unit * price for share, price in zip(shares, prices, strict=True))
        for head in sorted(range(len(shares)), key=lambda head: -(shares[head] % unit)):
            spare -= unit * prices[head]
            shares[head] = in_units(shares[head]) if spare >= 0 else shares[head] // unit * unit
        return shares
