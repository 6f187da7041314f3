"""Changing a layer's layout: growing, shrinking, cutting, and picking or joining rows.

Each function returns new `Slots` and leaves its argument usable. None of them runs in an ordinary step.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.shape import Shape
from kvprune.kernels import layout
from kvprune.kernels.layout import COUNT, LIMIT, PER_SLOT, ROOM, START, Slots

# Tensors made in inference mode could not be updated outside it.
_ordinary = torch.inference_mode(False)


@_ordinary
def empty(shape: Shape, rows: int, device: torch.device) -> Slots:
    tasks = rows * shape.heads

    def zeros(*size: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.zeros(size, dtype=dtype, device=device)

    return Slots(
        keys=zeros(0, shape.head_dim, dtype=shape.storage),
        values=zeros(0, shape.head_dim, dtype=shape.storage),
        scales=zeros(0, shape.scale_width),
        scores=zeros(0),
        positions=zeros(0, dtype=torch.int32),
        marks=zeros(0, shape.mark_width),
        means=zeros(tasks, shape.mean_rows, shape.head_dim),
        table=np.zeros((tasks, layout.TABLE_COLUMNS), np.int32),
        tuning=np.zeros((tasks, layout.TUNING_COLUMNS), np.float32),
    )


def runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The indices of several runs, end to end."""
    lengths = lengths.astype(np.int64)
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


@_ordinary
def _rebuilt(
    old: Slots, tasks: np.ndarray, sources: np.ndarray, count: np.ndarray, room: np.ndarray
) -> Slots:
    """`tasks` of `old` in a new layout. `sources` lists the slots that they keep, `count` for each."""
    table, device = old.table[tasks], old.keys.device
    table[:, COUNT], table[:, ROOM], table[:, START] = count, room, np.cumsum(room) - room
    index = np.full(int(room.sum()), -1)
    index[runs(table[:, START], count)] = sources
    on_device = torch.from_numpy(index).to(device)
    picked = on_device.clamp(min=0)

    def moved(tensor: Tensor) -> Tensor:
        return (
            tensor.index_select(0, picked)
            if len(sources)
            else tensor.new_zeros((len(index), *tensor.shape[1:]))
        )

    tensors = {name: moved(getattr(old, name)) for name in PER_SLOT}
    tensors["positions"].masked_fill_(on_device < 0, -1)
    means = old.means[torch.from_numpy(tasks).to(device)]
    return Slots(**tensors, means=means, table=table, tuning=old.tuning[tasks])


def pick(old: Slots, tasks: np.ndarray, room: np.ndarray | None = None) -> Slots:
    start, old_room, count = old.table[tasks, : COUNT + 1].T
    return _rebuilt(old, tasks, runs(start, count), count, old_room if room is None else room)


def resize(old: Slots, room: np.ndarray) -> Slots:
    return pick(old, np.arange(len(old.table)), room)


def clone(old: Slots) -> Slots:
    return join([old])


@_ordinary
def join(parts: Sequence[Slots]) -> Slots:
    table = np.concatenate([part.table for part in parts])
    table[:, START] = np.cumsum(table[:, ROOM]) - table[:, ROOM]
    tensors = {name: torch.cat([getattr(part, name) for part in parts]) for name in parts[0].tensors()}
    return Slots(**tensors, table=table, tuning=np.concatenate([part.tuning for part in parts]))


def cut(old: Slots, seen: np.ndarray, room: np.ndarray) -> Slots:
    """Evicts, by the usual order, until each task is within its limit. `seen` is each task's token count."""
    table = old.table.astype(np.int64)
    count, kept = table[:, COUNT], np.minimum(table[:, COUNT], table[:, LIMIT])
    tasks = np.arange(len(table))
    used, task = runs(table[:, START], count), np.repeat(tasks, count)
    calibrated = old.means.shape[1] > 0
    priority = (old.scores + old.marks[:, 0] if calibrated else old.scores).cpu().numpy()[used]
    position = old.positions.cpu().numpy()[used]
    protected = (position < table[task, layout.SINKS]) | (position >= (seen - table[:, layout.RECENT])[task])
    order = np.lexsort((position, priority, protected, task))
    stays = np.ones(len(used), bool)
    stays[order[runs(np.cumsum(count) - count, count - kept)]] = False

    new = _rebuilt(old, tasks, used[stays], kept, room)
    if calibrated:
        _sum_up(new.means, old, used[~stays], task[~stays], seen - count, count - kept)
    return new


def _sum_up(
    means: Tensor, old: Slots, gone: np.ndarray, task: np.ndarray, before: np.ndarray, added: np.ndarray
) -> None:
    """Takes the evicted slots into their tasks' summaries."""
    device = means.device
    slots, tasks = torch.from_numpy(gone).to(device), torch.from_numpy(task).to(device)
    rate = 1 / np.maximum(np.minimum(before, layout.SUMMARY_SPAN) + added, 1)
    rates = torch.from_numpy(rate.astype(np.float32)).to(device)[tasks, None]
    for column, stored in enumerate((old.keys, old.values)):
        vectors = layout.decode(stored[slots], old.scales[slots], column)
        means[:, column].index_add_(0, tasks, (vectors - old.means[tasks, column]) * rates)
