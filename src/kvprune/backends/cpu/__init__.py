"""The CPU backend, which is written in C. One call takes a layer through all steps of a schedule."""

import ctypes
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.core.codecs import MEAN_PAIRS
from kvprune.core.device import computing
from kvprune.core.evict import Candidates, Heads
from kvprune.core.layer import LayerCache
from kvprune.core.limits import Stage
from kvprune.core.parts import MOMENTS_SPAN, SUMMARY_SPAN, Backend, Tokens
from kvprune.core.schedule import Entry, Schedule, Step
from kvprune.core.schema import Schema, Tensors
from kvprune.core.spec import FRONT, Rope
from kvprune.errors import KVPruneError
from kvprune.native import build, threads
from kvprune.native.structures import declared_in

SOURCE = Path(__file__).with_name("kernel.c")
_Slots, _Note, _Layer, _Steps, _Call = declared_in(
    SOURCE.with_name("call.h"), "Slots", "Note", "Layer", "Steps", "Call"
)
_CODECS = ("float32", "bfloat16", "float16", "scaled_float16", "scaled_int8", "int8", "int4")
_EVICTS, _FORGETS, _ATTENDS = 1, 2, 4  # what a call does of each step


class _Scratch(threading.local):
    floats = address = 0
    array: np.ndarray


_scratch = _Scratch()


def supports(schema: Schema) -> bool:
    return schema.spec.dim % 16 == 0 and {schema.codec.name, schema.exact_codec.name} <= set(_CODECS)


@lru_cache(maxsize=64)
def defines_for(schema: Schema, group: int, rope: Rope | None) -> list[str]:
    """The constants that a kernel is compiled for."""
    dim, pairs = schema.spec.dim, len(rope.frequencies) if rope else 0
    return (
        f"-DDIM={dim} -DGROUP={group} -DPAIRS={pairs} -DINTERLEAVED={bool(rope and rope.interleaved):d} "
        f"-DPAGED={schema.codec.name.upper()} -DEXACT={schema.exact_codec.name.upper()} "
        f"-DMIXED={schema.codec.mixed_channels(dim)} -DFIRST_EXACT={schema.first_exact} -DFRONT={FRONT} "
        f"-DMOMENTS_SPAN={MOMENTS_SPAN} -DSUMMARY_SPAN={SUMMARY_SPAN} -DMEAN_PAIRS={MEAN_PAIRS} "
        f"-DENTRY={','.join(Entry._fields)}"
    ).split()


@lru_cache(maxsize=64)
def _constants(kernel: ctypes.CDLL) -> list[int]:
    return list((ctypes.c_int64 * 4).in_dll(kernel, "constants"))


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, layer: LayerCache) -> None:
        """Compiles the kernel for such a layer, unless that was done before. May raise `build.BuildError`."""
        self.rule = layer.scorer.kernel_rule(layer.index)
        probes = self.rule is not None and self.rule.size > 0
        self.rope = layer.spec.rope if layer.schema.codec.fitted or probes else None  # only these use it
        self.rates = np.append(self.rope.rates if self.rope else [], [0] * 16).astype(np.int32)
        self.kernel = build.library(SOURCE, *defines_for(layer.schema, layer.group, self.rope))
        self.constants = _constants(self.kernel)
        # `evict.h` can take a scorer's `worth` from torch, and nothing else.
        self._evicts = self.rule is not None or not layer.scorer.overrides("entering", "evicting")

    def attend(self, layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
        return self._call(layer, step, _ATTENDS, tokens, output)

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        if not self._evicts:
            return super().evict(layer, step, entering)
        heads, outcome, given = Heads.evicting(layer, step), layer.make_room(step), tuple[int, ...]()
        if self.rule is None and (layer.pages.counts[heads.numbers] + heads.moved > outcome.kept).any():
            with computing(layer.device):
                own = (candidates := Candidates(layer, heads)).worth()
                heads.set(worth := own.new_empty((len(layer.pages.counts), own.shape[1])), own)
            given = worth.data_ptr(), candidates.width, worth.shape[1]
        self._call(layer, step, _EVICTS, None, None, given)
        layer.settle(step, outcome)

    def entering(self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None) -> Tensors | None:
        return None if self._evicts else super().entering(layer, schedule, tokens)

    def run(
        self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None, output: Tensor | None
    ) -> Tensor | None:
        if self.rule is None:
            return super().run(layer, schedule, tokens, output)
        if schedule.widest > layer.columns:
            layer.resize_residual(schedule.widest)
        outcome = layer.make_room(schedule) if schedule.evicts else None
        if tasks := _EVICTS * schedule.evicts | _FORGETS * schedule.forgets | _ATTENDS * (tokens is not None):
            output = self._call(layer, schedule, tasks, tokens, output)
        if outcome is not None:
            layer.settle(schedule, outcome)
        if schedule.columns != layer.columns:
            layer.resize_residual(schedule.columns)
        return output

    def _call(
        self,
        layer: LayerCache,
        schedule: Schedule,
        tasks: int,
        tokens: Tokens | None,
        output: Any,
        worth: tuple[int, ...] = (),
    ) -> Any:
        """The kernel gets bare addresses, so each tensor and array must keep a name until it returns."""
        bound = layer.pages.memo.recall(_Bound, self, layer)
        steps, _ = schedule.memo.recall(_steps, layer, schedule, by=layer.passages)
        call, workers = _Call(bound.address, ctypes.addressof(steps), tasks, *worth), torch.get_num_threads()
        if tasks & _EVICTS and schedule.stages != bound.stages:
            bound.limit(schedule.limits(layer.index), schedule.stages)
        if tokens is not None:
            output, _alive = bound.describe(call, tokens, output)
        if tasks == _ATTENDS and schedule.longest == 1 == steps.count:
            function, floats, call.parts = self.kernel.decode_token, bound.span_floats, bound.span_parts
        else:
            # A part decodes all of its head's tokens, which is not worth it for less than a whole tile.
            tiles = schedule.longest * layer.group // bound.tile if tasks & _ATTENDS and workers > 1 else 1
            call.parts = parts = max(1, min(tiles, -(-3 * workers // len(layer.pages.counts))))
            function = self.kernel.run
            floats = bound.span_floats + parts * bound.received + workers * bound.tile_floats
        if _scratch.floats < floats:
            _scratch.floats = floats + floats // 4
            _scratch.array = np.empty(_scratch.floats + 16, np.float32)
            _scratch.address = -(-_scratch.array.ctypes.data // 64) * 64  # on a cache line
        call.scratch = _scratch.address
        threads.run(function, ctypes.byref(call), workers)
        return output


class _Bound:
    """A layer as the kernel sees it, for as long as it keeps its tensors."""

    def __init__(self, backend: CpuBackend, layer: LayerCache) -> None:
        span, spans_a_part, span_floats, self.tile = backend.constants
        pages, spec, heads = layer.pages, layer.spec, len(layer.pages.counts)
        exact = layer.pinned + layer.columns
        self._shapes = (spec.heads * layer.group, spec.dim), (spec.heads, 2, spec.dim)
        self._noted = [name for name in vars(pages.slots) if name not in ("scores", "positions")]
        self._notes = (_Note * len(self._noted))(*[_note(layer, name) for name in self._noted])
        self._work = (ctypes.c_int32 * (4 * heads))(*np.argsort(-pages.owned, kind="stable").tolist())
        self._rule, self._rates, self.stages = backend.rule, backend.rates, list[Stage]()

        slots, widest = pages.discard + 1, int(pages.owned.max()) * pages.size
        self.span_parts = max(1, -(-widest // (span * spans_a_part)))
        self.received = slots + heads * exact + 16
        self.span_floats = (slots // span + heads * (2 + exact // span) + 1) * span_floats // 16 * 16 + 16
        self.tile_floats = (widest + exact + 35) // 16 * 16 * (self.tile + 4 + 2 * spec.dim)
        self._layer = own = _Layer(
            work=ctypes.addressof(self._work),
            notes=ctypes.addressof(self._notes),
            note_count=len(self._notes),
            rule=self._rule.ctypes.data if self._rule is not None and self._rule.size else None,
            rates=self._rates.ctypes.data,
            heads=heads,
            sequence_heads=spec.heads,
            page_bits=pages.size.bit_length() - 1,
            pinned=layer.pinned,
            exact_slots=exact,
            window=spec.window or 0,
            chunk=spec.chunk or 0,
            span_floats=self.span_floats,
            tile_floats=self.tile_floats,
        )
        self.address = ctypes.addressof(own)
        parts = (own.pages, pages.pool.tensors), (own.pages, pages.slots), (own.exact, layer.exact)
        for structure, tensors in (*parts, (own, layer.heads), (own, pages.on_device)):
            for name, tensor in vars(tensors).items():
                assert tensor.is_contiguous()
                if hasattr(structure, name):
                    setattr(structure, name, tensor.data_ptr())

    def limit(self, limits: np.ndarray, stages: list[Stage]) -> None:
        self._limits, self.stages, self._layer.limits = limits, stages, limits.ctypes.data

    def describe(self, call: Any, tokens: Tokens, output: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        """Puts the tokens in a call. Returns the output, and the tensors that it refers to."""
        query, vectors, call.scaling, softcap, sinks, call.two_way, _, notes = tokens
        if not query.is_cpu:
            raise KVPruneError("The model has moved to another device than its cache's. Make a new cache.")
        if query.dtype is not torch.float32 or query.stride(2) != 1:
            query = query.float().contiguous()
        shape, (call.by_token, call.by_head, _) = query.shape, query.stride()
        output, alive = query.new_empty(shape) if output is None else output, [query]
        call.query, call.output, call.softcap = query.data_ptr(), output.data_ptr(), softcap or 0
        assert shape[1:] == self._shapes[0]
        if vectors is not None:
            assert vectors.shape == (shape[0], *self._shapes[1])
            is_plain = vectors.dtype is torch.float32 and vectors.is_contiguous()
            alive.append(vectors if is_plain else vectors.float().contiguous())
            call.vectors = alive[-1].data_ptr()
        if sinks is not None:
            alive.append(sinks.float().contiguous())
            call.sinks = alive[-1].data_ptr()
        if notes is not None:
            for name, values in notes.items():
                alive.append(values.contiguous())
                self._notes[self._noted.index(name)].given, call.has_notes = alive[-1].data_ptr(), True
        return output, alive


def _note(layer: LayerCache, name: str) -> Any:
    paged, exact = getattr(layer.pages.slots, name), layer.exact.get(name)
    return _Note(paged.data_ptr(), 0 if exact is None else exact.data_ptr(), 0, paged.nbytes // len(paged))


def _steps(layer: LayerCache, schedule: Schedule) -> tuple[Any, np.ndarray]:
    table, pinned, ends = schedule.table, layer.pinned_positions(schedule.before), schedule.ends
    assert table.flags.c_contiguous and pinned.flags.c_contiguous and table.dtype == pinned.dtype == np.int32
    assert ends is None or (ends.flags.c_contiguous and ends.dtype == np.int32)
    addresses = table.ctypes.data, pinned.ctypes.data, None if ends is None else ends.ctypes.data
    return _Steps(*addresses, len(table), len(pinned)), pinned
