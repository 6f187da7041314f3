"""When passages come back in a model's calls, and running the model over them."""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.core import reread
from kvprune.core.cue import LATEST
from kvprune.core.device import Download, upload
from kvprune.core.reread import Passages, Question
from kvprune.core.search import Scan
from kvprune.errors import KVPruneError
from kvprune.hf import adapters, dense, layers
from kvprune.hf.routing import AttentionCall, side_by_side
from kvprune.hf.scanning import Scanner
from kvprune.hf.state import State
from kvprune.hf.transcript import Transcript

_SHORTEST_CUE = 8


class _Done(Exception):
    """Leaves a forward pass whose later layers are of no use."""


class Rereader:
    """In one forward call: notes its tokens, and within generate() brings passages back in time."""

    def __init__(
        self, model: Any, state: State, tokens: Tensor | None, real: np.ndarray, prompt_left: int
    ) -> None:
        """The first `prompt_left` columns end a prompt."""
        self.model, self.state, self.real, self.prompt_left = model, state, real, prompt_left
        self.tokens = None if tokens is None else Download(tokens)
        self.noted, self.asks_at, self.following = 0, None, np.zeros(len(real), bool)
        self.asks_last = False  # a dense prefill loses nothing before its end, so passages come back there
        request, is_started = state.request, prompt_left or state.columns
        if request is None or request.own_positions or tokens is None or not is_started:
            return
        goes_on = self._goes_on() if prompt_left else np.full(len(real), real.shape[1] == 1)
        self.asking, self.following = ~goes_on, goes_on & (not state.recording)
        if prompt_left and self.asking.any():
            core, at = state.core, max(0, prompt_left - reread.QUESTION)
            lossless = [core.plan.lossless_until(prompt) for prompt in core.sequences.prompt.tolist()]
            if (core.sequences.seen + real[:, :at].sum(1) > lossless).any():
                self.asks_at = at
            elif core.plan.dense_prefill and not state.columns and not state.recording:
                self.asks_at, self.asks_last = at, True

    def _goes_on(self) -> np.ndarray:
        """For each row, whether its prompt is an answer that was cut short."""
        was_answering = [text.following == text.end for text in self._transcript.texts(self.state.core)]
        return (self.real[:, : self.prompt_left].sum(1) == 1) & was_answering

    @property
    def _transcript(self) -> Transcript:
        assert self.state.transcript is not None
        return self.state.transcript

    def reach(self, column: int, unbroken: bool = False) -> int:
        """Call this before each chunk. Returns the column at which the chunk should end, at the latest."""
        if not column and self.following.any():
            follow(self.model, self.state, self.following)
        if self.asks_at is not None and not self.asks_last:
            if column < self.asks_at and not unbroken:
                return self.asks_at
            self._ask(column)
        return self.real.shape[1]

    def _ask(self, column: int) -> None:
        """Searches the text up to this column."""
        assert self.tokens is not None
        texts, ids = self._transcript.texts(self.state.core), self.tokens.result()[:, : self.prompt_left]
        cues = [own[real] for own, real in zip(ids, self.real[:, : self.prompt_left], strict=True)]
        # Too few new tokens are no question: it has been read already.
        cues = [
            cue if len(cue) >= _SHORTEST_CUE else np.append(text.ids[-LATEST:], cue)
            for cue, text in zip(cues, texts, strict=True)
        ]
        self._note(column)
        ask(
            self.model,
            self.state,
            [cue if asks else cue[:0] for cue, asks in zip(cues, self.asking, strict=True)],
        )
        self.asks_at = None

    def finish(self) -> None:
        if self.asks_at is not None and self.asks_last:
            self._ask(self.asks_at)
        self._note(self.real.shape[1])

    def _note(self, column: int) -> None:
        real = self.real
        if self.noted or column < real.shape[1]:
            columns = np.arange(real.shape[1])
            real = real & (columns >= self.noted) & (columns < column)
        self._transcript.note(self.state.core, self.tokens, real)
        self.noted = column


def cues_of(given: Any, rows: int) -> list[np.ndarray]:
    """One for each row, from what a user passes: token ids for all rows, or for each."""
    try:
        listed = given.tolist() if isinstance(given, Tensor | np.ndarray) else list(given)
        nested = bool(listed) and np.ndim(listed[0]) > 0
        cues = [
            np.array([operator.index(token) for token in own], np.int64)
            for own in (listed if nested else [listed])
        ]
    except (TypeError, OverflowError):
        raise KVPruneError(
            f"reread() takes token ids, such as tokenizer(question).input_ids; got {given!r:.60}."
        ) from None
    if len(cues) not in (1, rows):
        raise KVPruneError(
            f"The cache holds {rows} rows and got {len(cues)} cues. Give one, or one for each row."
        )
    return cues * (rows // len(cues))


def search(model: Any, state: State, cues: Sequence[np.ndarray]) -> list[Passages | None]:
    """The passages that answer each row's new tokens."""
    core, transcript = state.core, state.transcript
    assert transcript is not None
    prompts = zip(range(len(cues)), transcript.texts(core), map(transcript.known, cues), strict=True)
    found = reread.for_questions(core, prompts, partial(_scans, model, state), transcript.turn_ends)
    return [found.get(row) for row in range(len(cues))]


def ask(model: Any, state: State, cues: Sequence[np.ndarray]) -> list[Passages | None]:
    """Brings them back."""
    read(model, state, found := search(model, state, cues))
    return found


def follow(model: Any, state: State, rows: np.ndarray | None = None) -> list[Passages | None]:
    """Before a step: where a row's answer repeats earlier text, brings back what comes next there."""
    assert state.transcript is not None
    texts = enumerate(state.transcript.texts(state.core))
    results = (
        reread.for_answer(state.core, row, text) if rows is None or rows[row] else (text, None)
        for row, text in texts
    )
    moved, found = zip(*results, strict=True)
    read(model, state, found)
    state.transcript = state.transcript.of(moved)
    return list(found)


def read(model: Any, state: State, wanted: Sequence[Passages | None]) -> None:
    if any(each is not None for each in wanted):
        state.forget_recording()  # a replay would lack the passages
        reread.read(state.core, wanted, partial(_vectors, model, state))


def _scans(model: Any, state: State, group: Sequence[Question]) -> list[Scan]:
    scanner = Scanner(state.core, group)

    def attend(call: AttentionCall, positions: Tensor) -> Tensor:
        scanner.see(call, positions)
        if call.layer >= scanner.last_layer:
            raise _Done
        return dense.dense_attention(call, positions)

    with suppress(_Done):
        _run(model, state, group, attend)
    return scanner.scans()


def _vectors(model: Any, state: State, group: Sequence[Passages]) -> list[Tensor]:
    """For each layer that holds passages, [rows, tokens, heads, 2, dim]."""
    plan, vectors = state.core.plan, []

    def attend(call: AttentionCall, positions: Tensor) -> Tensor:
        if not call.shared and call.layer in plan.passage_layers:
            vectors.append(side_by_side(plan.spec.layers[call.layer], call.key, call.value))
        return dense.dense_attention(call, positions)

    _run(model, state, group, attend)
    return vectors


@torch.no_grad()
def _run(
    model: Any, state: State, group: Sequence[Passages | Question], attend: Callable[..., Tensor]
) -> None:
    """Apart from the cache. `attend` also gets the `positions` before any shift."""
    core, offsets = state.core, state.position_offsets()
    # Rows are padded at their end with the latest position, as some RoPEs go by the highest that they see.
    table = np.zeros((3, len(group), max(len(each.tokens) for each in group) + 1), np.int64)
    for row, each in enumerate(group):
        latest, shift = core.sequences.seen[each.sequence] - 1, core.shift(each.sequence)
        moved = reread.model_positions(each.positions, shift, offsets[each.sequence])
        table[:, row] = [[each.tokens[-1]], [latest - shift + offsets[each.sequence]], [latest]]
        table[:, row, : len(each.tokens)] = each.tokens, moved, each.positions
    tokens, positions, counted = upload(table, layers.input_device(model))
    with adapters.of_rows(model, [each.sequence for each in group], False):  # a hybrid's state starts blank
        dense.run(layers.decoder_of(model), tokens, partial(attend, positions=counted), positions)
