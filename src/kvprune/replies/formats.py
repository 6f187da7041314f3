"""How families write thoughts and calls, as fields of transformers' response templates.

A delimiter may start with something optional, but not end with it: in a stream it would match too early.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import regex
from regex import escape

Fields = dict[str, dict[str, Any]]

ID_MARK = "kvprune00"  # stands for a call's id in a format; Mistral's templates want nine characters

_NAME = r"(?P<name>[\w.:/-]+)"
_NAMED = {"transform": {"name": "{name}", "arguments": "{content}"}}
_ASSISTANT = r"(?:<\|eom\|>)?(?:<\|start\|>assistant)?"


@dataclass(frozen=True)
class Thoughts:
    marker: str  # a chat template that holds this has such thoughts
    opening: str
    closing: str
    # Where a reply is several messages: what starts the next one, and the header of the answer.
    resuming: str = ""
    answering: str = ""
    answer_pattern: str = ""  # if that header has other forms

    @property
    def fields(self) -> Fields:
        if not self.answering:
            return {"thinking": {"open_pattern": rf"\A\s*{escape(self.opening)}", "close": self.closing}}
        start, answer = f"(?:{escape(self.resuming)})?", self.answer_pattern or escape(self.answering)
        return {
            "thinking": {"open_pattern": start + escape(self.opening), "close": self.closing},
            "answer": {"open_pattern": start + answer, "close": self.closing},
        }


THOUGHTS = (
    Thoughts(  # gpt-oss
        "<|channel|>analysis",
        "<|channel|>analysis<|message|>",
        "<|end|>",
        "<|start|>assistant",
        "<|channel|>final<|message|>",
        r"<\|channel\|>(?:final|commentary) ?(?:<\|constrain\|>\w+)?<\|message\|>",
    ),
    Thoughts(
        "to=self",
        " to=self<|message|>",
        "<|eom|>",
        "<|start|>assistant",
        " to=user<|message|>",
        r" to=(?:user|commentary)<\|message\|>",
    ),  # Muse
    Thoughts(  # Inkling
        "<|content_thinking|>",
        "<|content_thinking|>",
        "<|end_message|>",
        "<|message_model|>",
        "<|content_text|>",
    ),
    Thoughts("<|channel>thought", "<|channel>thought\n", "<channel|>"),  # Gemma 4
    Thoughts("[THINK]", "[THINK]", "[/THINK]"),  # Mistral
    Thoughts("think>", "<think>", "</think>"),
)


def _json(opening: str, closing: str, **more: Any) -> Fields:
    return {"tool_calls": {"open_pattern": opening, "close_pattern": closing, "content": "json", **more}}


def _tagged(opening: str, argument: str, closing: str, **more: Any) -> Fields:
    read = {"content": "xml-inline", "content_args": {"tag_pattern": argument, **more}}
    return {"tool_calls": {"open_pattern": opening, "close_pattern": closing, **read, **_NAMED}}


def _python(opening: str, closing: str) -> Fields:
    return {"tool_calls": {"open": opening, "close": closing, "content": "python-call-list"}}


def _framing(pattern: str) -> Fields:
    """Text that belongs to the format, and is dropped."""
    return {"framing": {"open_pattern": pattern, "close_pattern": "(?:)"}}


HERMES = _json(r"<tool_call>(?=\s*\{)", "</tool_call>")
LIQUID = _python("<|tool_call_start|>", "<|tool_call_end|>")

CALLS = (
    HERMES,
    _tagged(  # Qwen3.5, Qwen3-Coder and Nemotron. A line break beside a tag belongs to the format.
        rf"<tool_call>\s*<function={_NAME}>",
        r"<parameter=(?P<key>[^<>\n]+)>\n?(?P<value>.*?)\n?</parameter>",
        r"</function>\s*</tool_call>",
    ),
    _tagged(  # GLM and Laguna
        rf"<tool_call>\s*{_NAME}(?![^\s<])",
        r"<arg_key>(?P<key>[^<]+)</arg_key>\s*<arg_value>(?P<value>.*?)</arg_value>",
        "</tool_call>",
    ),
    _json(  # gpt-oss, whose template puts the name before the channel, and whose model after it
        rf"{_ASSISTANT}(?:<\|channel\|>\w+)? ?to=functions\.{_NAME}[^{{]{{0,100}}?<\|message\|>",
        r"<\|call\|>|<\|end\|>",
        **_NAMED,
    ),
    _json(  # Gemma 4
        rf"<\|tool_call>call:{_NAME}(?=\{{)",
        r"<tool_call\|>",
        content_args={"string_delims": [['<|"|>', '<|"|>']], "unquoted_keys": True},
        **_NAMED,
    ),
    LIQUID,
    _python("<function_calls>", "</function_calls>"),  # OLMo 3
    _json(  # DeepSeek-V3, and V3.1
        "(?:<\uff5ctool▁calls▁begin\uff5c>)?<\uff5ctool▁call▁begin\uff5c>"
        f"(?:function<\uff5ctool▁sep\uff5c>{_NAME}\n```json|(?!function<){_NAME}<\uff5ctool▁sep\uff5c>)",
        "(?:```\\s*)?<\uff5ctool▁call▁end\uff5c>",
        **_NAMED,
    )
    | _framing("<\uff5ctool▁calls▁end\uff5c>"),
    _tagged(  # DeepSeek-V4
        f'(?:<\uff5cDSML\uff5c ?\\w*calls>\\s*)?<\uff5cDSML\uff5c ?invoke name="{_NAME}">',
        '<\uff5cDSML\uff5c ?parameter name="(?P<key>[^"]+)" string="(?P<string>\\w+)">(?P<value>.*?)'
        "</\uff5cDSML\uff5c ?parameter>",
        "</\uff5cDSML\uff5c ?invoke>",
        value_parser_by={"group": "string", "parsers": {"false": {"name": "json"}}},
    )
    | _framing("</\uff5cDSML\uff5c ?\\w*calls>"),
    _tagged(  # Muse
        rf'{_ASSISTANT} to=[^\s<]+<\|message\|>\s*<atem:function_calls>\s*<atem:invoke name="{_NAME}">',
        r'<atem:parameter name="(?P<key>[^"]+)">(?P<value>.*?)</atem:parameter>',
        r"</atem:invoke>\s*</atem:function_calls>",
    ),
    _json(  # Inkling
        r"(?:<\|message_model\|>)?[\w.:/-]{0,128}+<\|content_invoke_tool_json\|>", r"<\|end_message\|>"
    ),
)


class Tags(NamedTuple):
    """Arguments in the manner of <parameter=city>Oslo</parameter>, and the tag that ends them all."""

    before_name: str
    before_value: str
    after_value: str
    end: str


@dataclass(frozen=True)
class CallFormat:
    """A call as a template spells it: opening, name, middle, arguments, closing."""

    opening: str = '<tool_call>\n{"name": "'
    middle: str = '", "arguments": '
    closing: str = "}\n</tool_call>"
    reopening: str | None = None  # of the calls after the first, if they open otherwise
    tags: Tags | None = None  # None if the arguments are JSON

    def head(self, name: str) -> str:
        return self.opening + name + self.middle

    @property
    def fields(self) -> Fields:
        """For a family that is not listed. Its JSON has no closing delimiter, and ends where it is whole."""
        openings = "|".join(map(_loosely, {self.opening, self.reopening or self.opening}))
        head = rf"(?:{openings})\s*{_NAME}\s*{_loosely(self.middle)}\s*"
        if self.tags:
            before, between, after = (escape(tag).replace("\\\n", "\n?") for tag in self.tags[:3])
            argument = rf"{before}(?P<key>[^<>\n]+){between}(?P<value>.*?){after}"
            return _tagged(head + "(?![^<])", argument, _loosely(self.tags.end))
        call, closing = {"open_pattern": head + r"(?=\{)", **_NAMED}, self.closing
        if whole := regex.fullmatch(r'(.*?)(\[\s*)?\{[^{}]*"', self.opening, regex.DOTALL):
            start = r"\[\s*\{" if whole[2] else r'\{\s*"(?:name|type|function|arguments|parameters)"'
            call = {"open_pattern": rf"{_loosely(whole[1])}(?=\s*{start})"}
            closing = closing.rpartition("]" if whole[2] else "}")[2]
        after = _framing(rf"\A\s*{_loosely(closing)}") if closing.strip() else {}
        return {"tool_calls": call | {"content": "json"}} | after


# What gpt-oss writes when it is left alone.
CHANNEL_FIRST = CallFormat("<|channel|>commentary to=functions.", " <|constrain|>json<|message|>", "")


def response_template(parts: Sequence[Fields], base: dict[str, Any] | None = None) -> dict[str, Any]:
    """Adds to `base`, or to a template of nothing but content."""
    template = base or {"fields": {"content": {}}}
    fields = dict(template["fields"])
    for index, part in enumerate(parts):
        fields |= {f"{name}_{index}" if name in fields else name: field for name, field in part.items()}
    return template | {"fields": fields}


def _loosely(text: str) -> str:
    """A pattern for the text, with any white space between its words and signs."""
    words = regex.findall(r"\w+|\S", text)
    return r"\s*".join(r"\w*" if word == ID_MARK else escape(word) for word in words)
