"""PrunedCache, enable and disable."""

import copy
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from kvprune import planning
from kvprune.cache import saving
from kvprune.cache.store import Store
from kvprune.errors import KVPruneError, require_int
from kvprune.files import PathLike
from kvprune.fingerprint import Fingerprint
from kvprune.formats import Format
from kvprune.integration import adapters, attachment, trial
from kvprune.integration.architecture import layer_devices, unwrap
from kvprune.integration.cache import StoreCache
from kvprune.integration.fingerprint import fingerprint_of
from kvprune.integration.state import State, row_overhead
from kvprune.kernels import backends
from kvprune.policies.auto import Auto
from kvprune.policies.base import Policy
from kvprune.policies.h2o import H2O

_FORMAT = Format("cache", 3, checked_from=3)


class PrunedCache(StoreCache):
    """A bounded key-value cache. Pass it as `cache=` to `model.generate()` or to the model itself.

    Args:
        model: From `AutoModelForCausalLM` or `AutoModelForImageTextToText`, bare or wrapped by PEFT.
        policy: What to keep. The default is `Auto("10x", floor=512)`.
        storage: "bfloat16", "float16", "float32", "int8" or "int4". The default is the model's type, but
            `Auto` with a factor such as "10x" picks the bits itself.
        backend: "cpu" and "triton" are the fused kernels for CPUs and CUDA, and "torch" is the plain
            path for any device. "auto" takes the fastest that fits.
    """

    def __init__(
        self, model: Any, policy: Policy | None = None, *, storage: str | None = None, backend: str = "auto"
    ) -> None:
        model = unwrap(model)
        policy = Auto() if policy is None else policy
        self._attach(model, State.of(model, _blank_store(model, policy, storage, backend)))

    def _attach(self, model: Any, state: State) -> None:
        self._model = weakref.ref(model)
        super().__init__(state, attachment.hold(model, self))

    @classmethod
    def _around(cls, model: Any, held: Store | State) -> "PrunedCache":
        cache = cls.__new__(cls)
        cache._attach(model, held if isinstance(held, State) else State.of(model, held))
        return cache

    def _living_model(self) -> Any:
        if (model := self._model()) is None:
            raise KVPruneError(
                "This cache's model no longer exists. Keep the model for as long as the cache."
            )
        return model

    @property
    def nbytes(self) -> int:
        """Every byte that the cache holds: keys, values, scores, recurrent state and spare room."""
        return self._state.nbytes

    @property
    def kept(self) -> int:
        """Tokens held, summed over rows, layers and key-value heads."""
        return self._store.kept

    def expect(self, prompts: Sequence[int]) -> None:
        """Say how long each row's first prompt is, if the first call will not be exactly that prompt."""
        if self._store.columns:
            raise KVPruneError("This cache has read its first prompt already. Call reset() first.")
        if not len(prompts):
            raise KVPruneError("expect() needs one length for each row, such as [1000].")
        for length in prompts:
            require_int("A prompt's length", length, 1)
        self._state.store = self._store.blank()
        self._store.announce(np.array(prompts))

    def max_nbytes(self, tokens: int, prompt: int | None = None) -> int:
        """The most that one row holds up to `tokens` tokens, if the first `prompt` are its first prompt."""
        return self._store.plan.max_bytes(prompt or tokens, tokens) + row_overhead(self._living_model())

    def extend(self, other: "PrunedCache") -> None:
        """Take over the rows of a cache that is related to this one by copying, and empty it."""
        other._state.require_usable()
        if other is self or other._store.plan is not self._store.plan:
            raise KVPruneError("Only copies of one cache can be joined. Make both with copy.deepcopy.")
        if not self._store.columns or not other._store.columns:
            raise KVPruneError("Both caches must have read something before they are joined.")
        self._state.absorb(other._state)
        other.reset()

    def trim(self) -> None:
        """Give back now the memory of rows that have left, which is otherwise kept for rows that join."""
        self._store.trim()

    def positions(self, layer: int, head: int, row: int = 0) -> list[int]:
        """The sorted positions that a key-value head keeps now. Padding is not counted."""
        self._state.require_usable()
        store = self._store
        heads = store.plan.shape.layers[layer].heads if 0 <= layer < len(self) else 0
        sizes = {"layer": len(self), "head": heads, "row": max(1, self.batch_size)}
        for (name, size), index in zip(sizes.items(), (layer, head, row), strict=True):
            if not 0 <= index < size:
                raise IndexError(f"{name} must be from 0 to {size - 1}; got {index}.")
        return store.positions(layer, head, row) if store.columns else []

    def lifetimes(self) -> list[np.ndarray]:
        """For each layer, [heads, tokens]: the last position that attended to each token of the first row.

        Call `activate_past_recording()` before anything is read.
        """
        self._state.require_usable()
        if (journal := self._state.journal) is None or journal.start.columns:
            raise KVPruneError(
                "Nothing was recorded. Call activate_past_recording() on a new cache, then read."
            )
        return journal.lifetimes()

    def save(self, path: PathLike) -> None:
        """Write the cache and its policy to one safetensors file, atomically."""
        self._state.require_usable()
        plan, tensors = planning.write_plan(self._store.plan)
        model = fingerprint_of(self._living_model()).to_json()
        fields = {
            "model": model,
            "plan": plan,
            "columns": self._store.columns,
            "adapters": self._state.adapters,
        }
        _FORMAT.write_tensors(
            path, tensors | saving.to_tensors(self._store) | self._state.to_tensors(), fields
        )

    @classmethod
    def load(
        cls, path: PathLike, model: Any, *, policy: Policy | None = None, backend: str = "auto"
    ) -> "PrunedCache":
        """Read a saved cache, to go on where it stopped. `policy` is only for a custom scoring rule."""
        model = unwrap(model)
        _check_backend(backend)
        tensors, fields = _FORMAT.read_tensors(path)
        with _FORMAT.parsing(path):
            Fingerprint.from_json(fields["model"]).require(
                fingerprint_of(model), str(path), "Load it with that model."
            )
            store = Store(
                planning.read_plan(model, fields["plan"], tensors, policy),
                backend,
                planning.make_drift(model),
            )
            saving.restore(store, tensors, int(fields["columns"]), layer_devices(model))
            state = State.of(model, store)
            state.restore(tensors, model)
            state.adapters = fields.get("adapters")
            if state.adapters is not None:
                adapters.require_same(state.adapters, model, str(path))
        _try_out(model)
        return cls._around(model, state)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PrunedCache":
        return self._around(self._living_model(), self._state.clone())

    def __copy__(self) -> "PrunedCache":
        return copy.deepcopy(self)  # slots change in place, so two caches cannot share them

    def __reduce__(self) -> Any:
        raise KVPruneError("A pruned cache is not pickled. Use save() and PrunedCache.load().")

    def __repr__(self) -> str:
        return (
            f"PrunedCache(rows={max(0, self.batch_size)}, seen={self.get_seq_length()}, nbytes={self.nbytes})"
        )


def _check_backend(backend: str) -> None:
    if backend not in backends.NAMES:
        raise KVPruneError(f"backend must be one of {', '.join(backends.NAMES)}; got {backend!r}.")


def _blank_store(model: Any, policy: Policy, storage: str | None, backend: str) -> Store:
    _check_backend(backend)
    _try_out(model)
    return _store_for(model, policy, storage, backend)


def _store_for(model: Any, policy: Policy, storage: str | None, backend: str) -> Store:
    return Store(planning.make_plan(model, policy, storage), backend, planning.make_drift(model))


def _try_out(model: Any) -> None:
    trial.check_first_use(
        model, lambda: PrunedCache._around(model, _store_for(model, H2O(128), None, "torch"))
    )


@dataclass(frozen=True)
class _Default:
    """Makes the cache of each generate() call on an enabled model."""

    blank: Store
    storage: torch.dtype | None  # None is the model's type, which may change after `enable`

    def __call__(self, model: Any) -> PrunedCache:
        store = self.blank.blank()
        shape = store.plan.shape.stored_as(self.storage or model.dtype, model.dtype)
        if shape != store.plan.shape:
            store.plan = replace(store.plan, shape=shape)
        return PrunedCache._around(model, store)


def enable(
    model: Any, policy: Policy | None = None, *, storage: str | None = None, backend: str = "auto"
) -> None:
    """Make `model.generate()` and pipelines prune, each call with a new `PrunedCache` like this."""
    model, policy = unwrap(model), Auto() if policy is None else policy
    blank = _blank_store(model, policy, storage, backend)
    attachment.set_default(model, _Default(blank, planning.chosen_storage(model, policy, storage)))


def disable(model: Any) -> None:
    """Undo `enable`. Caches that you hold yourself keep working."""
    attachment.set_default(unwrap(model), None)
