"""Turning tokens into text as they come, without ever showing half a character or part of a stop string."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

from transformers import PreTrainedTokenizerFast

_UNFINISHED = "\ufffd"
_MOST_CONTEXT = 8
LONGEST_CHARACTER = 4  # tokens


def special_tokens(tokenizer: Any) -> dict[int, str]:
    return {token: each.content for token, each in tokenizer.added_tokens_decoder.items() if each.special}


def _decoder(tokenizer: Any, skips: bool) -> Callable[[Sequence[int]], str]:
    """Without transformers' layers around it where they change nothing, as they take most of its time."""
    if all(
        getattr(type(tokenizer), each, None) is getattr(PreTrainedTokenizerFast, each)
        for each in ("decode", "_decode")
    ):
        return partial(tokenizer.backend_tokenizer.decode, skip_special_tokens=skips)
    return partial(tokenizer.decode, skip_special_tokens=skips, clean_up_tokenization_spaces=False)


class Detokenizer:
    def __init__(
        self,
        tokenizer: Any,
        stops: Sequence[str],
        before: Sequence[int] = (),
        hidden: Collection[int] | None = None,
    ) -> None:
        """`before` is the prompt, if the text continues it. `hidden` defaults to all special tokens."""
        self._tokenizer, self._stops, self._hidden = tokenizer, stops, hidden
        self._decoder, self._held = _decoder(tokenizer, skips=hidden is None), ""
        self.stopped = False
        # Some tokenizers drop a text's leading space, so each token is decoded behind earlier ones.
        self._tokens = self._whole_ending(before)
        self._known, self._given = len(self._tokens), len(self._decode(self._tokens))  # tokens, characters

    def add(self, token: int) -> str:
        """The text that this token makes certain."""
        self._tokens.append(token)
        new = self._decode(self._tokens)[self._given :]
        is_whole = bool(new) and not new.endswith(_UNFINISHED)
        if not is_whole and len(self._tokens) - self._known <= _MOST_CONTEXT:
            return ""
        # A run of hidden tokens or of stray bytes must not be decoded again at each token.
        if not new:
            self._tokens.pop()
            return ""
        self._tokens = self._tokens[self._known if is_whole else -LONGEST_CHARACTER :]
        self._known, self._given = len(self._tokens), len(self._decode(self._tokens)) - (not is_whole)
        return self._release(new if is_whole else new[:-1], last=False)

    def flush(self) -> str:
        """Whatever was held back, once no token follows."""
        return "" if self.stopped else self._release(self._decode(self._tokens)[self._given :], last=True)

    def spelling(self, token: int) -> str:
        return self._tokenizer.decode([token])

    def _decode(self, tokens: Sequence[int]) -> str:
        return self._decoder(
            [each for each in tokens if each not in self._hidden] if self._hidden else tokens
        )

    def _whole_ending(self, tokens: Sequence[int]) -> list[int]:
        endings = (list(tokens[-count:]) for count in range(1, _MOST_CONTEXT + 1))
        return next((ending for ending in endings if _UNFINISHED not in self._decode(ending)), [])

    def _release(self, new: str, last: bool) -> str:
        if not self._stops:
            return new
        text = self._held + new
        if found := [text.index(stop) for stop in self._stops if stop in text]:
            self.stopped = True
            return text[: min(found)]
        doubtful = (at for at in range(len(text)) if any(stop.startswith(text[at:]) for stop in self._stops))
        certain = len(text) if last else next(doubtful, len(text))
        self._held = text[certain:]
        return text[:certain]
