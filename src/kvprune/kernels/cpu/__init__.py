"""The fused CPU kernel: room, store, attend and score in one pass, threaded over rows and heads."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import numba
import numpy as np
import torch
from torch import Tensor

from kvprune.kernels import layout
from kvprune.kernels.cpu.simd import LANES
from kvprune.kernels.cpu.threads import run
from kvprune.kernels.layout import Slots, Tokens

_AS_NUMPY = {torch.bfloat16: torch.uint16, torch.float16: torch.int16}
_NOTHING = np.empty((0, 0, 0, 0), np.float32)
_NO_GATES = (_NOTHING, _NOTHING, np.empty(0, np.float32))
_starting = threading.Lock()
_thread = threading.local()


def supports(head_dim: int, storage: torch.dtype) -> bool:
    return head_dim % LANES == 0 and storage in (torch.float32, torch.int8, *_AS_NUMPY)


def attend(slots: Slots, tokens: Tokens) -> Tensor:
    """Evict, store, attend and score for each new token. Returns [rows, tokens, query heads, head_dim]."""
    stored = slots.derived.get("cpu")
    if stored is None:
        order = np.argsort(-slots.table[:, layout.ROOM], kind="stable")
        stored = slots.derived["cpu"] = (
            *map(_array, slots.tensors().values()),
            slots.table,
            slots.tuning,
            order,
        )
    rows, query_heads, count, dim = tokens.query.shape
    output = torch.zeros((rows, count, query_heads, dim), dtype=torch.float32, device="cpu")
    gates = tokens.gates
    workers, guard = _threads()
    with guard:
        run(
            *stored,
            _array(tokens.query.float()),
            _array(tokens.key),
            _array(tokens.value),
            _NOTHING if tokens.scales is None else _array(tokens.scales),
            tokens.positions,
            *(map(_array, gates[:3]) if gates else _NO_GATES),
            output.numpy(),
            tokens.window or 0,
            *(gates[3:] if gates else (0, 0)),
            float(tokens.scaling),
            float(tokens.softcap or 0),
            workers,
        )
    return output


def _array(tensor: Tensor) -> np.ndarray:
    stand_in = _AS_NUMPY.get(tensor.dtype)
    return (tensor.view(stand_in) if stand_in else tensor).contiguous().numpy()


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
