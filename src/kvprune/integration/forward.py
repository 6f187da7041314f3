"""One forward call on a pruned cache: checked, cut into pieces, and put together again."""

import threading
from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.piece import Piece
from kvprune.errors import KVPruneError
from kvprune.integration import adapters, admission, columns, compiling, images, layers, routing
from kvprune.integration.architecture import Architecture
from kvprune.integration.reader import Reader
from kvprune.integration.state import State
from kvprune.kernels.contract import upload


@dataclass
class Target:
    """A forward method that we wrap: the model's own, or that of a part of it."""

    model: Any
    forward: Callable[..., Any]
    parameters: Collection[str]
    architecture: Architecture
    is_decoder: bool
    step: Callable[..., Any] | None = None  # `forward` compiled, for calls of one token


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.call: Call | None = None  # one with images, on its way through the model to the decoder


_thread = _ThreadState()


def read(target: Target, state: State, arguments: dict[str, Any], on_progress: Any) -> Any:
    """Calls `target.forward` with these keyword arguments, which include the cache."""
    if (call := _thread.call) is not None and call.state is state:
        return call.read_embedded(target, arguments) if target.is_decoder else target.forward(**arguments)
    arguments = {name: given for name, given in arguments.items() if given is not None}
    admission.check_options(target.model, arguments)
    state.require_usable()
    call = Call(target, state, arguments, on_progress)
    if not call.media:
        return call.read_text(target, arguments)
    # Only the model knows how to put images among its tokens, so the pieces are cut at its decoder.
    _thread.call = call
    try:
        return target.forward(**arguments, attention_mask=routing.no_mask(call.device))
    finally:
        _thread.call = None


class Call:
    def __init__(self, target: Target, state: State, arguments: dict[str, Any], on_progress: Any) -> None:
        """Checks the input and tidies `arguments`."""
        self.state, self.on_progress = state, on_progress
        store, request = state.store, state.request
        self.prompt_left = 0 if request is None else max(0, request.prompt_columns - store.columns)
        self.device = admission.checked_input(arguments).device
        self.given = self.real = self._real_tokens(arguments)  # [rows, columns]: which are not padding
        self.tokens = arguments.get("input_ids")
        # generate() continues from the last column, and a recurrence must not meet padding in mid-text.
        self.order = columns.left_padded(self.given) if self.prompt_left else None
        if self.order is not None:
            self.real = np.take_along_axis(self.given, self.order, 1)
            columns.select(arguments, self.order)
        admission.check_length(target.model, target.architecture, store, self.real.sum(1))

        is_prompt = self.real.shape[1] > 1 and (request is None or self.prompt_left > 0)
        if is_prompt and request is None:
            admission.check_memory(target.model, state, self.real.sum(1))
        self.media = is_prompt and not target.is_decoder and images.carries_media(target.model, arguments)
        self.two_way = (
            images.two_way(target.model, target.architecture, arguments, self.real) if is_prompt else None
        )
        self._settle_positions(target, arguments, is_prompt)

    def _real_tokens(self, arguments: dict[str, Any]) -> np.ndarray:
        state, request, seen = self.state, self.state.request, self.state.store.columns
        rows, width = admission.checked_input(arguments).shape[:2]
        mask = arguments.pop("attention_mask", None)
        arguments.pop("cache_position", None)
        if request is not None:
            if not self.prompt_left:
                mask = None  # all that generate() adds is real, and looking would wait for the device
            elif seen and width >= request.prompt_columns and request.speculative:
                width -= seen  # its first call repeats what the cache has read
            if seen and rows > state.rows and rows % state.rows == 0:
                state.pick(np.arange(state.rows).repeat(rows // state.rows))
        if self.prompt_left or width > 1:
            columns.select(arguments, slice(-width, None))  # Gemma 3 passes token types for the whole text
        return admission.real_tokens(mask, rows, width, state.store)

    def _settle_positions(self, target: Target, arguments: dict[str, Any], is_prompt: bool) -> None:
        state, request, given = self.state, self.state.request, arguments.get("position_ids")
        if request is not None and not request.own_positions and given is not None:
            # generate() miscounts after padding on the right, and keeps images' offsets in the model.
            places_images = given.ndim == 3 and is_prompt and (self.media or not state.store.columns)
            if not places_images:
                del arguments["position_ids"]
        if self.media and "position_ids" not in arguments:
            first = (
                state.store.rows.seen + state.position_offsets() if state.store.columns else np.zeros(1, int)
            )
            counted = images.positions(target.model, arguments, self.real).to(self.device)
            arguments["position_ids"] = counted + torch.from_numpy(first[:, None]).to(self.device)

    def read_text(self, target: Target, arguments: dict[str, Any]) -> Any:
        as_dict = arguments.pop("return_dict", None)
        keep = arguments.pop("logits_to_keep", 0)
        labels, shifted = arguments.pop("labels", None), arguments.pop("shift_labels", None)
        output = self._read(target, arguments, keep if isinstance(keep, int) else 0)
        if "logits" in output and (not isinstance(keep, int) or 0 < keep < output.logits.shape[1]):
            output.logits = output.logits[:, -keep:] if isinstance(keep, int) else output.logits[:, keep]
        if labels is not None:
            options = {"num_items_in_batch": arguments.get("num_items_in_batch"), "shift_labels": shifted}
            loss = target.model.loss_function(output.logits, labels, output.logits.shape[-1], **options)
            output = type(output)(loss=loss, **output)
        as_dict = getattr(target.model.config, "return_dict", True) if as_dict is None else as_dict
        return output if as_dict else output.to_tuple()

    def read_embedded(self, decoder: Target, arguments: dict[str, Any]) -> Any:
        """Reads what the model has made of the tokens and images."""
        unwanted = ("attention_mask", "cache_position", "labels", "logits_to_keep", "shift_labels")
        return self._read(
            decoder, {n: a for n, a in arguments.items() if a is not None and n not in unwanted}, 0
        )

    def _read(self, target: Target, arguments: dict[str, Any], keep: int) -> Any:
        state, store, width = self.state, self.state.store, self.real.shape[1]
        with state.changing():
            if not store.columns:
                state.adapters = adapters.in_use(target.model)
            if not store.columns or not store.rows.prompt.all():
                store.announce(self.real[:, : self.prompt_left or width].sum(1))
            outputs = self._read_pieces(target, arguments, keep)
            state.note(self.tokens, width)
            if width > 1 and (given := arguments.get("position_ids")) is not None and given.ndim == 3:
                state.offsets = images.offsets_after(
                    given, self.real, store.rows.seen, state.position_offsets()
                )
        return columns.merged(outputs, self.order)

    def _read_pieces(self, target: Target, arguments: dict[str, Any], keep: int) -> list[Any]:
        state, two_way = self.state, self.two_way
        width, done, outputs = self.real.shape[1], 0, []
        names = columns.per_token(arguments, self.real.shape) if width > 1 else columns.PER_TOKEN
        whole = (
            [name for name in columns.indivisible(arguments, names) if name in target.parameters]
            if self.media
            else []
        )
        chunk = width if whole or width == 1 else self._chunk(target.architecture)
        # Prompts and images are never taken back, so recording starts at their end.
        certain = (self.prompt_left or (width if self.media or two_way else 0)) if state.recording else 0
        if certain:
            state.forget_recording()
        while done < width:
            most = min(chunk, certain - done) if done < certain else chunk
            ends = None if two_way is None else two_way.ends[:, done:] - done
            piece = state.store.next_piece(self.real[:, done:], most, ends)
            end = done + piece.positions.shape[1]
            part = dict(arguments)
            if end - done < width:
                if whole:
                    raise KVPruneError(
                        f"This prompt must be read in pieces, and {whole[0]} cannot be cut up."
                    )
                columns.select(part, slice(done, end), names)
            wanted = end - max(done, width - keep if keep else 0)
            part |= self._own_arguments(target, piece, part.get("position_ids"), max(1, wanted))
            record = state.recording and done >= certain
            reader = Reader(state, target.architecture, piece, two_way.layers if two_way else (), record)
            forward = target.forward
            if width == 1 and target.step is not None and reader.prepare_step():
                forward, part = target.step, compiling.with_plain_strides(part)
            with routing.routed(reader), self._adapters_told(target.model, end):
                output = forward(**part)
            reader.finish()
            if wanted <= 0 and "logits" in output:
                output.logits = output.logits.new_empty((len(self.real), 0, output.logits.shape[2]))
            outputs.append(output)
            done = end
            if self.on_progress is not None and width > 1:
                self.on_progress(done, width)
        return outputs

    def _chunk(self, architecture: Architecture) -> int:
        """Long enough to keep the matrix products efficient, short enough to bound the activations."""
        store, request, (rows, width) = self.state.store, self.state.request, self.real.shape
        if request is not None and request.chunk:
            return request.chunk
        if store.plan.dense_prefill and not store.columns:
            return width  # read whole, each layer is cut before the next one is filled
        stretches = architecture.stretches_from
        if (
            stretches
            and store.rows.seen.min() < (architecture.max_positions or 0)
            and store.columns + width > stretches
        ):
            return width  # a dynamic rotary embedding turns all of a call by the length that it reaches
        longest = 512 if self.device.type == "cpu" else 2048
        return max(32, min(longest, 4 * longest // rows))

    def _own_arguments(
        self, target: Target, piece: Piece, given: Tensor | None, logits: int
    ) -> dict[str, Any]:
        state, architecture, width = self.state, target.architecture, piece.positions.shape[1]
        counted = state.store.model_positions(piece)
        if given is not None:
            counted = counted - piece.positions.clip(min=0)  # how far an endless stream has moved back
        elif state.offsets is not None:
            counted = counted + state.offsets[:, None]
        positions = upload(counted, self.device)
        mask: Any = routing.no_mask(self.device)
        if architecture.recurrent and piece.positions.min() < 0:
            real = upload(piece.positions >= 0, self.device)
            mask = dict.fromkeys(layers.ATTENDING, mask) | dict.fromkeys(
                layers.RECURRENT - layers.ATTENDING, real
            )
        own = {"attention_mask": mask, "use_cache": True, "return_dict": True}
        own["position_ids"] = positions if given is None else given + positions
        if "logits_to_keep" in target.parameters:
            # Given a number, Gemma 4 drops the other queries in its sharing layers, and scores miss them.
            listed = architecture.shares_keys and logits < width
            own["logits_to_keep"] = (
                torch.arange(width - logits, width, device=self.device) if listed else logits
            )
        return own

    def _adapters_told(self, model: Any, end: int) -> Any:
        later = self.real.shape[1] - end
        if not later and self.order is None:
            return nullcontext()

        def from_the_pieces_end(row: int, count: int) -> int:
            return max(0, (count if self.order is None else int(self.given[row, -count:].sum())) - later)

        return adapters.offsets_mapped(model, from_the_pieces_end)
