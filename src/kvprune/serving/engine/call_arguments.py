"""Reading a tool call's arguments, which come in pieces, as JSON text."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

_PYTHON_WORDS = {"True": "true", "False": "false", "None": "null"}  # as Jinja prints them


class JsonArguments:
    def __init__(self) -> None:
        self._depth, self._quoted, self._escaped = 0, False, False

    def add(self, text: str) -> tuple[str, str | None]:
        """More of the JSON, and once that is whole, the text that follows it."""
        for at, letter in enumerate(text):
            if self._escaped:
                self._escaped = False
            elif letter == '"':
                self._quoted = not self._quoted
            elif self._quoted:
                self._escaped = letter == "\\"
            elif letter in "{}":
                self._depth += 1 if letter == "{" else -1
                if not self._depth:
                    return text[: at + 1], text[at + 1 :]
        return text, None


class Tags(NamedTuple):
    """Arguments in the manner of <parameter=city>Oslo</parameter>, and the tag that ends them all."""

    before_name: str
    before_value: str
    after_value: str
    end: str


class TaggedArguments:
    """Has the method of `JsonArguments`, and gives the JSON all at once."""

    def __init__(self, tags: Tags, schema: Mapping[str, Any]) -> None:
        self._end, self._schema, self._text = (
            re.compile(r"\s*".join(map(re.escape, tags.end.split()))),
            schema,
            "",
        )
        # A line break beside a tag belongs to the format. Other white space belongs to the value.
        opening, middle, closing = (re.escape(tag).replace("\\\n", "\n?") for tag in tags[:3])
        self._argument = re.compile(rf"{opening}([^<>\n]+){middle}(.*?){closing}", re.DOTALL)

    def add(self, text: str) -> tuple[str, str | None]:
        self._text += text
        if not (end := self._end.search(self._text)):
            return "", None
        found = self._argument.findall(self._text[: end.start()])
        arguments = {name: self._typed(name, value) for name, value in found}
        return json.dumps(arguments, ensure_ascii=False), self._text[end.end() :]

    def _typed(self, name: str, value: str) -> Any:
        """Only the schema tells the number 7 from the string."""
        with suppress(AttributeError, LookupError, TypeError):
            own = self._schema["properties"][name]
            if any("string" in each.get("type", ()) for each in (own, *own.get("anyOf", ()))):
                return value
        with suppress(ValueError, RecursionError):
            return json.loads(_PYTHON_WORDS.get(value, value), parse_constant=str)
        return value
