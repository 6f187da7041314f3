"""Writing the answer to a completion or a chat, whole or in chunks."""

import codecs
import json
import time
import uuid
from collections.abc import Iterable
from typing import TYPE_CHECKING

from kvprune.serving.protocol.fields import Json
from kvprune.serving.protocol.request import Request
from kvprune.serving.refusal import Refusal

if TYPE_CHECKING:
    from kvprune.replies.reader import ToolCall
    from kvprune.serving.engine.logprobs import Scored
    from kvprune.serving.engine.sequence import Sequence, SequenceGroup, Update

_DONE = "data: [DONE]\n\n"


class CompletionWriter:
    """`whole` gives a body. The other methods give the text of server-sent events."""

    def __init__(self, request: Request, group: "SequenceGroup", model: str) -> None:
        self._request, self._group = request, group
        chat_kind = "chat.completion.chunk" if request.stream else "chat.completion"
        self._head: Json = {
            "id": f"{'chatcmpl' if request.chat else 'cmpl'}-{uuid.uuid4().hex}",
            "object": chat_kind if request.chat else "text_completion",
            "created": int(time.time()),
            "model": model,
        }
        if request.stream_usage:
            self._head["usage"] = None
        self._offsets = {sequence: _Offsets(sequence.echo) for sequence in group.sequences}
        self._echoes = {sequence: sequence.echo for sequence in group.sequences}  # not sent yet

    def whole(self) -> Json:
        choices = []
        for each in self._group.sequences:
            content = {"message": _message(each)} if self._request.chat else {"text": each.echo + each.text}
            choices.append(self._choice(each, content, each.logprobs, each.finish_reason))
        return self._head | {"choices": choices, "usage": self._group.usage}

    def opening(self) -> str:
        if not self._request.chat:
            return ""
        role = {"delta": {"role": "assistant", "content": ""}}
        return "".join(self._chunk(self._choice(each, role)) for each in self._group.sequences)

    def piece(self, update: "Update") -> str:
        sequence, chat, choices = update.sequence, self._request.chat, []
        text = self._echoes.pop(sequence, "") + update.text
        if text or update.calls or update.logprobs or update.thought:
            delta: Json = {"content": text} if text or not (update.calls or update.thought) else {}
            if update.thought:
                delta["reasoning_content"] = update.thought
            if update.calls:
                delta["tool_calls"] = [{"index": call.index} | _call(call) for call in update.calls]
            choices.append(
                self._choice(sequence, {"delta": delta} if chat else {"text": text}, update.logprobs)
            )
        if update.last:
            empty: Json = {"delta": {}} if chat else {"text": ""}
            choices.append(self._choice(sequence, empty, None, sequence.finish_reason))
        return "".join(map(self._chunk, choices))

    def closing(self) -> str:
        usage = self._head | {"choices": [], "usage": self._group.usage}
        return (_event(usage) if self._request.stream_usage else "") + _DONE

    def failure(self, error: Refusal) -> str:
        return _event({"error": error.to_json()}) + _DONE

    def _chunk(self, choice: Json) -> str:
        return _event(self._head | {"choices": [choice]})

    def _choice(
        self,
        sequence: "Sequence",
        content: Json,
        scored: "list[Scored] | None" = None,
        end: str | None = None,
    ) -> Json:
        logprobs: Json | None = None
        if scored is not None and self._request.logprobs is not None:
            if self._request.chat:
                logprobs = {"content": chat_logprobs(scored), "refusal": None}
            else:
                logprobs = _completion_logprobs(scored, self._offsets[sequence])
        return {"index": sequence.index, **content, "logprobs": logprobs, "finish_reason": end}


def _event(body: Json) -> str:
    return f"data: {json.dumps(body)}\n\n"


def _message(sequence: "Sequence") -> Json:
    message: Json = {"role": "assistant", "content": sequence.text, "refusal": None}
    if sequence.thought:
        message["reasoning_content"] = sequence.thought
    if sequence.calls:
        message |= {"content": sequence.text or None, "tool_calls": [_call(each) for each in sequence.calls]}
    return message


def _call(call: "ToolCall") -> Json:
    return {"id": call.id, "type": "function", "function": {"name": call.name, "arguments": call.arguments}}


def chat_logprobs(scored: "Iterable[Scored]") -> list[Json]:
    def entry(token: bytes, logprob: float | None) -> Json:
        return {"token": _spelled(token), "logprob": logprob, "bytes": list(token)}

    return [
        entry(each.token, each.logprob) | {"top_logprobs": [entry(*other) for other in each.top]}
        for each in scored
        if not each.ends
    ]


def _completion_logprobs(scored: "list[Scored]", offsets: "_Offsets") -> Json:
    def top(each: "Scored") -> Json | None:
        if each.logprob is None:
            return None
        found: Json = {}
        for token, logprob in (*each.top, (each.token, each.logprob)):
            found.setdefault(_spelled(token), logprob)
        return found

    return {
        "tokens": [_spelled(each.token) for each in scored],
        "token_logprobs": [each.logprob for each in scored],
        "top_logprobs": [top(each) for each in scored],
        "text_offset": [offsets.next(each.token) for each in scored],
    }


def _spelled(token: bytes) -> str:
    try:
        return token.decode()
    except UnicodeDecodeError:
        return "bytes:" + "".join(f"\\x{byte:02x}" for byte in token)


class _Offsets:
    """Where each token starts in a choice's text."""

    def __init__(self, echo: str) -> None:
        self._echo, self._at = echo, 0
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def next(self, token: bytes) -> int:
        start, piece = self._at, self._decoder.decode(token)
        if self._echo and not start and not self._echo.startswith(piece):
            # The tokenizer put a start token or a space before the prompt.
            piece = piece[1:] if self._echo.startswith(piece[1:]) else ""
        self._at += len(piece)
        return start
