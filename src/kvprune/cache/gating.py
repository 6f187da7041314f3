"""Learned's gates at work: each token's expiry, the first position whose gate drops it.

A drop does not depend on attention, so it is worked out for a whole piece before any of it attends.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.gates import Gates
from kvprune.cache.layer import Layer
from kvprune.kernels.contract import OPENED, UNLIMITED, Block, column_positions, upload


class Gated(NamedTuple):
    """The notes of a piece's tokens."""

    expiry: Tensor  # [heads, tokens]
    gate_keys: Tensor  # [heads, tokens, rank]


def apply(layer: Layer, gates: Gates, hidden: Tensor, positions: np.ndarray, opened: np.ndarray) -> Gated:
    """Lets the tokens at `positions` [rows, tokens] drop the stored ones and each other."""
    pages, heads, device = layer.pages, layer.shape.heads, layer.device
    weight, bias = gates.on_device(layer.index, device)
    both = (hidden.float() @ weight).unflatten(-1, (2, len(bias), -1)).permute(2, 0, 3, 1, 4)
    query, key = both.expand(-1, -1, heads, -1, -1).flatten(1, 2).contiguous()
    query, bias = query.mT, bias.expand(heads).repeat(len(positions))[:, None, None]
    asking = upload(positions.repeat(heads, 0)[:, None], device)

    def expiry(keys: Tensor, held: Tensor, query: Tensor, bias: Tensor, asking: Tensor) -> Tensor:
        spared = (torch.baddbmm(bias, keys, query) > 0) | (held[..., None] + gates.recent > asking)
        return asking.masked_fill(spared, UNLIMITED).amin(2).masked_fill_(held < gates.first, UNLIMITED)

    if len(pages.table):
        owner = upload(np.arange(len(pages.rooms)).repeat(pages.rooms), device)
        keys, held, until = (
            pages.notes[name][:-1].unflatten(0, (-1, pages.size))
            for name in ("gate_keys", "positions", "expiry")
        )
        until.clamp_(max=expiry(keys, held, query[owner], bias[owner], asking[owner]))
    if columns := layer.open["expiry"].shape[1]:
        held = upload(column_positions(columns, layer.plan.shape.lead, opened.repeat(heads)), device)
        layer.open["expiry"].clamp_(max=expiry(layer.open["gate_keys"], held, query, bias, asking))
    if positions.shape[1] <= gates.recent:
        return Gated(torch.full(key.shape[:2], UNLIMITED, dtype=torch.int32, device=device), key)
    return Gated(expiry(key, asking[:, 0], query, bias, asking), key)


def store(layer: Layer, block: Block, new: Gated) -> None:
    """Writes the notes of the block's tokens to the open block."""
    heads = layer.shape.heads
    if (kind := ("gating", heads, layer.device)) not in block.derived:
        row, offset = np.nonzero(block.columns >= 0)
        target = layer.plan.shape.lead + block.positions[row, offset] - block.rows[row, OPENED]
        indices = (layer.heads_of(row), block.columns[row, offset].repeat(heads), target.repeat(heads))
        block.derived[kind] = upload(np.array(indices, np.int64), layer.device).unbind()
    head, column, target = block.derived[kind]
    for name, notes in zip(new._fields, new, strict=True):
        layer.open[name][head, target] = notes[head, column]
