"""Cost curves that count how heads fail together.

Errors that fall on the same tokens add up before they are squared, so heads that do one job cost more
together than each does alone. We shrink all heads in the order that a rising price per slot would, and
charge each step with what it adds to the errors already made.
"""

from collections.abc import Sequence

import numpy as np

_PRICES = 80


def joint_costs(effects: Sequence[np.ndarray], slots: np.ndarray, length: int) -> np.ndarray:
    """[measures, heads, grid] costs, from each measure's [heads, grid, tokens] changes of the objective."""
    heads, points, _ = effects[0].shape
    sizes = np.array([*slots, length])  # at the last, a head has no effect
    alone = np.pad([squared(each) for each in effects], ((0, 0), (0, 0), (0, 1)))
    costs, current = np.zeros_like(alone), np.full(heads, points)
    others = [np.zeros(each.shape[2]) for each in effects]
    steepest = alone[:, :, 0].sum(0) / length
    low, high = np.quantile(steepest, 0.02) / 1000 + 1e-30, steepest.max() * 300 + 1e-30

    for price in (*np.geomspace(low, high, _PRICES), 1e30):
        for head in np.argsort(steepest):
            now = current[head]
            if now == 0:
                continue
            options = [np.pad(each[head], ((0, 1), (0, 0)))[: now + 1] for each in effects]
            added = np.maximum(alone[:, head, : now + 1] - alone[:, head, now, None], 0)
            for row, own, total in zip(added, options, others, strict=True):
                row += 2 * _sure_sum((own - own[now]) * (total - own[now]))
            best = current[head] = (added.sum(0) + price * sizes[: now + 1]).argmin()
            costs[:, head, best:now] = costs[:, head, now, None] + added[:, best:now]
            for own, total in zip(options, others, strict=True):
                total += own[best] - own[now]
    return costs[:, :, :points]


def squared(effects: np.ndarray) -> np.ndarray:
    """What each head costs alone: the sum over tokens of its squared effects."""
    return np.einsum("...t,...t->...", effects, effects, dtype=np.float64)


def _sure_sum(products: np.ndarray) -> np.ndarray:
    """Less one standard error, and never negative: errors that meet or cancel by chance do not last."""
    return np.maximum(products.sum(1) - np.sqrt(squared(products)), 0)
