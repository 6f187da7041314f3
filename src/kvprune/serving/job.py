"""One request on its way through the engine."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from kvprune.serving.refusal import Refusal
from kvprune.serving.sampling import Sampler
from kvprune.serving.text import TextStream


@dataclass(eq=False, repr=False)  # no repr, which would put a prompt in a log
class Job:
    tokens: list[int]  # the prompt, and then what was written
    max_tokens: int
    sampler: Sampler
    stream: TextStream
    end_tokens: Collection[int]
    cache_bytes: int  # the most that its row ever holds
    prompt_tokens: int = field(init=False)
    text: str = ""
    finish_reason: str | None = None
    error: Refusal | None = None
    cancelled: bool = False

    def __post_init__(self) -> None:
        self.prompt_tokens = len(self.tokens)

    @property
    def new_tokens(self) -> int:
        return len(self.tokens) - self.prompt_tokens

    @property
    def over(self) -> bool:
        return self.cancelled or self.finish_reason is not None or self.error is not None

    @property
    def usage(self) -> dict[str, int]:
        return {
            "prompt_tokens": self.prompt_tokens,
            "completion_tokens": self.new_tokens,
            "total_tokens": len(self.tokens),
        }

    def advance(self, logits: Tensor) -> "Update":
        token = self.sampler(logits)
        self.tokens.append(token)
        ended = token in self.end_tokens
        text = "" if ended else self.stream.add(token)
        if ended or self.stream.stopped or self.new_tokens == self.max_tokens:
            text += self.stream.flush()
            self.finish_reason = "stop" if ended or self.stream.stopped else "length"
        self.text += text
        return Update(self, text, last=self.finish_reason is not None)

    def fail(self) -> "Update":
        self.error = Refusal.failure()
        return Update(self, "", last=True)


class Update(NamedTuple):
    job: Job
    text: str  # new since the job's last update
    last: bool
