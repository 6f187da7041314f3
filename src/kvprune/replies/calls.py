"""Reading the text between a call's delimiters."""

import json
from collections.abc import Mapping
from typing import Any

import regex

from kvprune.replies.arguments import typed
from kvprune.replies.notations import ends_in_a_value, strict, unaliased
from kvprune.replies.parsing import Json, parsed, pattern_of
from kvprune.replies.splitter import WINDOW, Part

Function = tuple[str, str]  # its name, and its arguments as JSON

_UNREADABLE = ValueError, LookupError, TypeError, AttributeError, RecursionError


def calls_in(part: Part, form: Json, schemas: Mapping[str, Mapping]) -> tuple[int, list[Function]]:
    """The length of the text before its calls, and the calls. That is all its text if it has none."""
    if found := _found(part, form, schemas):
        return 0, found
    # What only looked like a call's start, or lost its end, runs on to the end of the next call.
    if part.closing and (later := _last_opening(form, part.text)):
        rest = part._replace(opening=later[0], text=part.text[later.end() :])
        if found := _found(rest, form, schemas):
            return len(part.opening) + later.start(), found
    return len(part.whole), []


def _found(part: Part, form: Json, schemas: Mapping[str, Mapping]) -> list[Function]:
    try:
        return _read(part, form, schemas)
    except _UNREADABLE:
        return []


def _read(part: Part, form: Json, schemas: Mapping[str, Mapping]) -> list[Function]:
    form, body = strict(form, part.text)
    options, is_text = form.get("content_args", {}), False
    if form.get("content") == "xml-inline":
        # Anchored and atomic, or each tag that is never closed would start a search to the end.
        arguments = rf"(?>{options['tag_pattern']}|[\s,]|</[^<>]*>)*+"
        if not part.closing or not regex.fullmatch(arguments, body, regex.DOTALL):
            raise ValueError("The call is cut short, or holds more than arguments.")
        # Unless the format says which values are strings, the schema does.
        quotes = options.get("value_parser", {}).get("args", {}).get("string_delims")
        if is_text := not quotes and "value_parser_by" not in options:
            form = form | {"content_args": {"tag_pattern": options["tag_pattern"]}}
    value = parsed(form, part.opening, body)
    listed = value if isinstance(value, list) and value else [value]
    return [_function(each, schemas, is_text) for each in listed]


def _function(call: Any, schemas: Mapping[str, Mapping], is_text: bool) -> Function:
    call = call["function"] if isinstance(call.get("function"), dict) else call
    schema = schemas[call["name"]]
    key = next((key for key in ("arguments", "parameters", "args") if key in call), None)
    if key is None and call.keys() - {"name", "type", "id"}:
        raise ValueError("The arguments stand beside the name.")
    arguments = call.get(key) or {}
    arguments = json.loads(arguments) if isinstance(arguments, str) else arguments
    arguments = typed(arguments, schema) if is_text else unaliased(arguments)
    return call["name"], json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode().decode()


def _last_opening(form: Json, body: str) -> Any:
    opening = regex.compile(pattern_of(form, "open"), regex.DOTALL)
    for end in range(len(body), 0, -WINDOW):
        if found := list(opening.finditer(body, max(0, end - 2 * WINDOW), end)):
            return None if ends_in_a_value(form, body[: found[-1].start()]) else found[-1]
    return None
