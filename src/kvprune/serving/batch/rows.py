"""A batch job's input: from a file to rows, and from a row to a request."""

import json
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from kvprune.errors import KVPruneError
from kvprune.files import PathLike, read_text
from kvprune.serving.protocol.fields import DEEPEST, Json, members, parse_json, require_shallow, unsupported
from kvprune.serving.protocol.request import Request, is_field, parse_request
from kvprune.serving.refusal import Refusal

_BETWEEN_VALUES = re.compile(r"[\s,\ufeff]*")
_STRINGS_AND_BRACKETS = re.compile(r'"(?:[^"\\]|\\.)*+"|[][{}]')


class Row(NamedTuple):
    number: int  # from 1, blank lines not counted
    line: int
    text: str
    openai: bool = False  # whether it is in the format of OpenAI's batches, with custom_id and body


@dataclass(frozen=True)
class Defaults:
    """For the rows that do not say otherwise."""

    max_tokens: int
    temperature: float
    seed: int


def read_rows(path: PathLike, defaults: Defaults, encoding: str | None = None) -> list[Row]:
    """Refuses a file without one good row, before any model is loaded."""
    pieces = _split(read_text(path, encoding), path)
    forms = [_is_openai(text) for _, text in pieces]
    usual = next((form for form in forms if form is not None), False)
    rows = [
        Row(number, *piece, usual if form is None else form)
        for number, (piece, form) in enumerate(zip(pieces, forms, strict=True), start=1)
    ]
    problem = "It is empty."
    for row in rows:
        try:
            request_of(row, columns_of(row), defaults)
        except Refusal as refusal:
            problem = f"Line {row.line}: {refusal}" if row.number == 1 else problem
        else:
            return rows
    raise KVPruneError(f'{path} has no usable row. {problem} Each line should be like {{"prompt": "Hello"}}.')


def _split(text: str, path: PathLike) -> list[tuple[int, str]]:
    """The rows of a JSON array, of values that take several lines each, or of JSONL, with their lines."""
    lines = [(number, line.lstrip("\ufeff").strip()) for number, line in enumerate(text.split("\n"), start=1)]
    lines = [each for each in lines if each[1]]
    if text.lstrip().startswith("["):
        text = _readable(text)
    if isinstance(_parsed(text), list):
        return _values(text[: text.rindex("]")], text.index("[") + 1)
    broken = [line for _, line in lines if _parsed(line) is None]
    # Read line by line, a piece of such a value might pass for a row.
    if not any(line == "{" or line.endswith("[") or line.startswith("[") for line in broken):
        return lines
    try:
        return _values(text, 0)
    except (ValueError, RecursionError) as error:
        if isinstance(_parsed(lines[0][1]), dict) and not any(
            isinstance(_parsed(each), str) for _, each in lines
        ):
            return lines  # JSONL after all, with a damaged row
        raise KVPruneError(
            f"{path} is not valid JSON ({error}). Mend it, or give one JSON object a line."
        ) from None


def _readable(array: str) -> str:
    """Empties what is nested beyond the parser's reach, so that only its own row is refused."""
    try:
        json.loads(array)
    except RecursionError:
        parts, depth, kept_from = [], 0, 0
        for found in _STRINGS_AND_BRACKETS.finditer(array):
            if found[0] in "[{" and (depth := depth + 1) == DEEPEST + 3:
                parts.append(array[kept_from : found.end()])
                kept_from = found.end()
            elif found[0] in "]}" and (depth := depth - 1) == DEEPEST + 2:
                parts.append("\n" * array.count("\n", kept_from, found.start()))
                kept_from = found.start()
        return "".join((*parts, array[kept_from:]))
    except ValueError:
        pass
    return array


def _values(text: str, start: int) -> list[tuple[int, str]]:
    decoder, values, line, counted = json.JSONDecoder(), [], 1, 0
    while (gap := _BETWEEN_VALUES.match(text, start)) and gap.end() < len(text):
        line, counted = line + text.count("\n", counted, gap.end()), gap.end()
        start = decoder.raw_decode(text, counted)[1]
        values.append((line, text[counted:start]))
    return values


def _parsed(text: str) -> Any:
    try:
        return parse_json(text)
    except Refusal:
        return None


def _is_openai(text: str) -> bool | None:
    if not isinstance(row := _parsed(text), dict):
        return None
    return bool(row.keys() & {"custom_id", "body"}) and not row.keys() & {"prompt", "messages"}


def columns_of(row: Row) -> Json:
    columns = parse_json(row.text)
    if isinstance(columns, str):
        return {"prompt": columns}
    if not isinstance(columns, dict):
        raise Refusal("A row must be a JSON object.")
    name = "custom_id" if row.openai else "id"
    require_shallow({name: columns.get(name)})
    try:
        json.dumps(columns.get(name), allow_nan=False)
    except ValueError:
        raise Refusal(
            f"{name} cannot be written back as JSON. Give a string or a finite number.", name
        ) from None
    return columns


def _is_chat(url: str) -> bool:
    """Whatever stands before the route: Azure's rows have no /v1."""
    route = url.strip().partition("?")[0].strip("/").split("/")
    if route[-1] != "completions":
        raise unsupported("url", "Give /v1/chat/completions or /v1/completions.")
    return route[-2:-1] == ["chat"]


def sets_limit(row: Row, columns: Json) -> bool:
    given = members(None, columns["body"] if row.openai else columns)
    return bool(given.keys() & {"max_tokens", "max_completion_tokens"})


def request_of(row: Row, columns: Json, defaults: Defaults) -> Request:
    require_shallow(columns)
    if row.openai:
        given = members("body", columns.get("body"))
        chat = _is_chat(str(columns["url"])) if columns.get("url") else "messages" in given
    else:
        given = {name: value for name, value in members(None, columns).items() if is_field(name, value)}
        if (chat := "messages" in given) == ("prompt" in given):
            raise Refusal("A row needs either a prompt or messages.", "prompt")
    # A seed for each row, so that equal prompts get different samples, and the same ones after a restart.
    body: Json = {"temperature": defaults.temperature, "seed": defaults.seed + row.number - 1}
    if "max_completion_tokens" not in given:
        body["max_tokens"] = defaults.max_tokens
    request = parse_request(body | given, chat)
    if request.stream:
        raise Refusal("stream is not supported in a batch. Leave it out.", "stream")
    return request
