"""A block as the device sees it, and the writing of its keys and values."""

import numpy as np
import torch
from torch import Tensor

from kvprune.kernels import codecs
from kvprune.kernels.contract import LENGTH, OPENED, SHIFT, Block, Stored, Tokens, oldest_seen, upload
from kvprune.kernels.gpu.arguments import Query
from kvprune.kernels.gpu.held import Held


def on_device(stored: Stored, block: Block, two_way: bool) -> tuple[Tensor, Tensor]:
    """The block's table of `Query`, and where its tokens go. Uploaded once for all layers of a kind."""
    device = stored.pool.device
    kind = ("triton", device, two_way, stored.lead, stored.window, stored.chunk)
    if kind not in block.derived:
        arrays = _table(stored, block, two_way), _writes(block, stored.lead)
        block.derived[kind] = tuple(upload(each, device) for each in arrays)
    return block.derived[kind]


def _table(stored: Stored, block: Block, two_way: bool) -> np.ndarray:
    positions, columns = block.positions, block.columns
    length, opened, shift = (block.rows[:, each, None] for each in (LENGTH, OPENED, SHIFT))
    ends = np.where(columns >= 0, block.ends, -1) if two_way and block.ends is not None else positions
    fields = Query(
        column=columns,
        position=positions,
        oldest=oldest_seen(positions, stored.window, stored.chunk),
        end=ends,
        furthest=np.maximum.accumulate(ends, 1),
        later=length - 1 - np.arange(columns.shape[1]),
        opened=opened,
        shift=shift,
    )
    return np.stack(np.broadcast_arrays(*fields)).T.astype(np.int32, order="C")


def _writes(block: Block, lead: int) -> np.ndarray:
    """Each real token's row, its column in `Tokens`, and its column in the open block."""
    real = np.nonzero(block.columns >= 0)
    targets = lead + block.positions - block.rows[:, OPENED, None]
    return np.array((real[0], block.columns[real], targets[real]), np.int64)


def store(held: Held, tokens: Tokens, writes: Tensor) -> None:
    (rows, heads, count, _), (row, column, target) = tokens.key.shape, writes
    both = tokens.key, tokens.value
    if len(row) == rows * count:
        vectors = torch.stack([each.transpose(1, 2) for each in both], 3).flatten(0, 1)
    else:
        vectors = torch.stack([each[row, :, column] for each in both], 2)
    numbers, scales = codecs.encode(vectors, held.open.dtype, held.open_scales is not None)
    held.open.unflatten(0, (rows, heads))[row, :, target] = numbers
    if held.open_scales is not None and scales is not None:
        held.open_scales.unflatten(0, (rows, heads))[row, :, target] = scales
