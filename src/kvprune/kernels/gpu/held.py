"""A stored layer as nothing but tensors and sizes, which is all that a launch may depend on."""

from typing import NamedTuple

from torch import Tensor

from kvprune.kernels.contract import Stored
from kvprune.kernels.turning import by_channel


class Held(NamedTuple):
    """See `Stored`. Attention writes to the first four."""

    open: Tensor
    open_scales: Tensor | None
    open_scores: Tensor
    scores: Tensor
    pool: Tensor
    scales: Tensor | None
    positions: Tensor
    table: Tensor
    starts: Tensor
    counts: Tensor
    decay: Tensor
    prior: Tensor | None
    statistics: Tensor | None
    expiry: Tensor | None
    open_expiry: Tensor | None
    frequencies: Tensor | None  # for a fitted codec; see `by_channel`
    partners: Tensor | None
    widest: int  # the slots of the head that has most
    page: int
    lead: int


def held_by(stored: Stored) -> Held:
    if "triton" not in stored.derived:
        turns: tuple[Tensor | None, Tensor | None] = None, None
        if stored.statistics is not None and stored.rotary is not None:
            turns = by_channel(stored.rotary, stored.open.shape[-1], stored.pool.device)
        own = {"frequencies": turns[0], "partners": turns[1], "widest": int(stored.rooms.max()) * stored.page}
        stored.derived["triton"] = Held._make((vars(stored) | own)[name] for name in Held._fields)
    return stored.derived["triton"]
