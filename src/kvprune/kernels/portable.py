"""The rule in plain torch, token by token, for any device and any scoring rule."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor

from kvprune.kernels import layout
from kvprune.kernels.layout import GateInputs, Slots, Tokens, decode

# (scores, attention, keys, values, positions) to new scores.
Rule = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]


class _Grid:
    """How a layer's ragged slots map onto a [tasks, widest room] rectangle."""

    def __init__(self, slots: Slots) -> None:
        device = slots.keys.device
        table = torch.from_numpy(slots.table.astype(np.int64)).to(device)
        room = slots.table[:, layout.ROOM]
        self.shape = (len(room), int(room.max()))
        self.ragged = bool((room != self.shape[1]).any())
        self.tasks = torch.arange(len(room), device=device)
        self.limit, self.recent, self.sinks = table[:, layout.LIMIT :].T
        self.alpha, self.summary, self.novelty = torch.from_numpy(slots.tuning).to(device).T
        self.start, self.room = table[:, layout.START, None], table[:, layout.ROOM, None]


class _Work:
    """One layer's slots as a rectangle: a view if all heads are equal, else a copy to write back."""

    keys: Tensor
    values: Tensor
    scales: Tensor
    scores: Tensor
    positions: Tensor
    marks: Tensor

    def __init__(self, slots: Slots, grid: _Grid) -> None:
        self.slots, self.grid, self.means = slots, grid, slots.means
        column = torch.arange(grid.shape[1], device=slots.keys.device)
        self.inside = column < grid.room
        source = (grid.start + column) * self.inside
        for name in layout.PER_SLOT:
            flat = getattr(slots, name)
            setattr(self, name, flat[source] if grid.ragged else flat.view(*grid.shape, *flat.shape[1:]))
        self.positions.masked_fill_(~self.inside, -1)

    def write_back(self, compact: bool) -> None:
        order = torch.argsort(self.positions < 0, dim=1, stable=True) if compact else None
        for name in layout.PER_SLOT if compact or self.grid.ragged else ():
            rectangle = getattr(self, name)
            rectangle = rectangle if order is None else rectangle[self.grid.tasks[:, None], order]
            getattr(self.slots, name).copy_(rectangle[self.inside])

    def put(self, name: str, slot: Tensor, new: Tensor, active: Tensor) -> None:
        rectangle, tasks = getattr(self, name), self.grid.tasks
        chosen = active.view(-1, *[1] * (new.ndim - 1))
        rectangle[tasks, slot] = torch.where(chosen, new.to(rectangle.dtype), rectangle[tasks, slot])


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switches a caller's autocast off."""
    known = torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type, enabled=False) if known else nullcontext()


def attend(slots: Slots, tokens: Tokens, rule: Rule | None = None) -> Tensor:
    """Evict, store, attend and score for each new token. Returns [rows, tokens, query heads, head_dim]."""
    rows, query_heads, count, dim = tokens.query.shape
    heads = tokens.key.shape[1]
    if not len(slots.scores):  # nothing but padding so far
        return tokens.query.new_zeros((rows, count, query_heads, dim))
    if "portable" not in slots.derived:
        slots.derived["portable"] = _Grid(slots)
    work = _Work(slots, slots.derived["portable"])
    queries = (tokens.query.float() * tokens.scaling).reshape(rows * heads, -1, count, dim)
    positions = torch.from_numpy(tokens.positions).to(queries.device).repeat_interleave(heads, 0)
    output = torch.empty_like(queries)
    with full_precision(queries.device):
        for t in range(count):
            position = positions[:, t]
            if tokens.gates is not None:
                _drop_gated(work, tokens.gates, t, position)
            slot = _make_room(work, position, tokens.window)
            _store(work, slot, tokens, t, position)
            output[:, :, t] = _attend_and_score(work, queries[:, :, t], position, tokens.softcap, rule)

    work.write_back(compact=tokens.gates is not None)
    layout.recount(slots, tokens)
    return output.view(rows, query_heads, count, dim).transpose(1, 2).contiguous()


def _drop_gated(work: _Work, gates: GateInputs, t: int, position: Tensor) -> None:
    query = gates.query[:, :, t].flatten(0, 1)
    verdict = (work.marks @ query[:, :, None])[..., 0] + gates.bias.repeat(len(gates.query))[:, None]
    exposed = (work.positions >= gates.first) & (work.positions <= (position - gates.recent)[:, None])
    work.positions.masked_fill_(exposed & (verdict <= 0), -1)


def _make_room(work: _Work, position: Tensor, window: int | None) -> Tensor:
    """The slot that each task's new token takes."""
    grid, stored = work.grid, work.positions
    if window is not None:
        stored.masked_fill_(stored <= (position - window)[:, None], -1)
    count = (stored >= 0).sum(1)
    full = count >= grid.limit
    exposed = (stored >= grid.sinks[:, None]) & (stored <= (position - grid.recent)[:, None])
    calibrated = work.means.shape[1] > 0
    priority = work.scores + work.marks[..., 0] if calibrated else work.scores
    priority = priority.masked_fill(~exposed, torch.inf)
    lowest = exposed & ~(priority > priority.amin(1, keepdim=True))
    victim = stored.masked_fill(~lowest, layout.UNLIMITED).argmin(1)
    if calibrated:
        evicted = (position - count + 1).clamp(1, layout.SUMMARY_SPAN)
        rate = ((full & (position >= 0)) / evicted)[:, None]
        scales = work.scales[grid.tasks, victim]
        work.means[:, layout.EVICTED_KEY].lerp_(decode(work.keys[grid.tasks, victim], scales, 0), rate)
        work.means[:, layout.EVICTED_VALUE].lerp_(decode(work.values[grid.tasks, victim], scales, 1), rate)
    return torch.where(full, victim, (stored < 0).int().argmax(1))


def _store(work: _Work, slot: Tensor, tokens: Tokens, t: int, position: Tensor) -> None:
    key = tokens.key[:, :, t].flatten(0, 1)
    scales = work.scales[:, 0] if tokens.scales is None else tokens.scales[:, :, t].flatten(0, 1)
    new = {"keys": key, "values": tokens.value[:, :, t].flatten(0, 1), "scales": scales}
    new |= {"positions": position, "scores": torch.zeros_like(position)}
    if tokens.gates is not None:
        new["marks"] = tokens.gates.key[:, :, t].flatten(0, 1)
    elif work.means.shape[1]:
        new["marks"] = (work.grid.novelty * _novelty(work.means, decode(key, scales, 0), position))[:, None]
    active = position >= 0
    for name, tensor in new.items():
        work.put(name, slot, tensor, active)


def _novelty(means: Tensor, key: Tensor, position: Tensor) -> Tensor:
    mean, variance = means[:, layout.KEY_MEAN], means[:, layout.KEY_VARIANCE]
    rate = ((position >= 0) / (position + 1).clamp(1, layout.NOVELTY_SPAN))[:, None]
    offset = key - mean
    mean += rate * offset
    variance.copy_((1 - rate) * (variance + rate * offset * offset))
    return ((key - mean) ** 2 / (variance + layout.NOVELTY_EPSILON)).mean(1)


def _attend_and_score(
    work: _Work, query: Tensor, position: Tensor, softcap: float | None, rule: Rule | None
) -> Tensor:
    def capped(logits: Tensor) -> Tensor:
        return torch.tanh(logits / softcap) * softcap if softcap else logits

    keys, values = decode(work.keys, work.scales, 0), decode(work.values, work.scales, 1)
    used, active = work.positions >= 0, (position >= 0)[:, None]
    logits = capped(query @ keys.transpose(1, 2)).masked_fill(~used[:, None], -torch.inf)
    if work.means.shape[1]:
        evicted = (position + 1 - used.sum(1)).clamp(0, layout.SUMMARY_SPAN)
        summary = capped(query @ work.means[:, layout.EVICTED_KEY, :, None])
        logits = torch.cat((logits, summary + (evicted * work.grid.summary).log()[:, None, None]), 2)
    weights = logits.softmax(2).masked_fill(~active[:, :, None], 0)
    stored, summed_up = weights[..., : used.shape[1]], weights[..., used.shape[1] :]
    output = stored @ values
    if work.means.shape[1]:
        output += summed_up * work.means[:, None, layout.EVICTED_VALUE]

    attention = stored.sum(1)
    if rule is None:
        scores = work.grid.alpha[:, None] * work.scores + attention
    else:
        scores = rule(work.scores, attention, keys, values, work.positions)
    work.scores.copy_(torch.where(active & used, scores, work.scores))
    return output
