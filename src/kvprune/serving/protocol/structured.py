"""The fields that give an answer a structure: tools, tool_choice and response_format."""

import re
from dataclasses import dataclass
from typing import Any

from kvprune.serving.protocol import fields as f
from kvprune.serving.protocol.fields import Json
from kvprune.serving.refusal import Refusal

LONGEST_SCHEMA = 100_000  # characters of JSON, for all the schemas of one grammar
_MOST_TOOLS = 128
_NAME = re.compile(r"[\w.:/-]{1,128}")


@dataclass(frozen=True)
class Tools:
    definitions: list[Json]  # as the template gets them
    callable: dict[str, Json]  # the schema of each function that the answer may call
    required: bool
    parallel: bool


def parse_tools(given: Json) -> Tools | None:
    """None if the answer may call nothing."""
    listed = f.items("tools", given.get("tools", []))
    if len(listed) > _MOST_TOOLS:
        raise Refusal(f"tools takes up to {_MOST_TOOLS} functions.", "tools")
    f.serialized("tools", given.get("tools"))
    schemas = dict(_function(*each) for each in listed)
    if len(schemas) < len(listed):
        raise Refusal("Two tools have the same name. Rename one.", "tools")
    parallel = f.flag("parallel_tool_calls", given.get("parallel_tool_calls", True))
    match choice := given.get("tool_choice", "auto"):
        case "none":
            return None
        case "auto" if not schemas:
            return None
        case {"function": {"name": str(name)}} if name in schemas:
            schemas = {name: schemas[name]}
        case "auto" | "required" if schemas:
            pass
        case _:
            message = "tool_choice must be none or auto, or, with tools, required or one of their functions."
            raise Refusal(message, "tool_choice")
    return Tools([tool for _, tool in listed], schemas, choice != "auto", parallel)


def _function(name: str, tool: Json) -> tuple[str, Json]:
    if tool.get("type", "function") != "function":
        raise f.unsupported(f"{name}.type", "Give tools of the type function.")
    function = f.members(f"{name}.function", tool.get("function"))
    name = f"{name}.function"
    if not _NAME.fullmatch(f.text(f"{name}.name", function.get("name"))):
        raise Refusal(f"{name}.name must be 1 to 128 letters, digits or _ - . : /", f"{name}.name")
    schema = _schema(f"{name}.parameters", function.get("parameters", {}))
    if schema.get("type", "object") != "object":
        raise Refusal(f"{name}.parameters must describe an object.", f"{name}.parameters")
    # Left open, a schema would let a model invent arguments that the function does not take.
    closed = not schema.keys() & {"$ref", "allOf", "anyOf", "oneOf"}
    return function["name"], {"type": "object"} | ({"additionalProperties": False} if closed else {}) | schema


def parse_format(value: Any) -> Json | None:
    """The schema that the answer must follow, if any."""
    given = f.members("response_format", value)
    match given.get("type"):
        case "text":
            return None
        case "json_object":
            return _schema("response_format.schema", given.get("schema", {"type": "object"}))
        case "json_schema":
            name = "response_format.json_schema"
            return _schema(f"{name}.schema", f.members(name, given.get("json_schema")).get("schema"))
    raise Refusal("response_format's type must be text, json_object or json_schema.", "response_format")


def _schema(name: str, value: Any) -> Json:
    if not isinstance(value, dict):
        raise Refusal(f"{name} must be a JSON Schema object.", name)
    if len(f.serialized(name, value)) > LONGEST_SCHEMA:
        raise Refusal(f"{name} is over the limit of {LONGEST_SCHEMA:,} characters. Shorten it.", name)
    return value
