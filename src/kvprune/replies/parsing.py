"""transformers' response parser, and for releases before it, the least that can stand in."""

import json
from collections.abc import Iterator
from typing import Any

import regex

try:
    from transformers.utils.chat_parsing import ResponseParser, parse_response

    HAS_PARSER = True
except ImportError:
    HAS_PARSER = False

Json = dict[str, Any]

THOUGHT_FIELDS = ("reasoning_content", "thinking", "reasoning")


def pattern_of(field: Json, side: str) -> str | None:
    """Of a field's "open" or "close"."""
    if (literals := field.get(side)) is None:
        return field.get(f"{side}_pattern")
    return "|".join(map(regex.escape, [literals] if isinstance(literals, str) else literals))


class Splitter:
    """Cuts a stream into its fields' text. A call comes whole and unread: opening, body and closing."""

    def __init__(self, template: Json, prefix: str) -> None:
        fields = {name: _unread(name, field) for name, field in template["fields"].items()}
        own = template | {"fields": fields, "defaults": {}}
        self._parser = ResponseParser(own, prefix=prefix) if HAS_PARSER else _StandIn(fields, prefix)

    def add(self, text: str, last: bool) -> Iterator[tuple[str, Any]]:
        for event in self._parser.feed(text) + (self._parser.finalize()[1] if last else []):
            is_call = event["field"].startswith("tool_calls")
            if event["type"] == ("region_close" if is_call else "region_chunk"):
                yield event["field"], event["value" if is_call else "text"]


def _unread(name: str, field: Json) -> Json:
    opening, closing = (pattern_of(field, side) for side in ("open", "close"))
    more: Json = {"content_args": {"strip": False}, "transform": "{content}"}
    if name.startswith("tool_calls"):
        opening, closing = f"(?P<opening>{opening})(?P<closing>)", closing and f"(?P<closing>{closing})"
        more["transform"] = ["{opening}", "{content}", "{closing}"]
    return more | {f"{side}_pattern": own for side, own in (("open", opening), ("close", closing)) if own}


def parsed(field: Json, opening: str, body: str) -> Any:
    """What a field makes of a region. Raises ValueError or KeyError if it cannot be read."""
    if HAS_PARSER:
        own = {key: field[key] for key in field.keys() - {"close", "close_pattern", "repeats", "optional"}}
        template = {"start_anchor_pattern": r"\A", "fields": {"value": own}}
        return parse_response(opening + body, template, prefix="")["value"]
    options = field.get("content_args", {})
    if field["content"] not in ("json", "xml-inline") or options.keys() - {"tag_pattern"}:
        raise ValueError("This format needs a later transformers.")
    found = regex.finditer(options["tag_pattern"], body, regex.DOTALL) if options else ()
    value = {each["key"]: each["value"] for each in found} if options else json.loads(body)
    head = regex.match(field["open_pattern"], opening + body, regex.DOTALL)
    return {"name": head["name"], "arguments": value} if head and "transform" in field else value


class _StandIn:
    """For our own templates, whose text outside all regions is the content."""

    def __init__(self, fields: dict[str, Json], prefix: str) -> None:
        self._fields, self._text, self._at = fields, prefix, 0
        self._name, self._opening, self._body = "content", "", ""

    def feed(self, text: str, last: bool = False) -> list[Json]:
        self._text += text
        events: list[Json] = []
        while True:
            name, found = self._next_delimiter(last)
            end = found.start() if found else len(self._text)
            events.append({"type": "region_chunk", "field": self._name, "text": self._text[self._at : end]})
            self._body, self._at = self._body + self._text[self._at : end], end
            if not last and (not found or found.partial or found.end() == len(self._text)):
                return events
            value = self._opening, self._body, found[0] if found else ""
            events.append({"type": "region_close", "field": self._name, "value": value})
            if not found:
                return events
            self._name, self._opening, self._body, self._at = name, found[0], "", found.end()

    def finalize(self) -> tuple[None, list[Json]]:
        return None, self.feed("", last=True)

    def _next_delimiter(self, last: bool) -> tuple[str, Any]:
        watched = {name: field.get("open_pattern") for name, field in self._fields.items()}
        if self._name != "content":
            watched = {"content": self._fields[self._name].get("close_pattern")}
        matches = (
            (name, regex.search(pattern, self._text, regex.DOTALL, self._at, partial=not last))
            for name, pattern in watched.items()
            if pattern
        )
        found = (each for each in matches if each[1])
        return min(found, key=lambda each: (each[1].start(), not each[1].partial), default=("", None))
