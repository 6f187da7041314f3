"""Where a long input is cut into chunks.

`real` is [rows, columns], and false for padding. `ends` is the last column that each token sees, where those
of an image see each other.
"""

import numpy as np
import torch

from kvprune.core.cache import KVCache
from kvprune.hf.architecture import Architecture
from kvprune.hf.state import State


def longest(state: State, architecture: Architecture, real: np.ndarray, device: torch.device) -> int:
    """Long enough to keep the matrix products efficient, short enough to bound the activations."""
    rows, width = real.shape
    if state.request is not None and state.request.chunk:
        return state.request.chunk
    if state.core.plan.dense_prefill and not state.columns:
        return width  # read whole, each layer is cut before the next one is filled
    if stretches(state, architecture, width):
        return width
    most = 512 if device.type == "cpu" else 2048
    return max(32, min(most, 4 * most // rows))


def stretches(state: State, architecture: Architecture, width: int) -> bool:
    """Whether a dynamic RoPE rotates all of a call by the length that it reaches. It must not be cut."""
    start, shortest = architecture.stretches_from, state.core.sequences.seen.min()
    return bool(start and shortest < (architecture.max_positions or 0) and state.columns + width > start)


def chunk_end(
    core: KVCache, real: np.ndarray, known: np.ndarray, ends: np.ndarray | None, start: int, wanted: int
) -> int:
    """As near to `wanted` as the cache allows. An image is never cut, so it may lie further on."""
    cuts = np.arange(start + 1, (wanted if ends is None else real.shape[1]) + 1)
    if ends is not None:
        cuts = cuts[np.maximum.accumulate(ends[:, start:].max(0)) < cuts]
        cuts = cuts[cuts <= cuts[cuts >= wanted][0]]
    counts = real[:, start : cuts[-1]].cumsum(1)
    most = core.readable(
        counts[:, -1], known, None if ends is None else last_seen(core, real, ends, start, cuts[-1])
    )
    fitting = cuts[(counts[:, cuts - start - 1] <= most[:, None]).all(0)]
    return int(fitting[-1] if len(fitting) else cuts[0])


def last_seen(core: KVCache, real: np.ndarray, ends: np.ndarray, start: int, end: int) -> np.ndarray | None:
    """The last position that each token of the next chunk sees, if any sees ahead."""
    real, ends = real[:, start:end], ends[:, start:end] - start
    if (ends == np.arange(end - start)).all():
        return None
    positions = core.sequences.seen[:, None] + real.cumsum(1) - 1
    return np.take_along_axis(positions, ends, 1)[real].astype(np.int32)
