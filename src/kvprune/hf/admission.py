"""Whether a cache can go on with a text: its length, its memory, and its start."""

import warnings

import numpy as np
from torch import Tensor, nn

from kvprune import memory
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.hf import trial
from kvprune.hf.architecture import Architecture, layer_devices
from kvprune.hf.state import State, row_overhead


def check_length(model: nn.Module, architecture: Architecture, longest: int) -> None:
    """For a sequence that passes the trained length."""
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
    core = state.core
    if any(each.is_shared for each in core.arenas.values()):
        return  # an engine has set its memory aside
    known = state.columns and len(coming) == state.rows
    prompts = core.sequences.prompt if known else coming
    totals = (core.sequences.seen if known else 0) + coming + later
    needed = copies * (core.bytes_needed(prompts, totals) + len(coming) * row_overhead(model)) - state.nbytes
    if needed > memory.ALWAYS_FITS:
        memory.require_room(needed, layer_devices(model))


def check_prefix(state: State, tokens: Tensor, mask: Tensor | None) -> None:
    """A whole text, passed to go on from the cache, must start with what the cache has read."""
    seen, rows = state.columns, max(len(tokens), state.rows)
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
        if ((counted != state.core.sequences.seen[own]) & (state.known_digest().start[own] == 0)).any():
            warnings.warn(
                f"attention_mask has changed for the {seen:,} tokens that this cache has read. They stay as "
                "they were read. To mask them anew, make a new cache.",
                KVPruneWarning,
                stacklevel=2,
            )
