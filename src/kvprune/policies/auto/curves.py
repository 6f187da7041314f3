"""Each head's cost against its slots, and the cheapest way to share out a total."""

from dataclasses import dataclass

import numpy as np

FEWEST_SLOTS = 4
_POINTS = 32
# Text costs span many powers of ten and end at zero. Their fourth root is nearly straight against log slots.
_ROOT = 4


@dataclass(frozen=True, eq=False)
class Curves:
    length: int  # of the sequences measured; a head with that many slots costs nothing
    slots: np.ndarray  # [points], rising
    text: np.ndarray  # [heads, points]: harm to predicting ordinary text
    recall: np.ndarray  # [heads, points]: harm to repeating something from far back

    def __post_init__(self) -> None:
        costs = np.stack((self.text, self.recall))
        rising = (np.diff([0, *self.slots, self.length]) > 0).all()
        if not rising or costs.shape[2:] != self.slots.shape or not (np.isfinite(costs) & (costs >= 0)).all():
            raise ValueError("the cost curves are not valid")

    def at(self, slots: np.ndarray, length: int) -> np.ndarray:
        """[heads, len(slots)]: the costs to expect in a sequence of another length."""
        # A fact may lie anywhere, so recall depends on the share kept. Text leans on the newest tokens
        # at any length: a few slots stay a few, and only the far end of its curve stretches.
        text_slots = slots ** (np.log(self.length) / np.log(max(length, 2)))
        known = np.array([*self.slots, self.length])
        text = _interpolated(self.text ** (1 / _ROOT), np.log(known), np.log(text_slots)) ** _ROOT
        if self.slots[0] > FEWEST_SLOTS:  # below what was measured, fewer slots must not seem free
            text = text * np.maximum(1, self.slots[0] / text_slots)
        return text + _interpolated(self.recall, known, slots * self.length / length)

    def share_out(
        self,
        mean: int,
        length: int,
        caps: np.ndarray,
        prices: np.ndarray | None = None,
        fewest: int = FEWEST_SLOTS,
        whole: np.ndarray | None = None,
    ) -> np.ndarray:
        """Slots for each head, at most its cap, for the total price that `mean` for each would have.

        The heads that are to stay `whole` get their cap, whatever that costs the others.
        """
        prices = np.ones(len(caps), np.int64) if prices is None else prices // np.gcd.reduce(prices)
        total, caps = int((np.minimum(mean, caps) * prices).sum()), np.minimum(caps, length)
        if total >= (caps * prices).sum():
            return caps
        slots = choices(min(mean, fewest), length)
        options = np.minimum(slots, caps[:, None])
        if whole is not None:
            options[whole] = caps[whole, None]
        # A head at its cap loses nothing. The small slope spreads slots that no head has a use for.
        costs = np.where(options == caps[:, None], 0, self.at(slots, length) + 1e-9 / slots)
        fewer, more, _ = at_price(costs, options * prices[:, None], total)
        gaps = more - fewer
        return (fewer + np.clip(total - fewer.sum() - (np.cumsum(gaps) - gaps), 0, gaps)) // prices


def _interpolated(costs: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Straight lines through the costs, which end at zero and never rise with more slots."""
    falling = np.maximum.accumulate(np.pad(costs, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]
    return falling @ np.stack([np.interp(wanted, known, row) for row in np.eye(len(known))])


def choices(fewest: int, length: int) -> np.ndarray:
    """Numbers of slots, close enough together at both ends."""
    both = np.concatenate((np.geomspace(fewest, length, _POINTS), np.linspace(fewest, length, _POINTS)))
    return np.unique(both.round().astype(np.int64))


def at_price(costs: np.ndarray, options: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The price of a slot at which the heads want `total`, after their choices just above and below it."""

    def wanted(price: float) -> np.ndarray:
        return np.take_along_axis(options, (costs + price * options).argmin(1)[:, None], 1)[:, 0]

    low, high = 1e-30, 2 * costs.max() + 1
    for _ in range(48):
        price = (low * high) ** 0.5
        low, high = (price, high) if wanted(price).sum() > total else (low, price)
    return wanted(high), wanted(low), high
