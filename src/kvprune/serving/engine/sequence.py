"""One choice of a request, on its way through the engine."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.core import pins
from kvprune.core.pins import Spans
from kvprune.evaluation.sizes import factor_of
from kvprune.hf.cache import Footprint, footprint_of
from kvprune.replies.detokenizer import Detokenizer
from kvprune.replies.reader import ReplyReader, ToolCall
from kvprune.replies.thinking import Begun
from kvprune.serving.engine.logprobs import Scored, Scorer
from kvprune.serving.engine.sampling import Sampler
from kvprune.serving.refusal import Refusal


class Media(NamedTuple):
    """A prompt's images. The model takes them in one call, with the tokens from `start` to `end`."""

    start: int
    end: int
    inputs: Callable[[], dict[str, Any]]  # makes the model's arguments for the whole prompt


@dataclass(frozen=True, eq=False, repr=False)  # no repr, which would put a prompt in a log
class Prompt:
    tokens: list[int]
    key: np.ndarray  # equal in two prompts for as far as their caches are
    salt: str = ""
    forks: tuple[int, ...] = ()  # the ends of messages, where a later request is likely to part from it
    continued: bool = False  # whether a later request is likely to begin with it, or with its answer too
    media: Media | None = None
    budget: int = 0  # the number of the one that it runs under
    sized_for: int = 0  # the length of which that budget is a share or a factor
    first_turn: int = 0  # of a chat that may go on, the length of the prompt that a factor is for
    pins: Spans = ()
    asks_at: int | None = None  # the length at which passages come back, if any can
    ending: str = ""  # of a chat's text, which may have begun the reply
    begun: Begun | None = None  # by the request

    @property
    def scope(self) -> str:
        """Prompts share a snapshot only if this is equal."""
        return f"{self.budget} {self.sized_for} {dict(self.pins).get(0, 0)} {self.salt}"

    @property
    def pinned(self) -> int:
        return pins.count(self.pins, len(self.tokens))

    @property
    def indivisible(self) -> range:
        """The lengths at which reading cannot pause."""
        return range(self.media.start + 1, self.media.end) if self.media else range(0)


class Reservation(NamedTuple):
    """The most bytes that a sequence's row ever holds."""

    batch: tuple[int, ...]  # sequences share a cache if this is equal
    nbytes: int


@dataclass(eq=False, repr=False)
class Sequence:
    index: int  # among its request's choices
    prompt: Prompt
    max_tokens: int
    new_cache: Callable[[], PrunedCache]
    reservation: Reservation
    sampler: Sampler
    detokenizer: Detokenizer
    end_tokens: Collection[int]
    scorer: Scorer | None = None
    reader: ReplyReader | None = None
    echo: str = ""
    scores_prompt: bool = False
    shows_thought: bool = True
    at_the_end: Callable[[PrunedCache, int], None] | None = None  # is shown its cache and its row
    observers: tuple[Callable[[Tensor], None], ...] = ()  # are shown each token's logits before it is chosen

    tokens: list[int] = field(init=False)  # the prompt, and then what was written
    cached_tokens: int = 0
    passages: Spans = ()  # all that were read again for it
    footprint: Footprint | None = None  # once it has an answer
    text: str = ""
    thought: str = ""
    thought_tokens: int = 0
    logprobs: list[Scored] = field(default_factory=list)
    finish_reason: str | None = None
    error: Refusal | None = None
    cancelled: bool = False
    _reported: int = 0  # of `logprobs`

    def __post_init__(self) -> None:
        self.tokens = list(self.prompt.tokens)

    @property
    def new_tokens(self) -> int:
        return len(self.tokens) - len(self.prompt.tokens)

    @property
    def tokens_left(self) -> int:
        return self.max_tokens - len(self.tokens) + len(self.prompt.tokens)

    @property
    def over(self) -> bool:
        return self.cancelled or self.finish_reason is not None or self.error is not None

    @property
    def calls(self) -> list[ToolCall]:
        return self.reader.calls if self.reader else []

    def advance(self, token: int, scores: np.ndarray | None = None) -> "Update":
        """Writes a token, unless it is to have none. `scores` are from `logprobs.measure`."""
        text, stopped, ends, calls, thought = "", False, False, [], ""
        if self.max_tokens:
            self.sampler.accept(token)
            self.tokens.append(token)
            ends = token in self.end_tokens
            if self.scorer and scores is not None:
                self.logprobs.append(self.scorer.scored(token, scores)._replace(ends=ends))
            text = "" if ends else self.detokenizer.add(token)
            stopped = ends or self.detokenizer.stopped or self.sampler.complete
        if last := stopped or not self.tokens_left:
            text += self.detokenizer.flush()
            stopped = stopped or self.detokenizer.stopped
        if self.reader:
            piece = self.reader.add(text, last, self.detokenizer.spelling(token) if ends else "")
            text, calls, stopped = piece.content, piece.calls, stopped or self.reader.finished
            if piece.thought:
                self.thought_tokens, thought = self.new_tokens, piece.thought * self.shows_thought
                self.thought += thought
        self.text += text
        if stopped or last:
            self.finish_reason = "length" if not stopped else "tool_calls" if self.calls else "stop"
        scored, self._reported = self.logprobs[self._reported :], len(self.logprobs)
        return Update(self, text, calls, scored, stopped or last, thought)

    def note_passages(self, spans: Iterable[tuple[int, int]]) -> None:
        self.passages = pins.merged((*self.passages, *spans))

    def close(self, cache: PrunedCache, row: int) -> None:
        """Before its row is dropped."""
        self.footprint = footprint_of(cache, row)
        if self.at_the_end is not None:
            self.at_the_end(cache, row)

    def so_far(self) -> "Update":
        """All updates as one."""
        return Update(self, self.text, self.calls, self.logprobs, self.over, self.thought)

    def fail(self, error: Refusal | None = None) -> "Update":
        self.error = error or Refusal.failure()
        return Update(self, "", [], [], last=True)


def most_bytes(sequences: Collection[Sequence]) -> int:
    """That they ever hold together."""
    return sum(each.reservation.nbytes for each in sequences)


class Update(NamedTuple):
    """What is new since a sequence's last update."""

    sequence: Sequence
    text: str
    calls: list[ToolCall]
    logprobs: list[Scored]
    last: bool
    thought: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class SequenceGroup:
    """A request's sequences: `n` in a row for each of its prompts."""

    sequences: list[Sequence]
    n: int = 1

    @property
    def error(self) -> Refusal | None:
        return next((each.error for each in self.sequences if each.error), None)

    @property
    def kv_cache(self) -> dict[str, Any]:
        """What the answers' caches held at their end, together."""
        ended = [each.footprint for each in self.sequences if each.footprint]
        held = Footprint(*map(sum, zip(*ended, strict=True)))
        return {
            "bytes": held.nbytes,
            "full_16_bit_bytes": held.full_16_bit_bytes,
            "factor": round(factor_of(held.nbytes, held.full_16_bit_bytes, held.recurrent_bytes), 2),
            "pinned_tokens": sum(each.prompt.pinned for each in self.sequences),
            "reread_tokens": sum(stop - start for each in self.sequences for start, stop in each.passages),
            "passages": [
                list(span) for span in pins.merged(span for each in self.sequences for span in each.passages)
            ],
        }

    @property
    def usage(self) -> dict[str, Any]:
        firsts = self.sequences[:: self.n]
        read = sum(len(each.prompt.tokens) for each in firsts)
        written = sum(each.new_tokens for each in self.sequences)
        thought = sum(each.thought_tokens for each in self.sequences)
        return {
            "prompt_tokens": read,
            "completion_tokens": written,
            "total_tokens": read + written,
            "prompt_tokens_details": {"cached_tokens": sum(each.cached_tokens for each in firsts)},
            "kv_cache": self.kv_cache,
        } | ({"completion_tokens_details": {"reasoning_tokens": thought}} if thought else {})
