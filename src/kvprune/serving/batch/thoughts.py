"""Letting a model finish its thought, so that a limit on tokens is one on the answer."""

from typing import Any

from torch import Tensor

from kvprune.replies.detokenizer import Detokenizer, special_tokens
from kvprune.replies.formats import response_template
from kvprune.replies.reader import ReplyReader
from kvprune.replies.thinking import Thinking
from kvprune.serving.engine.sequence import Sequence

_TAGS = 16  # tokens around a thought that a reader shows as neither thought nor answer


class AfterThought:
    """An observer that moves its sequence's `max_tokens` along with the thought, up to what it was."""

    def __init__(self, sequence: Sequence, answer_tokens: int) -> None:
        self._sequence, self._most = sequence, sequence.max_tokens
        self._answer_tokens, self._before_answer = answer_tokens, 0

    def __call__(self, logits: Tensor) -> None:
        sequence, written = self._sequence, self._sequence.new_tokens
        if sequence.text or sequence.calls:
            start = self._before_answer if sequence.thought else 0
        else:
            start = sequence.thought_tokens + _TAGS
            self._before_answer = min(written, start)
        sequence.max_tokens = min(self._most, max(written + 1, start + self._answer_tokens))


def read_as_chat(sequence: Sequence, thinking: Thinking, tokenizer: Any, stop: tuple[str, ...]) -> None:
    """For a chat that was given as a plain prompt, whose thought would otherwise pass for an answer."""
    if style := thinking.style:
        prompt = sequence.prompt.tokens
        opened = style.opening * thinking.is_open(tokenizer.decode(prompt[-_TAGS:]))
        sequence.reader = ReplyReader(response_template([style.fields]), opened)
        hidden = sequence.reader.hidden(special_tokens(tokenizer))
        sequence.detokenizer = Detokenizer(tokenizer, stop, prompt, hidden)
