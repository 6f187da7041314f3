"""Chat templates write calls more loosely than transformers' parsers read them."""

import json
from collections.abc import Mapping
from typing import Any

import regex

from kvprune.replies.parsing import Json

# One that is never closed takes all the rest, or each escaped quote in it would start a search to the end.
_STRING = r"""'(?:[^'\\]|\\.)*+'?|"(?:[^"\\]|\\.)*+"?"""
_KEYWORD = r"""(?=\S)(?<=[(,]\s*)(?P<key>[^\s=,'"()\[\]{}]++)(?=\s*=)"""
_BARE_KEY = r'(?<=[{,])(?P<key>[^{}\[\],:"<]+)(?=:)'
_CONSTANTS = {"None": "null", "True": "true", "False": "false"}
_DIALECT = {"unquoted_keys", "string_delims"}
_ALIAS = "kvprune_hex_"


def strict(form: Json, body: str) -> tuple[Json, str]:
    """A call's form and body as the parser takes them. Keywords get aliases, which `unaliased` takes back."""
    options = form.get("content_args", {})
    if form.get("content") == "python-call-list":
        body = regex.sub(f"{_STRING}|{_KEYWORD}", _in_python, body, flags=regex.DOTALL)
        if not body.lstrip().startswith("["):
            body = "[" + ",".join(filter(str.strip, body.split("\n"))) + "]"  # one call a line
    elif options.get("unquoted_keys"):
        # To plain JSON, as transformers would go through the whole body once for each string.
        words = rf"{_strings_of(form)}|{_BARE_KEY}|\b(?:{'|'.join(_CONSTANTS)})\b"
        body = regex.sub(words, _in_json, body, flags=regex.DOTALL)
        form = form | {"content_args": {key: options[key] for key in options.keys() - _DIALECT}}
    return form, body


def unaliased(arguments: Mapping[str, Any]) -> Json:
    return {
        bytes.fromhex(key.removeprefix(_ALIAS)).decode() if key.startswith(_ALIAS) else key: value
        for key, value in arguments.items()
    }


def ends_in_a_value(form: Json, start: str) -> bool:
    """Whether a call that follows this start of a body is only quoted by it."""
    options = form.get("content_args", {})
    if form.get("content") == "json" and "string_delims" not in options:
        return False  # a quoted call would have its own quotes escaped
    value = regex.compile(options.get("tag_pattern") or _strings_of(form), regex.DOTALL)
    at, start = 0, start + "\0"  # which only an unfinished value takes
    while at < len(start) - 1:
        found = value.match(start, at, partial=True)
        if found and found.end() == len(start):
            return True
        at = max(at + 1, found.end() if found else 0)
    return False


def _strings_of(form: Json) -> str:
    pairs = form.get("content_args", {}).get("string_delims", ())
    marked = (f"{regex.escape(start)}(?P<text>.*?){regex.escape(end)}" for start, end in pairs)
    return "|".join([*marked, _STRING])


def _in_python(found: Any) -> str:
    if found["key"]:
        return _ALIAS + found["key"].encode().hex()
    return found[0].replace("\n", r"\n").replace("\r", r"\r")


def _in_json(found: Any) -> str:
    if (text := found.groupdict().get("text")) is not None:
        return json.dumps(text)
    return json.dumps(found["key"].strip()) if found["key"] else _CONSTANTS.get(found[0], found[0])
