"""One forward call on a pruned cache: checked, cut into chunks, and put together again."""

import copy
import threading
from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.core.chunk import Chunk
from kvprune.core.device import upload
from kvprune.core.limits import SHORT_BLOCK
from kvprune.core.spec import shifted
from kvprune.errors import KVPruneError
from kvprune.hf import adapters, admission, chunking, columns, compiling, images, layers, reread, routing
from kvprune.hf.architecture import Architecture, layer_devices
from kvprune.hf.cache import given_cache
from kvprune.hf.graphs import FEWEST_STEPS
from kvprune.hf.state import State

INPUTS = "inputs_embeds", "inputs", "input_ids"
_REFUSED = {
    "output_attentions": "each head attends to other tokens; see cache.positions() or `kvprune inspect`",
    "output_router_logits": "they are for training",
    "encoder_hidden_states": "cross-attention is not pruned",
}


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
    _check_options(target.model, arguments)
    state.require_usable()
    call = Call(target, state, arguments, on_progress)
    if not call.media:
        return call.read_text(target, arguments)
    # Only the model knows how to put images among its tokens, so the chunks are cut at its decoder.
    _thread.call = call
    try:
        return target.forward(**arguments, attention_mask=routing.no_mask(call.device))
    finally:
        _thread.call = None


def _check_options(model: Any, arguments: dict[str, Any]) -> None:
    for name, reason in _REFUSED.items():
        given = arguments.get(name, getattr(model.config, name, None) if name.startswith("output") else None)
        if given is not None and given is not False:
            raise KVPruneError(f"{name} does not work with a pruned cache: {reason}. Leave it out.")


def checked_input(arguments: dict[str, Any]) -> Tensor:
    inputs = next((arguments[name] for name in INPUTS if arguments.get(name) is not None), None)
    if inputs is not None and inputs.ndim != (3 if inputs.is_floating_point() and inputs.numel() else 2):
        raise KVPruneError(f"The input needs one row for each sequence; got the shape {list(inputs.shape)}.")
    if inputs is None or not inputs.numel():
        raise KVPruneError("The prompt is empty. Give at least one token.")
    return inputs


def _unmasked(mask: Any, rows: int, columns: int, seen: int) -> np.ndarray:
    """Which of the new columns are not padding."""
    shapes = ((rows, seen + columns), (rows, columns))
    if not isinstance(mask, Tensor) or tuple(mask.shape) not in shapes:
        raise KVPruneError(
            f"attention_mask must have the shape {list(shapes[0])}, for {seen} cached and "
            f"{columns} new tokens; got {list(getattr(mask, 'shape', ())) or type(mask).__name__}."
        )
    new = mask[:, -columns:].cpu()
    return (new.bool() if new.is_floating_point() else new).numpy() != 0


class Call:
    def __init__(self, target: Target, state: State, arguments: dict[str, Any], on_progress: Any) -> None:
        """Checks the input and tidies `arguments`."""
        self.state, self.on_progress, request = state, on_progress, state.request
        self.prompt_left = 0 if request is None else max(0, request.prompt_columns - state.columns)
        inputs = checked_input(arguments)
        self.device, self.given = inputs.device, self._real_tokens(arguments, *inputs.shape[:2])
        self.real, self.tokens = self.given, arguments.get("input_ids")  # `real` is false for padding
        # generate() continues from the last column, and a recurrence must not meet padding in mid-text.
        self.order = columns.left_padded(self.given) if self.prompt_left else None
        if self.order is not None:
            self.real = np.take_along_axis(self.given, self.order, 1)
            columns.select(arguments, self.order)
        self.ordered = arguments.get("input_ids")  # the tokens as they are read
        self.known = self.real.sum(1) + (state.core.sequences.seen if state.columns else 0)
        if (longest := int(self.known.max())) > (target.architecture.max_positions or longest):
            admission.check_length(target.model, target.architecture, longest)

        is_prompt = self.real.shape[1] > 1 and (request is None or self.prompt_left > 0)
        if is_prompt and request is None:
            admission.check_memory(target.model, state, self.real.sum(1))
        self.media = is_prompt and not target.is_decoder and images.carries_media(target.model, arguments)
        self.two_way = (
            images.two_way(target.model, target.architecture, arguments, self.real) if is_prompt else None
        )
        if self.media or "position_ids" in arguments:
            self._settle_positions(target, arguments, is_prompt)

    def _real_tokens(self, arguments: dict[str, Any], rows: int, width: int) -> np.ndarray:
        state, request, seen = self.state, self.state.request, self.state.columns
        mask, held = arguments.pop("attention_mask", None), len(state.core.sequences.seen)
        arguments.pop("cache_position", None)
        if request is not None:
            if not self.prompt_left:
                mask = None  # all that generate() adds is real, and looking would wait for the device
            elif seen and width >= request.prompt_columns and request.speculative:
                width -= seen  # its first call repeats what the cache has read
            if seen and rows > held and rows % held == 0:
                state.pick(np.arange(held).repeat(rows // held))
                held = rows
        if seen and rows != held:
            raise KVPruneError(
                f"The cache holds {held} rows and the input has {rows}. "
                "Make a new cache, or call batch_repeat_interleave() or batch_select_indices() on this one."
            )
        if self.prompt_left or width > 1:
            columns.select(arguments, slice(-width, None))  # Gemma 3 passes token types for the whole text
        return np.ones((rows, width), bool) if mask is None else _unmasked(mask, rows, width, seen)

    def _settle_positions(self, target: Target, arguments: dict[str, Any], is_prompt: bool) -> None:
        state, request, given = self.state, self.state.request, arguments.get("position_ids")
        if request is not None and not request.own_positions and given is not None:
            # generate() miscounts after padding on the right, and keeps images' offsets in the model.
            places_images = given.ndim == 3 and is_prompt and (self.media or not state.columns)
            if not places_images:
                del arguments["position_ids"]
        if self.media and "position_ids" not in arguments:
            arguments["position_ids"] = images.positions(target.model, arguments, self.real).to(self.device)
            if state.columns:
                first = state.core.sequences.seen + state.position_offsets()
                arguments["position_ids"] = arguments["position_ids"] + upload(first[:, None], self.device)

    def read_text(self, target: Target, arguments: dict[str, Any]) -> Any:
        as_dict = arguments.pop("return_dict", None)
        keep = arguments.pop("logits_to_keep", 0)
        labels, later = arguments.pop("labels", None), arguments.pop("shift_labels", None)
        output = self._read(target, arguments, keep if isinstance(keep, int) else 0)
        if "logits" in output and (not isinstance(keep, int) or 0 < keep < output.logits.shape[1]):
            output.logits = output.logits[:, -keep:] if isinstance(keep, int) else output.logits[:, keep]
        if labels is not None:
            options = {"num_items_in_batch": arguments.get("num_items_in_batch"), "shift_labels": later}
            loss = target.model.loss_function(output.logits, labels, output.logits.shape[-1], **options)
            output = type(output)(loss=loss, **output)
        as_dict = getattr(target.model.config, "return_dict", True) if as_dict is None else as_dict
        return output if as_dict else output.to_tuple()

    def read_embedded(self, decoder: Target, arguments: dict[str, Any]) -> Any:
        """Reads what the model has made of the tokens and images."""
        unwanted = ("attention_mask", "cache_position", "labels", "logits_to_keep", "shift_labels")
        own = {name: given for name, given in arguments.items() if given is not None and name not in unwanted}
        return self._read(decoder, own, 0)

    def _read(self, target: Target, arguments: dict[str, Any], keep: int) -> Any:
        state, width = self.state, self.real.shape[1]
        with state.changing():
            if not state.columns:
                state.adapters, state.core.devices = (
                    adapters.in_use(target.model),
                    layer_devices(target.model),
                )
            if not state.columns or not state.core.sequences.prompt.all():
                state.core.expect(self.real[:, : self.prompt_left or width].sum(1))
            if self.prompt_left or width > SHORT_BLOCK:
                state.core.make_room(self.known + (state.request.later if state.request else 0))
            self.long_blocks = width > SHORT_BLOCK and (len(self.real) == 1 or not state.recording)
            if self.long_blocks and not self._is_unbroken(target, arguments):
                groups = chunking.groups(state.core, self.real, self.device)
                if len(groups) > 1:
                    return self._read_groups(target, arguments, keep, groups)
            return self._read_rows(target, arguments, keep)

    def _read_groups(
        self, target: Target, arguments: dict[str, Any], keep: int, groups: list[np.ndarray]
    ) -> Any:
        cache, names, outputs = given_cache(arguments), columns.per_token(arguments, self.real.shape), []
        with self.state.apart(groups) as parts:
            for group, part in zip(groups, parts, strict=True):
                rows, own = slice(group[0], group[-1] + 1), cache.around(part)
                given = {name: own if each is cache else each for name, each in arguments.items()}
                columns.select(given, slice(None), names, rows)
                with adapters.of_rows(target.model, group.tolist()):
                    outputs.append(self._of_rows(rows, part)._read_rows(target, given, keep))
        output = columns.merged(outputs, by_row=True)
        for name in [name for name, each in output.items() if each is own]:
            output[name] = cache
        return output

    def _of_rows(self, rows: slice, state: State) -> "Call":
        call, width, count = copy.copy(self), self.real.shape[1], len(self.real)
        for name in ("given", "real", "tokens", "order", "ordered", "known"):
            setattr(call, name, None if (own := getattr(self, name)) is None else own[rows])
        call.state, call.two_way = state, self.two_way and replace(self.two_way, ends=self.two_way.ends[rows])
        if self.on_progress is not None:
            share = len(call.real)
            call.on_progress = lambda done, _: self.on_progress(
                (rows.start * width + share * done) // count, width
            )
        return call

    def _read_rows(self, target: Target, arguments: dict[str, Any], keep: int) -> Any:
        state, width = self.state, self.real.shape[1]
        # Prompts and images are never taken back, so recording starts at their end.
        certain = 0
        if state.recording:
            certain = self.prompt_left or (width if self.media or self.two_way else 0)
        if certain:
            state.forget_recording()
        rereader = None
        if state.transcript is not None:
            rereader = reread.Rereader(target.model, state, self.ordered, self.real, self.prompt_left)
        if width == 1:
            if rereader:
                rereader.reach(0)
            output = self._read_chunk(target, arguments, 0, 1, 1, state.recording and not certain)
        else:
            output = columns.merged(self._prefill(target, arguments, keep, certain, rereader), self.order)
        if rereader:
            rereader.finish()
        state.note(self.tokens, width)
        return output

    def _indivisible(self, target: Target, arguments: dict[str, Any]) -> list[str]:
        uncut = (
            columns.indivisible(arguments, columns.per_token(arguments, self.real.shape))
            if self.media
            else ()
        )
        return [name for name in uncut if name in target.parameters]

    def _is_unbroken(self, target: Target, arguments: dict[str, Any]) -> bool:
        stretches = chunking.stretches(self.state, target.architecture, self.real.shape[1])
        return stretches or bool(self._indivisible(target, arguments))

    def _prefill(
        self,
        target: Target,
        arguments: dict[str, Any],
        keep: int,
        certain: int,
        rereader: reread.Rereader | None,
    ) -> list[Any]:
        state, width, done, outputs = self.state, self.real.shape[1], 0, []
        names, whole = columns.per_token(arguments, self.real.shape), self._indivisible(target, arguments)
        longest = width if whole else chunking.longest(state, target.architecture, self.real, self.device)
        unbroken = self._is_unbroken(target, arguments)
        ends = None if self.two_way is None else self.two_way.ends
        while done < width:
            pause = rereader.reach(done, unbroken) if rereader else width
            stop, part = min(pause, certain if done < certain else width), dict(arguments)
            furthest, record = min(done + longest, stop), state.recording and done >= certain
            if self.long_blocks and not record:
                furthest = chunking.between_blocks(state.core, self.real, done, furthest, stop)
            end = chunking.chunk_end(state.core, self.real, self.known, ends, done, furthest)
            if end - done < width:
                if whole:
                    raise KVPruneError(
                        f"This prompt must be read in chunks, and {whole[0]} cannot be cut up."
                    )
                columns.select(part, slice(done, end), names)
            wanted = end - max(done, width - keep if keep else 0)
            with self._adapters_told(target.model, end):
                outputs.append(output := self._read_chunk(target, part, done, end, max(1, wanted), record))
            if wanted <= 0 and "logits" in output:
                output.logits = output.logits.new_empty((len(self.real), 0, output.logits.shape[2]))
            done = end
            if self.on_progress is not None:
                self.on_progress(done, width)
        if (given := arguments.get("position_ids")) is not None and given.ndim == 3:
            seen = state.core.sequences.seen
            state.offsets = images.offsets_after(given, self.real, seen, state.position_offsets())
        return outputs

    def _read_chunk(
        self, target: Target, arguments: dict[str, Any], start: int, end: int, logits: int, record: bool
    ) -> Any:
        """One forward pass, which gives the last `logits` of these columns."""
        state, real, two_way, forward = self.state, self.real[:, start:end], self.two_way, target.forward
        ends = chunking.last_seen(state.core, self.real, two_way.ends, start, end) if two_way else None
        request, is_step = state.request, self.real.shape[1] == 1
        graphs = request.graphs if request and is_step and target.step is None else None
        plan = state.core.plan  # an eviction by scores alone, in every step, is part of the graph
        leads = not graphs or plan.every != 1 or plan.scorer.overrides("worth")
        # What is recorded can be taken back token by token, so it makes no long block.
        chunk = state.core.schedule(real.sum(1), self.known, ends, self.long_blocks and not record, leads)
        given = arguments.get("position_ids")
        arguments = arguments | self._own_arguments(target, chunk, real, given, logits)
        reader = routing.Reader(
            state, target.architecture, chunk, real, two_way.layers if two_way else (), record
        )
        output = None
        if graphs and reader.is_usual and (stacks := reader.work.planned()):
            output = graphs.step(
                forward, reader, stacks, arguments, bool(request and request.later >= FEWEST_STEPS)
            )
        elif is_step and target.step is not None and reader.is_usual:
            reader.trace()
            forward, arguments = target.step, compiling.with_plain_strides(arguments)
        if output is None:
            with routing.routed(reader):
                output = forward(**arguments)
        reader.finish()
        return output

    def _own_arguments(
        self, target: Target, chunk: Chunk, real: np.ndarray, given: Tensor | None, logits: int
    ) -> dict[str, Any]:
        architecture, width = target.architecture, real.shape[1]
        counted = positions = (chunk.before.seen[:, None] + real.cumsum(1) - 1) * real
        if chunk.shifts.any():
            positions = shifted(counted, chunk.shifts[1, :, None])
        if given is not None:
            positions = positions - counted  # how far an endless stream has moved back
        elif self.state.offsets is not None:
            positions = positions + self.state.offsets[:, None]
        mask: Any = routing.no_mask(self.device)
        if architecture.recurrent and not real.all():
            recurrent = dict.fromkeys(layers.RECURRENT - layers.ATTENDING, upload(real.copy(), self.device))
            mask = dict.fromkeys(layers.ATTENDING, mask) | recurrent
        ids = upload(positions, self.device) if given is None else given + upload(positions, self.device)
        own = {"attention_mask": mask, "position_ids": ids, "use_cache": True, "return_dict": True}
        if "logits_to_keep" in target.parameters:
            # Given a number, Gemma 4 drops the other queries in its sharing layers, and scores miss them.
            listed, device = logits < width and architecture.shares_keys, self.device
            own["logits_to_keep"] = torch.arange(width - logits, width, device=device) if listed else logits
        return own

    def _adapters_told(self, model: Any, end: int) -> Any:
        later = self.real.shape[1] - end
        if not later and self.order is None:
            return nullcontext()

        def from_the_chunks_end(row: int, count: int) -> int:
            return max(0, (count if self.order is None else int(self.given[row, -count:].sum())) - later)

        return adapters.offsets_mapped(model, from_the_chunks_end)
