"""A store's contents as named tensors, and back."""

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.layer import Layer
from kvprune.cache.pages import runs
from kvprune.cache.piece import Rows
from kvprune.cache.store import Store
from kvprune.kernels.contract import UNLIMITED

_LONGEST_OPEN_BLOCK = 2**20


def to_tensors(store: Store) -> dict[str, Tensor]:
    tensors = {f"rows.{name}": torch.tensor(array) for name, array in store.rows.arrays().items()}
    for layer in store.layers:
        pages = layer.pages
        parts = _parts(layer) | {"rooms": torch.tensor(pages.rooms), "counts": torch.tensor(pages.counts)}
        parts["page"] = torch.tensor(pages.size)
        if not pages.in_order:
            ordered = pages.read(torch.arange(pages.discard + 1, device=layer.device))
            parts |= {f"sealed.{name}": tensor for name, tensor in ordered.items()}
        tensors |= {f"layers.{layer.index}.{name}": tensor for name, tensor in parts.items()}
    return tensors


def _parts(layer: Layer) -> dict[str, Tensor]:
    groups = {
        "sealed": layer.pages.pool.tensors | layer.pages.notes,
        "open": layer.open,
        "heads": layer.state,
    }
    return {
        f"{group}.{name}": tensor for group, tensors in groups.items() for name, tensor in tensors.items()
    }


def restore(store: Store, tensors: dict[str, Tensor], columns: int, devices: list[torch.device]) -> None:
    """Fills an empty store. Raises ValueError or KeyError if the tensors do not fit its plan."""
    unpaged = "rows.until" in tensors  # format 1
    if unpaged:  # every token is sealed, and a review comes before the next
        tensors |= dict.fromkeys(("rows.opened", "rows.due"), tensors["rows.seen"])
    store.columns = columns
    rows = store.rows = Rows(
        *(tensors[f"rows.{name}"].numpy().astype(np.int64) for name in store.rows.arrays())
    )
    if not _rows_agree(rows, columns):
        raise ValueError("its rows disagree")
    for index, device in enumerate(devices if columns else ()):  # an unread cache has only what it expects
        prefix = f"layers.{index}."
        parts = {
            name.removeprefix(prefix): tensors.pop(name) for name in list(tensors) if name.startswith(prefix)
        }
        layer = (_restore_unpaged if unpaged else _restore)(store, parts, device)
        if layer is None or not _is_sound(layer, rows):
            raise ValueError(f"layer {index} is inconsistent")
    if columns and not _within_budget(store):
        raise ValueError("it holds more tokens than its budget allows")


def _rows_agree(rows: Rows, columns: int) -> bool:
    arrays = rows.arrays().values()
    if any(each.shape != (len(rows.seen),) or ((each < 0) | (each >= UNLIMITED)).any() for each in arrays):
        return False
    if columns < rows.seen.max(initial=0) or (columns and not rows.prompt.any()):
        return False
    in_order = (
        (rows.opened <= rows.seen) & (rows.seen <= rows.due) & (rows.due - rows.opened < _LONGEST_OPEN_BLOCK)
    )
    return bool(((rows.seen == 0) | (in_order & (rows.prompt > 0))).all())


def _restore(store: Store, parts: dict[str, Tensor], device: torch.device) -> Layer | None:
    page, rooms, counts = (
        int(parts["page"]),
        *(parts[name].numpy().astype(np.int64) for name in ("rooms", "counts")),
    )
    if page not in (1, 2, 4, 8, 16, 32):
        return None
    layer = store.add_layer(device, page)
    if not rooms.shape == counts.shape == layer.pages.rooms.shape or counts.min() < 0:
        return None
    if (counts > rooms * page).any() or rooms.sum() * page + 1 != len(parts["sealed.vectors"]):
        return None
    layer.pages.resize(rooms)
    layer.pages.set_counts(np.arange(len(counts)), counts)
    layer.fit_open_block(max(0, parts["open.vectors"].shape[1] - store.plan.shape.lead))
    for name, tensor in _parts(layer).items():
        if (tensor.shape, tensor.dtype) != (parts[name].shape, parts[name].dtype):
            return None
        tensor.copy_(parts[name])
    return layer


def _restore_unpaged(store: Store, parts: dict[str, Tensor], device: torch.device) -> Layer | None:
    """Format 1 gave each head a run of slots, and kept Auto's bonus or the gate keys as "marks"."""
    layer = store.add_layer(device)
    pages, (starts, rooms, counts) = layer.pages, parts["table"].numpy().astype(np.int64)[:, :3].T
    if counts.shape != pages.counts.shape or (starts != np.cumsum(rooms) - rooms).any() or counts.min() < 0:
        return None
    if (counts > rooms).any() or rooms.sum() != len(parts["keys"]):
        return None
    parts["vectors"] = torch.stack((parts["keys"], parts["values"]), 1)
    parts["bonus"], parts["gate_keys"] = parts["marks"].flatten(), parts["marks"]
    parts["expiry"] = torch.full_like(parts["positions"], UNLIMITED)
    ours = pages.pool.tensors | pages.notes
    if any(
        (parts[name].shape, parts[name].dtype) != ((rooms.sum(), *t.shape[1:]), t.dtype)
        for name, t in ours.items()
    ):
        return None
    pages.resize(-(-counts // pages.size))
    pages.set_counts(np.arange(len(counts)), counts)
    source, target = (torch.from_numpy(runs(each, counts)) for each in (starts, pages.starts[:-1]))
    pages.write(target.to(device), {name: parts[name][source].to(device) for name in ours})
    if store.plan.shape.calibrated:
        if parts["means"].shape != (len(counts), 4, layer.shape.dim):
            return None
        layer.state["summary"].copy_(parts["means"][:, :2])
        layer.state["moments"].copy_(parts["means"][:, 2:])
    return layer


def _is_sound(layer: Layer, rows: Rows) -> bool:
    """The kernels index memory by these numbers without checking them."""
    pages, opened = layer.pages, rows.opened.repeat(layer.shape.heads)
    held = pages.notes["positions"].cpu().numpy()[runs(pages.starts[:-1], pages.counts)]
    owners = np.arange(len(opened)).repeat(pages.counts)
    return bool(
        ((held >= 0) & (held < opened[owners])).all()
        and len(np.unique(owners << 32 | held)) == len(held)
        and (rows.seen - rows.opened).max() <= layer.open_columns
    )


def _within_budget(store: Store) -> bool:
    plan, rows, layers = store.plan, store.rows, store.layers
    if plan.budget is None:
        return True
    counts = np.array([layer.pages.counts.reshape(len(rows.seen), -1).sum(1) for layer in layers])
    # In bytes, since Auto's heads trade slots by those.
    prices = np.array([plan.shape.slot_bytes(layer.shape.dim) for layer in layers])
    if plan.budget.kind == "bytes":  # which got more slots in format 1, where each took up to 4 bytes less
        held, allowed = (prices - 4) @ counts, plan.budget.value
    else:
        slots = [
            plan.size(*each).slots for each in zip(rows.prompt.tolist(), rows.seen.tolist(), strict=True)
        ]
        held, allowed = prices @ counts, prices @ [layer.shape.heads for layer in layers] * np.array(slots)
    return bool(((held <= allowed) | (plan.dense_prefill & (rows.seen < rows.prompt))).all())
