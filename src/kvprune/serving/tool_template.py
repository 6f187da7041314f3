"""What a chat template does with tools, learned by rendering a few made-up messages."""

import json
import re
from itertools import takewhile

from kvprune.chat_template import ChatTemplate
from kvprune.errors import KVPruneError
from kvprune.serving.engine.call_arguments import Tags
from kvprune.serving.engine.tool_calls import ID_MARK, CallFormat
from kvprune.serving.protocol.fields import Json
from kvprune.serving.protocol.structured import Tools

_NAME, _KEY, _VALUE, _MARK = "kvprune_function", "kvprune_key", "kvprune_value", "kvprune_mark"
_PARAMETERS = {"type": "object", "properties": {_KEY: {"type": "string", "description": "A key"}}}
_TOOL = {"type": "function", "function": {"name": _NAME, "description": _MARK, "parameters": _PARAMETERS}}
_QUESTION = {"role": "user", "content": "Hello"}
_ARGUMENTS = {_KEY: _VALUE, _MARK: 70707}
_AS_JSON = re.compile(rf'\{{\s*"{_KEY}"\s*:\s*"{_VALUE}"\s*,\s*"{_MARK}"\s*:\s*70707\s*\}}')
_IN_TAGS = re.compile(
    rf"([^<]*)(<[^\n]*?){_KEY}(.+?){_VALUE}(\s*<[^<>]+>)\s*\2{_MARK}\3(?:70707)\4\s*(<.+>)\s*", re.DOTALL
)


class ToolTemplate:
    """Whatever the template cannot show is written into the messages' text, in Hermes's format."""

    def __init__(self, template: ChatTemplate) -> None:
        self._template = template
        self.shows_tools = _MARK in self._render([], prompt=True)
        # Most templates take a call's arguments as an object, and some as JSON text.
        self._as_text = not self._render([_calling(1, False)])
        answer = self._answer(_calling(1, self._as_text))
        self._shows_calls = _NAME in answer
        result = {"role": "tool", "tool_call_id": ID_MARK, "name": _NAME, "content": _MARK * 2}
        self._shows_results = _MARK * 2 in self._render([_calling(1, self._as_text), result])
        # None if the model has a format, but not one that we can read.
        self.call_format = self._format_of(answer) if self._shows_calls else CallFormat()

    def adapted(self, messages: list[Json], tools: Tools | None) -> list[Json]:
        names = {
            call["id"]: call["function"]["name"] for each in messages for call in each.get("tool_calls", ())
        }
        adapted: list[Json] = []
        for before, message in zip([{"role": ""}, *messages], messages, strict=False):
            if message["role"] == "tool" and not self._shows_results:
                result = f"<tool_response>\n{message['content']}\n</tool_response>"
                earlier = f"{adapted.pop()['content']}\n" if before["role"] == "tool" else ""
                message = {"role": "user", "content": earlier + result}
            elif message.get("tool_call_id") in names:
                message = {"name": names[message["tool_call_id"]]} | message
            adapted.append(self._with_calls(message) if "tool_calls" in message else message)
        if tools and tools.required and not self.shows_tools:
            offered = [
                each["function"] for each in tools.definitions if each["function"]["name"] in tools.callable
            ]
            note = f"\n\nCall one of these functions: {json.dumps(offered, ensure_ascii=False)}"
            content = adapted[-1]["content"]
            content = (
                content + note if isinstance(content, str) else [*content, {"type": "text", "text": note}]
            )
            adapted[-1] = adapted[-1] | {"content": content}
        return adapted

    def _with_calls(self, message: Json) -> Json:
        if self._shows_calls and not self._as_text:
            return message
        calls = [
            each | {"function": _with_text_arguments(each["function"])} for each in message["tool_calls"]
        ]
        if self._shows_calls:
            return message | {"tool_calls": calls}
        form, functions = CallFormat(), [each["function"] for each in calls]
        written = [form.head(each["name"]) + each["arguments"] + form.closing for each in functions]
        return {"role": "assistant", "content": "\n".join(filter(None, [message["content"], *written]))}

    def _render(self, messages: list[Json], prompt: bool = False) -> str:
        try:
            return self._template.render([_QUESTION, *messages], [_TOOL], prompt)
        except KVPruneError:
            return ""

    def _answer(self, message: Json) -> str:
        """What the model itself would write of an assistant's message."""
        rendered = self._render([message])
        before, _, after = self._render([{"role": "assistant", "content": _VALUE}]).rpartition(_VALUE)
        if not rendered.startswith(before):
            before = _shared_start(rendered, self._render([], prompt=True))
        return rendered[len(before) :].removesuffix(after)

    def _format_of(self, answer: str) -> CallFormat | None:
        opening, _, rest = answer.partition(_NAME)
        if not opening.strip():
            return None
        reopening = None
        if len(parts := self._answer(_calling(2, self._as_text)).split(_NAME)) == 3:
            reopening = _shared_start(parts[0][::-1], parts[1][::-1])[::-1].strip()
        if found := _AS_JSON.search(rest):
            return CallFormat(
                opening.lstrip(), rest[: found.start()], rest[found.end() :].rstrip(), reopening
            )
        if found := _IN_TAGS.fullmatch(rest):
            return CallFormat(opening.lstrip(), found[1], "", reopening, Tags(*found.groups()[1:]))
        return None


def _shared_start(one: str, other: str) -> str:
    return "".join(
        pair[0] for pair in takewhile(lambda pair: pair[0] == pair[1], zip(one, other, strict=False))
    )


def _calling(times: int, as_text: bool) -> Json:
    function: Json = {"name": _NAME, "arguments": _ARGUMENTS}
    call = {
        "id": ID_MARK,
        "type": "function",
        "function": _with_text_arguments(function) if as_text else function,
    }
    return {"role": "assistant", "content": "", "tool_calls": [call] * times}


def _with_text_arguments(function: Json) -> Json:
    given = function["arguments"]
    return function | {
        "arguments": given if isinstance(given, str) else json.dumps(given, ensure_ascii=False)
    }
