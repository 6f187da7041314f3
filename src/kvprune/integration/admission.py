"""The checks that an input passes before it changes a cache."""

import warnings
from typing import Any

import numpy as np
from torch import Tensor, nn

from kvprune.cache import memory
from kvprune.cache.store import Store
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.integration import trial
from kvprune.integration.architecture import Architecture, layer_devices
from kvprune.integration.state import State, row_overhead

_REFUSED = {
    "output_attentions": "each head attends to other tokens; see cache.positions() or `kvprune inspect`",
    "output_router_logits": "they are for training",
    "encoder_hidden_states": "cross-attention is not pruned",
}


def check_options(model: nn.Module, arguments: dict[str, Any]) -> None:
    for name, reason in _REFUSED.items():
        given = arguments.get(name, getattr(model.config, name, None) if name.startswith("output") else None)
        if given is not None and given is not False:
            raise KVPruneError(f"{name} does not work with a pruned cache: {reason}. Leave it out.")


def given_input(arguments: dict[str, Any]) -> Tensor | None:
    given = (arguments.get(name) for name in ("inputs_embeds", "inputs", "input_ids"))
    return next((tensor for tensor in given if tensor is not None), None)


def checked_input(arguments: dict[str, Any]) -> Tensor:
    inputs = given_input(arguments)
    if inputs is not None and inputs.ndim != (3 if inputs.is_floating_point() and inputs.numel() else 2):
        raise KVPruneError(f"The input needs one row for each sequence; got the shape {list(inputs.shape)}.")
    if inputs is None or not inputs.numel():
        raise KVPruneError("The prompt is empty. Give at least one token.")
    return inputs


def real_tokens(mask: Any, rows: int, columns: int, store: Store) -> np.ndarray:
    """Which of the new columns are not padding."""
    if store.columns and rows != len(store.rows.seen):
        raise KVPruneError(
            f"The cache holds {len(store.rows.seen)} rows and the input has {rows}. "
            "Make a new cache, or call batch_repeat_interleave() or batch_select_indices() on this one."
        )
    if mask is None:
        return np.broadcast_to(True, (rows, columns))
    shapes = ((rows, store.columns + columns), (rows, columns))
    if not isinstance(mask, Tensor) or tuple(mask.shape) not in shapes:
        raise KVPruneError(
            f"attention_mask must have the shape {list(shapes[0])}, for {store.columns} cached and "
            f"{columns} new tokens; got {list(getattr(mask, 'shape', ())) or type(mask).__name__}."
        )
    return (mask[:, -columns:] != 0).cpu().numpy()


def check_length(model: nn.Module, architecture: Architecture, store: Store, coming: np.ndarray) -> None:
    longest = int((store.rows.seen + coming if store.columns else coming).max())
    if architecture.max_positions is None or longest <= architecture.max_positions:
        return
    if architecture.endless:
        trial.check_rotation(model, architecture)
    else:
        raise KVPruneError(
            f"The sequence would reach {longest:,} tokens, but this {architecture.name} model has a limit of "
            f"{architecture.max_positions:,} positions, which pruning cannot extend. Shorten the "
            "prompt or the output, or use a rotary model such as Llama, Mistral or Qwen."
        )


def check_memory(model: nn.Module, state: State, coming: np.ndarray, later: int = 0, copies: int = 1) -> None:
    """`coming` tokens for each row now and `later` more afterwards, in `copies` of each row."""
    store = state.store
    known = store.columns and len(coming) == state.rows
    prompts, totals = (
        store.rows.prompt if known else coming,
        (store.rows.seen if known else 0) + coming + later,
    )
    needed = copies * (store.bytes_needed(prompts, totals) + len(coming) * row_overhead(model)) - state.nbytes
    if needed > memory.ALWAYS_FITS:
        memory.require_room(needed, layer_devices(model))


def check_prefix(state: State, tokens: Tensor, mask: Tensor | None) -> None:
    """A whole text, passed to go on from the cache, must start with what the cache has read."""
    seen, rows = state.store.columns, max(len(tokens), state.rows)
    if not seen or rows % len(tokens) or rows % state.rows:
        return
    own = np.arange(state.rows).repeat(rows // state.rows)
    start = tokens[:, :seen].repeat_interleave(rows // len(tokens), 0)
    if (changed := state.known_digest().picked(own).differs(start)).any():
        row = changed.argmax() * len(tokens) // rows
        raise KVPruneError(
            f"The text has changed: the first {seen:,} tokens of row {row} "
            "are not the prefix that this cache has read, and it cannot go back. A chat template "
            "that rewrites earlier turns does this, as can tokenising a reply again. Append new tokens to "
            "those that generate() returned, or make a new cache."
        )
    if mask is not None and len(mask) == rows:
        counted = mask[:, :seen].count_nonzero(1).cpu().numpy()
        if ((counted != state.store.rows.seen[own]) & (state.known_digest().start[own] == 0)).any():
            warnings.warn(
                f"attention_mask has changed for the {seen:,} tokens that this cache has read. They stay as "
                "they were read. To mask them anew, make a new cache.",
                KVPruneWarning,
                stacklevel=2,
            )
