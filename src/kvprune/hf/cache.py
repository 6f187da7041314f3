"""A state, dressed as the cache that transformers expects."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from transformers import Cache

from kvprune.core.arena import Arena
from kvprune.core.cache import KVCache
from kvprune.core.plan import Plan
from kvprune.errors import KVPruneError, require_int
from kvprune.hf import recurrent, routing, versions
from kvprune.hf.state import DIGEST_BYTES, State

_Cache = TypeVar("_Cache", bound="CacheAdapter")


class _NoSuchRow(KVPruneError, IndexError):
    pass


class CacheAdapter(Cache):
    def __init__(self, state: State, owner: object) -> None:
        self._state = state
        self._owner = owner  # identifies the model without holding it
        self.on_progress: Callable[[int, int], None] | None = None
        super().__init__(layers=state.layers)

    @property
    def _core(self) -> KVCache:
        return self._state.core

    def around(self, state: State) -> "CacheAdapter":
        """For some of its rows, while the model reads those alone."""
        return CacheAdapter(state, self._owner)

    def __len__(self) -> int:
        return len(self._core.plan.spec.layers)

    def __bool__(self) -> bool:
        # Phi-3's generate() throws away a truthy cache at its trained length and goes on unpruned.
        return not hasattr(self._state.config, "original_max_position_embeddings")

    def __iter__(self) -> Iterator[Any]:
        raise recurrent.no_tensors()

    def __getitem__(self, layer: int) -> Any:
        raise recurrent.no_tensors()

    def update(
        self, key_states: Tensor, value_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any
    ) -> Any:
        """Hands the new keys and values straight back: the attention function stores them."""
        reader: Any = routing.thread.handler
        if torch.compiler.is_compiling() and reader is not None:
            return key_states, value_states
        if getattr(reader, "state", None) is not self._state:
            raise KVPruneError(
                "This cache was made for another model, or the model was not called as a whole. "
                "Make one with PrunedCache(model, policy) and pass it to that model."
            )
        reader.expected = (key_states, value_states)
        return key_states, value_states

    def get_seq_length(self, layer_idx: int = 0) -> int:
        """Tokens seen, padding included; not tokens kept."""
        if not torch.compiler.is_compiling() and isinstance(reader := routing.thread.handler, routing.Reader):
            reader.told_length = True
        return self._state.columns

    def get_mask_sizes(self, query_length: Any, layer_idx: int = 0) -> tuple[int, int]:
        return versions.mask_sizes(query_length, self._state.columns)

    def get_max_length(self, layer_idx: int | None = None) -> int:
        return -1

    def has_previous_state(self, layer_idx: int | None = None, *args: Any, **kwargs: Any) -> bool:
        if layer_idx is None:
            return self.is_initialized
        return super().has_previous_state(layer_idx, *args, **kwargs)

    def is_recording_past(self, layer_idx: int) -> bool:
        return self._state.recording

    def get_recurrent_states_to_keep(self, layer_idx: int | None = None) -> int:
        """These tokens are read one by one, and only so does Mamba 1 go on from its state."""
        reader: Any = routing.thread.handler
        stepwise = self.is_initialized and reader is not None and reader.architecture.scans_from_zero
        return reader.real.shape[1] if stepwise else 0

    @property
    def batch_size(self) -> int:
        return self._state.rows or -1

    @property
    def is_initialized(self) -> bool:
        return self._state.columns > 0

    @property
    def is_croppable(self) -> bool:
        # On MPS, plain generate() would crop a croppable cache at each step, and so end the user's recording.
        request = self._state.request
        return self._state.recording and (request is None or request.speculative)

    def reset(self) -> None:
        """Forget all tokens. The next input is a first prompt again."""
        self._state = self._state.blank()
        self.layers = self._state.layers

    def activate_past_recording(self, **kwargs: Any) -> None:
        """Let `crop` undo what is read from now on. Holds a second copy of the cache between crops."""
        self._state.start_recording()

    def crop(self, tokens_to_remove: int) -> None:
        """`crop(-n)` undoes the last n tokens, and brings back what they evicted."""
        self._state.require_usable()
        undone = versions.columns_to_crop(int(tokens_to_remove), self._state.columns)
        recorded = self._state.recorded_columns
        if undone > recorded:
            raise KVPruneError(
                f"Cannot crop {undone} tokens: only {recorded} can be undone; older evictions are final. "
                "Call activate_past_recording() before the tokens that you may take back, or keep a "
                "copy.deepcopy of the cache."
            )
        self._state.undo(undone)

    def batch_select_indices(self, indices: Any) -> None:
        if not self._state.columns:
            return
        given = indices.cpu().numpy() if isinstance(indices, Tensor) else np.asarray(indices)
        try:
            rows = np.arange(self.batch_size)[given] if given.size else given
        except IndexError:
            rows = None
        if rows is None or rows.ndim != 1:
            raise _NoSuchRow(f"Give a list of rows from 0 to {self.batch_size - 1}; got {given.tolist()}.")
        if not len(rows):
            raise KVPruneError("A cache must keep at least one row. To drop them all, call reset().")
        self._state.pick(rows)

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self.batch_select_indices(beam_idx)

    def batch_repeat_interleave(self, repeats: int) -> None:
        require_int("repeats", operator.index(repeats), 1)
        self.batch_select_indices(np.arange(max(self.batch_size, 0)).repeat(repeats))


def state_of(cache: CacheAdapter, owner: object) -> State:
    """What a cache holds, for the model that `owner` identifies."""
    if cache._owner is not owner:
        raise KVPruneError("This cache was made for another model. Make one with PrunedCache(model, policy).")
    return cache._state


def held_by(cache: CacheAdapter) -> State:
    return cache._state


def catch_up(cache: CacheAdapter, row: int, tokens: list[int]) -> int:
    """Shows a row's transcript the tokens that packed passes have read. Returns how many the row has read."""
    if (transcript := cache._state.transcript) is not None:
        transcript.caught_up(cache._core, row, tokens)
    return int(cache._core.sequences.seen[row])


def plan_of(cache: CacheAdapter) -> Plan:
    return cache._core.plan


def in_arenas(cache: _Cache, arenas: Sequence[Arena]) -> _Cache:
    """Each layer's, for one that has read nothing. Its copies will lie there too."""
    cache._core.arenas, cache._core.devices = (
        {each.device: each for each in arenas},
        [each.device for each in arenas],
    )
    return cache


def bytes_of_copy(cache: CacheAdapter, row: int) -> int:
    """Of one row, in an engine's arenas."""
    state, core = cache._state, cache._core
    text = state.transcript.texts(core)[row].ids.nbytes if state.transcript else 0
    others = sum(each.nbytes for each in state.layers.tensors().values()) // state.rows + text + DIGEST_BYTES
    return others + sum(stack.nbytes_of(row) for stack in core.stacks)


def expects(cache: CacheAdapter) -> bool:
    """Whether it knows the length of its first prompts."""
    return bool(cache._core.sequences.prompt.any())


class Footprint(NamedTuple):
    """Of one row."""

    nbytes: int = 0
    recurrent_bytes: int = 0  # of those
    full_16_bit_bytes: int = 0  # what the stock cache's keys and values would take


def footprint_of(cache: CacheAdapter, row: int) -> Footprint:
    state, core = cache._state, cache._core
    recurrent = sum(each.nbytes for each in state.layers.tensors().values()) // state.rows
    text = state.transcript.texts(core)[row].ids.nbytes if state.transcript else 0
    full = core.plan.spec.stock_bytes(int(core.sequences.seen[row]))
    return Footprint(core.nbytes_of(row) + text + recurrent, recurrent, full)


def kept_shares(cache: CacheAdapter, row: int) -> np.ndarray:
    """For each token of a row, the share of all heads that hold it."""
    core = cache._core
    heads = [np.unique(own[own >= 0]) for layer in range(len(cache)) for own in core.held(layer, row)]
    return np.bincount(np.concatenate(heads), minlength=core.sequences.seen[row]) / len(heads)


def given_cache(arguments: dict[str, Any]) -> Any:
    """Under either of its names."""
    found = arguments.get("cache")
    return arguments.get("past_key_values") if found is None else found


def with_cache(arguments: dict[str, Any], keyword: str, cache: Any) -> dict[str, Any]:
    others = {name: given for name, given in arguments.items() if name not in versions.CACHE_KEYWORDS}
    return others | {keyword: cache}
