"""The fused CPU kernel: room, store, attend and score in one pass, threaded over rows and heads."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import numba
import numpy as np
import torch
from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.kernels import layout
from kvprune.kernels.cpu.simd import LANES
from kvprune.kernels.cpu.threads import run
from kvprune.kernels.layout import Slots, Tokens

# numpy has no bfloat16 and numba no float16, so integers of their size stand for them.
_AS_NUMPY = {
    torch.float32: np.float32,
    torch.bfloat16: np.uint16,
    torch.float16: np.int16,
    torch.int8: np.int8,
}
_NO_GATES = (0,) * 5
_starting = threading.Lock()
_thread = threading.local()


def supports(head_dim: int, storage: torch.dtype) -> bool:
    return head_dim % LANES == 0 and storage in _AS_NUMPY


def attend(slots: Slots, tokens: Tokens) -> Tensor:
    """Evict, store, attend and score for each new token. Returns [rows, tokens, query heads, head_dim]."""
    stored = slots.derived.get("cpu")
    if stored is None:
        stored = slots.derived["cpu"] = _describe(slots)
    # The kernel gets bare addresses, so each tensor must keep a name until it returns.
    query, key, value = tokens.query.contiguous(), tokens.key.contiguous(), tokens.value.contiguous()
    if query.dtype is not torch.float32:
        query = query.float()
    if not (query.is_cpu and key.is_cpu and value.is_cpu):
        raise KVPruneError("The model has moved to another device than its cache's. Make a new cache for it.")
    assert key.dtype is value.dtype is slots.keys.dtype
    scales = None if tokens.scales is None else tokens.scales.contiguous()
    gating: tuple[int, ...] = _NO_GATES
    if tokens.gates is not None:
        gates = [tensor.float().contiguous() for tensor in tokens.gates[:3]]
        gating = (*(tensor.data_ptr() for tensor in gates), *tokens.gates[3:])

    (rows, query_heads, count, dim), heads = query.shape, key.shape[1]
    assert tokens.positions.shape == (rows, count)
    output = query.new_empty((rows, count, query_heads, dim))
    workers, guard = _threads()
    with guard:
        run(
            *stored, tokens.positions, query.data_ptr(), key.data_ptr(), value.data_ptr(),
            0 if scales is None else scales.data_ptr(), output.data_ptr(), heads, query_heads // heads, dim,
            tokens.window or 0, float(tokens.scaling), float(tokens.softcap or 0), workers, *gating,
        )  # fmt: skip
    return output


def _describe(slots: Slots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernel's first three arguments, which hold for as long as the layout does."""
    tensors = [*slots.tensors().values(), torch.from_numpy(slots.table), torch.from_numpy(slots.tuning)]
    assert all(tensor.is_contiguous() for tensor in tensors)
    assert (slots.table.dtype, slots.tuning.dtype) == (np.int32, np.float32)
    widths = (tensor.shape[1] for tensor in (slots.marks, slots.means, slots.scales))
    return (
        np.empty(0, _AS_NUMPY[slots.keys.dtype]),
        np.array([*(tensor.data_ptr() for tensor in tensors), *widths], np.int64),
        np.argsort(-slots.table[:, layout.ROOM], kind="stable"),
    )


def _threads() -> tuple[int, AbstractContextManager[object]]:
    """Follows torch's thread count, which both libraries keep for each calling thread."""
    wanted = torch.get_num_threads()
    if getattr(_thread, "wanted", None) != wanted:
        with _starting:
            workers = min(wanted, numba.config.NUMBA_NUM_THREADS)
            numba.set_num_threads(workers)
            if torch.get_num_threads() != wanted:  # starting numba's pool resets OpenMP's count
                torch.set_num_threads(wanted)
            _thread.wanted, _thread.setting = wanted, (workers, _guard())
    return _thread.setting


@cache
def _guard() -> AbstractContextManager[object]:
    # numba's fallback pool aborts the process if two threads enter it at once.
    return threading.Lock() if numba.threading_layer() == "workqueue" else nullcontext()
