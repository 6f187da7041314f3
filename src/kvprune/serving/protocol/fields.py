"""Checking the values of a JSON body. Each refusal names its field."""

import json
import logging
from collections.abc import Collection, Iterator, Mapping
from itertools import islice
from typing import Any

from kvprune.serving.refusal import Refusal

Json = dict[str, Any]

DEEPEST = 500  # Python reads JSON of nearly twice that, but could not always write it again
_MOST_LOGGED = 256  # or a client could fill the log and the memory with new names
_logged: set[str] = set()
_log = logging.getLogger("kvprune")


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


def containers_in(value: Any) -> list[Any]:
    """The objects and lists that lie directly in an object or a list."""
    return [
        each
        for each in (value.values() if isinstance(value, dict) else value)
        if isinstance(each, dict | list)
    ]


def levels_of(value: Any) -> Iterator[list[Any]]:
    """All of its objects and lists, the outermost first."""
    level = containers_in([value])
    while level:
        yield level
        level = [each for container in level for each in containers_in(container)]


def is_too_deep(value: Any) -> bool:
    return any(islice(levels_of(value), DEEPEST, None))


def require_shallow(given: Json) -> None:
    for name, value in given.items():
        if is_too_deep(value):
            raise Refusal(f"{name[:64]} is nested more than {DEEPEST} levels deep. Flatten it.", name[:64])


def members(name: str | None, value: Any) -> Json:
    """An object's fields. A null is the same as no field."""
    if not isinstance(value, dict):
        raise Refusal(f"{name or 'The request'} must be a JSON object.", name)
    return {key: field for key, field in value.items() if field is not None}


def check_others(given: Json, known: Collection[str], lacking: Mapping[str, Any], within: str = "") -> None:
    """Refuses what we lack, unless its value is the one that turns it off. Ignores what we do not know."""
    for name in sorted(given.keys() - known):
        if name not in lacking:
            _log_once(name)
        elif given[name] != lacking[name]:
            off = lacking[name]
            fix = "Leave it out." if off is None else f"Leave it out, or give {json.dumps(off)}."
            raise unsupported(within + name, fix)


def unsupported(name: str, fix: str) -> Refusal:
    return Refusal(f"{name} is not supported. {fix}", name, code="unsupported_parameter")


def _log_once(name: str) -> None:
    if (name := name[:64]) not in _logged and len(_logged) < _MOST_LOGGED:
        _logged.add(name)
        _log.warning("The unknown field %a is ignored.", name)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise Refusal(f"{name} must be true or false.", name)
    return value


def whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # pandas writes a column with gaps as floats
    if type(value) is not int or not least <= value <= (2**64 - 1 if most is None else most):
        span = f"from {least} to {most}" if most is not None else f"of 64 bits, at least {least}"
        raise Refusal(f"{name} must be a whole number {span}.", name)
    return value


def number(name: str, value: Any, least: float, most: float) -> float:
    if type(value) not in (int, float) or not least <= value <= most:
        raise Refusal(f"{name} must be a number from {least} to {most}.", name)
    return float(value)


def text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise Refusal(f"{name} must be a string.", name)
    try:
        value.encode()
    except UnicodeEncodeError:
        raise Refusal(f"{name} holds half of a surrogate pair. Give valid Unicode.", name) from None
    return value


def items(name: str, value: Any) -> list[tuple[str, Json]]:
    """A list of objects, each with the name that a refusal gives it."""
    if not isinstance(value, list):
        raise Refusal(f"{name} must be a list.", name)
    return [(f"{name}[{index}]", members(f"{name}[{index}]", each)) for index, each in enumerate(value)]


def serialized(name: str, value: Any) -> str:
    """Free-form JSON as text, which proves that a template or a grammar can take it."""
    try:
        return text(name, json.dumps(value, ensure_ascii=False, allow_nan=False))
    except Refusal:
        raise
    except (ValueError, RecursionError):
        raise Refusal(f"{name} holds a number that is not finite, or is nested too deep.", name) from None
