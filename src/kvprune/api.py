"""PrunedCache, enable and disable."""

import copy
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kvprune import planning
from kvprune.cache import saving
from kvprune.cache.store import Store
from kvprune.errors import KVPruneError, require_int
from kvprune.files import PathLike
from kvprune.fingerprint import Fingerprint
from kvprune.formats import Format
from kvprune.integration import attachment
from kvprune.integration.architecture import describe, layer_devices, text_config, unwrap
from kvprune.integration.cache import StoreCache
from kvprune.integration.fingerprint import fingerprint_of
from kvprune.kernels import backends
from kvprune.policies.auto import Auto
from kvprune.policies.base import Policy

_FORMAT = Format("cache", 1)


class PrunedCache(StoreCache):
    """A bounded key-value cache. Pass it as `cache=` to `model.generate()` or to the model itself.

    Args:
        model: A decoder from `AutoModelForCausalLM`, bare or wrapped by PEFT.
        policy: What to keep. The default is `Auto(budget=0.2)`.
        storage: "bfloat16", "float16", "float32" or "int8". The default is the model's type.
        backend: "cpu" and "triton" are the fused kernels for CPUs and CUDA, and "torch" is the plain
            path for any device. "auto" takes the fastest that fits.
    """

    def __init__(
        self, model: Any, policy: Policy | None = None, *, storage: str | None = None, backend: str = "auto"
    ) -> None:
        model = unwrap(model)
        self._attach(model, _blank_store(model, policy, storage, backend))

    def _attach(self, model: Any, store: Store) -> None:
        self._model = weakref.ref(model)
        switches_rope = hasattr(text_config(model), "original_max_position_embeddings")
        super().__init__(store, attachment.hold(model, self), hide_from_generate=switches_rope)

    @classmethod
    def _around(cls, model: Any, store: Store) -> "PrunedCache":
        cache = cls.__new__(cls)
        cache._attach(model, store)
        return cache

    def _living_model(self) -> Any:
        if (model := self._model()) is None:
            raise KVPruneError(
                "This cache's model no longer exists. Keep the model for as long as the cache."
            )
        return model

    @property
    def nbytes(self) -> int:
        """Every byte that the cache holds: keys, values, scores, positions and spare room."""
        return self._store.nbytes + (self._journal.nbytes if self._journal else 0)

    @property
    def kept(self) -> int:
        """Tokens held, summed over rows, layers and key-value heads."""
        return self._store.kept

    def expect(self, prompts: Sequence[int]) -> None:
        """Say how long each row's first prompt is, if the first call will not be exactly that prompt."""
        if self._store.columns:
            raise KVPruneError("This cache has read its first prompt already. Call reset() first.")
        for length in prompts:
            require_int("A prompt's length", length, 1)
        self._store = self._store.blank()
        self._store.announce(np.array(prompts))

    def max_nbytes(self, tokens: int, prompt: int | None = None) -> int:
        """The most that one row holds up to `tokens` tokens, if the first `prompt` are its first prompt."""
        return self._store.plan.max_bytes(prompt or tokens, tokens)

    def extend(self, other: "PrunedCache") -> None:
        """Take over the rows of a copy of this cache, or of the cache that this is a copy of, and empty it."""
        other._require_usable()
        if other is self or other._store.plan is not self._store.plan:
            raise KVPruneError("Only copies of one cache can be joined. Make both with copy.deepcopy.")
        if not self._store.columns or not other._store.columns:
            raise KVPruneError("Both caches must have read something before they are joined.")
        with self._changing():
            self._journal = None
            self._store.absorb(other._store)
        other.reset()

    def trim(self) -> None:
        """Give back now the memory of rows that have left, which is otherwise kept for rows that join."""
        self._store.trim()

    def positions(self, layer: int, head: int, row: int = 0) -> list[int]:
        """The sorted positions that a key-value head keeps now. Padding is not counted."""
        self._require_usable()
        store = self._store
        sizes = {"layer": len(self), "head": store.plan.shape.heads, "row": max(1, self.batch_size)}
        for (name, size), index in zip(sizes.items(), (layer, head, row), strict=True):
            if not 0 <= index < size:
                raise IndexError(f"{name} must be from 0 to {size - 1}; got {index}.")
        return store.positions(layer, head, row) if store.columns else []

    def save(self, path: PathLike) -> None:
        """Write the cache and its policy to one safetensors file, atomically."""
        self._require_usable()
        plan, tensors = planning.write_plan(self._store.plan)
        model = fingerprint_of(self._living_model()).to_json()
        fields = {"model": model, "plan": plan, "columns": self._store.columns}
        _FORMAT.write_tensors(path, tensors | saving.to_tensors(self._store), fields)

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
        return cls._around(model, store)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PrunedCache":
        self._require_usable()
        return self._around(self._living_model(), self._store.clone())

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


def _blank_store(model: Any, policy: Policy | None, storage: str | None, backend: str) -> Store:
    describe(model)
    _check_backend(backend)
    plan = planning.make_plan(model, Auto() if policy is None else policy, storage)
    return Store(plan, backend, planning.make_drift(model))


@dataclass(frozen=True)
class _Default:
    """Makes the cache of each generate() call on an enabled model."""

    blank: Store
    follows_model: bool  # whether the storage type is the model's, which may change after `enable`

    def __call__(self, model: Any) -> PrunedCache:
        store = self.blank.blank()
        if self.follows_model and store.plan.shape.storage != model.dtype:
            store.plan = store.plan.stored_as(model.dtype)
        return PrunedCache._around(model, store)


def enable(
    model: Any, policy: Policy | None = None, *, storage: str | None = None, backend: str = "auto"
) -> None:
    """Make `model.generate()` and pipelines prune, each call with a new `PrunedCache` like this."""
    model = unwrap(model)
    attachment.set_default(model, _Default(_blank_store(model, policy, storage, backend), storage is None))


def disable(model: Any) -> None:
    """Undo `enable`. Caches that you hold yourself keep working."""
    attachment.set_default(unwrap(model), None)
