"""Chat templates write calls more loosely than transformers' parsers read them."""

import json
from collections.abc import Mapping
from typing import Any

import regex

from kvprune.replies.parsing import Json

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*["]"""
_KEYWORD = r"""(?<=[(,]\s*)(?P<key>[^\s=,'"()\[\]{}]+)(?=\s*=)"""
_BARE_KEY = r'(?<=[{,])(?P<key>[^{}\[\],:"<]+)(?=:)'
_CONSTANTS = {"None": "null", "True": "true", "False": "false"}
_ALIAS = "kvprune_hex_"


def strict(form: Json, body: str) -> str:
    """A call's body as its parser takes it. Keywords get aliases, which `unaliased` takes back."""
    if form.get("content") == "python-call-list":
        body = regex.sub(f"{_STRING}|{_KEYWORD}", _in_python, body, flags=regex.DOTALL)
        if not body.lstrip().startswith("["):
            return "[" + ",".join(filter(str.strip, body.split("\n"))) + "]"  # one call a line
    elif form.get("content_args", {}).get("unquoted_keys"):
        words = rf"{_strings_of(form)}|{_BARE_KEY}|\b(?:{'|'.join(_CONSTANTS)})\b"
        return regex.sub(words, _in_json, body, flags=regex.DOTALL)
    return body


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
    value = options.get("tag_pattern") or _strings_of(form)
    found = regex.finditer(value, start, regex.DOTALL, partial=True)
    return any(each.partial and each[0] for each in found)


def _strings_of(form: Json) -> str:
    pairs = form.get("content_args", {}).get("string_delims", ())
    return "|".join([*(f"{regex.escape(start)}.*?{regex.escape(end)}" for start, end in pairs), _STRING])


def _in_python(found: Any) -> str:
    if found["key"]:
        return _ALIAS + found["key"].encode().hex()
    return found[0].replace("\n", r"\n").replace("\r", r"\r")


def _in_json(found: Any) -> str:
    return json.dumps(found["key"].strip()) if found["key"] else _CONSTANTS.get(found[0], found[0])
