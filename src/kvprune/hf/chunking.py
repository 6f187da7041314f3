"""Where a long input is cut into chunks.

`real` is [rows, columns], and false for padding. `ends` is the last column that each token sees, where those
of an image see each other.
"""

from itertools import groupby

import numpy as np
import torch

from kvprune.core.cache import KVCache
from kvprune.core.limits import SHORT_BLOCK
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
    return max(32, min(_most_tokens(device) // 4, _most_tokens(device) // rows))


def _most_tokens(device: torch.device) -> int:
    return 2048 if device.type == "cpu" else 8192


def groups(core: KVCache, real: np.ndarray, device: torch.device) -> list[np.ndarray]:
    """The rows that are read together. Of rows with long blocks, only a few whose blocks line up."""
    plan, own, counts = core.plan, core.sequences, real.sum(1)
    rows = list(zip(own.prompt.tolist(), own.seen.tolist(), (own.seen + counts).tolist(), strict=True))
    sizes = [
        min(end - seen, max(plan.block_size(prompt, at) for at in (seen, end - 1)))
        if end - seen > SHORT_BLOCK and end > plan.lossless_until(prompt)
        else 0
        for prompt, seen, end in rows
    ]
    found = []
    for kind, alike in groupby(range(len(rows)), lambda row: sizes[row] and (rows[row], real[row].tobytes())):
        run = np.array(list(alike))
        most = max(1, _most_tokens(device) // sizes[run[0]]) if kind else len(run)
        found += np.split(run, range(most, len(run), most))
    return found


def between_blocks(core: KVCache, real: np.ndarray, start: int, wanted: int, stop: int) -> int:
    """`wanted`, or the end of the long block in which it lies, for a group that pauses at `stop`."""
    prompt, seen = int(core.sequences.prompt[0]), int(core.sequences.seen[0])
    positions = seen + real[0, start:stop].cumsum()
    end = core.plan.pause(prompt, seen, int(positions[wanted - start - 1]), int(positions[-1]))
    return max(wanted, start + 1 + int(np.searchsorted(positions, end)))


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
