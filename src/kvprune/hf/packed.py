"""One forward pass over the tokens of several caches, and over passages, all end to end in one row.

The model's weights are then read once for all of them, with no padding. On a GPU a decode step is a CUDA
graph, of which there is one for each of some numbers of rows.
"""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from transformers import DynamicCache

from kvprune.core.device import runs, upload
from kvprune.core.parts import Planned, Recorded, Tokens
from kvprune.core.reread import Passages, model_positions
from kvprune.core.running import Pass
from kvprune.core.spec import LayerSpec, shifted
from kvprune.hf import admission, dense, layers, rope, routing, versions
from kvprune.hf.architecture import describe
from kvprune.hf.recording import Recorder, Step, settings_of
from kvprune.hf.routing import AttentionCall
from kvprune.hf.state import State

PASSAGE_TOKENS = 320  # that a recorded step may read. The longest passage that a budget makes room for fits.
_MOST_CACHES = 4  # of a recorded step
_MOST_GRAPHS = 128
# The lines of a pass's table, with a column for each token. `_COUNTED` is a position before any shift, and
# `_SCORED` lists the columns whose logits are wanted.
_IDS, _POSITIONS, _COUNTED, _PASSAGE, _SCORED, _LINES = range(6)
_LOGITS = -1
Outputs = dict[int, Tensor]  # of a pass: `_LOGITS`, and for each layer the passages' keys and values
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
    token = torch.zeros((1, 1), dtype=torch.long, device=layers.input_device(model))
    probe, mask = _Probe(config=config), routing.no_mask(token.device)
    cache = versions.cache_argument(model, probe)
    with torch.no_grad(), routing.routed(dense.dense_attention):
        model(input_ids=token, position_ids=token, attention_mask=mask, **cache)
    return not probe.told_length


def first_that_fit(wanted: Mapping[_Key, Passages], tokens: int) -> list[_Key]:
    """One at least."""
    ends = np.cumsum([len(each.tokens) for each in wanted.values()])
    return list(wanted)[: max(1, int((ends <= tokens).sum()))]


def padded_rows(rows: int) -> int:
    """Those of the graph that serves so many."""
    step = min(64, 1 << max(0, rows.bit_length() - 2))
    return rows + -rows % step


def _table(pieces: Sequence[Piece], passes: Sequence[Pass], readings: Sequence[Reading]) -> np.ndarray:
    """[lines, tokens], without the ids of the caches' tokens. The passages' come last."""
    parts = []
    for (state, lengths), work in zip(pieces, passes, strict=True):
        parts.append(own := np.zeros((_LINES, work.chunk.tokens), np.int64))
        positions = shifted(runs(work.chunk.before.seen, lengths), work.chunk.shifts[1].repeat(lengths))
        own[_POSITIONS] = positions + state.position_offsets().repeat(lengths)
    for number, (state, each) in enumerate(readings, 1):
        parts.append(own := np.zeros((_LINES, len(each.tokens)), np.int64))
        place = state.core.shift(each.sequence), state.position_offsets()[each.sequence]
        own[:_PASSAGE] = each.tokens, model_positions(each.positions, *place), each.positions
        own[_PASSAGE] = number
    table, lengths = np.concatenate(parts, 1), np.concatenate([[0], *(each.lengths for each in pieces)])
    table[_SCORED, : np.count_nonzero(lengths)] = lengths.cumsum()[lengths > 0] - 1
    return table


class Packer:
    """For one thread, and a model that `can_pack` and does not change."""

    def __init__(self, model: Any, graphs: bool, most_rows: int) -> None:
        self._model, self._architecture, self._device = model, describe(model), layers.input_device(model)
        self._recorder = Recorder(self._device, _MOST_GRAPHS) if graphs and settings_of(model) else None
        self._most_rows = padded_rows(most_rows)
        self._outputs: Outputs = {}  # that all graphs share

    @property
    def records(self) -> bool:
        return self._recorder is not None

    def read(self, pieces: Sequence[Piece], ids: Tensor, readings: Sequence[Reading] = ()) -> Tensor:
        """The logits after the last token of each row that reads any. They hold until the next call.

        Passages come back afterwards, so their rows must read nothing now. Transcripts are left behind.
        """
        with ExitStack() as changing:
            for state in {id(each): each for each, _ in (*pieces, *readings)}.values():
                changing.enter_context(state.changing())
            passes = [self._prepare(each) for each in pieces]
            table = _table(pieces, passes, readings)
            scored = sum(int(np.count_nonzero(each.lengths)) for each in pieces)
            outputs = self._replayed(passes, table, ids)
            if outputs is None:
                outputs = self._forward(passes, self._uploaded(table, ids), len(ids), max(1, scored))
            for (state, _), work in zip(pieces, passes, strict=True):
                state.core.finish(work.chunk)
                state.columns, state.digest = state.columns + work.chunk.longest, None
            first = 0
            for state, passages in readings:
                own = slice(first, first := first + len(passages.tokens))
                vectors = [outputs[each][own] for each in state.core.plan.passage_layers]
                passages.bring_back(state.core, vectors)
        return outputs[_LOGITS][:scored]

    def record(self, piece: Piece, slots: Sequence[int], sizes: Iterable[int]) -> None:
        """Graphs for caches like this one, with `slots` in each layer of a row. It is left unusable."""
        piece.state.unfinished, passes = True, [self._prepare(piece)]
        if self._recorder is None or not (stacks := _planned(passes)):
            return
        for rows, room in product(sizes, (PASSAGE_TOKENS, 0) if piece.state.core.plan.reread else (0,)):
            table = torch.zeros((_LINES, rows + room), dtype=torch.long, device=self._device)
            self._recorder.find(
                self._step(passes, stacks, rows, table), slots=[each * rows for each in slots]
            )

    def _prepare(self, piece: Piece) -> Pass:
        core, most = piece.state.core, self._architecture.max_positions
        if most and (longest := int((core.sequences.seen + piece.lengths).max())) > most:
            admission.check_length(self._model, self._architecture, longest)
        return core.prepare(core.schedule(piece.lengths, long_blocks=True))

    def _uploaded(self, table: np.ndarray, ids: Tensor) -> Tensor:
        found = upload(table, self._device)
        found[_IDS, : len(ids)] = ids
        return found

    def _replayed(self, passes: Sequence[Pass], table: np.ndarray, ids: Tensor) -> Outputs | None:
        """None if no graph can take the pass."""
        rows, wanted = padded_rows(sum(len(each.chunk.lengths) for each in passes)), table.shape[1] - len(ids)
        fits = 0 < len(passes) <= _MOST_CACHES and rows <= self._most_rows and wanted <= PASSAGE_TOKENS
        if self._recorder is None or not fits or not (stacks := _planned(passes)):
            return None
        padded = np.zeros((_LINES, rows + PASSAGE_TOKENS * bool(wanted)), np.int64)
        padded[:, : len(ids)], padded[:, rows : rows + wanted] = table[:, : len(ids)], table[:, len(ids) :]
        step = self._step(passes, stacks, rows, self._uploaded(padded, ids))
        if (graph := self._recorder.find(step)) is None:
            return None
        firsts = np.cumsum([0, *(each.chunk.tokens for each in passes[:-1])])
        graph.take(step, firsts.repeat(len(stacks) // len(passes)).tolist())
        return self._outputs

    def _step(self, passes: Sequence[Pass], stacks: Sequence[Planned], rows: int, table: Tensor) -> Step:
        def run(recorded: Sequence[Recorded], inputs: dict[str, Tensor]) -> None:
            for name, each in self._forward(passes, inputs["table"], rows, rows, recorded).items():
                if name not in self._outputs:  # in the rehearsal, and so outside the graph's memory
                    most = self._most_rows if name == _LOGITS else PASSAGE_TOKENS
                    self._outputs[name] = each.new_empty((most, *each.shape[1:]))
                self._outputs[name][: len(each)] = each

        return Step(rows, stacks, rows, {"table": table}, run)

    def _forward(
        self, passes: Sequence[Pass], table: Tensor, own: int, scored: int, stacks: Sequence[Recorded] = ()
    ) -> Outputs:
        """The caches' tokens have the first `own` columns."""
        attention = _Attention(self._architecture.shapes, passes, stacks, table[:, own:])
        ids, positions = table[:_COUNTED, None]
        output = dense.run(self._model, ids, attention, positions, logits_to_keep=table[_SCORED, :scored])
        return attention.vectors | {_LOGITS: output.logits[0]}


def _planned(passes: Sequence[Pass]) -> list[Planned]:
    """The stacks of all, or none."""
    found = [each.planned() or [] for each in passes]
    stacks = [each for own in found for each in own]
    return stacks if all(found) and all(each.pads for each in stacks) else []


class _Attention:
    """The handler of one pass."""

    def __init__(
        self, shapes: Sequence[LayerSpec], passes: Sequence[Pass], stacks: Sequence[Recorded], table: Tensor
    ) -> None:
        """In a graph, `stacks` stand in for the passes' own. `table` has only the passages."""
        self._shapes, self._passes, self._stacks, self._passages = shapes, passes, stacks, table
        self.vectors: dict[int, Tensor] = {}
        self._outputs: dict[torch.Size, Tensor] = {}

    def __call__(self, call: AttentionCall) -> Tensor:
        layer, own = self._shapes[call.layer], call.query.shape[2] - self._passages.shape[1]
        vectors = None if call.shared else routing.side_by_side(layer, call.key, call.value)[0]
        settings = call.scaling, call.softcap, call.sinks, False, call.hidden[0]
        tokens = Tokens(call.query[0].transpose(0, 1), vectors, *settings)
        found = self._recorded(call.layer, tokens, own) if self._stacks else self._eager(call.layer, tokens)
        outputs = [layer.without_zeros(each, call.value.shape[3]).to(call.value.dtype) for each in found]
        if self._passages.numel():
            if vectors is not None:
                self.vectors[call.layer] = vectors[own:].clone()
            query, key, value = (each[:, :, own:] for each in (call.query, call.key, call.value))
            apart = call._replace(query=query, key=key, value=value)
            positions, texts = self._passages[_COUNTED, None], self._passages[_PASSAGE]
            outputs.append(dense.dense_attention(apart, positions, texts)[0])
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
