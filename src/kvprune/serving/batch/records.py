"""A batch job's output: the record of a row, in our format or in OpenAI's."""

import json
from typing import Any

from kvprune.serving.batch.rows import Row
from kvprune.serving.protocol.fields import Json, is_too_deep
from kvprune.serving.protocol.request import is_field
from kvprune.serving.refusal import Refusal

Record = dict[str, Any]

_OURS = {"row", "text", "finish_reason", "tool_calls", "choices", "usage", "error", "cached_tokens"}


def answered(row: Row, columns: Json, body: Json) -> Record:
    """`body` is what the server would have sent."""
    usage = dict(body["usage"])
    counts = {"cached_tokens": usage.pop("prompt_tokens_details")["cached_tokens"], "usage": usage}
    if row.openai:
        return _in_envelope(row, columns, 200, body) | {"error": None} | counts
    choices = [_choice(each) for each in body["choices"]]
    several = {"choices": choices} if len(choices) > 1 else {}
    return (
        _own(row, columns, {*_OURS, *choices[0].keys() & {"reasoning_content"}})
        | choices[0]
        | several
        | counts
    )


def refused(row: Row, columns: Json, refusal: Refusal) -> Record:
    error = refusal.to_json()
    head = _in_envelope(row, columns, refusal.status, {"error": error}) if row.openai else _own(row, columns)
    return head | {"error": error | {"line": row.line}}


def published(record: Record, row: Row) -> Record:
    """Without what only the job needs. What was reused depends on where a job was interrupted."""
    private = {"row", "usage", "cached_tokens"} if row.openai and "response" in record else {"cached_tokens"}
    return {name: value for name, value in record.items() if name not in private}


def _own(row: Row, columns: Json, ours: set[str] = _OURS) -> Record:
    record: Record = {"row": row.number, "id": None}
    for name, value in columns.items():
        if not is_field(name, value) and not is_too_deep(value):
            kept = name
            while kept in ours or (kept != name and kept in columns):
                kept = f"input_{kept}"
            record[kept] = value
    return json.loads(json.dumps(record), parse_constant=lambda _: None)  # NaN is not JSON


def _in_envelope(row: Row, columns: Json, status: int, body: Json) -> Record:
    return {
        "row": row.number,
        "id": f"batch_req_{row.number}",
        "custom_id": columns.get("custom_id"),
        "response": {"status_code": status, "request_id": f"req_{row.number}", "body": body},
    }


def _choice(choice: Json) -> Record:
    message = choice.get("message", {})
    optional = {"tool_calls": message.get("tool_calls"), "logprobs": choice["logprobs"]}
    optional["reasoning_content"] = message.get("reasoning_content")
    text = choice.get("text") or message.get("content") or ""
    return {"text": text, "finish_reason": choice["finish_reason"]} | {
        name: value for name, value in optional.items() if value
    }
