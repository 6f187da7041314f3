"""A store's contents as named tensors, and back."""

import numpy as np
import torch
from torch import Tensor

from kvprune.cache import slots as relayout
from kvprune.cache.store import Rows, Store
from kvprune.kernels import layout
from kvprune.kernels.layout import COUNT, LIMIT, RECENT, ROOM, SINKS, START, Slots


def to_tensors(store: Store) -> dict[str, Tensor]:
    tensors = {f"rows.{name}": torch.tensor(array) for name, array in store.rows.arrays().items()}
    for layer in store.layers:
        slots = layer.slots
        parts = slots.tensors() | {"table": torch.tensor(slots.table), "tuning": torch.tensor(slots.tuning)}
        tensors |= {f"layers.{layer.index}.{name}": tensor for name, tensor in parts.items()}
    return tensors


def restore(store: Store, tensors: dict[str, Tensor], columns: int, devices: list[torch.device]) -> None:
    """Fills an empty store. Raises ValueError or KeyError if the tensors do not fit its plan."""
    if not columns:
        return
    store.columns = columns
    store.rows = Rows(
        **{name: tensors[f"rows.{name}"].numpy().astype(np.int64) for name in store.rows.arrays()}
    )
    rows = len(store.rows.seen)
    if any(array.shape != (rows,) or array.min() < 0 for array in store.rows.arrays().values()):
        raise ValueError("its rows disagree")
    for index, device in enumerate(devices):
        model = relayout.empty(store.plan.shape, rows, device)
        parts = {
            name: tensors.pop(f"layers.{index}.{name}") for name in (*model.tensors(), "table", "tuning")
        }
        table, tuning = parts.pop("table").numpy(), parts.pop("tuning").numpy()
        slots = Slots(**{name: part.to(device) for name, part in parts.items()}, table=table, tuning=tuning)
        if not _is_sound(slots, model, np.repeat(store.rows.seen, store.plan.shape.heads)):
            raise ValueError(f"layer {index} is inconsistent")
        store.add_layer(relayout.clone(slots))


def _is_sound(slots: Slots, model: Slots, seen: np.ndarray) -> bool:
    """The kernels index memory by these numbers without checking them."""
    for name in ("table", "tuning", "means"):
        ours, right = getattr(slots, name), getattr(model, name)
        if (ours.shape, ours.dtype) != (right.shape, right.dtype):
            return False
    table = slots.table.astype(np.int64)
    room, count, limit = table[:, ROOM], table[:, COUNT], table[:, LIMIT]
    for name in layout.PER_SLOT:
        ours, right = getattr(slots, name), getattr(model, name)
        if (ours.shape, ours.dtype) != ((room.sum(), *right.shape[1:]), right.dtype):
            return False
    if (
        table.min() < 0
        or (table[:, START] != np.cumsum(room) - room).any()
        or (count > np.minimum(room, limit)).any()
    ):
        return False
    kept = slots.positions.cpu().numpy()[relayout.runs(table[:, START], count)]
    return bool(
        (layout.count_used(slots) == count).all()
        and ((kept >= 0) & (kept < np.repeat(seen, count))).all()
        and ((seen == 0) | ((table[:, RECENT] >= 1) & (table[:, RECENT] + table[:, SINKS] <= limit))).all()
        and (slots.means.shape[1] > 0 or not slots.tuning[:, layout.SUMMARY].any())
    )
