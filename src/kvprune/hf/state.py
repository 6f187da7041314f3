"""All that a pruned cache holds: the core's cache, and what only transformers' models need beside it."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.core.cache import KVCache
from kvprune.core.device import upload
from kvprune.core.journal import Journal
from kvprune.core.reread import Text
from kvprune.errors import KVPruneError
from kvprune.hf import adapters, recurrent
from kvprune.hf.layers import text_config
from kvprune.hf.recurrent import CacheLayers
from kvprune.hf.transcript import Transcript

DIGEST_BYTES = 8
# The digest is a polynomial in this number, modulo 2**64. It is odd, so a step can be undone.
_BASE = 0x2545F4914F6CDD1D


def _power(exponent: int) -> int:
    return (pow(_BASE, exponent, 2**64) + 2**63) % 2**64 - 2**63


def _polynomial(tokens: Tensor) -> Tensor:
    """[rows, 1]. The last column counts once, and each one before it `_BASE` times more."""
    factors = np.full(tokens.shape[1], _BASE, np.int64)
    factors[:1] = 1
    return (tokens * upload(factors.cumprod()[::-1].copy(), tokens.device)).sum(1, keepdim=True)


@dataclass(frozen=True)
class Digest:
    """Of the tokens read, to notice a text whose start has changed. No step waits for it."""

    sums: Tensor  # [rows, 1], int64
    start: np.ndarray  # each row's first column that counts: embeddings and old files give no tokens

    @classmethod
    def starting(cls, rows: int, column: int) -> "Digest":
        return cls(torch.zeros((rows, 1), dtype=torch.long), np.full(rows, column))

    def then(self, tokens: Tensor) -> "Digest":
        sums = self.sums if self.sums.device == tokens.device else self.sums.to(tokens.device)
        if tokens.shape[1] == 1:
            return Digest(sums * _BASE + tokens, self.start)
        return Digest(sums * _power(tokens.shape[1]) + _polynomial(tokens), self.start)

    def without(self, last: Tensor) -> "Digest":
        """As it was before these tokens."""
        return replace(self, sums=(self.sums - _polynomial(last)) * _power(-last.shape[1]))

    def picked(self, rows: np.ndarray) -> "Digest":
        return Digest(self.sums[upload(rows, self.sums.device)], self.start[rows])

    def later_by(self, columns: int) -> "Digest":
        return replace(self, start=self.start + columns)

    def beside(self, other: "Digest") -> "Digest":
        sums = torch.cat((self.sums, other.sums.to(self.sums.device)))
        return Digest(sums, np.concatenate((self.start, other.start)))

    def differs(self, tokens: Tensor) -> np.ndarray:
        """For each row, whether these are not the tokens that it has read."""
        counted = torch.from_numpy(np.arange(tokens.shape[1]) >= self.start[:, None])
        return (_polynomial(tokens.cpu() * counted) != self.sums.cpu())[:, 0].numpy()


@dataclass
class Request:
    """What the `generate()` in progress knows and its forward calls do not."""

    prompt_columns: int  # counted from the start of the cache
    later: int  # the most tokens that it reads after those
    chunk: int | None
    own_positions: bool  # whether the user gave position_ids
    speculative: bool
    step: Callable[..., Any] | None  # the compiled forward method, if a compile_config asks for one
    graphs: Any  # the model's `Graphs`, if it is to use them


@dataclass
class State:
    core: KVCache
    config: Any  # the decoder's
    layers: CacheLayers
    transcript: Transcript | None  # if passages can come back
    columns: int = 0  # tokens seen as transformers counts them, padding included
    digest: Digest | None = None  # None until something is read
    offsets: np.ndarray | None = None  # how far images have put each row's positions off its token count
    adapters: "adapters.Adapters | None" = None  # those that read the first tokens, if known
    journal: Journal | None = None
    recorded: list[Tensor] = field(default_factory=list)  # the latest tokens, for undoing the digest
    masks: list[np.ndarray] = field(default_factory=list)  # which of the journal's columns are no padding
    recording: bool = False
    graphs: bool = True
    unfinished: bool = False
    request: Request | None = None

    @classmethod
    def of(cls, model: Any, core: KVCache) -> "State":
        config, transcript = text_config(model), Transcript.blank(model) if core.plan.reread else None
        return cls(core, config, CacheLayers.of(config), transcript)

    @property
    def rows(self) -> int:
        return len(self.core.sequences.seen)

    @property
    def nbytes(self) -> int:
        sums = None if self.digest is None else self.digest.sums
        parts = self.core, self.journal, self.transcript, sums, *self.recorded
        return sum(each.nbytes for each in (*parts, *self.layers.tensors().values()) if each is not None)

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
        """Adds the `columns` that the cache has just read to the digest. None stands for embeddings."""
        if tokens is None:
            self.digest, self.recorded = Digest.starting(self.rows, self.columns), []
            return
        self.digest = (self.digest or Digest.starting(self.rows, self.columns - columns)).then(tokens)
        if self.journal is not None:
            self.recorded.append(tokens[:, -self.recorded_columns :].clone())

    def start_recording(self) -> None:
        if self.layers.recurrent():
            raise KVPruneError(
                f"A pruned cache cannot undo the recurrent layers of {self.config.model_type}, so it takes "
                "no draft model, prompt lookup or crop(). Generate without them, or keep a copy.deepcopy."
            )
        self.recording = True

    def forget_recording(self) -> None:
        self.journal, self.recorded, self.masks = None, [], []

    @property
    def recorded_columns(self) -> int:
        return sum(real.shape[1] for real in self.masks)

    def undo(self, columns: int) -> None:
        journal, recorded, masks = self.journal, self.recorded, self.masks
        self.forget_recording()
        if journal and columns and self.digest:
            with self.changing():
                undone = np.concatenate(masks, 1)[:, -columns:].sum(1)
                lengths = self.core.sequences.seen - undone
                if self.transcript is not None:
                    texts = self.transcript.texts(self.core)
                    self.transcript = self.transcript.of(tuple(map(Text.up_to, texts, lengths.tolist())))
                self.core, self.columns = journal.rewound(lengths), self.columns - columns
                if sum(tokens.shape[1] for tokens in recorded) >= columns:
                    self.digest = self.digest.without(torch.cat(recorded, 1)[:, -columns:])
                else:
                    self.digest = Digest.starting(self.rows, self.columns)

    def blank(self) -> "State":
        transcript = self.transcript and self.transcript.of(())
        return State(
            self.core.blank(), self.config, CacheLayers.of(self.config), transcript, graphs=self.graphs
        )

    def clone(self, rows: np.ndarray | None = None) -> "State":
        """Of all rows, or of these."""
        self.require_usable()
        return self._around(self.core.clone(rows), rows, None)

    def _around(self, core: KVCache, rows: np.ndarray | None, request: Request | None) -> "State":
        twin = replace(self, core=core, layers=self.layers.clone(), recording=False, request=request)
        twin.transcript, twin.unfinished = copy.copy(self.transcript), False
        twin.forget_recording()
        if rows is not None:
            twin._pick_beside(self.core, rows)
        return twin

    @contextmanager
    def apart(self, groups: list[np.ndarray]) -> Iterator[list["State"]]:
        """Lends each run of rows to a state of its own, and then takes them back."""
        if self.transcript is not None:
            self.transcript.texts(self.core)  # so that the waiting tokens are sorted once
        cores = self.core.split(groups)
        parts = [self._around(core, rows, self.request) for core, rows in zip(cores, groups, strict=True)]
        yield parts
        while len(parts) > 1:  # in pairs, so that no row is copied often
            for first, second in zip(parts[::2], parts[1::2], strict=False):
                first.absorb(second)
            parts = parts[::2]
        self.layers[:] = parts[0].layers  # transformers holds this list
        self.core.rejoin(parts[0].core)
        for name in ("transcript", "columns", "digest", "offsets"):
            setattr(self, name, getattr(parts[0], name))

    def pick(self, rows: np.ndarray) -> None:
        """Keeps these rows, in this order."""
        with self.changing():
            self.forget_recording()
            self._pick_beside(self.core, rows)
            self.core.select(rows)

    def _pick_beside(self, whole: KVCache, rows: np.ndarray) -> None:
        """Of all that is not in the core. `whole` still has every row."""
        if self.transcript is not None:
            texts = self.transcript.texts(whole)
            self.transcript = self.transcript.of(tuple(texts[row] for row in rows))
        self.layers.replace(lambda _, state: state[upload(rows, state.device)])
        self.digest = self.digest and self.digest.picked(rows)
        self.offsets = None if self.offsets is None else self.offsets[rows]

    def absorb(self, other: "State") -> None:
        """Takes over the rows of a state with the same plan, behind its own."""
        both, columns = (self, other), max(self.columns, other.columns)
        with self.changing():
            self.forget_recording()
            if self.offsets is not None or other.offsets is not None:
                self.offsets = np.concatenate([each.position_offsets() for each in both])
            ours, theirs = (each.known_digest().later_by(columns - each.columns) for each in both)
            self.digest, states = ours.beside(theirs), other.layers.tensors()
            self.layers.replace(lambda name, state: torch.cat((state, states[name])))
            if self.transcript is not None and other.transcript is not None:
                texts = self.transcript.texts(self.core) + other.transcript.texts(other.core)
                self.transcript = self.transcript.of(texts)
            self.core.extend(other.core)
            self.columns = columns

    def position_offsets(self) -> np.ndarray:
        return np.zeros(self.rows, np.int64) if self.offsets is None else self.offsets

    def known_digest(self) -> Digest:
        return self.digest or Digest.starting(self.rows, self.columns)

    def to_tensors(self) -> dict[str, Tensor]:
        """What a saved cache holds beside the core's tensors."""
        tensors = {f"recurrent.{name}": state for name, state in self.layers.tensors().items()}
        if self.transcript is not None and self.columns:
            tensors |= self.transcript.to_tensors(self.core)
        if self.digest is not None:
            tensors |= {"digest.sums": self.digest.sums, "digest.start": torch.tensor(self.digest.start)}
        return tensors if self.offsets is None else tensors | {"offsets": torch.tensor(self.offsets)}

    def restore(self, tensors: dict[str, Tensor], model: Any) -> None:
        """Completes a state whose core is restored. Raises KeyError or ValueError on a misfit."""
        if not self.columns:
            return
        saved = {name.removeprefix("recurrent."): tensor for name, tensor in tensors.items()}
        self.layers.restore(saved, self.rows, recurrent.sample_state(model))

        def by_row(name: str, *shape: int) -> Tensor:
            if tensors[name].shape != (self.rows, *shape) or tensors[name].dtype != torch.long:
                raise ValueError(f"{name} does not fit its rows")
            return tensors[name]

        self.transcript = self.transcript and self.transcript.restored(self.core, tensors)
        has_digest = "digest.sums" in tensors
        self.digest = Digest(by_row("digest.sums", 1), by_row("digest.start").numpy()) if has_digest else None
        self.digest = self.known_digest()
        self.offsets = by_row("offsets").numpy() if "offsets" in tensors else None


def row_overhead(model: Any) -> int:
    """The bytes of a row that are not in the core's cache, and do not grow."""
    return recurrent.state_bytes(model) + DIGEST_BYTES
