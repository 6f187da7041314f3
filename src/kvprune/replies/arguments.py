"""An argument in tags is text. Only its schema tells the number 7 from the string."""

import ast
import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from typing import Any
from urllib.parse import unquote

_UNMISTAKABLE = {type(None): "null", dict: "object", list: "array"}


def typed(arguments: Mapping[str, str], schema: Mapping[str, Any]) -> dict[str, Any]:
    objects = _alternatives([schema], schema)

    def schemas_of(name: str) -> list[Any]:
        listed = (each["properties"] for each in objects if isinstance(each.get("properties"), dict))
        return [own[name] for own in listed if name in own] or [schema.get("additionalProperties")]

    return {name: _typed(text, _alternatives(schemas_of(name), schema)) for name, text in arguments.items()}


def _typed(text: str, schemas: list[Mapping[str, Any]]) -> Any:
    value = _literal(text)
    allowed = [own for each in schemas for own in _listed(each, "enum") + _listed(each, "const", whole=True)]
    types = [own for each in schemas for own in _listed(each, "type") + ["null"] * bool(each.get("nullable"))]
    if text in allowed:
        return text
    if value in allowed or _UNMISTAKABLE.get(type(value), "") in types:
        return value
    return text if "string" in types or any(isinstance(each, str) for each in allowed) else value


def _listed(schema: Mapping[str, Any], key: str, whole: bool = False) -> list[Any]:
    if key not in schema:
        return []
    return schema[key] if isinstance(schema[key], list) and not whole else [schema[key]]


def _literal(text: str) -> Any:
    """JSON, or what Jinja prints of a Python value; or else the text."""
    with suppress(ValueError, RecursionError):
        return json.loads(text, parse_constant=str)
    if text.strip() in ("True", "False", "None") or text.lstrip().startswith(("[", "{")):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            with warnings.catch_warnings(action="ignore"):
                value = ast.literal_eval(text.strip())
            return json.loads(json.dumps(value))
    return text


def _alternatives(schemas: list[Any], root: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """These, and all that they refer to or combine."""
    found: dict[int, Mapping[str, Any]] = {}
    while schemas:
        if isinstance(each := schemas.pop(), Mapping) and id(each) not in found:
            found[id(each)] = each
            schemas += [own for key in ("anyOf", "oneOf", "allOf") for own in _listed(each, key)]
            with suppress(LookupError, TypeError, AttributeError, ValueError):
                schemas.append(reduce(_child, unquote(each["$ref"]).split("/")[1:], root))
    return list(found.values())


def _child(parent: Any, step: str) -> Any:
    return parent[int(step) if isinstance(parent, list) else step.replace("~1", "/").replace("~0", "~")]
