"""Caches of earlier formats, converted as they load. `saving.py` knows only today's."""

from functools import partial
from math import gcd

import numpy as np
import torch
from torch import Tensor

from kvprune.core import saving
from kvprune.core.cache import KVCache
from kvprune.core.codecs import Frame, Int8, by_pair, drop_means, hadamard
from kvprune.core.device import computing, runs
from kvprune.core.evict import Candidates, Heads
from kvprune.core.layer import LayerCache
from kvprune.core.schema import UNLIMITED, Tensors
from kvprune.core.spec import Rope, rotate

_CPU = torch.device("cpu")


def restore(cache: KVCache, tensors: dict[str, Tensor], devices: list[torch.device], version: int) -> None:
    """As `saving.restore`, from a file of any version."""
    if "rows.phase" not in tensors:
        _add_phases(cache.blank(), tensors, len(devices))
    saving.restore(cache, tensors, devices)
    if version < 3 and devices and not _within_budget(cache):  # later files have a checksum
        raise ValueError("it holds more tokens than its budget allows")
    if version < 5 and isinstance(codec := cache.plan.storage.paged, Int8):
        for layer in filter(None, (parts[-1] for parts in cache.layers)):
            with computing(layer.device):
                _round_again(cache, layer, codec)


def _add_phases(cache: KVCache, tensors: dict[str, Tensor], layers: int) -> None:
    """Up to format 3 all rows lay together, nothing was pinned, and scales lacked their last dimension."""
    plan, last, count = cache.plan, len(cache.plan.schemas) - 1, len(tensors["rows.seen"])
    if unpaged := "rows.until" in tensors:  # every token is in pages, and an eviction comes before the next
        tensors |= dict.fromkeys(("rows.opened", "rows.due"), tensors["rows.seen"])
    tensors["rows.phase"] = (tensors["rows.opened"] > plan.first_exact) * last
    for name, shape in (("pinned", (count, plan.pinned)), ("passages", (count, 0)), ("unpinned", (0, 3))):
        tensors[f"rows.{name}"] = torch.zeros(shape, device=_CPU)
    tensors |= {name: each.unsqueeze(-1) for name, each in tensors.items() if name.endswith(".scales")}
    saving.read_rows(cache, tensors)
    for index in range(layers):
        if unpaged:
            layer = _paged(
                cache.new_layer(index, last, count, _CPU), saving.taken(tensors, f"layers.{index}.")
            )
        else:
            layer = saving.read_layer(cache, tensors, index, last, count, _CPU)
        for phase in np.unique(cache.sequences.phase).tolist():
            tensors |= saving.write_layer(
                cache, layer.copy(np.flatnonzero(cache.sequences.phase == phase)), phase
            )


def _paged(layer: LayerCache, saved: dict[str, Tensor]) -> LayerCache:
    """Format 1 gave each head a run of slots, and kept Auto's bonus or the gate keys as "marks"."""
    pages, (starts, rooms, counts) = layer.pages, saved["table"].numpy().astype(np.int64)[:, :3].T
    misfit = ValueError(f"layer {layer.index} is inconsistent")
    if counts.shape != pages.counts.shape or (starts != np.cumsum(rooms) - rooms).any():
        raise misfit
    if ((counts < 0) | (counts > rooms)).any() or saved["keys"].shape != saved["values"].shape:
        raise misfit
    saved["vectors"] = torch.stack((saved["keys"], saved["values"]), 1)
    saved["bonus"], saved["gate_keys"] = saved["marks"].flatten(), saved["marks"]
    saved["expiry"] = torch.full_like(saved["positions"], UNLIMITED)
    fields, source = Tensors(), torch.from_numpy(runs(starts, counts))
    for name, ours in (pages.pool.tensors | pages.slots).items():
        if saved[name].dtype != ours.dtype or saved[name].shape != (rooms.sum(), *ours.shape[1:]):
            raise misfit
        setattr(fields, name, saved[name][source])
    pages.fill(counts, fields)
    if layer.heads.get("summary") is not None:
        if saved["means"].shape != (len(counts), 4, layer.spec.dim):
            raise misfit
        layer.heads.summary.copy_(saved["means"][:, :2])
        layer.heads.moments.copy_(saved["means"][:, 2:])
    return layer


def _round_again(cache: KVCache, layer: LayerCache, codec: Int8) -> None:
    """Up to format 4, a key's RoPE came after all of its decoding, and at most eight channels were mixed."""
    dim, rope = layer.spec.dim, layer.spec.rope
    mixed = min(codec.mixed_channels(dim), gcd(8, dim // 8) if dim % 16 == 0 else 2)
    members = np.flatnonzero(cache.sequences.phase == len(cache.plan.schemas) - 1)
    own, shifts = cache.sequences.of(members), np.array([cache.shift(each) for each in members])
    for number in range(len(members)):  # one at a time, as floats take much more room
        held = Candidates(layer, Heads.at_rest(layer, np.array([number]), (own.residual, own.seen, shifts)))
        frame, stored = held.frame(held.positions[:, : held.width]), layer.pages.read(held.slots)
        deviations = codec.levels(stored.vectors).mul_(stored.scales) @ hadamard(dim, layer.device, mixed)
        vectors = torch.addcmul(frame.statistics[:, :1], deviations, frame.statistics[:, 1:])
        rotate(vectors[:, :, 0], frame.moved, rope)
        if rope is not None:
            _refit(frame.statistics[:, :1], frame.statistics[:, 1:], rope)
            held.heads.set(layer.heads.statistics, frame.statistics)
        held.write(held.slots, codec.encode(vectors, partial(Frame, *frame)))


def _refit(mean: Tensor, spread: Tensor, rope: Rope) -> None:
    """The tokens and queries of the fit are gone. In units of the spread, all channels were about alike."""
    variance, former = by_pair(spread**2, rope), mean.clone()
    drop_means(mean, variance, 1 / variance, rope)
    spread.copy_(variance.sqrt() * (1 + by_pair((former - mean) ** 2, rope) / variance) ** 0.25)


def _within_budget(cache: KVCache) -> bool:
    plan, layers = cache.plan, [parts[-1] for parts in cache.layers if parts[-1] is not None]
    if plan.budget is None or not layers:
        return True
    seen, prompt = (each[cache.sequences.phase == len(plan.schemas) - 1] for each in cache.sequences[:2])
    counts = np.array([layer.pages.counts.reshape(len(seen), -1).sum(1) for layer in layers])
    prices = np.array([layer.schema.nbytes[0] for layer in layers])  # as Auto's heads trade slots by bytes
    if plan.budget.kind == "bytes":  # which got more slots in format 1, where each took up to 4 bytes less
        held, allowed = (prices - 4) @ counts, plan.budget.value
    else:
        pairs = zip(prompt.tolist(), seen.tolist(), strict=True)
        slots = [
            max(
                *(plan.size(own, at).slots for at in (plan.stage_start(own, max(0, end - 1)), end)),
                end * (end <= plan.lossless_until(own)),
            )
            for own, end in pairs
        ]
        held, allowed = prices @ counts, prices @ [layer.spec.heads for layer in layers] * np.array(slots)
    return bool(((held <= allowed) | (plan.dense_prefill & (seen < prompt))).all())
