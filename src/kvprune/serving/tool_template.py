"""What a chat template does with tools, learned by rendering a few made-up messages."""

import json
import logging
import re
from functools import cache
from itertools import takewhile

from kvprune.chat_template import ChatTemplate, joined
from kvprune.replies.formats import (
    CALLS,
    HERMES,
    ID_MARK,
    LIQUID,
    CallFormat,
    Fields,
    Tags,
    response_template,
)
from kvprune.replies.reader import ReplyReader
from kvprune.serving.history import one_call_each
from kvprune.serving.protocol.fields import Json
from kvprune.serving.protocol.structured import Tools

_NAME, _KEY, _VALUE, _MARK = "kvprune_function", "kvprune_key", "kvprune_value", "kvprune_mark"
_PARAMETERS = {"type": "object", "properties": {_KEY: {"type": "string", "description": "A key"}}}
_TOOL = {"type": "function", "function": {"name": _NAME, "description": _MARK, "parameters": _PARAMETERS}}
_QUESTION = {"role": "user", "content": "Hello"}
_ARGUMENTS = {_KEY: _VALUE, _MARK: 70707}
# Arguments that a careless reader changes.
_DELICATE: list[Json] = [{_KEY: each} for each in ("  a\n", "a\\n \"b\" 'c'", "3.10", None)]
_AS_JSON = re.compile(rf'\{{\s*"{_KEY}"\s*:\s*"{_VALUE}"\s*,\s*"{_MARK}"\s*:\s*70707\s*\}}')
_IN_TAGS = re.compile(
    rf"([^<]*)(<[^\n]*?){_KEY}(.+?){_VALUE}(\s*<[^<>]+>)\s*\2{_MARK}\3(?:70707)\4\s*(<.+>)\s*", re.DOTALL
)


class ToolTemplate:
    """Whatever the template cannot show is written into the messages' text, in Hermes's format."""

    def __init__(self, template: ChatTemplate, thought_key: str, own: Json | None) -> None:
        """`own` is the tokenizer's response template."""
        self._template, self._thought_key = template, thought_key
        self.shows_tools = _MARK in self._render([], prompt=True)
        # Most templates take a call's arguments as an object, and some as JSON text.
        self._as_text = not self._render([_calling(1, False)])
        answer = self._answer(_calling(1, self._as_text))
        self.shows_calls = _NAME in answer
        self._shows_several = self._render([_calling(2, self._as_text)]).count(_VALUE) > 1
        self._takes_text = _VALUE in self._render([_calling(1, True)])
        self._takes_both = bool(
            self._render([_calling(1, self._as_text) | {"content": "A", thought_key: "B"}])
        )
        result = {"role": "tool", "tool_call_id": ID_MARK, "name": _NAME, "content": _MARK * 2}
        self._shows_results = _MARK * 2 in self._render([_calling(1, self._as_text), result])
        spelled = self._format_of(answer) if self.shows_calls else None
        self.forced = spelled if spelled and not spelled.tags else CallFormat()  # a grammar writes JSON
        # None if the model has a format, but not one that we can read.
        self.calls: Fields | None = LIQUID if "<|tool_list_start|>" in template.text else HERMES
        if self.shows_calls:
            known = (*CALLS, *([spelled.fields] if spelled else []))
            self.calls = next((each for each in known if _reads(response_template([each]), answer)), None)
        self.trusts_own = not self._misreads(own["fields"].get("tool_calls") if own else None)
        self._warn = cache(logging.getLogger("kvprune").warning)  # once

    def definitions(self, tools: Tools | None) -> list[Json]:
        """As the template takes them."""
        if tools and not self.shows_tools and not tools.required:
            self._warn("The model's chat template cannot show tools, so the model is not told of them.")
        if not tools or not self.shows_tools:
            return []
        if self._template.shown([_QUESTION], tools.definitions):
            return tools.definitions
        return [{"type": "function", "function": _completed(each["function"])} for each in tools.definitions]

    def reads_forced(self, template: Json) -> bool:
        """Whether a response template reads a call as a grammar writes it."""
        return _reads(template, self.forced.head(_NAME) + json.dumps(_ARGUMENTS) + self.forced.closing)

    def adapted(self, messages: list[Json], tools: Tools | None) -> list[Json]:
        names = {
            call["id"]: call["function"]["name"] for each in messages for call in each.get("tool_calls", ())
        }
        if self.shows_calls and not self._shows_several:
            messages = one_call_each(messages)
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
            at = max((at for at, each in enumerate(adapted) if each["role"] != "assistant"), default=-1)
            adapted[at] = adapted[at] | {"content": joined(adapted[at]["content"], note)}
        return adapted

    def _misreads(self, field: Json | None) -> bool:
        """Whether a field for calls spoils one that ours reads."""
        if not (field and self.calls and self.shows_calls):
            return False
        ours, both = (response_template([*first, self.calls]) for first in ([], [{"tool_calls": field}]))
        probes = ((self._answer(_calling(1, self._as_text, each)), each) for each in _DELICATE)
        return any(_reads(ours, *probe) and not _reads(both, *probe) for probe in probes)

    def _with_calls(self, message: Json) -> Json:
        if not self._takes_both and (thought := message.get(self._thought_key)) and message["content"]:
            message = message | {"content": "", self._thought_key: f"{thought}\n\n{message['content']}"}
        if self.shows_calls and not self._as_text:
            return message | {"tool_calls": [self._with_an_object(each) for each in message["tool_calls"]]}
        calls = [
            each | {"function": _with_text_arguments(each["function"])} for each in message["tool_calls"]
        ]
        if self.shows_calls:
            return message | {"tool_calls": calls}
        form, functions = CallFormat(), [each["function"] for each in calls]
        written = [form.head(each["name"]) + each["arguments"] + form.closing for each in functions]
        return {"role": "assistant", "content": "\n".join(filter(None, [message["content"], *written]))}

    def _with_an_object(self, call: Json) -> Json:
        """Arguments that were cut short are text, over which a template cannot loop."""
        given = call["function"]["arguments"]
        if isinstance(given, dict) or (self._takes_text and isinstance(given, str)):
            return call
        return call | {"function": call["function"] | {"arguments": {"unfinished": given}}}

    def _render(self, messages: list[Json], prompt: bool = False) -> str:
        return self._template.shown([_QUESTION, *messages], [_TOOL], prompt)

    def _answer(self, message: Json) -> str:
        """What the model itself would write of an assistant's message."""
        rendered = self._render([message])
        before, _, after = self._render([{"role": "assistant", "content": _VALUE}]).rpartition(_VALUE)
        if not rendered.startswith(before):
            before = _shared_start(rendered, self._render([], prompt=True))
        return rendered[len(before) :].removesuffix(after)

    def _format_of(self, answer: str) -> CallFormat | None:
        opening, _, rest = answer.partition(_NAME)
        if not opening.strip() or _NAME in rest:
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


def _reads(template: Json, answer: str, arguments: Json = _ARGUMENTS) -> bool:
    schema = {"properties": {_KEY: {"type": ["string", "null"]}}}
    calls = ReplyReader(template, "", {_NAME: schema}).add(answer, last=True).calls
    return [json.loads(each.arguments) for each in calls] == [arguments]


def _completed(function: Json) -> Json:
    """With the parts that OpenAI lets a client leave out, and that some templates need."""
    parameters = {"type": "object", "properties": {}} | (function.get("parameters") or {})
    if isinstance(listed := parameters["properties"], dict):
        own = {name: each if isinstance(each, dict) else {} for name, each in listed.items()}
        parameters["properties"] = {name: _completed_parameter(each) for name, each in own.items()}
    return function | {"description": function.get("description") or "", "parameters": parameters}


def _completed_parameter(schema: Json) -> Json:
    # gpt-oss adds the default of a choice to a string.
    if schema.keys() & {"enum", "oneOf"} and not isinstance(schema.get("default", ""), str):
        schema = schema | {"default": json.dumps(schema["default"], ensure_ascii=False)}
    return {"description": ""} | schema


def _shared_start(one: str, other: str) -> str:
    return "".join(
        pair[0] for pair in takewhile(lambda pair: pair[0] == pair[1], zip(one, other, strict=False))
    )


def _calling(times: int, as_text: bool, arguments: Json = _ARGUMENTS) -> Json:
    function: Json = {"name": _NAME, "arguments": arguments}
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
