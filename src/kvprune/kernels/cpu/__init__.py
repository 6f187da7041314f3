"""The fused CPU kernel, which is written in C: choosing its function, and handing over the addresses."""

import ctypes
import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.kernels import codecs
from kvprune.kernels.contract import FIRST, LENGTH, SHIFT, Block, Exchange, Stored, Tokens
from kvprune.kernels.cpu import build, structures, threads
from kvprune.kernels.turning import Rotary

_CODECS = {
    torch.float32: "FLOAT32",
    torch.bfloat16: "BFLOAT16",
    torch.float16: "FLOAT16",
    torch.int8: "INT8",
    codecs.INT4: "INT4",
}
_FEW_QUERIES = 8  # too few for a tile
_thread = threading.local()


class Eviction(NamedTuple):
    """What `scan` needs beyond attention. The tensors are for gates."""

    limits: np.ndarray  # [3, heads] int32: tokens kept, and how many of the newest and of the first stay
    pending: np.ndarray  # [rows] int32: whether the open block holds the token before the block's first
    new_expiry: Tensor | None = None  # [heads, tokens]
    gate_keys: Tensor | None = None  # [slots, rank]
    open_gate_keys: Tensor | None = None  # [heads, columns, rank]
    new_gate_keys: Tensor | None = None  # [heads, tokens, rank]


def supports(dim: int, storage: torch.dtype) -> bool:
    return dim % 16 == 0 and storage in _CODECS


def library(stored: Stored, group: int) -> ctypes.CDLL:
    """Compiles the kernel for such a layer, unless that was done before. May raise `build.BuildError`."""
    dim, rotary = stored.open.shape[-1], stored.rotary if stored.statistics is not None else None
    kinds = _CODECS[stored.pool.dtype], _CODECS[stored.open.dtype]
    turning = (len(rotary.frequencies), int(rotary.interleaved)) if rotary else (0, 0)
    return build.library(build.Variant(dim, group, *kinds, codecs.mixed_channels(dim), *turning))


def _address(tensor: Tensor | None) -> int | None:
    assert tensor is None or tensor.is_contiguous()
    return None if tensor is None else tensor.data_ptr()


class _Launcher:
    """What holds for as long as the layer's layout does."""

    def __init__(self, stored: Stored, group: int) -> None:
        self.kernel = library(stored, group)
        span, spans_a_part, span_floats, self.tile, self.turns = (ctypes.c_int64 * 5).in_dll(
            self.kernel, "constants"
        )
        self.heads, columns, _, dim = stored.open.shape
        self.order = np.argsort(-stored.rooms, kind="stable").astype(np.int32)
        self.finished = np.zeros(self.heads, np.int32)
        self.layer = structures.Layer(
            *(_address(getattr(stored, name)) for name in structures.STORED),
            *(array.ctypes.data for array in (self.order, self.finished)),
            *(self.heads, stored.page.bit_length() - 1, columns, stored.lead),
            *(stored.window or 0, stored.chunk or 0),
        )
        self.address = ctypes.addressof(self.layer)
        slots, widest = len(stored.scores), int(stored.rooms.max()) * stored.page
        self.span_parts = max(1, -(-widest // (span * spans_a_part)))
        self.span_scratch = (slots // span + self.heads * (2 + columns // span) + 1) * span_floats
        self.received = slots + self.heads * columns + 16
        decoded = 0 if stored.pool.dtype == torch.float32 else 2 * dim
        self.tile_scratch = (widest + columns + 35) // 16 * 16 * (self.tile + 4 + decoded)
        self.rotary = stored.rotary if stored.statistics is not None else None


def attend(
    stored: Stored, block: Block, tokens: Tokens, output: Tensor | None, eviction: Eviction | None = None
) -> Tensor:
    """With an `eviction`, also reviews before every token."""
    # The kernel gets bare addresses, so each tensor must keep a name until it returns.
    query, key, value = map(_floats, tokens[:3])
    sinks = None if tokens.sinks is None else _floats(tokens.sinks).contiguous()
    rows, query_heads, count, dim = query.shape
    row_heads, longest = len(stored.rooms) // rows, block.columns.shape[1]
    group = query_heads // row_heads
    launcher = _launcher(stored, group)
    if (addresses := block.derived.get("cpu")) is None:
        addresses = block.derived["cpu"] = _describe(block)
    if output is None:
        output = torch.empty((rows, count, query_heads, dim), dtype=torch.float32, device="cpu")
    assert dim == stored.open.shape[3] and (
        tokens.shared or key.shape == value.shape == (rows, row_heads, count, dim)
    )

    ends = addresses[2] if tokens.two_way else None
    call = structures.Call(launcher.address, addresses[0], addresses[1], ends)
    call.query, call.key, call.value = [(each.data_ptr(), *each.stride()[:3]) for each in (query, key, value)]
    call.output, call.row_heads, call.tokens, call.longest = output.data_ptr(), row_heads, count, longest
    call.sinks, call.shared = _address(sinks), tokens.shared
    call.scaling, call.softcap = tokens.scaling, tokens.softcap or 0
    if launcher.rotary is not None:
        turns, call.turns = _turns(launcher.rotary, launcher.turns, addresses[3])  # noqa: RUF059

    kernel, workers, pointer = launcher.kernel, torch.get_num_threads(), ctypes.byref(call)
    function, floats = kernel.decode_token, launcher.span_scratch
    if eviction is not None:
        rank = 0 if eviction.gate_keys is None else eviction.gate_keys.shape[1]
        described = structures.Eviction(
            eviction.limits.ctypes.data, eviction.pending.ctypes.data, *map(_address, eviction[2:]), rank
        )
        function, call.eviction = kernel.scan, ctypes.addressof(described)
    elif longest == 1:
        call.parts = launcher.span_parts
    elif longest * group < _FEW_QUERIES and ends is None and not tokens.shared:
        function = kernel.decode_tokens
    else:
        if not tokens.shared:
            threads.run(kernel.store_block, pointer, workers)
        call.ticket, call.worker_scratch = 0, launcher.tile_scratch
        call.parts = min(-(-longest * group // launcher.tile), -(-3 * workers // launcher.heads))
        function, floats = (
            kernel.attend_block,
            call.parts * launcher.received + workers * launcher.tile_scratch,
        )
    call.scratch = _scratch(floats)
    threads.run(function, pointer, workers)
    return output


def exchange(stored: Stored, verdict: Exchange, group: int) -> tuple[Tensor, Tensor]:
    """Seals the open tokens that stay. Returns each one's slot, and the sum of the victims' vectors."""
    launcher, heads, victims = _launcher(stored, group), verdict.heads, verdict.victims
    targets = torch.empty((len(heads), verdict.length), dtype=torch.int64, device="cpu")
    sums = torch.empty((len(heads), *stored.open.shape[2:]), dtype=torch.float32, device="cpu")
    assert heads.dtype == np.int64 and verdict.rows.dtype == np.int32
    sizes = len(heads), 0 if victims is None else victims.shape[1], verdict.width, verdict.length
    given = structures.Exchange(heads.ctypes.data, *map(_address, (victims, targets, sums)), *sizes)
    call = structures.Call(launcher.address, verdict.rows.ctypes.data)
    call.exchange, call.row_heads = ctypes.addressof(given), launcher.heads // len(verdict.rows)
    if launcher.rotary is not None:
        turns, call.turns = _turns(launcher.rotary, launcher.turns, _reach(verdict.rows))  # noqa: RUF059
    threads.run(launcher.kernel.exchange, ctypes.byref(call), torch.get_num_threads())
    return targets, sums


def _launcher(stored: Stored, group: int) -> _Launcher:
    if group not in stored.derived:
        stored.derived[group] = _Launcher(stored, group)
    return stored.derived[group]


def _floats(tensor: Tensor) -> Tensor:
    if not tensor.is_cpu:
        raise KVPruneError("The model has moved to another device than its cache's. Make a new cache for it.")
    if tensor.dtype is not torch.float32:
        tensor = tensor.float()
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()


def _describe(block: Block) -> tuple[Any, ...]:
    """The addresses of its arrays, and its `_reach`."""
    arrays = (block.rows, block.columns, block.ends)
    assert all(each is None or (each.dtype == np.int32 and each.flags.c_contiguous) for each in arrays)
    return *(None if each is None else each.ctypes.data for each in arrays), _reach(block.rows)


def _reach(rows: np.ndarray) -> int:
    """A power of two above any position at which the model sees these tokens."""
    return 1 << max(12, int((rows[:, FIRST] + rows[:, LENGTH] - rows[:, SHIFT]).max()).bit_length())


@lru_cache(maxsize=16)
def _turns(rotary: Rotary, fine: int, positions: int) -> tuple[np.ndarray, int]:
    """Cosines and sines for the first `fine` positions, and then for every multiple of that."""
    steps = np.concatenate((np.arange(fine), np.arange(0, positions + 1, fine)))
    angles = steps[:, None] * np.array(rotary.frequencies, np.float32).astype(np.float64)
    table = np.concatenate((np.cos(angles), np.sin(angles)), 1).astype(np.float32)
    return table, table.ctypes.data


def _scratch(floats: int) -> int:
    """The address of this thread's working memory, on a cache line."""
    if getattr(_thread, "floats", 0) < floats:
        _thread.floats = floats + floats // 4
        _thread.scratch = np.empty(_thread.floats + 16, np.float32)
        _thread.address = -(-_thread.scratch.ctypes.data // 64) * 64
    return _thread.address
