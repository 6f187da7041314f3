"""Closing a thought that has spent its tokens, so that the model goes on to its answer."""

from collections import deque
from typing import Any

from kvprune.replies.detokenizer import LONGEST_CHARACTER, Detokenizer
from kvprune.replies.formats import Thoughts, response_template
from kvprune.replies.parsing import THOUGHT_FIELDS
from kvprune.replies.splitter import Splitter


class ThoughtLimit:
    """One sequence's. All of a reply's thoughts share the budget."""

    def __init__(self, budget: int, style: Thoughts, tokenizer: Any, prefix: str) -> None:
        """`prefix` is the start of the reply that the prompt holds."""
        self._left, self._is_mid_character = budget, False
        self._closing: list[int] = tokenizer.encode(style.closing, add_special_tokens=False)
        self._recent: deque[int] = deque(maxlen=len(self._closing) - 1)
        self._detokenizer = Detokenizer(tokenizer, (), hidden=())
        self._splitter = Splitter(response_template([style.fields]), prefix)

    @property
    def forced(self) -> int | None:
        """The token that must come next, if one must."""
        waits = self._is_mid_character and -self._left < LONGEST_CHARACTER - 1
        if self._left > 0 or waits or not self._is_thinking:
            return None
        recent = list(self._recent)  # which may have begun the closing tag
        tails = (recent[at:] for at in range(len(recent) + 1))
        return self._closing[next(len(tail) for tail in tails if tail == self._closing[: len(tail)])]

    def accept(self, token: int) -> None:
        was_thinking = self._is_thinking
        self._splitter.add(text := self._detokenizer.add(token))
        self._left -= was_thinking and self._is_thinking
        self._is_mid_character = not text
        self._recent.append(token)

    @property
    def _is_thinking(self) -> bool:
        return self._splitter.field in THOUGHT_FIELDS
