"""transformers' reading of a response template's field, and for releases before it, what can stand in."""

import json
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
    listed = [literals] if isinstance(literals, str) else sorted(literals, key=len, reverse=True)
    return "|".join(map(regex.escape, listed))


def is_readable(template: Json) -> bool:
    """Whether this release of transformers knows all that a response template asks for."""
    try:
        return HAS_PARSER and bool(ResponseParser(template, prefix=""))
    except (ValueError, LookupError, TypeError, AttributeError):
        return False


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
