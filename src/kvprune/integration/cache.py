"""A store, dressed as the cache that transformers expects."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import Cache

from kvprune.cache.journal import Journal
from kvprune.cache.store import Store
from kvprune.errors import KVPruneError
from kvprune.integration import routing, versions


@dataclass
class Request:
    """What the `generate()` in progress knows and its forward calls do not."""

    prompt_columns: int  # counted from the start of the cache
    chunk: int | None
    own_positions: bool  # whether the user gave position_ids
    speculative: bool


class StoreCache(Cache):
    def __init__(self, store: Store, owner: object, hide_from_generate: bool) -> None:
        super().__init__(layers=[])
        self._store = store
        self._owner = owner  # identifies the model without holding it
        self._hide_from_generate = hide_from_generate
        self._journal: Journal | None = None
        self._recording = False
        self._unfinished = False
        self._request: Request | None = None
        self.on_progress: Callable[[int, int], None] | None = None

    def __len__(self) -> int:
        return self._store.plan.shape.layers

    def __bool__(self) -> bool:
        # Phi-3's generate() throws away a truthy cache at its trained length and goes on unpruned.
        return not self._hide_from_generate

    def __iter__(self) -> Iterator[Any]:
        raise KVPruneError(
            "A pruned cache has no per-layer tensors, as each head keeps other tokens. See positions()."
        )

    def _require_usable(self) -> None:
        if self._unfinished:
            raise KVPruneError(
                "This cache was interrupted in the middle of a step, or another thread is using it, so its "
                "layers disagree. Make a new cache, load a saved one, or call reset()."
            )

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """A change that leaves the cache refusing further use unless it completes."""
        self._require_usable()
        self._unfinished = True
        yield
        self._unfinished = False

    @torch.compiler.disable
    def update(
        self, key_states: Tensor, value_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any
    ) -> Any:
        """Hands the new keys and values straight back: the attention function stores them."""
        reader: Any = routing.current_handler()
        if getattr(reader, "cache", None) is not self:
            raise KVPruneError(
                "This cache was made for another model, or the model was not called as a whole. "
                "Make one with PrunedCache(model, policy) and pass it to that model."
            )
        reader.expected = (key_states, value_states)
        return key_states, value_states

    def get_seq_length(self, layer_idx: int = 0) -> int:
        """Tokens seen, padding included; not tokens kept."""
        return self._store.columns

    def get_mask_sizes(self, query_length: Any, layer_idx: int = 0) -> tuple[int, int]:
        return versions.mask_sizes(query_length, self._store.columns)

    def get_max_length(self, layer_idx: int | None = None) -> int:
        return -1

    @property
    def batch_size(self) -> int:
        return len(self._store.rows.seen) or -1

    @property
    def is_initialized(self) -> bool:
        return self._store.columns > 0

    @property
    def is_croppable(self) -> bool:
        return self._recording

    def reset(self) -> None:
        """Forget all tokens. The next input is a first prompt again."""
        self._store, self._journal = self._store.blank(), None
        self._recording = self._unfinished = False

    def activate_past_recording(self, **kwargs: Any) -> None:
        """Let `crop` undo what is read from now on. Holds a second copy of the cache between crops."""
        self._recording = True

    def crop(self, tokens_to_remove: int) -> None:
        """`crop(-n)` undoes the last n tokens, and brings back what they evicted."""
        self._require_usable()
        undone = versions.columns_to_crop(int(tokens_to_remove), self._store.columns)
        recorded = self._journal.columns if self._journal else 0
        if undone > recorded:
            raise KVPruneError(
                f"Cannot crop {undone} tokens: only {recorded} can be undone; older evictions are final. "
                "Call activate_past_recording() before the tokens that you may take back, or keep a "
                "copy.deepcopy of the cache."
            )
        journal, self._journal = self._journal, None
        if journal and undone:
            with self._changing():
                self._store = journal.rewound(undone)

    def batch_select_indices(self, indices: Any) -> None:
        if self._store.columns:
            rows = np.arange(self.batch_size)[torch.as_tensor(indices).cpu().numpy()]
            with self._changing():
                self._journal = None
                self._store.pick(rows)

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self.batch_select_indices(beam_idx)

    def batch_repeat_interleave(self, repeats: int) -> None:
        self.batch_select_indices(np.arange(max(self.batch_size, 0)).repeat(repeats))
