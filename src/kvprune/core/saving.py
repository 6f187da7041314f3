"""A cache's contents as named tensors, and back. A file has each head's slots end to end, and no table."""

import numpy as np
import torch
from torch import Tensor

from kvprune.core import lasting, pins
from kvprune.core.cache import KVCache
from kvprune.core.fields import UNLIMITED, Tensors, pieces
from kvprune.core.schedule import Sequences
from kvprune.core.schema import EXACT_PAGE, PAGE_SIZES
from kvprune.core.stack import Stack

_LONGEST_RESIDUAL = 2**24


def to_tensors(cache: KVCache) -> dict[str, Tensor]:
    tensors = {f"rows.{name}": torch.tensor(each) for name, each in cache.sequences._asdict().items()}
    spans = [(row, *span) for row, own in enumerate(cache.unpinned) for span in own]
    tensors["rows.unpinned"] = torch.from_numpy(np.array(spans, np.int64).reshape(-1, 3))
    for stack in cache.stacks:
        tensors["page"] = torch.tensor(stack.page)
        for name, tier in stack.tiers.items():
            filled = stack.filled(name, cache.sequences)
            for index, heads in zip(stack.indices, stack.heads_by_layer, strict=True):
                numbers = Tensors(counts=tier.counts[heads], pages=tier.owned[heads]).map(torch.tensor)
                own = numbers | tier.read(tier.leading(heads, filled[heads])).map(Tensor.cpu)
                tensors |= {f"layers.{index}.{name}.{field}": each for field, each in own.items()}
    return tensors


def restore(cache: KVCache, tensors: dict[str, Tensor], is_read: bool) -> None:
    """Fills an empty cache. Raises ValueError or KeyError on a misfit."""
    *numbers, pinned, passages = (
        tensors[f"rows.{name}"].numpy().astype(np.int64) for name in Sequences._fields
    )
    now = cache.sequences = Sequences._make((*numbers, pinned.astype(np.int32), passages.astype(np.int32)))
    if not _agree(now, cache.plan.rounds) or (is_read and not now.prompt.any()):
        raise ValueError("its rows disagree")
    spans = tensors["rows.unpinned"].long().tolist()
    cache.unpinned = [
        pins.merged((start, stop) for own, start, stop in spans if own == row)
        for row in range(max(1, len(pinned)))
    ]
    if any(own and own[0][0] < seen for own, seen in zip(cache.unpinned, now.seen, strict=False)):
        raise ValueError("it is to pin tokens that it has read")
    if is_read:
        if (page := int(tensors["page"])) not in PAGE_SIZES:
            raise ValueError("its pages have no known size")
        cache.open(page)
        owned = [_read_counts(stack, now, tensors) for stack in cache.stacks]
        for stack, own in zip(cache.stacks, owned, strict=True):
            stack.grow(stack.heads_by_layer.ravel(), {stack.tiers[name]: each for name, each in own.items()})
        cache.fit_arenas()
        for stack in cache.stacks:
            _fill(stack, now, tensors)


def _agree(sequences: Sequences, rounds: int) -> bool:
    (seen, prompt, residual, due, rounded, window, *lasting), count = sequences, len(sequences.seen)
    if any(each.shape != (count,) or ((each < 0) | (each >= UNLIMITED)).any() for each in sequences[:6]):
        return False
    if any(each.ndim != 2 or len(each) != count for each in lasting) or (lasting[1] >= seen[:, None]).any():
        return False
    in_order = (residual <= seen) & (seen <= due) & (seen - residual <= window) & (window < _LONGEST_RESIDUAL)
    return bool(
        np.where(seen == 0, rounded + window == 0, in_order & (prompt > 0) & (rounded <= rounds)).all()
    )


def _require(holds: object, layer: int) -> None:
    if not holds:
        raise ValueError(f"layer {layer} is inconsistent")


def _read_counts(stack: Stack, now: Sequences, tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    """Returns each head's pages. The kernels index memory by these numbers without checking them."""
    owned, whole = {}, stack.whole
    for name, tier in stack.tiers.items():
        owned[name] = np.zeros(len(tier.owned), np.int64)
        for index, heads in zip(stack.indices, stack.heads_by_layer, strict=True):
            counts, pages = (tensors[f"layers.{index}.{name}.{each}"].numpy() for each in ("counts", "pages"))
            _require(
                counts.shape == pages.shape == heads.shape and 0 <= counts.min() <= counts.max() < UNLIMITED,
                index,
            )
            tier.set_counts(heads, counts)
            owned[name][heads] = pages
        filled, is_sound = stack.filled(name, now), np.ones(len(tier.owned), bool)
        if name == "state":
            owned[name][:] = 1
        elif name == "paged":  # no head has room for many times its sequence
            is_sound = (filled <= owned[name] * tier.size) & (
                owned[name] <= 2 * whole.by_head(np.maximum(now.seen, now.prompt)) + 4096
            )
            is_sound &= (filled == 0) | whole.by_head(now.rounded == stack.plan.rounds)
        else:
            owned[name], own = stack.exact_pages(name, now), tier.counts - whole.schema.fixed
            pinned = whole.by_head(lasting.slots_for((now.pinned >= 0).sum(1)))
            is_sound = ~stack.is_in(name, now) | ((own >= pinned) & (own % EXACT_PAGE == 0))
            is_sound &= pieces(filled, tier.size) <= owned[name]
        for index, heads in zip(stack.indices, stack.heads_by_layer, strict=True):
            saved = tensors[f"layers.{index}.{name}.{tier.pool.layout.fields[0].name}"]
            _require(is_sound[heads].all() and len(saved) == filled[heads].sum(), index)
    return owned


def _fill(stack: Stack, now: Sequences, tensors: dict[str, Tensor]) -> None:
    for name, tier in stack.tiers.items():
        filled = stack.filled(name, now)
        for index, heads in zip(stack.indices, stack.heads_by_layer, strict=True):
            saved, lengths = Tensors(), filled[heads]
            for field in tier.pool.layout.fields:
                setattr(saved, field.name, each := tensors[f"layers.{index}.{name}.{field.name}"])
                _require((each.shape, each.dtype) == ((lengths.sum(), *field.shape), field.dtype), index)
            if name == "paged":
                held, owners = saved.positions.numpy(), np.arange(len(heads)).repeat(lengths)
                _require(((held >= 0) & (held < now.residual[owners // stack.spec.heads])).all(), index)
                _require(len(np.unique(owners << 32 | held)) == len(held), index)
            tier.write(tier.leading(heads, lengths), saved.map(lambda each: each.to(tier.device)))  # noqa: B023
