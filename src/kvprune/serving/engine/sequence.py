"""One choice of a request, on its way through the engine."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kvprune.replies.detokenizer import Detokenizer
from kvprune.replies.reader import Reply, ReplyReader, ToolCall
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
    forks: tuple[int, ...] = ()  # the lengths at which a later request is likely to part from this one
    continued: bool = False  # whether a later request is likely to begin with it, or with its answer too
    media: Media | None = None
    pinned: int = 0  # its first tokens
    asks_at: int | None = None  # the length at which passages come back, if any can
    ending: str = ""  # of a chat's text, which may have begun the reply

    @property
    def scope(self) -> str:
        """Prompts share a snapshot only if this is equal."""
        return f"{self.pinned} {self.salt}"

    @property
    def indivisible(self) -> range:
        """The lengths at which reading cannot pause."""
        return range(self.media.start + 1, self.media.end) if self.media else range(0)


@dataclass(eq=False, repr=False)
class Sequence:
    index: int  # among its request's choices
    prompt: Prompt
    max_tokens: int
    cache_bytes: int  # the most that its row ever holds, but for pinned tokens
    sampler: Sampler
    detokenizer: Detokenizer
    end_tokens: Collection[int]
    scorer: Scorer | None = None
    reader: ReplyReader | None = None
    echo: str = ""
    scores_prompt: bool = False
    pin_bytes: int = 0  # what its pinned tokens add to a row, and so to every row of its batch

    tokens: list[int] = field(init=False)  # the prompt, and then what was written
    cached_tokens: int = 0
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
    def over(self) -> bool:
        return self.cancelled or self.finish_reason is not None or self.error is not None

    @property
    def calls(self) -> list[ToolCall]:
        return self.reader.calls if self.reader else []

    def advance(self, logits: Tensor) -> "Update":
        """Writes a token. `logits` is a float32 vector on the CPU."""
        text, stopped = self._write(logits) if self.max_tokens else ("", False)
        last = stopped or self.new_tokens == self.max_tokens
        if last:
            text += self.detokenizer.flush()
            stopped = stopped or self.detokenizer.stopped
        piece = Reply(content=text)
        if self.reader:
            ends = self.new_tokens and self.tokens[-1] in self.end_tokens
            piece = self.reader.add(text, last, self.detokenizer.spelling(self.tokens[-1]) if ends else "")
            stopped = stopped or self.reader.finished
        self.text, self.thought = self.text + piece.content, self.thought + piece.thought
        if piece.thought:
            self.thought_tokens = self.new_tokens
        if stopped or last:
            self.finish_reason = "length" if not stopped else "tool_calls" if self.calls else "stop"
        scored, self._reported = self.logprobs[self._reported :], len(self.logprobs)
        return Update(self, piece.content, piece.calls, scored, stopped or last, piece.thought)

    def _write(self, logits: Tensor) -> tuple[str, bool]:
        token = self.sampler(logits, self.tokens)
        self.tokens.append(token)
        ends = token in self.end_tokens
        if self.scorer:
            self.logprobs.append(self.scorer(logits[None], [token])[0]._replace(ends=ends))
        text = "" if ends else self.detokenizer.add(token)
        return text, ends or self.detokenizer.stopped or self.sampler.complete

    def so_far(self) -> "Update":
        """All updates as one."""
        return Update(self, self.text, self.calls, self.logprobs, self.over, self.thought)

    def fail(self, error: Refusal | None = None) -> "Update":
        self.error = error or Refusal.failure()
        return Update(self, "", [], [], last=True)


def most_bytes(sequences: Collection[Sequence]) -> int:
    """That a batch of them ever holds."""
    pinned = max((each.pin_bytes for each in sequences), default=0)
    return sum(each.cache_bytes for each in sequences) + pinned * len(sequences)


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
        } | ({"completion_tokens_details": {"reasoning_tokens": thought}} if thought else {})
