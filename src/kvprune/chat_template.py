"""From messages to tokens, so that a control token which a user spells out stays text."""

import copy
import inspect
import json
import operator
import re
import secrets
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import takewhile
from typing import Any

from jinja2 import TemplateError
from tokenizers import Tokenizer

from kvprune.errors import KVPruneError

Message = Mapping[str, Any]
Content = str | list[dict[str, Any]]

_REFUSALS = TemplateError, TypeError, ValueError, LookupError, AttributeError, ArithmeticError, RecursionError
_RESERVED = ("self", "messages", "conversations", "raise_exception", "strftime_now", "range", "namespace")


class ChatTemplate:
    """Ordinary messages get exactly the tokens of `apply_chat_template`. Safe to call from any thread.

    Control tokens are the special ones, and the added ones that the template writes, such as <tool_call>.
    """

    def __init__(self, tokenizer: Any, source: str | Mapping[str, str] | None = None) -> None:
        """`source` replaces the tokenizer's own template, for a model whose processor holds it."""
        self._tokenizer, self._source = tokenizer, source or tokenizer.chat_template
        self.text = (
            "".join(self._source.values()) if isinstance(self._source, Mapping) else self._source or ""
        )
        self._options: Mapping[str, Any] = {}
        self._ending, self._twin = "", cache(self._make_twin)
        self._folding, self._takes_no_system = False, cache(self._loses_system)
        added = tokenizer.added_tokens_decoder
        self._ids = {
            token.content: index
            for index, token in added.items()
            if token.special or (token.content.strip() and token.content in self.text)
        }
        self.control_ids = frozenset(self._ids.values())
        self._spellings = {index: spelling for spelling, index in self._ids.items()}
        self._control = _any_of(self._ids)
        # A model writes tags like <think> into its answers, and templates look for them there.
        self._special = _any_of(token.content for token in added.values() if token.special)
        # Digits pass through every filter of a template unchanged.
        self._quote, self._alias = (str(10**23 + secrets.randbelow(9 * 10**23)) for _ in range(2))

    @property
    def exists(self) -> bool:
        return bool(self._source)

    @property
    def folds(self) -> bool:
        """Whether a leading system message is written at the start of the user's."""
        return self._folding or self._takes_no_system()

    def folding(self) -> "ChatTemplate":
        """The same, for a template that loses the system message of some chats only."""
        twin = copy.copy(self)
        twin._folding = True
        return twin

    def _loses_system(self) -> bool:
        def shows(*messages: Message) -> bool:
            with suppress(KVPruneError):
                return self._alias in self._render(messages, (), True)
            return False

        system, user = ({"role": role, "content": self._alias} for role in ("system", "user"))
        return not shows(system, user | {"content": "Hello"}) and shows(user)

    def with_options(self, options: Mapping[str, Any], ending: str = "") -> "ChatTemplate":
        """The same with these variables, whose values stay text. `ending` follows its generation prompt."""
        if not options and not ending:
            return self
        taken = {*inspect.signature(self._tokenizer.apply_chat_template).parameters, *_RESERVED}
        for name in options:
            if name in taken or name.endswith(("_token", "_tokens")) or not name.isidentifier():
                raise KVPruneError(f"{name[:64]!a} is not a variable that a request may set. Leave it out.")
        twin = copy.copy(self)
        twin._options, twin._ending = self._quoted(options, self._control), ending
        return twin

    def shown(self, messages: Sequence[Message], tools: Sequence[Message] = (), prompt: bool = True) -> str:
        """As `render`, but empty if the template refuses them."""
        try:
            return self.render(messages, tools, prompt)
        except KVPruneError:
            return ""

    def encode(self, messages: Sequence[Message], tools: Sequence[Message] = ()) -> list[int]:
        """The prompt for the assistant's next answer."""
        return self.tokenize(self.render(messages, tools))

    def render(
        self, messages: Sequence[Message], tools: Sequence[Message] = (), add_generation_prompt: bool = True
    ) -> str:
        """Text for `tokenize`, whole or cut. The messages' own control tokens are in it as placeholders."""
        if messages and messages[0].get("role") == "system" and self.folds:
            messages = _folded(*messages)
        return self._render(messages, tools, add_generation_prompt)

    def unfinished(self, messages: Sequence[Message], tools: Sequence[Message], key: str) -> str:
        """As `render`, up to the end of the last message's text under `key`. Empty if that is not shown."""
        last = {**messages[-1], key: joined(messages[-1].get(key, ""), self._alias)}
        return self.render([*messages[:-1], last], tools, False).rpartition(self._alias)[0]

    def said(self, text: str) -> str:
        """An assistant's text, to follow what `render` gives."""
        return self._quoted(text, self._special)

    def _render(
        self, messages: Sequence[Message], tools: Sequence[Message], add_generation_prompt: bool
    ) -> str:
        source = self._source
        if isinstance(source, Mapping):
            source = source.get("tool_use" if tools else "default") or source.get("default")
        try:
            quoted = [
                self._quoted(each, self._special if each.get("role") == "assistant" else self._control)
                for each in messages
            ]
            text = self._tokenizer.apply_chat_template(
                quoted,
                tools=self._quoted(tools, self._control) or None,
                chat_template=source,
                tokenize=False,
                add_generation_prompt=add_generation_prompt,
                **self._options,
            )
        except _REFUSALS as error:
            raise KVPruneError(f"The model's chat template refuses these messages: {error}") from None
        return text + self._ending * add_generation_prompt

    def instructions(
        self, messages: Sequence[Message], tools: Sequence[Message], tokens: Sequence[int]
    ) -> list[tuple[int, int]]:
        """The spans of a chat's tokens that hold its leading system messages and its tools.

        The first starts at 0. Others follow where a template moves them to the latest turn.
        """
        leading = list(takewhile(lambda each: each.get("role") in ("system", "developer"), messages))
        if not leading and not tools:
            return [(0, 0)]
        in_parts = all(isinstance(each.get("content"), list) for each in messages)
        content = as_parts(self._alias) if in_parts else self._alias

        def before_the_question(system: list[Message], offered: Sequence[Message]) -> list[int]:
            shown = self.shown([*system, {"role": "user", "content": content}], offered)
            return self.tokenize(shown.partition(self._alias)[0])

        start = before_the_question(leading, tools)
        spans = [(0, _shared(start, tokens))]
        if spans[0][1] < len(start) - 1:  # its last token may join the user's first
            plain = before_the_question([], ())
            for own in (before_the_question(leading, ()), before_the_question([], tools)):
                own = own[_shared(own, plain) :]
                spans += _last_place(own[: len(own) - _shared(own[::-1], plain[::-1])], tokens)
        return spans

    def quotes(self, rendered: str) -> bool:
        """Whether the text holds a placeholder."""
        return self._quote in rendered

    def tokenize(self, rendered: str) -> list[int]:
        if not self.quotes(rendered):
            tokens = self._tokenizer(rendered, add_special_tokens=False, verbose=False)["input_ids"]
            # A normalizer can make a control token out of look-alike characters.
            if sum(token in self.control_ids for token in tokens) <= len(self._control.findall(rendered)):
                return tokens
        if not self._tokenizer.is_fast:
            return self._tokenize_in_parts(rendered)
        twin, original = self._twin()
        aliased = self._control.sub(lambda found: f"{self._alias}{self._ids[found[0]]:07}", rendered)
        tokens = []
        for token in twin.encode(self._unquoted(aliased), add_special_tokens=False).ids:
            if token in original:
                tokens.append(original[token])
            elif token in self.control_ids and token != self._tokenizer.unk_token_id:
                # A unigram model has its control tokens among its pieces.
                tokens += [each.id for char in self._spellings[token] for each in twin.model.tokenize(char)]
            else:
                tokens.append(token)
        return tokens

    def _tokenize_in_parts(self, rendered: str) -> list[int]:
        tokens: list[int] = []
        for part in re.split(f"({self._control.pattern})", rendered):
            text = self._unquoted(part)
            tokens += self._tokenizer.encode(
                text, add_special_tokens=False, split_special_tokens=part not in self._ids
            )
        return tokens

    def _make_twin(self) -> tuple[Tokenizer, dict[Any, int]]:
        """A tokenizer that knows the control tokens by secret names only, and its added tokens' true ids."""
        spec = json.loads(self._tokenizer.backend_tokenizer.to_str())
        for token in spec["added_tokens"]:
            if token["id"] in self.control_ids:
                token.update(content=f"{self._alias}{token['id']:07}", normalized=False)
        twin = Tokenizer.from_str(json.dumps(spec | {"padding": None, "truncation": None}))
        return twin, {twin.token_to_id(token["content"]): token["id"] for token in spec["added_tokens"]}

    def _quoted(self, value: Any, tokens: re.Pattern[str]) -> Any:
        if isinstance(value, str):
            return tokens.sub(lambda found: f"{self._quote}{self._ids[found[0]]:07}", value)
        if isinstance(value, Mapping):
            return {self._quoted(name, tokens): self._quoted(each, tokens) for name, each in value.items()}
        if isinstance(value, list | tuple):
            return [self._quoted(each, tokens) for each in _texts_joined(value)]
        return value

    def _unquoted(self, text: str) -> str:
        return re.sub(rf"{self._quote}(\d{{7}})", lambda found: self._spellings[int(found[1])], text)


def as_parts(content: Content) -> list[dict[str, Any]]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


def joined(*contents: Content) -> Content:
    if len(texts := [each for each in contents if isinstance(each, str)]) == len(contents):
        return "".join(texts)
    return [part for each in contents for part in as_parts(each)]


def _shared(one: Sequence[int], other: Sequence[int]) -> int:
    return sum(takewhile(bool, map(operator.eq, one, other)))


def _last_place(wanted: Sequence[int], tokens: Sequence[int]) -> list[tuple[int, int]]:
    """Their span, if they are there. The first and the last may have joined their neighbours."""
    inner = "".join(map(chr, wanted[1:-1] or wanted))
    at, margin = "".join(map(chr, tokens)).rfind(inner), int(len(wanted) > 2)
    return [(max(0, at - margin), at + len(inner) + margin)] if inner and at >= 0 else []


def _folded(system: Message, *others: Message) -> list[Message]:
    if not others or others[0]["role"] != "user":
        return [{**system, "role": "user"}, *others]
    return [{**others[0], "content": joined(system["content"], "\n\n", others[0]["content"])}, *others[1:]]


def _any_of(spellings: Iterable[str]) -> re.Pattern[str]:
    return re.compile("|".join(map(re.escape, sorted(spellings, key=len, reverse=True))) or "(?!)")


def _texts_joined(parts: Sequence[Any]) -> list[Any]:
    """Neighbouring text parts as one, or a token could be spelled half in each."""
    joined: list[Any] = []
    for part in parts:
        if joined and _is_text(joined[-1]) and _is_text(part):
            part = {"type": "text", "text": joined.pop()["text"] + part["text"]}
        joined.append(part)
    return joined


def _is_text(part: Any) -> bool:
    return isinstance(part, Mapping) and part.get("type") == "text" and isinstance(part.get("text"), str)
