"""Telling thoughts, content and calls apart in a reply's text, as it is written."""

import json
import secrets
import string
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import regex

from kvprune.replies.calls import Function, calls_in
from kvprune.replies.formats import ID_MARK
from kvprune.replies.parsing import THOUGHT_FIELDS, Json, pattern_of
from kvprune.replies.splitter import Part, Splitter
from kvprune.replies.trailing_calls import TrailingCalls

_BEFORE_ANSWER = regex.compile(r"\A(?:\s*\n| (?=\S))")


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
        self,
        template: Json,
        prefix: str = "",
        schemas: Mapping[str, Mapping] = {},
        parallel: bool = True,
        continues: bool = False,
    ) -> None:
        """`prefix` is the reply's start in the prompt. `schemas` are of the functions that may be called.

        If it `continues` a text in the prefix, the white space that it starts with is part of that text.
        """
        self.calls: list[ToolCall] = []
        self._template, self._schemas, self._parallel = template, schemas, parallel
        self._splitter = Splitter(template, prefix)
        self._in_thought: TrailingCalls | None = None
        self._kind = "thought" if continues and self._splitter.field in THOUGHT_FIELDS else "content"
        self._trims = False
        self._space: list[str] = []  # held back until text follows
        self._is_plain = self._kind == "content"  # all content so far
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
        piece, spelled = Reply(), ending if ending and self._spells(ending) else ""
        for part in self._splitter.add(text + spelled, last):
            if self.finished or part.field.startswith("framing"):
                continue
            part = part.without(spelled)
            if part.field in THOUGHT_FIELDS:
                self._think(piece, part, spelled)
                continue
            self._end_thought(piece, ends_turn=False)
            if part.field.startswith("tool_calls"):
                self._call(piece, part, spelled)
            else:
                self._write(piece, "content", part.text)
        if last:
            self._end_thought(piece, ends_turn=bool(ending), ending=spelled)
        if last and self._is_plain and not self.calls:
            piece.content += "".join(self._space)
        return piece

    def _think(self, piece: Reply, part: Part, ending: str) -> None:
        if self._schemas and not self._in_thought:
            self._in_thought = TrailingCalls(self._template, self._schemas)
        self._write(piece, "thought", self._in_thought.add(part.text) if self._in_thought else part.text)
        if part.closing:  # which may itself be the token that ends the turn
            self._end_thought(piece, ends_turn=part.closing == ending)

    def _end_thought(self, piece: Reply, ends_turn: bool, ending: str = "") -> None:
        if self._in_thought:
            (text, functions), self._in_thought = self._in_thought.end(ends_turn, ending), None
            self._write(piece, "thought", text)
            self._make(piece, functions)

    def _write(self, piece: Reply, kind: str, text: str) -> None:
        if not text:
            return
        if kind != self._kind:
            text = text.removeprefix(";") if self._kind == "bare call" else text
            self._kind, self._space, self._trims, self._is_plain = kind, [], True, False
        shown = text.rstrip()
        space = text[len(shown) :]
        if shown:
            shown = "".join(self._space) + shown
            if self._trims:
                shown = _BEFORE_ANSWER.sub("", shown) if kind == "content" else shown.lstrip()
                shown = "\n" * (kind in self._begun) + shown  # in the place of what came between
            self._space, self._trims = [], False
            self._begun.add(kind)
            setattr(piece, kind, getattr(piece, kind) + shown)
        self._space.append(space)

    def _call(self, piece: Reply, part: Part, ending: str) -> None:
        form = self._template["fields"][part.field]
        before, functions = calls_in(part, form, self._schemas)
        self._write(piece, "content", part.whole[part.old : before].removesuffix(ending))
        if functions:
            self._make(piece, functions)
            self._kind = "call" if part.closing else "bare call"

    def _make(self, piece: Reply, functions: list[Function]) -> None:
        for name, arguments in functions if self._parallel else functions[:1]:
            self.calls.append(ToolCall(len(self.calls), _new_id(), name, arguments))
            piece.calls.append(self.calls[-1])


def _new_id() -> str:
    return "".join(secrets.choice(string.ascii_letters + string.digits) for _ in ID_MARK)
