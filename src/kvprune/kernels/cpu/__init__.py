"""The fused CPU kernel, which is written in C: choosing its function, and handing over the addresses."""

import ctypes
import threading
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.kernels import codecs
from kvprune.kernels.codecs import Codec
from kvprune.kernels.contract import FIRST, LENGTH, SHIFT, Block, Exchange, Run, Stored, Tokens
from kvprune.kernels.cpu import build, structures, threads
from kvprune.kernels.turning import Rotary

_CODECS = {
    Codec(torch.float32): "FLOAT32",
    Codec(torch.bfloat16): "BFLOAT16",
    Codec(torch.float16): "FLOAT16",
    Codec(torch.float16, scaled=True): "SCALED16",
    Codec(torch.int8, scaled=True): "SCALED8",
    Codec(torch.int8, scaled=True, fitted=True): "INT8",
    Codec(codecs.INT4, scaled=True, fitted=True): "INT4",
}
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


def supports(stored: Stored) -> bool:
    return stored.open.shape[-1] % 16 == 0 and all(codec in _CODECS for codec in stored.codecs)


def library(stored: Stored, group: int) -> ctypes.CDLL:
    """Compiles the kernel for such a layer, unless that was done before. May raise `build.BuildError`."""
    dim, rotary = stored.open.shape[-1], _turned_by(stored)
    sealed, opened = (_CODECS[codec] for codec in stored.codecs)
    turning = (len(rotary.frequencies), int(rotary.interleaved)) if rotary else (0, 0)
    mixed = codecs.mixed_channels(dim, stored.pool.dtype)
    return build.library(build.Variant(dim, group, sealed, opened, mixed, *turning))


def _turned_by(stored: Stored) -> Rotary | None:
    """Only a fitted codec and Auto's probes need a key as it was before its turn."""
    return None if stored.statistics is None and stored.bonus is None else stored.rotary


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
        self.finished, self.begun = np.zeros((2, self.heads), np.int32)
        self.layer = structures.Layer(
            *(_address(getattr(stored, name)) for name in structures.STORED),
            *(array.ctypes.data for array in (self.order, self.finished, self.begun)),
            *(self.heads, stored.page.bit_length() - 1, columns, stored.lead),
            *(stored.window or 0, stored.chunk or 0),
        )
        self.address = ctypes.addressof(self.layer)
        slots, widest = len(stored.scores), int(stored.rooms.max()) * stored.page
        self.span_parts = max(1, -(-widest // (span * spans_a_part)))
        self.span_scratch = (
            slots // span + self.heads * (2 + columns // span) + 1
        ) * span_floats // 16 * 16 + 16
        self.received = slots + self.heads * columns + 16
        decoded = 0 if stored.pool.dtype == torch.float32 else 2 * self.dim
        self.tile_scratch = (widest + columns + 35) // 16 * 16 * (self.tile + 4 + decoded)
        self.rotary = _turned_by(stored)

    def turns_for(self, positions: int) -> tuple[np.ndarray | None, int]:
        """The table that keys are turned by, and its address."""
        return (None, 0) if self.rotary is None else _turns(self.rotary, self.turns, positions)


def attend(stored: Stored, block: Block, tokens: Tokens, output: Tensor | None) -> Tensor:
    if block.columns.shape[1] > 1:
        if "run" not in block.derived:
            block.derived["run"] = Run([replace(block)], [None])  # a copy, as a cycle would outlive the call
        return run(stored, block.derived["run"], tokens, output, None, None)
    launcher = _launcher_for(stored, tokens)
    return _call(
        launcher.kernel.decode_token, launcher, _described(block), tokens, output, launcher.span_scratch
    )


def scan(stored: Stored, block: Block, tokens: Tokens, output: Tensor | None, eviction: Eviction) -> Tensor:
    """Attends, with a review before every token."""
    launcher, rank = (
        _launcher_for(stored, tokens),
        0 if eviction.gate_keys is None else eviction.gate_keys.shape[1],
    )
    arrays = eviction.limits.ctypes.data, eviction.pending.ctypes.data
    given = structures.Eviction(*arrays, *map(_address, eviction[2:]), rank)
    return _call(
        launcher.kernel.scan, launcher, _described(block), tokens, output, launcher.span_scratch, given
    )


def run(
    stored: Stored,
    steps: Run,
    tokens: Tokens,
    output: Tensor | None,
    limits: np.ndarray | None,
    rules: np.ndarray | None,
) -> Tensor:
    """Reviews and attends, step by step. Every head must have room for the most that its limits let it hold.

    `limits` are [stages, 3, heads of a row], as in `Eviction`. `rules` are Auto's.
    """
    launcher, workers = _launcher_for(stored, tokens), torch.get_num_threads()
    if "cpu" not in steps.derived:
        steps.derived["cpu"] = _describe_steps(steps)
    listed, longest, reach = steps.derived["cpu"]
    tiles = -(-longest * tokens.query.shape[1] // tokens.key.shape[1] // launcher.tile)
    parts = min(tiles, -(-3 * workers // launcher.heads)) if workers > 1 else 1
    given = structures.Run(
        *(ctypes.addressof(listed), _of_array(limits, np.int32), _of_array(rules, np.float32)),
        *(len(listed), parts, launcher.span_scratch, launcher.tile_scratch),
    )
    floats = launcher.span_scratch + parts * launcher.received + workers * launcher.tile_scratch
    return _call(launcher.kernel.run, launcher, (listed, reach), tokens, output, floats, given)


def _call(
    function: Any,
    launcher: _Launcher,
    block: tuple[Any, int],
    tokens: Tokens,
    output: Tensor | None,
    floats: int,
    given: Any = None,
) -> Tensor:
    # The kernel gets bare addresses, so each tensor must keep a name until it returns.
    query, key, value = map(_floats, tokens[:3])
    sinks = None if tokens.sinks is None else _floats(tokens.sinks).contiguous()
    rows, query_heads, count, dim = query.shape
    row_heads, turns = launcher.heads // rows, launcher.turns_for(block[1])
    if output is None:
        output = query.new_empty((rows, count, query_heads, dim))
    assert dim == launcher.dim and key.shape == value.shape == (rows, row_heads, count, dim)
    call = structures.CALL.pack(
        *(launcher.address, ctypes.addressof(block[0])),
        *(query.data_ptr(), *query.stride()[:3]),
        *(key.data_ptr(), *key.stride()[:3]),
        *(value.data_ptr(), *value.stride()[:3]),
        *(output.data_ptr(), _address(sinks), turns[1], _scratch(floats)),
        0 if given is None else ctypes.addressof(given),
        *(row_heads, count, launcher.span_parts, tokens.shared, tokens.two_way, 0, 0),
        *(tokens.scaling, tokens.softcap or 0),
    )
    threads.run(function, _Call.from_buffer_copy(call), torch.get_num_threads())
    return output


def exchange(stored: Stored, verdict: Exchange, group: int) -> Tensor:
    """Seals the open tokens that stay, and returns each one's slot."""
    launcher, heads, victims = _launcher(stored, group), verdict.heads, verdict.victims
    targets = torch.empty((len(heads), verdict.length), dtype=torch.int64, device="cpu")
    sizes = len(heads), 0 if victims is None else victims.shape[1], verdict.width, verdict.length
    given = structures.Exchange(_of_array(heads, np.int64), _address(victims), _address(targets), *sizes)
    block = structures.Block(_of_array(verdict.rows, np.int32))
    turns = launcher.turns_for(_reach(verdict.rows) if launcher.rotary else 0)
    call = structures.CALL.pack(
        *(launcher.address, ctypes.addressof(block)),
        *(0,) * 14,
        *(turns[1], _scratch(launcher.received), ctypes.addressof(given)),
        *(launcher.heads // len(verdict.rows), *(0,) * 8),
    )
    threads.run(launcher.kernel.exchange, _Call.from_buffer_copy(call), torch.get_num_threads())
    return targets


def _launcher_for(stored: Stored, tokens: Tokens) -> _Launcher:
    return _launcher(stored, tokens.query.shape[1] // tokens.key.shape[1])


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


def _of_array(array: np.ndarray | None, kind: type) -> int:
    assert array is None or (array.dtype == kind and array.flags.c_contiguous)
    return 0 if array is None else array.ctypes.data


def _structure(block: Block) -> structures.Block:
    arrays = block.rows, block.columns, block.ends
    return structures.Block(*(_of_array(each, np.int32) for each in arrays), block.columns.shape[1])


def _described(block: Block) -> tuple[structures.Block, int]:
    if "cpu" not in block.derived:
        block.derived["cpu"] = _structure(block), _reach(block.rows)
    return block.derived["cpu"]


def _describe_steps(steps: Run) -> tuple[Any, int, int]:
    """Their structures, their longest block, and their `_reach`."""
    listed = [
        structures.Step(*(_of_array(each, np.int32) for each in review or (None, None)), _structure(block))
        for review, block in zip(steps.reviews, steps.blocks, strict=True)
    ]
    longest = max(block.columns.shape[1] for block in steps.blocks)
    return (structures.Step * len(listed))(*listed), longest, _reach(steps.blocks[-1].rows)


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
