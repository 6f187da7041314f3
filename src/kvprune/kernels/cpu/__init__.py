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
_Call = ctypes.c_int64 * (structures.CALL.size // 8)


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


def _address(tensor: Tensor | None) -> int:
    assert tensor is None or tensor.is_contiguous()
    return 0 if tensor is None else tensor.data_ptr()


class _Launcher:
    """What holds for as long as the layer's layout does."""

    def __init__(self, stored: Stored, group: int) -> None:
        self.kernel = library(stored, group)
        span, spans_a_part, span_floats, self.tile, self.turns = (ctypes.c_int64 * 5).in_dll(
            self.kernel, "constants"
        )
        self.heads, columns, _, self.dim = stored.open.shape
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
        decoded = 0 if stored.pool.dtype == torch.float32 else 2 * self.dim
        self.tile_scratch = (widest + columns + 35) // 16 * 16 * (self.tile + 4 + decoded)
        self.rotary = stored.rotary if stored.statistics is not None else None

    def turns_for(self, positions: int) -> tuple[np.ndarray | None, int]:
        """The table that int4 turns its keys by, and its address."""
        return (None, 0) if self.rotary is None else _turns(self.rotary, self.turns, positions)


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
    if (described := block.derived.get("cpu")) is None:
        described = block.derived["cpu"] = _describe(block)
    if output is None:
        output = query.new_empty((rows, count, query_heads, dim))
    assert dim == launcher.dim and key.shape == value.shape == (rows, row_heads, count, dim)

    kernel, workers, ends = launcher.kernel, torch.get_num_threads(), described[2] * tokens.two_way
    functions, parts, floats, evicting = [kernel.decode_token], launcher.span_parts, launcher.span_scratch, 0
    if eviction is not None:
        rank = 0 if eviction.gate_keys is None else eviction.gate_keys.shape[1]
        arrays = eviction.limits.ctypes.data, eviction.pending.ctypes.data
        given = structures.Eviction(*arrays, *map(_address, eviction[2:]), rank)
        functions, evicting = [kernel.scan], ctypes.addressof(given)
    elif longest > 1 and longest * group < _FEW_QUERIES and not ends and not tokens.shared:
        functions = [kernel.decode_tokens]
    elif longest > 1:
        functions = [kernel.attend_block] if tokens.shared else [kernel.store_block, kernel.attend_block]
        parts = min(-(-longest * group // launcher.tile), -(-3 * workers // launcher.heads))
        floats = parts * launcher.received + workers * launcher.tile_scratch

    turns = launcher.turns_for(described[3])
    call = structures.CALL.pack(
        *(launcher.address, described[0], described[1], ends),
        *(query.data_ptr(), *query.stride()[:3]),
        *(key.data_ptr(), *key.stride()[:3]),
        *(value.data_ptr(), *value.stride()[:3]),
        *(output.data_ptr(), _address(sinks), turns[1], _scratch(floats), evicting, 0),
        *(row_heads, count, longest, parts, launcher.tile_scratch, tokens.shared, 0, 0),
        *(tokens.scaling, tokens.softcap or 0),
    )
    for function in functions:
        threads.run(function, _Call.from_buffer_copy(call), workers)
    return output


def exchange(stored: Stored, verdict: Exchange, group: int) -> tuple[Tensor, Tensor]:
    """Seals the open tokens that stay. Returns each one's slot, and the sum of the victims' vectors."""
    launcher, heads, victims = _launcher(stored, group), verdict.heads, verdict.victims
    targets = torch.empty((len(heads), verdict.length), dtype=torch.int64, device="cpu")
    sums = torch.empty((len(heads), 2, launcher.dim), dtype=torch.float32, device="cpu")
    assert heads.dtype == np.int64 and verdict.rows.dtype == np.int32
    sizes = len(heads), 0 if victims is None else victims.shape[1], verdict.width, verdict.length
    given = structures.Exchange(heads.ctypes.data, *map(_address, (victims, targets, sums)), *sizes)
    turns = launcher.turns_for(_reach(verdict.rows) if launcher.rotary else 0)
    call = structures.CALL.pack(
        *(launcher.address, verdict.rows.ctypes.data, 0, 0),
        *(0,) * 12,
        *(0, 0, turns[1], 0, 0, ctypes.addressof(given)),
        *(launcher.heads // len(verdict.rows), *(0,) * 9),
    )
    threads.run(launcher.kernel.exchange, _Call.from_buffer_copy(call), torch.get_num_threads())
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
    return *(0 if each is None else each.ctypes.data for each in arrays), _reach(block.rows)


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
