"""The host's side: cuts a call into blocks, and queues logits, scan and mix for each without waiting."""

import numpy as np
import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from kvprune.kernels import layout
from kvprune.kernels.gpu.products import logits, mix
from kvprune.kernels.gpu.scan import scan
from kvprune.kernels.layout import COUNT, LIMIT, ROOM, Slots, Tokens

BLOCK = 64  # tokens
BLOCK_ROWS = 512  # large groups get shorter blocks, so that a column fits in the scan's registers
SCRATCH_BYTES = 256 * 2**20  # and so do large caches
FEW_ROWS, MANY_ROWS, COLUMNS, DEPTH = 16, 64, 64, 32  # the products' tiles
SCAN_TILE = 2048  # logits
SPAN = 512  # columns for each program of a decode step's second product


def attend(slots: Slots, tokens: Tokens) -> Tensor:
    """Evict, store, attend and score for each new token. Returns [rows, tokens, query heads, head_dim]."""
    if not len(slots.scores):  # nothing but padding so far
        return torch.zeros_like(tokens.query.transpose(1, 2), memory_format=torch.contiguous_format)
    with torch.cuda.device_of(slots.keys):  # Triton launches on the current device
        output = _queue(slots, tokens)
    _recount(slots, tokens)
    return output


def _queue(slots: Slots, tokens: Tokens) -> Tensor:
    rows, query_heads, length, dim = tokens.query.shape
    heads, device = tokens.key.shape[1], slots.keys.device
    tasks, group = rows * heads, query_heads // heads
    if "gpu" not in slots.derived:  # from here on, the scan keeps the device's counts
        slots.derived["gpu"] = _upload(slots.table, device), _upload(slots.tuning, device)
    table, tuning = slots.derived["gpu"]
    positions = _upload(tokens.positions, device)
    query, key, value = (tensor.contiguous() for tensor in tokens[:3])
    scales, new_scales = (None, None) if tokens.scales is None else (slots.scales, tokens.scales.contiguous())
    marks, means = (slots.marks, slots.means) if slots.means.shape[1] else (None, None)
    scaling, softcap = float(tokens.scaling), float(tokens.softcap or 0)
    window = min(tokens.window or layout.UNLIMITED, layout.UNLIMITED)

    longest = max(1, min(BLOCK, BLOCK_ROWS // group))
    affordable = SCRATCH_BYTES // (4 * group * (len(slots.scores) + tasks * longest))
    block = max(1, min(length, longest, affordable))
    widest = block + int(np.minimum(slots.table[:, COUNT] + length, slots.table[:, ROOM]).max())
    # A decode step has too few rows to fill the device, so its columns are shared out as well.
    tile_rows = FEW_ROWS if block * group <= FEW_ROWS else MANY_ROWS
    span = SPAN if length == 1 else widest
    parts = cdiv(widest, span)

    weights = slots.scores.new_empty((len(slots.scores) + tasks * block) * block * group)
    displaced = slots.values.new_empty((tasks, block, dim))
    summaries = None if means is None else means.new_empty((tasks, block * group, dim))
    output = slots.scores.new_empty((parts, rows, length, query_heads, dim))

    tiles = {"GROUP": group, "DIM": dim, "ROWS": tile_rows, "COLUMNS": COLUMNS, "DEPTH": DEPTH}
    padded_group = next_power_of_2(group)
    for first in range(0, length, block):
        size = min(block, length - first)
        place, row_tiles = (heads, length, first, size), cdiv(size * group, tile_rows)
        logits[tasks, cdiv(widest, COLUMNS), row_tiles](
            weights, table, slots.keys, scales, query, key, new_scales, positions, *place, scaling, softcap,
            **tiles, num_stages=2,
        )  # fmt: skip
        # One stage: a pipelined loop would load the next token's scores before this one has stored them.
        scan[(tasks,)](
            weights, displaced, summaries, table, tuning,
            slots.keys, slots.values, scales, slots.scores, slots.positions, marks, means,
            query, key, value, new_scales, positions, *place, window, scaling, softcap,
            GROUP=group, DIM=dim, PADDED_GROUP=padded_group, PADDED_DIM=next_power_of_2(dim),
            PADDED_ROWS=next_power_of_2(longest * group), TILE=max(1, SCAN_TILE // padded_group),
            num_warps=8, num_stages=1,
        )  # fmt: skip
        mix[tasks, parts, row_tiles * cdiv(dim, DEPTH)](
            output, weights, table, slots.values, displaced, summaries, positions, *place, span,
            **tiles, num_stages=2,
        )  # fmt: skip
    return output[0] if parts == 1 else output.sum(0)


def _upload(array: np.ndarray, device: torch.device) -> Tensor:
    """A copy on the device. Only one from pinned memory does not wait for the work queued before it."""
    copy = torch.from_numpy(array.copy())
    return copy.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else copy


def _recount(slots: Slots, tokens: Tokens) -> None:
    """Spares `layout.recount` from asking the device when a sliding window cannot have changed the counts."""
    if tokens.window is not None:
        count, limit = slots.table[:, COUNT], slots.table[:, LIMIT]
        heads = tokens.key.shape[1]
        seen = np.repeat(tokens.positions.max(1) + 1, heads)
        added = np.repeat((tokens.positions >= 0).sum(1), heads)
        # A head that has kept every token is full by the time that its first one expires.
        fills_first = (count + added == seen) & (limit <= tokens.window)
        if ((seen <= tokens.window) | (count == limit) | fills_first).all():
            tokens = tokens._replace(window=None)
    layout.recount(slots, tokens)
