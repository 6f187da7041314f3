"""Finding tool calls in an answer's text as it is written."""

import secrets
import string
from collections.abc import Mapping
from dataclasses import dataclass, replace

import regex

from kvprune.serving.engine.call_arguments import JsonArguments, TaggedArguments, Tags

ID_MARK = "kvprune00"  # stands for a call's id in a format; Mistral's templates want nine characters


@dataclass(frozen=True)
class CallFormat:
    """How a model writes a call: opening, name, middle, arguments, closing."""

    opening: str = '<tool_call>\n{"name": "'
    middle: str = '", "arguments": '
    closing: str = "}\n</tool_call>"
    reopening: str | None = None  # of the calls after the first, if they open otherwise
    tags: Tags | None = None  # None if the arguments are JSON

    def head(self, name: str) -> str:
        return self.opening + name + self.middle

    def uses(self, token: str) -> bool:
        return any(token in part for part in (self.opening, self.middle, *(self.tags or ())))


@dataclass(frozen=True)
class ToolCall:
    """A call, or a piece of one. Only its first piece has the id and the name."""

    index: int
    id: str = ""
    name: str = ""
    arguments: str = ""


class CallParser:
    """Text before the first call is content. Text that only looks like a call's start is held back."""

    def __init__(self, form: CallFormat, schemas: Mapping[str, Mapping], parallel: bool) -> None:
        self.calls: list[ToolCall] = []
        self._tags, self._schemas, self._parallel = form.tags, schemas, parallel
        named = f"({'|'.join(map(regex.escape, schemas))})"
        starts = f"{_loosely(form.tags.before_name)}|{_loosely(form.tags.end)}" if form.tags else r"\{"
        self._first, self._next = (
            regex.compile(rf"\s*{_loosely(opening)}{named}{_loosely(form.middle)}({starts})")
            for opening in (form.opening, form.reopening or form.opening)
        )
        self._held = ""
        self._arguments: JsonArguments | TaggedArguments | None = None  # while they are being written

    @property
    def finished(self) -> bool:
        """Whether the one call that is allowed is whole."""
        return not self._parallel and bool(self.calls) and self._arguments is None

    def add(self, text: str, last: bool) -> tuple[str, list[ToolCall]]:
        """The content and the pieces of calls that this text makes certain."""
        self._held += text
        content, pieces = "", []
        while self._held and not self.finished:
            if self._arguments is not None:
                pieces.append(self._continue_call(self._arguments))
                continue
            pattern = self._next if self.calls else self._first
            found = pattern.search(self._held) or pattern.search(self._held, partial=not last)
            start = found.start() if found else len(self._held)
            content += "" if self.calls else self._held[:start]
            if found is None or found.partial:
                self._held = self._held[start:]
                break
            self._held, tags = self._held[found.start(2) :], self._tags
            self._arguments = TaggedArguments(tags, self._schemas[found[1]]) if tags else JsonArguments()
            self.calls.append(ToolCall(len(self.calls), _new_id(), found[1]))
            self._continue_call(self._arguments)
            pieces.append(self.calls[-1])
        return content, [piece for piece in pieces if piece.name or piece.arguments]

    def _continue_call(self, arguments: JsonArguments | TaggedArguments) -> ToolCall:
        new, rest = arguments.add(self._held)
        self._held = rest or ""
        if rest is not None:
            self._arguments = None
        call = self.calls[-1]
        self.calls[-1] = replace(call, arguments=call.arguments + new)
        return ToolCall(call.index, arguments=new)


def _loosely(text: str) -> str:
    """A pattern for the text, with any white space between its words and signs."""
    words = (r"\w*" if word == ID_MARK else regex.escape(word) for word in regex.findall(r"\w+|\S", text))
    return "".join(rf"{word}\s*" for word in words)


def _new_id() -> str:
    return "".join(secrets.choice(string.ascii_letters + string.digits) for _ in ID_MARK)
