"""Writing OpenAI's response bodies."""

import time
import uuid
from typing import Any

from kvprune.serving.job import Job
from kvprune.serving.protocol import Ask

Json = dict[str, Any]


class Shapes:
    """The bodies of one answer, whole or in chunks."""

    def __init__(self, ask: Ask, model: str) -> None:
        self._ask = ask
        chat_kind = "chat.completion.chunk" if ask.stream else "chat.completion"
        self._head: Json = {
            "id": f"{'chatcmpl' if ask.chat else 'cmpl'}-{uuid.uuid4().hex}",
            "object": chat_kind if ask.chat else "text_completion",
            "created": int(time.time()),
            "model": model,
        }
        if ask.stream_usage:
            self._head["usage"] = None

    def whole(self, job: Job) -> Json:
        message = {"message": {"role": "assistant", "content": job.text, "refusal": None}}
        content = message if self._ask.chat else {"text": job.text}
        return self._body(content, job.finish_reason) | {"usage": job.usage}

    def opening(self) -> list[Json]:
        return [self._body({"delta": {"role": "assistant", "content": ""}})] if self._ask.chat else []

    def piece(self, text: str) -> Json:
        return self._body({"delta": {"content": text}} if self._ask.chat else {"text": text})

    def closing(self, job: Job) -> list[Json]:
        last = self._body({"delta": {}} if self._ask.chat else {"text": ""}, job.finish_reason)
        return [last, self._head | {"choices": [], "usage": job.usage}] if self._ask.stream_usage else [last]

    def _body(self, content: Json, finish_reason: str | None = None) -> Json:
        choice = {"index": 0, **content, "logprobs": None, "finish_reason": finish_reason}
        return self._head | {"choices": [choice]}
