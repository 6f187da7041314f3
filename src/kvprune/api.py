"""PrunedCache, enable and disable."""

import copy
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kvprune import upgrading
from kvprune.backends import Chooser
from kvprune.calibration.library import find_profile, warn_if_faulty
from kvprune.core import saving
from kvprune.core.cache import KVCache
from kvprune.core.reread import Passages, spans
from kvprune.errors import KVPruneError, require_int
from kvprune.files import PathLike
from kvprune.fingerprint import Fingerprint
from kvprune.formats import Format
from kvprune.hf import adapters, attachment, settings, trial
from kvprune.hf import reread as rereading
from kvprune.hf.architecture import layer_devices, source_of, spec_of, unwrap
from kvprune.hf.cache import CacheAdapter
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.hf.graphs import forget as forget_graphs
from kvprune.hf.state import State, row_overhead
from kvprune.policies import planning
from kvprune.policies.auto import Auto
from kvprune.policies.auto.plan import AutoPlan
from kvprune.policies.base import Policy
from kvprune.policies.h2o import H2O
from kvprune.policies.learned import Learned
from kvprune.policies.learned.gates import find_gates

_FORMAT = Format("cache", 6, checked_from=3)

Span = tuple[int, int]  # a start and a stop, as in a slice
Pin = int | Sequence[Span] | None


class PrunedCache(CacheAdapter):
    """A bounded key-value cache. Pass it as `cache=` to `model.generate()` or to the model itself.

    Args:
        model: From `AutoModelForCausalLM` or `AutoModelForImageTextToText`, bare or wrapped by PEFT.
        policy: What to keep. The default is `Auto("10x", floor=512)`.
        storage: "bfloat16", "float16", "float32", "int8" or "int4". The default is the model's type, but
            `Auto` with a factor or bytes picks the bits itself, and rounds only when it must.
        backend: "cpu" and "triton" are the fused kernels for CPUs and CUDA, and "torch" is the plain
            path for any device. "auto" takes the fastest that fits.
        reread: Whether `generate()` reads evicted passages again when a question or an answer matches them,
            or their room in tokens. It counts in the budget. On by default if no policy is given.
        pin: A number of first tokens, or spans such as `[(0, 120), (900, 950)]`, that are never evicted.
            They come on top of the budget.
        graphs: Whether `generate()` records its decode step as a CUDA graph, on a GPU.
    """

    def __init__(
        self,
        model: Any,
        policy: Policy | None = None,
        *,
        storage: str | None = None,
        backend: str = "auto",
        reread: bool | int | None = None,
        pin: Pin = None,
        graphs: bool = True,
    ) -> None:
        model = unwrap(model)
        self._attach(model, State.of(model, _blank(model, policy, storage, backend, reread, pin)))
        self._state.graphs = graphs

    def _attach(self, model: Any, state: State) -> None:
        self._model = weakref.ref(model)
        super().__init__(state, attachment.hold(model, self))

    @classmethod
    def _around(cls, model: Any, held: KVCache | State) -> "PrunedCache":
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
        return self._core.kept

    def expect(self, prompts: Sequence[int]) -> None:
        """Say how long each row's first prompt is, if the first call will not be exactly that prompt."""
        if self._state.columns:
            raise KVPruneError("This cache has read its first prompt already. Call reset() first.")
        if not len(prompts):
            raise KVPruneError("expect() needs one length for each row, such as [1000].")
        for length in prompts:
            require_int("A prompt's length", length, 1)
        self._state.core = replace(self._core.blank(), unpinned=self._core.unpinned[:1])
        self._core.expect(prompts)

    def pin(self, start: int, stop: int) -> None:
        """Never evict the tokens from `start` up to `stop`, in any row. Padding is not counted."""
        ((start, stop),) = planning.spans_of([(start, stop)]) or ((0, 0),)
        self._state.require_usable()
        if start < min(stop, seen := self._core.sequences.seen.max(initial=0)):
            raise KVPruneError(
                f"The cache has read {seen:,} tokens, and may have evicted those from {start:,} on. "
                "Pin tokens before they are read."
            )
        self._core.pin(start, stop)
        if self._state.journal is not None:
            self._state.journal.start.pin(start, stop)

    def reread(self, cue_ids: Any) -> list[Span] | list[list[Span]]:
        """In a hand-written loop, bring back the passages that match a question, before it is read.

        Returns the spans that came back. A batch takes one cue for all rows or one for each, and gives a
        list for each row.
        """
        model, state = self._rereading(), self._state
        cues = rereading.cues_of(cue_ids, max(1, state.rows))
        return self._came_back(rereading.ask(model, state, cues) if state.columns else [None] * len(cues))

    def follow(self) -> list[Span] | list[list[Span]]:
        """In a hand-written loop, call this before each step, so that passages follow what is copied."""
        model, state = self._rereading(), self._state
        return self._came_back(rereading.follow(model, state) if state.columns else [None])

    def _rereading(self) -> Any:
        self._state.require_usable()
        if self._state.transcript is None:
            raise KVPruneError("This cache keeps no text to read again. Make it with reread=True.")
        return self._living_model()

    @staticmethod
    def _came_back(found: Sequence[Passages | None]) -> list[Span] | list[list[Span]]:
        rows = [[] if each is None else each.spans for each in found]
        return rows[0] if len(rows) == 1 else rows

    def passages(self, row: int = 0) -> list[Span]:
        """The spans that have been read again, and are held now."""
        return spans(self._core.sequences.passages[row]) if self._state.columns else []

    def pinned(self, row: int = 0) -> list[Span]:
        """The spans that have been read and are pinned."""
        return spans(self._core.pinned(row)) if self._state.columns else []

    def max_nbytes(self, tokens: int, prompt: int | None = None) -> int:
        """The most that one row holds up to `tokens` tokens, if the first `prompt` are its first prompt."""
        held = self._core.plan.own_bytes(prompt or tokens, tokens, self._core.most_pinned(tokens))
        return held + row_overhead(self._living_model())

    def extend(self, other: "PrunedCache") -> None:
        """Take over the rows of a cache that is related to this one by copying, and empty it."""
        other._state.require_usable()
        if other is self or other._core.plan is not self._core.plan:
            raise KVPruneError("Only copies of one cache can be joined. Make both with copy.deepcopy.")
        if not self._state.columns or not other._state.columns:
            raise KVPruneError("Both caches must have read something before they are joined.")
        self._state.absorb(other._state)
        other.reset()

    def trim(self) -> None:
        """Give back now the memory of rows that have left, which is otherwise kept for rows that join."""
        with self._state.changing():
            self._core.trim()

    def positions(self, layer: int, head: int, row: int = 0) -> list[int]:
        """The sorted positions that a key-value head keeps now. Padding is not counted."""
        self._state.require_usable()
        heads = self._core.plan.spec.layers[layer].heads if 0 <= layer < len(self) else 0
        sizes = {"layer": len(self), "head": heads, "row": max(1, self.batch_size)}
        for (name, size), index in zip(sizes.items(), (layer, head, row), strict=True):
            if not 0 <= index < size:
                raise IndexError(f"{name} must be from 0 to {size - 1}; got {index}.")
        return self._core.positions(layer, head, row) if self._state.columns else []

    def lifetimes(self) -> list[np.ndarray]:
        """For each layer, [heads, tokens]: the last position that attended to each token of the first row.

        Call `activate_past_recording()` before anything is read.
        """
        self._state.require_usable()
        if (journal := self._state.journal) is None or self._state.recorded_columns < self._state.columns:
            raise KVPruneError(
                "Nothing was recorded. Call activate_past_recording() on a new cache, then read."
            )
        return journal.lifetimes()

    def save(self, path: PathLike) -> None:
        """Write the cache and its policy to one safetensors file, atomically."""
        self._state.require_usable()
        plan, tensors = planning.write_plan(self._core.plan)
        model = fingerprint_of(self._living_model()).to_json()
        fields: dict[str, Any] = {
            "model": model,
            "plan": plan,
            "columns": self._state.columns,
            "adapters": self._state.adapters,
        }
        if self._state.columns:
            fields["settings"] = settings.settings_of(
                self._living_model(), int(self._core.sequences.seen.max())
            )
        _FORMAT.write_tensors(
            path, tensors | saving.to_tensors(self._core) | self._state.to_tensors(), fields
        )

    @classmethod
    def load(
        cls,
        path: PathLike,
        model: Any,
        *,
        policy: Policy | None = None,
        backend: str = "auto",
        graphs: bool = True,
    ) -> "PrunedCache":
        """Read a saved cache, to go on where it stopped. `policy` is only for a custom scoring rule."""
        model = unwrap(model)
        chooser = Chooser(backend)
        tensors, fields = _FORMAT.read_tensors(path)
        with _FORMAT.parsing(path):
            fingerprint, spec = fingerprint_of(model), spec_of(model)
            Fingerprint.from_json(fields["model"]).require(fingerprint, str(path), "Load it with that model.")
            plan = planning.read_plan(
                spec, fingerprint, upgrading.plan_fields(fields["plan"]), tensors, policy
            )
            if isinstance(plan, AutoPlan):
                warn_if_faulty(plan.profile, model, "The cache's profile")
            state = State.of(model, KVCache(plan, chooser, layer_devices(model)))
            state.columns, state.graphs = int(fields["columns"]), graphs
            upgrading.restore(state.core, tensors, state.columns > 0, fields["format_version"])
            if state.columns < (longest := int(state.core.sequences.seen.max(initial=0))):
                raise ValueError("its rows disagree")
            settings.require_same(fields.get("settings", {}), settings.settings_of(model, longest), str(path))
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


def copy_of_row(cache: PrunedCache, row: int) -> PrunedCache:
    """At the cost of that row alone."""
    return cache._around(cache._living_model(), cache._state.clone(np.array([row])))


def _blank(
    model: Any, policy: Policy | None, storage: str | None, backend: str, reread: bool | int | None, pin: Pin
) -> KVCache:
    tiers = planning.checked_reread(policy is None if reread is None else reread), planning.spans_of(pin)
    chooser, policy = Chooser(backend), Auto() if policy is None else policy
    _try_out(model)
    spec = spec_of(model)
    planning.check(spec, policy, storage)  # before a profile is made, which takes time
    profile = find_profile(model, policy.profile) if isinstance(policy, Auto) else None  # type: ignore[arg-type]
    gates = (
        find_gates(policy.gates, fingerprint_of(model), source_of(model))
        if isinstance(policy, Learned)
        else None
    )
    plan = planning.make_plan(spec, policy, storage, profile or gates, *tiers)
    return KVCache(plan, chooser)


def _try_out(model: Any) -> None:
    def keep_all() -> PrunedCache:
        plan = planning.make_plan(spec_of(model), H2O(128))
        return PrunedCache._around(model, KVCache(plan, Chooser("torch")))

    trial.check_first_use(model, keep_all)


@dataclass(frozen=True)
class _Default:
    """Makes the cache of each generate() call on an enabled model."""

    blank: KVCache
    policy: Policy
    storage: str | None
    graphs: bool

    def __call__(self, model: Any) -> PrunedCache:
        core = self.blank.blank()
        if model.dtype != core.plan.spec.dtype:  # it has changed since `enable`
            spec = replace(core.plan.spec, dtype=model.dtype)
            core.plan = replace(
                core.plan, spec=spec, storage=planning.storage_for(spec, self.policy, self.storage)
            )
        return PrunedCache._around(model, replace(State.of(model, core), graphs=self.graphs))


def enable(
    model: Any,
    policy: Policy | None = None,
    *,
    storage: str | None = None,
    backend: str = "auto",
    reread: bool | int | None = None,
    pin: Pin = None,
    graphs: bool = True,
) -> None:
    """Make `model.generate()` and pipelines prune, each call with a new `PrunedCache` like this."""
    model = unwrap(model)
    blank = _blank(model, policy, storage, backend, reread, pin)
    attachment.set_default(model, _Default(blank, Auto() if policy is None else policy, storage, graphs))


def disable(model: Any) -> None:
    """Undo `enable`, and free the model's CUDA graphs. Caches that you hold yourself keep working."""
    attachment.set_default(model := unwrap(model), None)
    forget_graphs(model)
