"""All that a pruned cache holds: the store, and what only transformers' models need beside it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.journal import Journal
from kvprune.cache.store import Store
from kvprune.errors import KVPruneError
from kvprune.integration import adapters, recurrent
from kvprune.integration.digest import Digest
from kvprune.integration.layers import text_config
from kvprune.integration.recurrent import CacheLayers
from kvprune.kernels.contract import upload

_DIGEST_BYTES = 8


@dataclass
class Request:
    """What the `generate()` in progress knows and its forward calls do not."""

    prompt_columns: int  # counted from the start of the cache
    chunk: int | None
    own_positions: bool  # whether the user gave position_ids
    speculative: bool
    step: Callable[..., Any] | None  # the compiled forward method, if a compile_config asks for one


@dataclass
class State:
    store: Store
    config: Any  # the decoder's
    layers: CacheLayers
    digest: Digest | None = None  # None until something is read
    offsets: np.ndarray | None = None  # how far images have put each row's positions off its token count
    adapters: "adapters.Adapters | None" = None  # those that read the first tokens, if known
    journal: Journal | None = None
    recorded: list[Tensor] = field(default_factory=list)  # the latest tokens, for undoing the digest
    recording: bool = False
    unfinished: bool = False
    request: Request | None = None

    @classmethod
    def of(cls, model: Any, store: Store) -> "State":
        config = text_config(model)
        return cls(store, config, CacheLayers.of(config))

    @property
    def rows(self) -> int:
        return len(self.store.rows.seen)

    @property
    def nbytes(self) -> int:
        tensors = [
            *self.layers.tensors().values(),
            *self.recorded,
            *([self.digest.sums] if self.digest else []),
        ]
        return (
            self.store.nbytes + sum(t.nbytes for t in tensors) + (self.journal.nbytes if self.journal else 0)
        )

    def require_usable(self) -> None:
        if self.unfinished:
            raise KVPruneError(
                "This cache was interrupted in the middle of a step, or another thread is using it, so its "
                "layers disagree. Make a new cache, load a saved one, or call reset()."
            )

    @contextmanager
    def changing(self) -> Iterator[None]:
        """A change that leaves the cache refusing further use unless it completes."""
        self.require_usable()
        self.unfinished = True
        yield
        self.unfinished = False

    def note(self, tokens: Tensor | None, columns: int) -> None:
        """Adds the `columns` that the store has just read to the digest. None stands for embeddings."""
        if tokens is None:
            self.digest, self.recorded = Digest.starting(self.rows, self.store.columns), []
            return
        self.digest = (self.digest or Digest.starting(self.rows, self.store.columns - columns)).then(tokens)
        if self.journal is not None:
            self.recorded.append(tokens[:, -self.journal.columns :].clone())

    def start_recording(self) -> None:
        if self.layers.recurrent():
            raise KVPruneError(
                f"A pruned cache cannot undo the recurrent layers of {self.config.model_type}, so it takes "
                "no draft model, prompt lookup or crop(). Generate without them, or keep a copy.deepcopy."
            )
        self.recording = True

    def forget_recording(self) -> None:
        self.journal, self.recorded = None, []

    def undo(self, columns: int) -> None:
        journal, recorded = self.journal, self.recorded
        self.forget_recording()
        if journal and columns and self.digest:
            with self.changing():
                self.store = journal.rewound(columns)
                if sum(tokens.shape[1] for tokens in recorded) >= columns:
                    self.digest = self.digest.without(torch.cat(recorded, 1)[:, -columns:])
                else:
                    self.digest = Digest.starting(self.rows, self.store.columns)

    def blank(self) -> "State":
        return State(self.store.blank(), self.config, CacheLayers.of(self.config))

    def clone(self) -> "State":
        self.require_usable()
        store, layers = self.store.clone(), self.layers.clone()
        return replace(
            self, store=store, layers=layers, journal=None, recorded=[], recording=False, request=None
        )

    def pick(self, rows: np.ndarray) -> None:
        """Keeps these rows, in this order."""
        with self.changing():
            self.forget_recording()
            self.store.pick(rows)
            self.layers.replace(lambda _, state: state[upload(rows, state.device)])
            self.digest = self.digest and self.digest.picked(rows)
            self.offsets = None if self.offsets is None else self.offsets[rows]

    def absorb(self, other: "State") -> None:
        """Takes over the rows of a state with the same plan, behind its own."""
        both, columns = (self, other), max(self.store.columns, other.store.columns)
        with self.changing():
            self.forget_recording()
            if self.offsets is not None or other.offsets is not None:
                self.offsets = np.concatenate([each.position_offsets() for each in both])
            ours, theirs = (each.known_digest().later_by(columns - each.store.columns) for each in both)
            self.digest, states = ours.beside(theirs), other.layers.tensors()
            self.layers.replace(lambda name, state: torch.cat((state, states[name])))
            self.store.absorb(other.store)

    def position_offsets(self) -> np.ndarray:
        return np.zeros(self.rows, np.int64) if self.offsets is None else self.offsets

    def known_digest(self) -> Digest:
        return self.digest or Digest.starting(self.rows, self.store.columns)

    def to_tensors(self) -> dict[str, Tensor]:
        """What a saved cache holds beside its store."""
        tensors = {f"recurrent.{name}": state for name, state in self.layers.tensors().items()}
        if self.digest is not None:
            tensors |= {"digest.sums": self.digest.sums, "digest.start": torch.tensor(self.digest.start)}
        return tensors if self.offsets is None else tensors | {"offsets": torch.tensor(self.offsets)}

    def restore(self, tensors: dict[str, Tensor], model: Any) -> None:
        """Completes a state whose store is restored. Raises KeyError or ValueError on a misfit."""
        if not self.store.columns:
            return
        saved = {name.removeprefix("recurrent."): tensor for name, tensor in tensors.items()}
        self.layers.restore(saved, self.rows, recurrent.sample_state(model))

        def by_row(name: str, *shape: int) -> Tensor:
            if tensors[name].shape != (self.rows, *shape) or tensors[name].dtype != torch.long:
                raise ValueError(f"{name} does not fit its rows")
            return tensors[name]

        has_digest = "digest.sums" in tensors
        self.digest = Digest(by_row("digest.sums", 1), by_row("digest.start").numpy()) if has_digest else None
        self.digest = self.known_digest()
        self.offsets = by_row("offsets").numpy() if "offsets" in tensors else None


def row_overhead(model: Any) -> int:
    """The bytes of a row that are not in the store, and do not grow."""
    return recurrent.state_bytes(model) + _DIGEST_BYTES
