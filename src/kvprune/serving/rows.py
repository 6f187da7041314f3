"""A batch job's rows: from a line of the input to a record of the output."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from kvprune.errors import KVPruneError
from kvprune.files import PathLike, numbered_lines
from kvprune.serving.protocol import Ask, parse_ask, parse_json
from kvprune.serving.refusal import Refusal

if TYPE_CHECKING:
    from kvprune.serving.job import Job
    from kvprune.serving.service import Service

Record = dict[str, Any]


class Row(NamedTuple):
    number: int  # from 1, blank lines not counted
    line: int
    text: str


@dataclass(frozen=True)
class Defaults:
    """For the rows that do not say otherwise."""

    max_tokens: int
    temperature: float
    seed: int


def read_rows(path: PathLike, defaults: Defaults) -> list[Row]:
    """Refuses a file without one good row, before any model is loaded."""
    rows = [Row(number, *line) for number, line in enumerate(numbered_lines(path), start=1)]
    problem = "It is empty."
    for row in rows:
        try:
            _ask(_fields(row), row, defaults)
        except Refusal as refusal:
            problem = f"Line {row.line}: {refusal}" if row.number == 1 else problem
        else:
            return rows
    raise KVPruneError(f'{path} has no usable row. {problem} Each line should be like {{"prompt": "Hello"}}.')


def answer_rows(service: "Service", rows: Iterable[Row], defaults: Defaults) -> Iterator[Record]:
    """A record for each row, in the order in which they finish."""
    engine = service.engine
    started: dict[Job, tuple[Row, Record]] = {}

    def step() -> Iterator[Record]:
        for job in (update.job for update in engine.step() if update.last):
            row, record = started.pop(job)
            answer = {"text": job.text, "finish_reason": job.finish_reason, "usage": job.usage}
            yield record | (_error(row, job.error) if job.error else answer)

    for row in rows:
        record: Record = {"row": row.number, "id": None}
        try:
            fields = _fields(row)
            record["id"] = fields.get("id")
            job = service.prepare(_ask(fields, row, defaults))
        except Refusal as refusal:
            yield record | _error(row, refusal)
            continue
        started[job] = row, record
        engine.admission.submit(job)
        while engine.admission.waiting:  # rows are tokenized only as there is room for them
            yield from step()
    while engine.busy:
        yield from step()


def _fields(row: Row) -> dict[str, Any]:
    fields = parse_json(row.text)
    if isinstance(fields, str):
        return {"prompt": fields}
    if not isinstance(fields, dict):
        raise Refusal("A row must be a JSON object.")
    try:
        json.dumps(fields.get("id"), allow_nan=False)
    except (ValueError, RecursionError):
        raise Refusal("id cannot be written back as JSON. Give a string or a finite number.", "id") from None
    return {name: value for name, value in fields.items() if value is not None}


def _ask(fields: dict[str, Any], row: Row, defaults: Defaults) -> Ask:
    if ("prompt" in fields) == ("messages" in fields):
        raise Refusal("A row needs either a prompt or messages.", "prompt")
    # A seed for each row, so that equal prompts get different samples, and the same ones after a restart.
    body: dict[str, Any] = {"temperature": defaults.temperature, "seed": defaults.seed + row.number - 1}
    if "max_completion_tokens" not in fields:
        body["max_tokens"] = defaults.max_tokens
    body |= {name: value for name, value in fields.items() if name != "id"}
    ask = parse_ask(body, chat="messages" in fields)
    if ask.stream:
        raise Refusal("stream is not supported in a batch. Leave it out.", "stream")
    return ask


def _error(row: Row, refusal: Refusal) -> Record:
    return {"error": refusal.to_json() | {"line": row.line}}
