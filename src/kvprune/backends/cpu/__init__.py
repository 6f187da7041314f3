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
from kvprune.core.fields import Tensors
from kvprune.core.layer import LayerCache, Outcome
from kvprune.core.limits import Stage
from kvprune.core.parts import MOMENTS_SPAN, SUMMARY_SPAN, Backend, Scorer, Tokens
from kvprune.core.schedule import Entry, Schedule, Step
from kvprune.core.schema import Schema
from kvprune.core.spec import FRONT, Rope
from kvprune.core.tier import STORED, Tier
from kvprune.native import build, threads
from kvprune.native.structures import declared_in

SOURCE = Path(__file__).with_name("kernel.c")
_Tier, _Note, _Layer, _Steps, _Call = declared_in(
    SOURCE.with_name("call.h"), "Tier", "Note", "Layer", "Steps", "Call"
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
        f"-DMIXED={schema.codec.mixed_channels(dim)} "
        f"-DFIRST_EXACT={schema.codec.first_exact} -DFIXED={schema.fixed} -DFRONT={FRONT} "
        f"-DMOMENTS_SPAN={MOMENTS_SPAN} -DSUMMARY_SPAN={SUMMARY_SPAN} -DMEAN_PAIRS={MEAN_PAIRS} "
        f"-DRUN={(schema.spec.runs or (1, 1))[0]} -DKEPT={(schema.spec.runs or (1, 1))[1]} "
        f"-DENTRY={','.join(Entry._fields)}"
    ).split()


@lru_cache(maxsize=64)
def _constants(kernel: ctypes.CDLL) -> list[int]:
    return list((ctypes.c_int64 * 4).in_dll(kernel, "constants"))


class CpuBackend(Backend):
    name, frugal = "cpu", True

    def __init__(self, layer: LayerCache, scorer: Scorer) -> None:
        """Compiles the kernel for such a layer, unless that was done before. May raise `build.BuildError`."""
        super().__init__(scorer)
        self.rule = scorer.kernel_rule(layer.indices)
        probes = self.rule is not None and self.rule.size > 0
        self.rope = layer.spec.rope if layer.schema.codec.fitted or probes else None  # only these use it
        self.rates = np.append(self.rope.rates if self.rope else [], [0] * 16).astype(np.int32)
        self.kernel = build.library(SOURCE, *defines_for(layer.schema, layer.group, self.rope))
        self.constants = _constants(self.kernel)
        # `evict.h` can take a scorer's `worth` from torch, and nothing else.
        self._evicts = self.rule is not None or not scorer.overrides("entering", "evicting")

    def attend(self, layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
        return self._call(layer, step, _ATTENDS, tokens, output)

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        if not self._evicts:
            return super().evict(layer, step, entering)
        heads, outcome, given = Heads.evicting(layer, step), _outcome(layer, step), tuple[int, ...]()
        if self.rule is None and (layer.paged.counts[heads.numbers] + heads.moved > outcome.kept).any():
            with computing(layer.device):
                own = self.scorer.finite_worth(candidates := Candidates(layer, heads))
                worth = own.new_empty((len(step.sequences), layer.spec.heads, own.shape[1]))
                worth[step.evictions.among] = own.view(-1, *worth.shape[1:])
            given = worth.data_ptr(), candidates.width, own.shape[1]
        self._call(layer, step, _EVICTS, None, None, given)
        layer.paged.set_counts(outcome.heads, outcome.kept)

    def entering(self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None) -> Tensors | None:
        return None if self._evicts else super().entering(layer, schedule, tokens)

    def run(
        self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None, output: Tensor | None
    ) -> Tensor | None:
        if self.rule is None:
            return super().run(layer, schedule, tokens, output)
        outcome = _outcome(layer, schedule) if schedule.evicts else None
        if tasks := _EVICTS * schedule.evicts | _FORGETS * schedule.forgets | _ATTENDS * (tokens is not None):
            output = self._call(layer, schedule, tasks, tokens, output)
        if outcome is not None:
            layer.paged.set_counts(outcome.heads, outcome.kept)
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
        key = layer.first, len(layer.numbers), schedule.key, self
        bound = layer.memo.recall(_Bound, self, layer, schedule, by=key)
        steps = schedule.memo.recall(_steps, schedule)
        call, workers = _Call(bound.address, ctypes.addressof(steps), tasks, *worth), torch.get_num_threads()
        if tasks & _EVICTS and schedule.stages != bound.stages:
            bound.limit(schedule.limits(layer.indices), schedule.stages)
        if tokens is not None:
            output, _alive = bound.describe(call, tokens, output)
        if tasks == _ATTENDS and schedule.longest == 1 == steps.count:
            function, floats, call.parts = self.kernel.decode_token, bound.span_floats, bound.span_parts
        else:
            # A part decodes all of its head's tokens, which is not worth it for less than a whole tile.
            tiles = schedule.longest * layer.group // bound.tile if tasks & _ATTENDS and workers > 1 else 1
            call.parts = parts = max(1, min(tiles, -(-3 * workers // bound.heads)))
            function = self.kernel.run
            floats = bound.span_floats + parts * bound.received + workers * bound.tile_floats
        if _scratch.floats < floats:
            _scratch.floats = floats + floats // 4
            _scratch.array = np.empty(_scratch.floats + 16, np.float32)
            _scratch.address = -(-_scratch.array.ctypes.data // 64) * 64  # on a cache line
        call.scratch = _scratch.address
        threads.run(function, ctypes.byref(call), workers)
        return output


def _outcome(layer: LayerCache, schedule: Schedule) -> Outcome:
    outcome = layer.outcome(schedule)
    layer.paged.require_room(outcome.heads, outcome.most)
    return outcome


class _Bound:
    """The heads of a schedule as the kernel sees them, until a page moves."""

    def __init__(self, backend: CpuBackend, layer: LayerCache, schedule: Schedule) -> None:
        span, spans_a_part, span_floats, self.tile = backend.constants
        paged, exact, spec, numbers = layer.paged, layer.exact, layer.spec, layer.heads_of(schedule.sequences)
        self._shapes, self.heads = (
            ((spec.heads * layer.group, spec.dim), (spec.heads, 2, spec.dim)),
            len(numbers),
        )
        self._noted, self._notes = _notes(layer)
        self._rule, self._rates, self.stages = backend.rule, backend.rates, list[Stage]()
        in_pages = paged.owned[numbers] * paged.size
        sizes = in_pages + exact.owned[numbers] * exact.size
        self._work = np.zeros((7, len(numbers)), np.int32)
        self._work[:4] = (
            np.argsort(-sizes, kind="stable"),
            numbers,
            layer.in_model(numbers),
            sizes.cumsum() - sizes,
        )

        slots, is_one = int(sizes.sum()), len(layer.numbers) == 1  # several layers only evict
        self.span_parts = max(1, -(-int(in_pages.max()) // (span * spans_a_part)))
        self.received = (slots + 16) * is_one
        self.span_floats = (slots // span + 2 * len(numbers) + 1) * span_floats // 16 * 16 * is_one + 16
        self.tile_floats = (
            (int(sizes.max()) + 35) // 16 * 16 * (self.tile + 4 + 2 * spec.dim if is_one else 6)
        )
        self._layer = _Layer(
            *(layer.memo.recall(_tier, each, by=id(each)) for each in (paged, exact, layer.state)),
            notes=ctypes.addressof(self._notes),
            rule=self._rule.ctypes.data if self._rule is not None and self._rule.size else None,
            rates=self._rates.ctypes.data,
            work=self._work.ctypes.data,
            note_count=len(self._notes),
            heads=len(numbers),
            sequence_heads=spec.heads,
            model_heads=spec.heads * len(layer.indices),
            window=spec.window or 0,
            chunk=spec.chunk or 0,
            slots=slots * is_one,
            span_floats=self.span_floats,
            tile_floats=self.tile_floats,
        )
        self.address = ctypes.addressof(self._layer)

    def limit(self, limits: np.ndarray, stages: list[Stage]) -> None:
        self._limits, self.stages, self._layer.limits = limits, stages, limits.ctypes.data

    def describe(self, call: Any, tokens: Tokens, output: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        """Puts the tokens in a call. Returns the output, and the tensors that it refers to."""
        query, vectors, call.scaling, softcap, sinks, call.two_way, _, notes = tokens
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


def _tier(tier: Tier) -> Any:
    layout = tier.pool.layout
    addresses = (
        tier.pool.pages.data_ptr(),
        *(each.ctypes.data for each in (tier.table, tier.starts, tier.counts)),
    )
    offsets = (layout.offsets.get(name, -1) for name, _ in _Tier._fields_[6:])
    return _Tier(*addresses, tier.size.bit_length() - 1, layout.nbytes, *offsets)


def _notes(layer: LayerCache) -> tuple[list[str], Any]:
    paged, exact = layer.paged.pool.layout, layer.exact.pool.layout
    sizes = {each.name: each.nbytes for each in (*paged.fields, *exact.fields)}
    names = [name for name in sizes if name not in (*STORED, "scores", "positions")]
    notes = (
        _Note(None, paged.offsets.get(name, -1), exact.offsets.get(name, -1), sizes[name]) for name in names
    )
    return names, (_Note * len(names))(*notes)


def _steps(schedule: Schedule) -> Any:
    table, ends = schedule.table, schedule.ends
    assert all(
        each.flags.c_contiguous and each.dtype == np.int32 for each in (table, ends) if each is not None
    )
    return _Steps(table.ctypes.data, None if ends is None else ends.ctypes.data, *table.shape[:2])
