"""How large an arena is that belongs to one cache. It moves in few steps, and the budget bounds it."""

from collections.abc import Callable
from dataclasses import dataclass

from kvprune.core.arena import Arena
from kvprune.core.fields import pieces
from kvprune.core.limits import SLIDE

_UNIT = 16  # an arena's size is a multiple of this


@dataclass
class Outlook:
    """Of a cache's sequences, at some length."""

    length: int  # of the longest
    arenas: list[Arena]  # its own
    bound: Callable[[int], int]  # the sum of `Plan.arena_bytes`, from its `spare`. It takes time.
    predictable: bool  # see `Plan`

    @property
    def size(self) -> int:
        return sum(each.nbytes for each in self.arenas)

    @property
    def needed(self) -> int:
        return sum(each.needed() for each in self.arenas)

    def wanted(self, needed: int, bound: int) -> int:
        return max(needed, bound if self.predictable else min(bound, _roomy(needed)))

    def resize(self, nbytes: int) -> None:
        needs = [each.needed() for each in self.arenas]
        for arena, own in zip(self.arenas, needs, strict=True):
            arena.resize(nbytes * own // max(1, sum(needs)))


@dataclass
class Sizing:
    decides: bool = True  # or else the arenas are another cache's
    reserved: int = 0  # for tokens that are yet to come
    reserved_until: int = 0  # the length that they lead to
    has_lost_rows: bool = False
    trusted_for: int = SLIDE  # tokens, after which their ids may need some of the arena's bytes

    def reserve(self, outlook: Outlook, spare: int) -> None:
        if outlook.arenas and outlook.predictable:
            self.reserved = max(self._still_reserved(outlook), outlook.bound(0))
            self.reserved_until = max(self.reserved_until, outlook.length)
            if outlook.size + _UNIT * len(outlook.arenas) < self.reserved:
                outlook.resize(max(self.reserved, outlook.bound(spare)))

    def _still_reserved(self, outlook: Outlook) -> int:
        return self.reserved * (outlook.length <= self.reserved_until)

    def growth(self, outlook: Outlook) -> Callable[[int], int]:
        """For `Arena.make_room`."""

        def grown(needed: int) -> int:
            if needed <= (most := outlook.bound(1) if len(outlook.arenas) == 1 else 0):
                return outlook.wanted(needed, most)
            self.trusted_for = 0
            return needed if most and outlook.predictable else _roomy(needed)  # the budget has no spare room

        return grown

    def settle(self, outlook: Outlook) -> None:
        """After pages have been taken back. An arena that has outgrown its bound returns to it."""
        if outlook.arenas and (self.trusted_for <= 0 or not outlook.predictable):
            needed, most = outlook.needed, max(outlook.bound(1), self._still_reserved(outlook))
            self.trusted_for = SLIDE * (needed <= most)
            if outlook.size > (wanted := outlook.wanted(needed, most)):
                outlook.resize(wanted)

    def release(self, outlook: Outlook, tolerated: Callable[[], int]) -> None:
        self.reserved, self.reserved_until, self.has_lost_rows = 0, 0, False
        if outlook.arenas and outlook.size > outlook.wanted(outlook.needed, tolerated()):
            outlook.resize(outlook.wanted(outlook.needed, outlook.bound(0)))


def _roomy(nbytes: int) -> int:
    step = 1 << max(4, nbytes.bit_length() - 5)
    return pieces(nbytes, step) * step
