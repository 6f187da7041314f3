"""A chat's messages, from OpenAI's form to the one that chat templates take."""

import base64
import json
import re
from contextlib import suppress
from typing import Any

from kvprune.serving.protocol import fields as f
from kvprune.serving.protocol.fields import Json
from kvprune.serving.refusal import Refusal

_ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant", "tool": "tool"}
_TEXTS = ("name", "tool_call_id")
_THOUGHTS = ("reasoning", "reasoning_content")
# The last three come back when a client returns an answer as it got it.
_KNOWN = {"role", "content", "tool_calls", *_TEXTS, *_THOUGHTS, "annotations", "parsed", "refusal"}
_LACKING = {"audio": None, "function_call": None}
_DATA_URL = re.compile(r"data:[^,]{0,200};base64,", re.IGNORECASE)


def parse_messages(value: Any) -> list[Json]:
    """Content is a string, or a list of parts if it has an image. An image's part holds the file's bytes."""
    if not isinstance(value, list) or not value:
        raise Refusal('messages must be a list, such as [{"role": "user", "content": "Hi"}].', "messages")
    return [_message(name, given) for name, given in f.items("messages", value)]


def _message(name: str, given: Json) -> Json:
    role = f.text(f"{name}.role", given.get("role"))
    if role not in _ROLES:
        raise Refusal(f"{name}.role must be one of {', '.join(_ROLES)}.", f"{name}.role")
    f.check_others(given, _KNOWN, _LACKING, f"{name}.")
    content = given.get("content", "" if role == "assistant" else None)
    message: Json = {"role": _ROLES[role], "content": _content(f"{name}.content", content)}
    message |= {key: f.text(f"{name}.{key}", given[key]) for key in _TEXTS if key in given}
    for key in filter(given.get, _THOUGHTS):
        message["reasoning_content"] = f.text(f"{name}.{key}", given[key])
    if calls := f.items(f"{name}.tool_calls", given.get("tool_calls", [])):
        if role != "assistant":
            raise Refusal("Only an assistant's message has tool_calls.", f"{name}.tool_calls")
        message["tool_calls"] = [_call(*each) for each in calls]
    if role != "user" and isinstance(message["content"], list):
        raise Refusal("Only a user's message may hold an image.", f"{name}.content")
    return message


def _content(name: str, value: Any) -> str | list[Json]:
    if not isinstance(value, list):
        return f.text(name, value)
    parts = [_part(*each) for each in f.items(name, value)]
    return parts if any("image" in part for part in parts) else "".join(part["text"] for part in parts)


def _part(name: str, given: Json) -> Json:
    match given.get("type"):
        case "text" | "refusal" as kind:
            return {"type": "text", "text": f.text(f"{name}.{kind}", given.get(kind))}
        case "image_url":
            image = given.get("image_url")
            url = image.get("url") if isinstance(image, dict) else image
            return {"type": "image", "image": _file(f"{name}.image_url", url)}
    raise f.unsupported(f"{name}.type", "Give a part of the type text or image_url.")


def _file(name: str, url: Any) -> bytes:
    if not (head := _DATA_URL.match(f.text(name, url))):
        raise Refusal(f"{name} must be like data:image/png;base64,... This server fetches no URL.", name)
    try:
        return base64.b64decode("".join(url[head.end() :].split()), validate=True)
    except ValueError:
        raise Refusal(f"{name} is not valid base64. Encode the file again.", name) from None


def _call(name: str, given: Json) -> Json:
    function = f.members(f"{name}.function", given.get("function"))
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):
        with suppress(ValueError, RecursionError):  # a call that was cut short stays text
            arguments = json.loads(arguments)
    f.serialized(f"{name}.function.arguments", arguments)
    called = {"name": f.text(f"{name}.function.name", function.get("name")), "arguments": arguments}
    return {"id": f.text(f"{name}.id", given.get("id", "")), "type": "function", "function": called}
