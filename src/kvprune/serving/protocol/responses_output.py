"""Writing the answer of /v1/responses, whole or as events."""

import copy
import json
import time
import uuid
from typing import TYPE_CHECKING, Any

from kvprune.serving.protocol.completions import chat_logprobs
from kvprune.serving.protocol.fields import Json
from kvprune.serving.refusal import Refusal

if TYPE_CHECKING:
    from kvprune.serving.engine.sequence import SequenceGroup, Update

# What a response repeats of its request, and the defaults.
_REPEATED: Json = {
    **dict.fromkeys(("instructions", "max_output_tokens", "temperature", "top_p")),
    "metadata": {},
    "parallel_tool_calls": True,
    "text": {"format": {"type": "text"}},
    "tool_choice": "auto",
    "tools": [],
}


class ResponseWriter:
    """Has the methods of `CompletionWriter`."""

    def __init__(self, body: Json, group: "SequenceGroup", model: str) -> None:
        self._group, self._sequence = group, group.sequences[0]
        self._head: Json = {
            "id": f"resp_{uuid.uuid4().hex}",
            "object": "response",
            "created_at": int(time.time()),
            "model": model,
            "store": False,
            **dict.fromkeys(("error", "incomplete_details", "usage")),
            **{
                name: default if body.get(name) is None else body[name] for name, default in _REPEATED.items()
            },
        }
        self._output: list[Json] = []  # the last item is still being written
        self._logprobs: list[Json] = []  # of tokens whose text is still held back
        self._events: list[Json] = []
        self._sent = 0

    def whole(self) -> Json:
        self._add(self._sequence.so_far())
        return self._finished()

    def opening(self) -> str:
        for kind in ("created", "in_progress"):
            self._emit(kind, response=self._head | {"status": "in_progress", "output": []})
        return self._flush()

    def piece(self, update: "Update") -> str:
        self._add(update)
        return self._flush()

    def closing(self) -> str:
        response = self._finished()
        self._emit(response["status"], response=response)
        return self._flush()

    def failure(self, error: Refusal) -> str:
        failed = {"status": "failed", "error": {"code": "server_error", "message": str(error)}}
        self._emit("failed", response=self._head | failed | {"output": self._output})
        return self._flush()

    def _add(self, update: "Update") -> None:
        self._logprobs += chat_logprobs(update.logprobs)
        if update.thought:
            self._add_thought(update.thought)
            self._logprobs = self._logprobs if update.text else []
        if update.text or (update.last and not self._output and not update.calls):
            self._add_text(update.text)
        for call in update.calls:
            self._open("fc", type="function_call", call_id=call.id, name=call.name, arguments="")
            self._output[-1]["arguments"] = call.arguments
            self._emit("function_call_arguments.delta", **self._place(), delta=call.arguments)

    def _part(self, prefix: str, item: Json, part: Json) -> Json:
        """The last item's, which is opened if it is of another type."""
        if not self._output or self._output[-1]["type"] != item["type"]:
            self._open(prefix, **item, content=[])
            self._emit("content_part.added", **self._place(), content_index=0, part=part)
            self._output[-1]["content"] = [copy.deepcopy(part)]
        return self._output[-1]["content"][0]

    def _add_thought(self, text: str) -> None:
        part = self._part("rs", {"type": "reasoning", "summary": []}, {"type": "reasoning_text", "text": ""})
        part["text"] += text
        self._emit("reasoning_text.delta", **self._place(), content_index=0, delta=text)

    def _add_text(self, text: str) -> None:
        blank = {"type": "output_text", "text": "", "annotations": [], "logprobs": []}
        part = self._part("msg", {"type": "message", "role": "assistant"}, blank)
        logprobs, self._logprobs = self._logprobs, []
        part["text"] += text
        part["logprobs"] += logprobs
        self._emit("output_text.delta", **self._place(), content_index=0, delta=text, logprobs=logprobs)

    def _open(self, prefix: str, **item: Any) -> None:
        self._close("completed")
        item |= {"id": f"{prefix}_{uuid.uuid4().hex}", "status": "in_progress"}
        self._emit("output_item.added", output_index=len(self._output), item=dict(item))
        self._output.append(item)

    def _close(self, status: str) -> None:
        if not self._output:
            return
        item, place = self._output[-1], self._place()
        item["status"] = status
        if "content" in item:
            part, place = item["content"][0], place | {"content_index": 0}
            self._emit(
                f"{part['type']}.done",
                **place,
                **{key: part[key] for key in part.keys() & {"text", "logprobs"}},
            )
            self._emit("content_part.done", **place, part=part)
        else:
            self._emit(
                "function_call_arguments.done", **place, name=item["name"], arguments=item["arguments"]
            )
        self._emit("output_item.done", output_index=place["output_index"], item=item)

    def _finished(self) -> Json:
        cut, usage = self._sequence.finish_reason == "length", self._group.usage
        self._close(status := "incomplete" if cut else "completed")
        return self._head | {
            "status": status,
            "incomplete_details": {"reason": "max_output_tokens"} if cut else None,
            "output": self._output,
            "usage": {
                "input_tokens": usage["prompt_tokens"],
                "input_tokens_details": usage["prompt_tokens_details"] | {"cache_write_tokens": 0},
                "output_tokens": usage["completion_tokens"],
                "output_tokens_details": {"reasoning_tokens": self._sequence.thought_tokens},
                "total_tokens": usage["total_tokens"],
                "kv_cache": usage["kv_cache"],
            },
        }

    def _place(self) -> Json:
        return {"item_id": self._output[-1]["id"], "output_index": len(self._output) - 1}

    def _emit(self, kind: str, **fields: Any) -> None:
        self._events.append({"type": f"response.{kind}", "sequence_number": self._sent, **fields})
        self._sent += 1

    def _flush(self) -> str:
        events, self._events = self._events, []
        return "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)
