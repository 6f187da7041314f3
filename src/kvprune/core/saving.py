"""A cache's contents as named tensors, and back."""

import numpy as np
import torch
from torch import Tensor

from kvprune.core import pins
from kvprune.core.cache import KVCache
from kvprune.core.device import runs
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import Sequences
from kvprune.core.schema import UNLIMITED

_LONGEST_RESIDUAL = 2**20
_SEQUENCES = "seen", "prompt", "opened", "due", "phase", "pinned", "passages"  # a file's names for the fields


def to_tensors(cache: KVCache) -> dict[str, Tensor]:
    tensors = {f"rows.{name}": torch.tensor(cache.sequences[at]) for at, name in enumerate(_SEQUENCES)}
    spans = [(row, *span) for row, own in enumerate(cache.unpinned) for span in own]
    tensors["rows.unpinned"] = torch.from_numpy(np.array(spans, np.int64).reshape(-1, 3))
    for parts in cache.layers:
        for phase, layer in enumerate(parts):
            tensors |= {} if layer is None else write_layer(cache, layer, phase)
    return tensors


def write_layer(cache: KVCache, layer: LayerCache, phase: int) -> dict[str, Tensor]:
    pages, own = layer.pages, _named(layer)
    numbers: dict[str, object] = {"page": pages.size, "rooms": pages.owned, "counts": pages.counts}
    own |= {name: torch.tensor(each) for name, each in numbers.items()}
    if not pages.in_order or pages.pooled > len(pages.table):
        ordered = pages.read(torch.arange(pages.discard + 1, device=layer.device))
        own |= {f"sealed.{name}": tensor for name, tensor in ordered.items()}
    return {_prefix(cache, layer.index, phase) + name: tensor for name, tensor in own.items()}


def _prefix(cache: KVCache, index: int, phase: int) -> str:
    return f"layers.{index}." if phase == len(cache.plan.schemas) - 1 else f"phases.{phase}.{index}."


def _named(layer: LayerCache) -> dict[str, Tensor]:
    groups = {
        "sealed": layer.pages.pool.tensors | layer.pages.slots,
        "open": layer.exact,
        "heads": layer.heads,
    }
    return {f"{group}.{name}": each for group, tensors in groups.items() for name, each in tensors.items()}


def restore(cache: KVCache, tensors: dict[str, Tensor], devices: list[torch.device]) -> None:
    """Fills an empty cache, with no layer if it is unread. Raises ValueError or KeyError on a misfit."""
    read_rows(cache, tensors)
    sequences = cache.sequences
    if devices and not sequences.prompt.any():
        raise ValueError("its rows disagree")
    for index, device in enumerate(devices):
        cache.layers.append([None] * len(cache.plan.schemas))
        for phase in np.unique(sequences.phase).tolist():
            own = sequences.of(sequences.phase == phase)
            layer = cache.layers[index][phase] = read_layer(
                cache, tensors, index, phase, len(own.seen), device
            )
            _require(_is_sound(layer, own.seen, own.residual), index)


def read_rows(cache: KVCache, tensors: dict[str, Tensor]) -> None:
    *numbers, pinned, passages = (tensors[f"rows.{name}"].numpy().astype(np.int64) for name in _SEQUENCES)
    cache.sequences = Sequences._make((*numbers, pinned.astype(np.int32), passages.astype(np.int32)))
    sequences = cache.sequences
    if not _agree(sequences, len(cache.plan.schemas) - 1, cache.plan.pinned):
        raise ValueError("its rows disagree")
    spans = tensors["rows.unpinned"].long().tolist()
    cache.unpinned = [
        pins.merged((start, stop) for own, start, stop in spans if own == row)
        for row in range(max(1, len(pinned)))
    ]
    if any(own and own[0][0] < seen for own, seen in zip(cache.unpinned, sequences.seen, strict=False)):
        raise ValueError("it is to pin tokens that it has read")


def _agree(sequences: Sequences, last_phase: int, least_pinned: int) -> bool:
    (seen, prompt, residual, due, phase, pinned, passages), count = sequences, len(sequences.seen)
    if any(each.shape != (count,) or ((each < 0) | (each >= UNLIMITED)).any() for each in sequences[:5]):
        return False
    if pinned.ndim != 2 or len(pinned) != count or (count and pinned.shape[1] < least_pinned):
        return False
    if passages.ndim != 2 or len(passages) != count or (passages >= seen[:, None]).any():
        return False
    in_order = (residual <= seen) & (seen <= due) & (due - residual < _LONGEST_RESIDUAL)
    return bool(np.where(seen == 0, phase == 0, in_order & (prompt > 0) & (phase <= last_phase)).all())


def taken(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensors.pop(name) for name in list(tensors) if name.startswith(prefix)}


def read_layer(
    cache: KVCache, tensors: dict[str, Tensor], index: int, phase: int, count: int, device: torch.device
) -> LayerCache:
    """For `count` sequences. Takes its tensors out of the dictionary."""
    saved = taken(tensors, _prefix(cache, index, phase))
    owned, counts = (saved[name].numpy().astype(np.int64) for name in ("rooms", "counts"))
    _require((page := int(saved["page"])) in (1, 2, 4, 8, 16, 32), index)
    layer = cache.new_layer(index, phase, count, device, page)
    _require(owned.shape == counts.shape == layer.pages.counts.shape and counts.min() >= 0, index)
    _require((counts <= owned * page).all() and owned.sum() * page + 1 == len(saved["sealed.vectors"]), index)
    layer.pages.resize(heads := np.arange(len(counts)), owned * page)
    layer.pages.set_counts(heads, counts)
    layer.resize_residual(max(0, saved["open.vectors"].shape[1] - layer.pinned))
    for name, tensor in _named(layer).items():
        _require((saved[name].shape, saved[name].dtype) == (tensor.shape, tensor.dtype), index)
        tensor.copy_(saved[name])
    return layer


def _require(holds: object, layer: int) -> None:
    if not holds:
        raise ValueError(f"layer {layer} is inconsistent")


def _is_sound(layer: LayerCache, seen: np.ndarray, residual: np.ndarray) -> bool:
    """The kernels index memory by these numbers without checking them."""
    pages, limits = layer.pages, residual.repeat(layer.spec.heads)
    held = pages.slots.positions.cpu().numpy()[runs(pages.starts[:-1], pages.counts)]
    owners = np.arange(len(limits)).repeat(pages.counts)
    return bool(
        ((held >= 0) & (held < limits[owners])).all()
        and len(np.unique(owners << 32 | held)) == len(held)
        and (seen - residual).max() <= layer.columns
    )
