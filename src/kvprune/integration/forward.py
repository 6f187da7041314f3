"""One forward call on a pruned cache: checked, cut into pieces, and put together again."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kvprune.cache.journal import Journal
from kvprune.cache.layer import Piece
from kvprune.errors import KVPruneError
from kvprune.integration import admission, routing
from kvprune.integration.architecture import Architecture
from kvprune.integration.cache import StoreCache
from kvprune.kernels.layout import Tokens

_PER_TOKEN = ("input_ids", "inputs_embeds", "position_ids", "token_type_ids")


class _NoGradient(torch.autograd.Function):
    """Lets a forward pass run with autograd on, and refuses the backward pass, which would be wrong."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, *inputs: Tensor) -> Tensor:
        return output.view_as(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise KVPruneError("Gradients do not flow through a pruned cache. Train without one.")


class _Reader:
    """The attention function for one piece."""

    def __init__(self, cache: StoreCache, piece: Piece, record: list[Tokens] | None) -> None:
        self.cache, self.piece, self.record = cache, piece, record
        self.expected: tuple[Any, Any] = (None, None)
        self.layers_done = 0

    def __call__(self, call: routing.AttentionCall) -> Tensor:
        self._check(call)
        store, inputs = self.cache._store, (call.query, call.key, call.value, call.hidden)
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        query, key, value, hidden = [tensor.detach() for tensor in inputs] if tracked else inputs
        tokens = store.tokens(call.layer, self.piece, query, key, value, hidden, call.scaling, call.softcap)
        if self.record is not None:
            self.record.append(tokens)
        output = store.attend(call.layer, self.piece, tokens)
        if output.dtype is not value.dtype:
            output = output.to(value.dtype)
        self.layers_done += 1
        return _NoGradient.apply(output, *inputs) if tracked else output

    def _check(self, call: routing.AttentionCall) -> None:
        if call.dropout:
            raise KVPruneError("A pruned cache does not apply attention dropout. Call model.eval() first.")
        if call.sinks is not None or call.chunk or call.shared:
            raise KVPruneError("A pruned cache cannot honour: s_aux, chunked attention or shared keys.")
        shape, (key, value) = self.cache._store.plan.shape, self.expected
        size = (len(self.piece.seen), shape.heads, self.piece.positions.shape[1], shape.head_dim)
        as_stored = call.key is key and call.value is value and key.shape == value.shape == size
        if not as_stored or call.layer != self.layers_done or call.query.shape[3] != shape.head_dim:
            raise KVPruneError(
                f"This model is not supported: layer {call.layer} does not attend once, in turn, to the keys "
                "and values that it caches. Run it with its stock cache."
            )


@dataclass
class Target:
    """A forward method that we wrap."""

    module: nn.Module
    forward: Callable[..., Any]
    parameters: Collection[str]
    architecture: Architecture


def read(target: Target, cache: StoreCache, arguments: dict[str, Any]) -> Any:
    """Calls `target.forward` with these keyword arguments, which include the cache."""
    arguments = {name: given for name, given in arguments.items() if given is not None}
    admission.check_options(target.module, arguments)
    cache._require_usable()
    real = _prepare(target, cache, arguments)
    as_dict = arguments.pop("return_dict", getattr(target.module.config, "return_dict", True))
    labels, keep = arguments.pop("labels", None), arguments.pop("logits_to_keep", 0)

    with cache._changing():
        output = _merged(_read_pieces(target, cache, arguments, real, keep if isinstance(keep, int) else 0))
    if "logits" in output and (not isinstance(keep, int) or 0 < keep < output.logits.shape[1]):
        output.logits = output.logits[:, -keep:] if isinstance(keep, int) else output.logits[:, keep]
    if labels is not None:
        module: Any = target.module
        items = arguments.get("num_items_in_batch")
        loss = module.loss_function(output.logits, labels, output.logits.shape[-1], num_items_in_batch=items)
        output = type(output)(loss=loss, **output)
    return output if as_dict else output.to_tuple()


def _prepare(target: Target, cache: StoreCache, arguments: dict[str, Any]) -> np.ndarray:
    """Checks the input and tidies `arguments`. Returns which of the [rows, columns] are not padding."""
    store, request = cache._store, cache._request
    inputs = admission.checked_input(arguments)
    rows, columns = inputs.shape[:2]
    mask = arguments.pop("attention_mask", None)
    arguments.pop("cache_position", None)

    prompt_left = 0 if request is None else request.prompt_columns - store.columns
    if request is not None:
        if not request.own_positions:
            arguments.pop("position_ids", None)  # generate() miscounts after padding on the right
        if prompt_left > 0 and store.columns and columns >= request.prompt_columns and request.speculative:
            _select(arguments, slice(store.columns, None))  # its first call repeats what the cache has read
            columns -= store.columns
        if store.columns and rows > cache.batch_size and rows % cache.batch_size == 0:
            cache.batch_repeat_interleave(rows // cache.batch_size)

    real = admission.real_tokens(mask, rows, columns, store)
    if prompt_left > 0 and not real[:, prompt_left - 1].all():
        # generate() continues from the last column, so each row's last token must be there.
        order = np.argsort(real, axis=1, kind="stable")
        real = np.take_along_axis(real, order, 1)
        _select(arguments, torch.from_numpy(order).to(inputs.device))
    coming = real.sum(1)
    admission.check_length(target.architecture, store, coming)
    if request is None and columns > 1:
        admission.check_memory(target.module, store, coming)
    if not store.columns or not store.rows.prompt.all():
        store.announce(real[:, :prompt_left].sum(1) if prompt_left > 0 else coming)
    return real


def _select(arguments: dict[str, Any], columns: slice | Tensor) -> None:
    for name in _PER_TOKEN:
        if (given := arguments.get(name)) is None:
            continue
        if isinstance(columns, slice):
            arguments[name] = given[:, columns].contiguous()
        else:
            rows = torch.arange(len(columns), device=columns.device)[:, None]
            arguments[name] = given.expand(len(columns), *given.shape[1:])[rows, columns]


def _read_pieces(
    target: Target, cache: StoreCache, arguments: dict[str, Any], real: np.ndarray, keep: int
) -> list[Any]:
    store, request = cache._store, cache._request
    device = admission.checked_input(arguments).device
    columns, done, outputs = real.shape[1], 0, []
    chunk = (request and request.chunk) or _chunk(cache, len(real), columns, device)
    # A prompt is never taken back, so a speculative first call is recorded only from its end.
    certain = max(0, request.prompt_columns - store.columns) if request and cache._recording else 0
    fixed: dict[str, Any] = {
        "attention_mask": routing.no_mask(device),
        "use_cache": True,
        "return_dict": True,
    }
    while done < columns:
        piece = store.next_piece(real[:, done:], min(chunk, certain - done) if done < certain else chunk)
        end = done + piece.positions.shape[1]
        part = arguments | fixed
        if end - done < columns:
            _select(part, slice(done, end))
        positions = torch.from_numpy(store.model_positions(piece)).to(device)
        if "position_ids" in part:
            positions += part["position_ids"] - torch.from_numpy(piece.positions.clip(min=0)).to(device)
        part["position_ids"] = positions
        wanted = end - max(done, columns - keep if keep else 0)
        if "logits_to_keep" in target.parameters:
            part["logits_to_keep"] = max(1, wanted)

        reader = _Reader(cache, piece, _new_record(cache) if done >= certain else None)
        with routing.routed(reader):
            output = target.forward(**part)
        if reader.layers_done != len(cache):
            raise KVPruneError(f"Only {reader.layers_done} of the model's {len(cache)} layers ran. All must.")
        store.finish(piece)
        if wanted <= 0 and "logits" in output:
            output.logits = output.logits.new_empty((len(real), 0, output.logits.shape[2]))
        outputs.append(output)
        done = end
        if cache.on_progress is not None and columns > 1:
            cache.on_progress(done, columns)
    return outputs


def _chunk(cache: StoreCache, rows: int, columns: int, device: torch.device) -> int:
    """Long enough to keep the matrix products efficient, short enough to bound the activations."""
    store = cache._store
    if store.plan.dense_prefill and not store.columns:
        return columns  # read whole, each layer is cut before the next one is filled
    longest = 512 if device.type == "cpu" else 2048
    return max(32, min(longest, 4 * longest // rows))


def _new_record(cache: StoreCache) -> list[Tokens] | None:
    if not cache._recording:
        return None
    if cache._journal is None:
        cache._journal = Journal(cache._store)
    cache._journal.pieces.append([])
    return cache._journal.pieces[-1]


def _merged(outputs: list[Any]) -> Any:
    last = outputs[-1]
    for name, value in list(last.items()) if len(outputs) > 1 else ():
        parts = [output[name] for output in outputs]
        if isinstance(value, Tensor):
            last[name] = torch.cat(parts, dim=1)
        elif name == "hidden_states":
            last[name] = tuple(
                None if layer[0] is None else torch.cat(layer, dim=1) for layer in zip(*parts, strict=True)
            )
    return last
