"""The two parts that a cache is given: a backend, which computes, and a policy's scorer."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from kvprune.core import evict
from kvprune.core.device import computing
from kvprune.core.entering import Entering
from kvprune.core.evict import Heads, Ranking
from kvprune.core.fields import Field, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.limits import room_ahead
from kvprune.core.schedule import Schedule, Step

# Of `Scorer.kernel_rule`.
MOMENTS_SPAN = 256  # about this many keys count in a head's running moments
SUMMARY_SPAN = 4096  # the most tokens that a summary stands for, so that an endless stream cannot swell it


class Tokens(NamedTuple):
    """One layer's part of a chunk. Queries and keys have their RoPE already."""

    query: Tensor  # [tokens, query heads, dim]
    vectors: Tensor | None  # [tokens, key-value heads, 2, dim]; None if an earlier layer has stored them
    scaling: float
    softcap: float | None = None
    sinks: Tensor | None = None  # [query heads]: one more logit in each softmax, with no value
    two_way: bool = True  # whether `Chunk.ends` holds for this layer
    hidden: Tensor | None = None  # [tokens, hidden]: the attention's input, if the scorer needs it
    notes: Tensors | None = None  # [tokens, key-value heads, ...]: a scorer's fields of the exact tier

    def picked(self, index: Tensor | slice) -> "Tokens":
        vectors, hidden = (None if each is None else each[index] for each in (self.vectors, self.hidden))
        return self._replace(query=self.query[index], vectors=vectors, hidden=hidden)


class Gating(NamedTuple):
    """A token drops the stored ones whose gate key gives `query · key + bias <= 0`."""

    vectors: (
        Tensor  # [tokens, 2, sets, rank] float32: the query and the key. A set is a head's, or all of theirs.
    )
    bias: Tensor  # [sets]
    first: int  # positions below this stay
    recent: int  # and so do the tokens that are less far back


class Traced(Protocol):
    """One layer's attention in a decode step, as an operator that torch.compile can hold."""

    def attend(self, tokens: Tokens) -> Tensor: ...


class Recorded(Protocol):
    """A stack's decode step, as launches whose buffers stay where they are. Until `load`, they do nothing."""

    def holds(self, planned: Any) -> bool:
        """Whether they are large enough for this step of their kind."""

    def load(self, planned: Any, first_token: int = 0) -> None:
        """The next replay takes this step, with the pass's tokens from `first_token` on."""

    def attend(self, number: int, tokens: Tokens, output: Tensor) -> None:
        """For that layer of the stack."""


class Planned(Protocol):
    """A stack's decode step, ready for a graph."""

    kind: Hashable  # equal where the same kernels run
    pads: bool  # whether a graph may have more rows, and other caches' tokens

    def traced(self) -> Sequence[Traced] | None: ...

    def recorded(self, rows: int, former: Any, slots: Sequence[int] = ()) -> Recorded:
        """Large enough for a while, for a former graph's steps, and for so many slots in each layer."""

    def ran(self) -> None:
        """A replay has taken it."""


class Backend:
    """A subclass writes `attend`. It may replace `evict` and `run` by faster ones that give the same."""

    name: str
    frugal = False  # whether it evicts any number of layers at once in little memory

    def __init__(self, scorer: "Scorer") -> None:
        self.scorer = scorer

    def attend(self, layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
        """Writes the step's tokens to the residual window, and attends to both tiers.

        A new token gets its position, a score of 0, and no expiry unless its notes have one. For each query
        in turn, `scores = decay * scores + attention`. The codec observes the first `step.fitting`, but for a
        sequence's very first. Without `tokens.vectors` nothing is written, decays or is observed. Fills its
        rows of the float32 `output`, which it makes if none is given.
        """
        raise NotImplementedError

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        """Drops the tokens that are worth least, and moves the others of the residual window to pages."""
        evict.evict(layer, step, self.scorer, entering)

    def entering(self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None) -> Tensors | None:
        """[heads, any] of what the schedule's evictions put in the pages, as far as it is known ahead."""
        offered = Entering(layer, schedule, tokens and tokens.vectors)
        own = self.scorer.entering(layer, schedule, offered)
        if not layer.schema.codec.fitted or not schedule.evictions.offered.any():
            return own
        return self.encoded(layer, offered) | (own or Tensors())

    def encoded(self, layer: LayerCache, offered: Entering) -> Tensors:
        return layer.schema.codec.encode(offered.vectors, offered.frame)

    def run(
        self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None, output: Tensor | None
    ) -> Tensor | None:
        """All steps of a schedule. Without tokens, all but its attention."""
        with computing(layer.device):
            entering = self.entering(layer, schedule, tokens) if schedule.evicts else None
        for step in schedule.steps:
            if step.evicts:
                self.evict(layer, step, entering)
            if step.forgets:
                layer.forget(step.sequences[step.forgetting > 0])
            if step.longest and tokens is not None:
                output = self.attend(layer, step, tokens, output)
        return output

    def planned(self, layer: LayerCache, step: Step) -> Planned | None:
        """A decode step of all layers of this one's stack, if a graph can hold it."""
        return None


class Scorer(Ranking):
    """A policy's part in the cache's work. It keeps its state in the layer."""

    reserved: ClassVar[int] = 0  # exact slots that it fills itself
    needs_hidden: ClassVar[bool] = False  # whether it reads `Tokens.hidden`
    token_by_token = False  # whether a block must be a single token

    def fields(self, dim: int) -> tuple[Field, ...]:
        """What it adds to the schema."""
        return ()

    def read(
        self, layer: LayerCache, backend: Backend, schedule: Schedule, tokens: Tokens, output: Tensor | None
    ) -> Tensor | None:
        """The place for work before and after a layer's steps."""
        return backend.run(layer, schedule, tokens, output)

    def gating(self, index: int, tokens: Tokens) -> Gating:
        """If it `needs_hidden`: what `read` does in this layer, as numbers."""
        raise NotImplementedError

    def stepped(self, layers: Iterable[LayerCache], schedule: Schedule) -> None:
        """After a decode step, outside any graph."""

    def entering(self, layer: LayerCache, schedule: Schedule, offered: Entering) -> Tensors | None:
        """[heads, any]: the fields that only pages have, for the tokens that the schedule offers them."""
        return None

    def kernel_rule(self, layers: tuple[int, ...]) -> np.ndarray | None:
        """[their heads, any] float32: `entering`, `worth` and `evicting` as numbers, if that can be."""
        return None if self.overrides("entering", "worth", "evicting") else np.zeros((0, 0), np.float32)

    def overrides(self, *methods: str) -> bool:
        return any(getattr(type(self), each) is not getattr(Scorer, each) for each in methods)

    def shift(self, heads: Heads, steps: Tensor) -> None:
        """Rotates any keys of its own by [heads, 1] positions."""

    def room(self, needed: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The slots to give heads that have outgrown theirs, in sequences that will reach `known`."""
        return room_ahead(known)
