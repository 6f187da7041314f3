"""Telling thoughts, content and calls apart in a reply's text, as it is written."""

import json
import secrets
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import regex

from kvprune.replies.arguments import typed
from kvprune.replies.formats import ID_MARK
from kvprune.replies.notations import ends_in_a_value, strict, unaliased
from kvprune.replies.parsing import THOUGHT_FIELDS, Json, Splitter, parsed, pattern_of

_BETWEEN_TAGS = regex.compile(r"(?:[\s,]|</[^<>]*>)*")
_BEFORE_ANSWER = regex.compile(r"\A(?:\s*\n| (?=\S))")
_UNREADABLE = ValueError, LookupError, TypeError, AttributeError, RecursionError


@dataclass(frozen=True)
class ToolCall:
    index: int
    id: str
    name: str
    arguments: str


@dataclass
class Reply:
    """All of one, or a piece."""

    thought: str = ""
    content: str = ""
    calls: list[ToolCall] = field(default_factory=list)


class ReplyReader:
    """A call is given once it is whole. What looks like one and cannot be read is content.

    White space around thoughts and calls is dropped, but not the indentation of a line of content.
    """

    def __init__(
        self, template: Json, prefix: str = "", schemas: Mapping[str, Mapping] = {}, parallel: bool = True
    ) -> None:
        """`prefix` is the prompt, and `schemas` are of the functions that may be called."""
        self.calls: list[ToolCall] = []
        self._template, self._schemas, self._parallel = template, schemas, parallel
        self._splitter = Splitter(template, prefix)
        self._kind, self._space, self._trims = "content", "", False
        self._is_plain = True  # all content so far
        self._begun: set[str] = set()

    @property
    def finished(self) -> bool:
        """Whether the one call that is allowed is whole."""
        return not self._parallel and bool(self.calls)

    def hidden(self, special: Mapping[int, str]) -> set[int]:
        """Those among the special tokens that are no part of the format."""
        return {token for token, spelling in special.items() if not self._spells(spelling)}

    def _spells(self, token: str) -> bool:
        return token.replace(" ", "") in self._spelled

    @cached_property
    def _spelled(self) -> str:
        fields = self._template["fields"].values()
        patterns = [pattern_of(each, side) or "" for each in fields for side in ("open", "close")]
        text = json.dumps([patterns, [each.get("content_args") for each in fields]], ensure_ascii=False)
        return regex.sub(r"\\\\s\*|\\| \??", "", text)

    def add(self, text: str, last: bool = False, ending: str = "") -> Reply:
        """What this text makes certain. `ending` is the token that ends the reply, if one does."""
        piece, ending = Reply(), ending if ending and self._spells(ending) else ""
        rest: str | None = text + ending
        while rest is not None:
            events, rest = self._splitter.add(rest, last), None
            for name, given in events:
                if self.finished or name.startswith("framing"):
                    continue
                if not name.startswith("tool_calls"):
                    kind = "thought" if name in THOUGHT_FIELDS else "content"
                    self._write(piece, kind, given.removesuffix(ending))
                elif after := self._call(piece, self._template["fields"][name], given, ending):
                    self._splitter, rest = Splitter(self._template, ""), after
        if last and self._is_plain and not self.calls:
            piece.content += self._space
        return piece

    def _write(self, piece: Reply, kind: str, text: str) -> None:
        if not text:
            return
        if kind != self._kind:
            self._kind, self._space, self._trims, self._is_plain = kind, "", True, False
        text = self._space + text
        if self._trims and text.strip():
            text = _BEFORE_ANSWER.sub("", text) if kind == "content" else text.lstrip()
            text = "\n" * (kind in self._begun) + text  # in the place of what came between
        shown = text.rstrip()
        self._space, self._trims = text[len(shown) :], self._trims and not shown
        self._begun |= {kind} if shown else set()
        setattr(piece, kind, getattr(piece, kind) + shown)

    def _call(self, piece: Reply, form: Json, region: Sequence[str], ending: str) -> str:
        """Returns what follows JSON that has no closing delimiter, and so has run to the reply's end."""
        (opening, body, closing), after = region, ""
        if form.get("content") == "json" and pattern_of(form, "close") is None:
            end = _end_of_json(form, body)
            body, after = body[:end], body[end:]
        found = self._found(form, opening, body, closing)
        # What only looked like a call's start, or lost its end, runs on to the end of the next call.
        later = _last_opening(form, body) if closing and not found else None
        if later and (found := self._found(form, later[0], body[later.end() :], closing)):
            self._write(piece, "content", opening + body[: later.start()])
        if not found:
            self._write(piece, "content", (opening + body + closing).removesuffix(ending))
            return after
        for name, arguments in found if self._parallel else found[:1]:
            self.calls.append(ToolCall(len(self.calls), _new_id(), name, arguments))
            piece.calls.append(self.calls[-1])
        self._kind = "call"
        return after.removeprefix(";")

    def _found(self, form: Json, opening: str, body: str, closing: str) -> list[tuple[str, str]]:
        try:
            return self._read(form, opening, strict(form, body), closed=bool(closing))
        except _UNREADABLE:
            return []

    def _read(self, form: Json, opening: str, body: str, closed: bool) -> list[tuple[str, str]]:
        options, is_text = form.get("content_args", {}), False
        if form.get("content") == "xml-inline":
            unread = regex.sub(options["tag_pattern"], "", body, flags=regex.DOTALL)
            if not closed or not _BETWEEN_TAGS.fullmatch(unread):
                raise ValueError("The call is cut short, or holds more than arguments.")
            # Unless the format says which values are strings, the schema does.
            quotes = options.get("value_parser", {}).get("args", {}).get("string_delims")
            if is_text := not quotes and "value_parser_by" not in options:
                form = form | {"content_args": {"tag_pattern": options["tag_pattern"]}}
        value = parsed(form, opening, body)
        listed = value if isinstance(value, list) and value else [value]
        return [self._function(each, is_text) for each in listed]

    def _function(self, call: Any, is_text: bool) -> tuple[str, str]:
        call = call["function"] if isinstance(call.get("function"), dict) else call
        schema = self._schemas[call["name"]]
        key = next((key for key in ("arguments", "parameters", "args") if key in call), None)
        if key is None and call.keys() - {"name", "type", "id"}:
            raise ValueError("The arguments stand beside the name.")
        arguments = call.get(key) or {}
        arguments = json.loads(arguments) if isinstance(arguments, str) else arguments
        arguments = typed(arguments, schema) if is_text else unaliased(arguments)
        return call["name"], json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode().decode()


def _end_of_json(form: Json, body: str) -> int:
    """If it is malformed, it runs up to the next call that is not one of its own values."""
    try:
        return json.JSONDecoder().raw_decode(body, len(body) - len(body.lstrip()))[1]
    except _UNREADABLE:
        later = regex.search(rf"(?<=[^\s:,\[]\s*)(?:{pattern_of(form, 'open')})", body, regex.DOTALL)
        return later.start() if later else len(body)


def _last_opening(form: Json, body: str) -> Any:
    found = list(regex.finditer(pattern_of(form, "open"), body, regex.DOTALL))
    return found[-1] if found and not ends_in_a_value(form, body[: found[-1].start()]) else None


def _new_id() -> str:
    return "".join(secrets.choice(string.ascii_letters + string.digits) for _ in ID_MARK)
