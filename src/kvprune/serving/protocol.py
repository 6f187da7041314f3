"""Reading OpenAI's request bodies. Written without pydantic, since a batch job needs no extra."""

import json
from dataclasses import dataclass
from typing import Any

from kvprune.serving.refusal import Refusal

_MOST_STOPS, _LONGEST_STOP = 4, 256
_ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant"}

_HONOURED = {"model", "max_tokens", "temperature", "top_p", "seed", "stop", "stream", "stream_options"}
# They say who is asking, and ask for nothing.
_LABELS = {"user", "safety_identifier"}
# Options that we lack, each with the value that turns it off. Many clients send these unasked.
_SWITCHED_OFF: dict[str, Any] = {
    "best_of": 1,
    "echo": False,
    "frequency_penalty": 0,
    "logit_bias": {},
    "logprobs": False,
    "n": 1,
    "presence_penalty": 0,
    "response_format": {"type": "text"},
    "store": False,
    "suffix": "",
    "tool_choice": "none",
    "tools": [],
}


@dataclass(frozen=True)
class Ask:
    """One request, checked as far as that is possible without the model. It has a prompt or messages."""

    prompt: str | list[int] | None = None
    messages: list[dict[str, str]] | None = None
    model: str | None = None
    max_tokens: int | None = None
    temperature: float = 1.0
    top_p: float = 1.0
    seed: int | None = None
    stop: tuple[str, ...] = ()
    stream: bool = False
    stream_usage: bool = False

    @property
    def chat(self) -> bool:
        return self.messages is not None


def parse_json(data: str | bytes) -> Any:
    try:
        return json.loads(data)
    except json.JSONDecodeError as error:
        reason = f"{error.msg.removesuffix(' at')} at character {error.pos + 1}"
    except UnicodeDecodeError:
        reason = "it is not UTF-8"
    except (ValueError, RecursionError):
        reason = "a number is too long or the nesting too deep"
    raise Refusal(f"This is not valid JSON: {reason}. Give one JSON object.", code="invalid_json")


def parse_ask(body: Any, chat: bool) -> Ask:
    given = _fields("The request", body)
    own = {"messages", "max_completion_tokens"} if chat else {"prompt"}
    for name in sorted(given.keys() - own - _HONOURED - _LABELS):
        _require_off(name, given[name])
    length = "max_completion_tokens" if "max_completion_tokens" in given else "max_tokens"
    if given.get("max_tokens", given.get(length)) != given.get(length):
        raise Refusal("max_tokens and max_completion_tokens differ. Give one of them.", "max_tokens")
    stream = _flag("stream", given.get("stream", False))
    return Ask(
        prompt=None if chat else _prompt(given.get("prompt")),
        messages=_messages(given.get("messages")) if chat else None,
        model=_text("model", given["model"]) if "model" in given else None,
        max_tokens=_whole(length, given[length], 1) if length in given else None,
        temperature=_number("temperature", given.get("temperature", 1), 2),
        top_p=_number("top_p", given.get("top_p", 1), 1),
        seed=_whole("seed", given["seed"], -(2**63)) if "seed" in given else None,
        stop=_stops(given.get("stop", [])),
        stream=stream,
        stream_usage=_wants_usage(given.get("stream_options", {}), stream),
    )


def _fields(what: str, value: Any, param: str | None = None) -> dict[str, Any]:
    """An object's fields. A null is the same as no field."""
    if not isinstance(value, dict):
        raise Refusal(f"{what} must be a JSON object.", param)
    return {name: field for name, field in value.items() if field is not None}


def _require_off(name: str, value: Any) -> None:
    # Python holds 0 equal to false, but logprobs=0 asks for the chosen token's.
    off = _SWITCHED_OFF.get(name)
    if value == off and isinstance(value, bool) == isinstance(off, bool):
        return
    name = name[:64]
    fix = "Leave it out." if off is None else f"Leave it out, or give {json.dumps(off)}."
    raise Refusal(f"{name} is not supported. {fix}", name, code="unsupported_parameter")


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise Refusal(f"{name} must be true or false.", name)
    return value


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # pandas writes a column with gaps as floats
    if type(value) is not int or not least <= value < 2**64:
        raise Refusal(f"{name} must be a whole number {'above 0' if least == 1 else 'of 64 bits'}.", name)
    return value


def _number(name: str, value: Any, most: int) -> float:
    if type(value) not in (int, float) or not 0 <= value <= most:
        raise Refusal(f"{name} must be a number from 0 to {most}.", name)
    return float(value)


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise Refusal(f"{name} must be a string.", name)
    try:
        value.encode()
    except UnicodeEncodeError:
        raise Refusal(f"{name} holds half of a surrogate pair. Give valid Unicode.", name) from None
    return value


def _prompt(value: Any) -> str | list[int]:
    if isinstance(value, list) and value and all(isinstance(each, str | list) for each in value):
        if len(value) > 1:
            raise Refusal("A request takes one prompt. Send several requests; they run together.", "prompt")
        value = value[0]
    if value in (None, "", []):
        raise Refusal("prompt is missing or empty. Give some text.", "prompt")
    if isinstance(value, list) and all(type(each) is int for each in value):
        return value
    if not isinstance(value, str):
        raise Refusal("prompt must be a string or a list of token ids.", "prompt")
    return _text("prompt", value)


def _messages(value: Any) -> list[dict[str, str]]:
    if not isinstance(value, list) or not value:
        raise Refusal('messages must be a list, such as [{"role": "user", "content": "Hi"}].', "messages")
    return [_message(f"messages[{index}]", message) for index, message in enumerate(value)]


def _message(name: str, value: Any) -> dict[str, str]:
    given = _fields(name, value, name)
    role = _text(f"{name}.role", given.pop("role", None))
    if role not in _ROLES:
        raise Refusal(f"{name}.role must be one of {', '.join(_ROLES)}.", f"{name}.role")
    content = given.pop("content", None)
    if isinstance(content, list):
        if not all(isinstance(part, dict) and part.get("type") == "text" for part in content):
            raise Refusal(f"{name}.content may hold parts of the type text only.", f"{name}.content")
        content = "".join(_text(f"{name}.content", part.get("text")) for part in content)
    for field, extra in given.items():
        if extra != []:  # a client that sends an answer back may add empty tool_calls or annotations
            _require_off(f"{name}.{field}", extra)
    return {"role": _ROLES[role], "content": _text(f"{name}.content", content)}


def _stops(value: Any) -> tuple[str, ...]:
    stops = tuple(_text("stop", each) for each in (value if isinstance(value, list) else [value]))
    if len(stops) > _MOST_STOPS or not all(0 < len(each) <= _LONGEST_STOP for each in stops):
        raise Refusal(f"stop takes up to {_MOST_STOPS} strings of 1 to {_LONGEST_STOP} characters.", "stop")
    return stops


def _wants_usage(value: Any, stream: bool) -> bool:
    given = _fields("stream_options", value, "stream_options")
    if given and not stream:
        raise Refusal("stream_options needs stream to be true.", "stream_options")
    usage = _flag("stream_options.include_usage", given.pop("include_usage", False))
    for name, option in given.items():
        if (name, option) != ("include_obfuscation", False):
            _require_off(f"stream_options.{name}", option)
    return usage
