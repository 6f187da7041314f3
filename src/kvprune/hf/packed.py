"""One forward pass over the tokens of several caches, and over passages, all end to end in one row.

The model's weights are then read once for all of them, with no padding. On a GPU a decode step is a CUDA
graph, of which there is one for each of some numbers of rows.
"""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from transformers import DynamicCache

from kvprune.core.device import runs, upload
from kvprune.core.fields import pieces
from kvprune.core.parts import Recorded, Tokens
from kvprune.core.reread import Passages
from kvprune.core.running import Pass
from kvprune.core.spec import LayerSpec, shifted
from kvprune.hf import admission, dense, layers, rope, routing, versions
from kvprune.hf.architecture import describe
from kvprune.hf.recording import Graph, Recorder, Step, settings_of
from kvprune.hf.routing import AttentionCall
from kvprune.hf.state import State

PASSAGE_TOKENS = 320  # that a recorded step may read. The longest passage that a budget makes room for fits.
_MOST_CACHES = 4  # of a recorded step
_MOST_GRAPHS = 128
# The lines of a pass's table, which has a column for each token. `_COUNTED` is a position before any shift.
_IDS, _POSITIONS, _COUNTED, _PASSAGE, _SCORED = range(5)


_Key = TypeVar("_Key")


class Piece(NamedTuple):
    state: State
    lengths: np.ndarray  # the tokens that each of its rows reads


class Reading(NamedTuple):
    state: State
    passages: Passages


class _Probe(DynamicCache):
    told_length = False

    def get_seq_length(self, layer_idx: int = 0) -> int:
        self.told_length = True
        return 0


def can_pack(model: Any) -> bool:
    """Whether only attention connects a routable model's tokens, and only `position_ids` place them."""
    found, config = describe(model), layers.text_config(model)
    if found.recurrent or found.stretches_from or rope.switches_frequencies(config):
        return False
    if "logits_to_keep" not in inspect.signature(model.forward).parameters:
        return False
    probe, token = (
        _Probe(config=config),
        torch.zeros((1, 1), dtype=torch.long, device=layers.input_device(model)),
    )
    with torch.no_grad(), routing.routed(dense.dense_attention):
        mask = routing.no_mask(token.device)
        model(
            input_ids=token, position_ids=token, attention_mask=mask, **versions.cache_argument(model, probe)
        )
    return not probe.told_length


def first_that_fit(wanted: Mapping[_Key, Passages], tokens: int) -> list[_Key]:
    """One at least."""
    ends = np.cumsum([len(each.tokens) for each in wanted.values()])
    return list(wanted)[: max(1, int((ends <= tokens).sum()))]


def padded_rows(rows: int) -> int:
    """Those of the graph that serves so many."""
    step = min(64, 1 << max(0, rows.bit_length() - 2))
    return pieces(rows, step) * step


class Packer:
    """For one thread, and a model that `can_pack` and does not change."""

    def __init__(self, model: Any, graphs: bool, most_rows: int) -> None:
        self._model, self._architecture, self._device = model, describe(model), layers.input_device(model)
        self._recorder = Recorder(self._device, _MOST_GRAPHS) if graphs and settings_of(model) else None
        self._most_rows = padded_rows(most_rows)
        self._outputs: dict[int, Tensor] = {}  # that all graphs share; see `_forward`

    @property
    def records(self) -> bool:
        return self._recorder is not None

    def read(self, given: Sequence[Piece], ids: Tensor, readings: Sequence[Reading] = ()) -> Tensor:
        """The logits after the last token of each row that reads any. They hold until the next call.

        Passages come back afterwards, so their rows must read nothing now. Transcripts are left behind.
        """
        with ExitStack() as changing:
            for state in {id(each): each for each, _ in (*given, *readings)}.values():
                changing.enter_context(state.changing())
            passes = [self._prepare(each) for each in given]
            lengths = np.concatenate([np.zeros(0, int), *(each.lengths[each.lengths > 0] for each in given)])
            wanted = sum(len(each.passages.tokens) for each in readings)
            rows, room = padded_rows(sum(each.state.rows for each in given)), PASSAGE_TOKENS * bool(wanted)
            step = self._step(passes, rows, room) if wanted <= room else None
            if step and self._recorder and (graph := self._recorder.find(step)):
                self._replay(graph, step, passes, self._table(given, passes, ids, readings, rows, room))
                logits, vectors = self._outputs[-1], self._outputs
            else:
                table = self._table(given, passes, ids, readings, len(ids), wanted)
                vectors = self._forward(passes, table, len(ids), max(1, len(lengths)))
                logits = vectors[-1]
            for (state, _), work in zip(given, passes, strict=True):
                state.core.finish(work.chunk)
                state.columns, state.digest = state.columns + work.chunk.longest, None
            first = 0
            for state, passages in readings:
                own = slice(first, first := first + len(passages.tokens))
                passages.bring_back(
                    state.core, [vectors[each][own] for each in state.core.plan.passage_layers]
                )
        return logits[: len(lengths)]

    def record(self, piece: Piece, slots: Sequence[int], sizes: Iterable[int]) -> None:
        """Graphs for caches like this one, with `slots` in each layer of a row. It is left unusable."""
        piece.state.unfinished, passes = True, [self._prepare(piece)]
        for rows in sizes:
            for room in (PASSAGE_TOKENS, 0) if piece.state.core.plan.reread else (0,):
                if self._recorder and (step := self._step(passes, rows, room)):
                    self._recorder.find(step, slots=[each * rows for each in slots])

    def _prepare(self, piece: Piece) -> Pass:
        core, most = piece.state.core, self._architecture.max_positions
        if most and (longest := int((core.sequences.seen + piece.lengths).max())) > most:
            admission.check_length(self._model, self._architecture, longest)
        return core.prepare(core.schedule(piece.lengths, long_blocks=True))

    def _table(
        self,
        given: Sequence[Piece],
        passes: Sequence[Pass],
        ids: Tensor,
        readings: Sequence[Reading],
        own: int,
        room: int,
    ) -> Tensor:
        """The caches' tokens have the first `own` columns, and the passages have `room` more."""
        table, first, scored = np.zeros((5, own + room), np.int64), 0, 0
        for (state, lengths), work in zip(given, passes, strict=True):
            positions, ends = runs(work.chunk.before.seen, lengths), first + lengths.cumsum()[lengths > 0]
            if work.chunk.shifts.any():
                positions = shifted(positions, work.chunk.shifts[1].repeat(lengths))
            table[_POSITIONS, first : ends[-1]] = positions + state.position_offsets().repeat(lengths)
            table[_SCORED, scored : scored + len(ends)] = ends - 1
            first, scored = ends[-1], scored + len(ends)
        for number, (state, each) in enumerate(readings, 1):
            positions = each.model_positions(
                state.core.shift(each.sequence), state.position_offsets()[each.sequence]
            )
            columns = slice(own, own := own + len(positions))
            table[:_PASSAGE, columns], table[_PASSAGE, columns] = (
                (each.tokens, positions, each.positions),
                number,
            )
        (found := upload(table, self._device))[_IDS, : len(ids)] = ids
        return found

    def _step(self, passes: Sequence[Pass], rows: int, room: int) -> Step | None:
        if self._recorder is None or not 0 < len(passes) <= _MOST_CACHES or rows > self._most_rows:
            return None
        found = [each.planned() or [] for each in passes]
        if not all(own and all(each.pads for each in own) for own in found):
            return None
        table = torch.zeros((5, rows + room), dtype=torch.long, device=self._device)
        return Step(
            rows,
            [each for own in found for each in own],
            rows,
            {"table": table},
            partial(self._run, passes, rows),
        )

    def _replay(self, graph: Graph, step: Step, passes: Sequence[Pass], table: Tensor) -> None:
        firsts = np.cumsum([0, *(each.chunk.tokens for each in passes[:-1])])
        graph.take(
            step._replace(inputs={"table": table}), firsts.repeat(len(step.stacks) // len(passes)).tolist()
        )

    def _run(
        self, passes: Sequence[Pass], rows: int, stacks: Sequence[Recorded], inputs: dict[str, Tensor]
    ) -> None:
        for name, each in self._forward(passes, inputs["table"], rows, rows, stacks).items():
            if name not in self._outputs:  # in the rehearsal, and so outside the graph's memory
                self._outputs[name] = each.new_empty(
                    (self._most_rows if name < 0 else PASSAGE_TOKENS, *each.shape[1:])
                )
            self._outputs[name][: len(each)] = each

    def _forward(
        self, passes: Sequence[Pass], table: Tensor, own: int, scored: int, stacks: Sequence[Recorded] = ()
    ) -> dict[int, Tensor]:
        """The passages' keys and values by layer, and at -1 the logits."""
        attention, (ids, positions) = (
            _Attention(self._architecture.shapes, passes, stacks, table[:, own:]),
            table[:_COUNTED, None],
        )
        output = dense.run(self._model, ids, attention, positions, logits_to_keep=table[_SCORED, :scored])
        return attention.vectors | {-1: output.logits[0]}


class _Attention:
    """The handler of one pass."""

    def __init__(
        self,
        shapes: Sequence[LayerSpec],
        passes: Sequence[Pass],
        stacks: Sequence[Recorded],
        passages: Tensor,
    ) -> None:
        """`stacks` stand in for the passes' in a graph. `passages` is the table's part for those."""
        self._shapes, self._passes, self._stacks, self._passages = shapes, passes, stacks, passages
        self.vectors: dict[int, Tensor] = {}
        self._outputs: dict[torch.Size, Tensor] = {}

    def __call__(self, call: AttentionCall) -> Tensor:
        layer, own, outputs = self._shapes[call.layer], call.query.shape[2] - self._passages.shape[1], []
        vectors = None if call.shared else routing.side_by_side(layer, call.key, call.value)[0]
        settings = call.scaling, call.softcap, call.sinks, False, call.hidden[0]
        tokens = Tokens(call.query[0].transpose(0, 1), vectors, *settings)
        for output in (
            self._recorded(call.layer, tokens, own) if self._stacks else self._eager(call.layer, tokens)
        ):
            outputs.append(layer.without_zeros(output, call.value.shape[3]).to(call.value.dtype))
        if self._passages.numel():
            if vectors is not None:
                self.vectors[call.layer] = vectors[own:].clone()
            query, key, value = (each[:, :, own:] for each in (call.query, call.key, call.value))
            apart = call._replace(query=query, key=key, value=value)
            outputs.append(
                dense.dense_attention(apart, self._passages[_COUNTED, None], self._passages[_PASSAGE])[0]
            )
        return (outputs[0] if len(outputs) == 1 else torch.cat(outputs)).unsqueeze(0)

    def _eager(self, layer: int, tokens: Tokens) -> Iterator[Tensor]:
        first = 0
        for each in self._passes:
            own = slice(first, first := first + each.chunk.tokens)
            yield each.attend(layer, tokens if each.chunk.tokens == len(tokens.query) else tokens.picked(own))

    def _recorded(self, layer: int, tokens: Tokens, rows: int) -> list[Tensor]:
        if (shape := tokens.query.shape) not in self._outputs:  # no kernel writes to a row that only pads
            self._outputs[shape] = tokens.query.new_zeros((rows, *shape[1:]))
        at, number = self._passes[0].places[layer]
        for stack in self._stacks[at :: len(self._stacks) // len(self._passes)]:
            stack.attend(number, tokens, self._outputs[shape])
        return [self._outputs[shape]]
