"""What a chat template does with thoughts, and how it is told to think."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import regex

from kvprune.chat_template import ChatTemplate
from kvprune.errors import KVPruneError
from kvprune.replies import EFFORTS
from kvprune.replies.formats import ID_MARK, THOUGHTS, Fields, Thoughts, response_template
from kvprune.replies.parsing import THOUGHT_FIELDS, Json, is_readable, pattern_of

_MARK = "kvprune_thought"
_QUESTION = {"role": "user", "content": "Hello"}
_SWITCHES, _LEVELS = ("enable_thinking", "thinking"), ("reasoning_effort", "reasoning_strength")


class Begun(NamedTuple):
    """The start of a reply, as a request gives it."""

    thought: str
    content: str | None  # None while the thought goes on

    @property
    def text(self) -> str:
        """What the reply goes on from."""
        return self.thought if self.content is None else self.content


class Thinking:
    def __init__(self, template: ChatTemplate, tokenizer: Any) -> None:
        self._template = template
        added = {each.content for each in tokenizer.added_tokens_decoder.values()}
        known = template.text + "</think>" * ("</think>" in added)
        self.style = next((each for each in THOUGHTS if each.marker in known), None)
        self.own = _own_template(tokenizer)  # the tokenizer's response template
        if self.own and not (self.style and self.style.answering):
            self.own = _thinking_first(self.own, self.style)

    def switched(self, effort: str | None, options: Mapping[str, Any] = {}, on: bool = False) -> ChatTemplate:
        """The template with this effort, and with `options` as its variables. `on` needs no effort."""
        chosen = self._variables(effort) if effort else self._switching_on if on else {}
        chosen = chosen | dict(options)
        template = self._template.with_options(chosen)
        switches = [options[name] for name in _SWITCHES if name in options]
        is_off = not any(switches) if switches else effort == "none"
        return template.with_options(chosen, self._skipping(template)) if is_off else template

    def _variables(self, effort: str) -> Json:
        text, on = self._template.text, effort != "none"
        if on and not (self.style or self._has_switch):
            raise KVPruneError("This model does not think. Leave that out, or turn thinking off.")
        switches: Json = dict.fromkeys(_SWITCHES, on)
        if not on and "enable_thinking" in text:
            return switches
        if not on and not re.search("""['"]none['"]""", text):
            effort = "low"
        # Many templates refuse a level that they do not know. Of two that are as near, the higher is first.
        aim = EFFORTS.index(effort) + 0.1
        levels = sorted(EFFORTS[on:], key=lambda each: abs(EFFORTS.index(each) - aim))
        choices = [switches | dict.fromkeys(_LEVELS, each) for each in levels]
        return next(
            (each for each in choices if self._template.with_options(each).shown([_QUESTION])), choices[0]
        )

    @cached_property
    def _switching_on(self) -> Json:
        """At the template's own level, unless that is the one for not thinking."""
        switches: Json = dict.fromkeys(_SWITCHES, True)
        on, off = (
            self._template.with_options(each).shown([_QUESTION])
            for each in (switches, self._variables("none"))
        )
        return self._variables("medium") if on == off or not (self.style or self._has_switch) else switches

    @property
    def _has_switch(self) -> bool:
        return bool(re.search("enable_thinking|reasoning_effort", self._template.text))

    def _skipping(self, template: ChatTemplate) -> str:
        """What must follow the prompt of a template that is switched off, for the answer to come first."""
        if (style := self.style) is None:
            return ""
        if self.is_open(prompt := template.shown([_QUESTION])):
            return f"\n{style.closing}\n\n"
        is_left_to_model = style.marker in template.text and not (self._has_switch or style.answering)
        if is_left_to_model and not prompt.rstrip().endswith(style.closing):
            return f"{style.opening}\n\n{style.closing}\n\n"
        return ""

    def is_open(self, prompt: str) -> bool:
        """Whether the reply starts within a thought."""
        return self.style is not None and prompt.rstrip().endswith(self.style.opening.strip())

    def begun(self, thought: str, content: str) -> Begun:
        """Of an assistant's message, whose content may spell out its thought."""
        if (style := self.style) is None:
            return Begun(thought, content)
        if not thought and content.lstrip().startswith(opening := style.opening.strip()):
            thought, closed, content = content.partition(opening)[2].lstrip("\n").partition(style.closing)
            return Begun(thought.rstrip(), content.lstrip("\n")) if closed else Begun(thought, None)
        return Begun(thought, None if thought and not content else content)

    def prefix(self, prompt: str, begun: Begun | None = None) -> str:
        """The start of the reply that the prompt holds, in the spelling of `style`."""
        if self.style is None:
            return begun.text if begun else ""
        if begun is None:
            return self.style.opening * self.is_open(prompt)
        return (self.style.opening if begun.content is None else self.style.answering) + begun.text

    def reading(
        self, prompt: str, calls: Fields | None = None, own_calls: bool = True
    ) -> tuple[Json, str] | None:
        """The response template for this prompt, and the prefix for it. None if a reply is all content."""
        opened = self.prefix(prompt)
        if self.own is not None:
            fields = dict(self.own["fields"])
            if calls is None or not own_calls:
                fields.pop("tool_calls", None)
            if anchor := pattern_of(self.own, "start_anchor"):
                ends = [each.end() for each in regex.finditer(anchor, prompt, regex.DOTALL)]
                opened = prompt[max(ends, default=0) :]
            # Ours stand by for the forms of a call that it does not know.
            return response_template([calls or {}], {"fields": fields}), opened
        parts = [each for each in (self.style and self.style.fields, calls) if each]
        return (response_template(parts), opened) if parts else None

    @cached_property
    def key(self) -> str:
        """Under which an assistant's message gives its thought."""
        template = self._template.with_options(dict.fromkeys(_SWITCHES, True))
        call = {"id": ID_MARK, "type": "function", "function": {"name": "f", "arguments": {}}}
        for key in THOUGHT_FIELDS:
            for rest in ({"content": "Hi"}, {"content": "", "tool_calls": [call]}):
                message = {"role": "assistant", key: _MARK} | rest
                if _MARK in template.shown([_QUESTION, message], prompt=False):
                    return key
        return THOUGHT_FIELDS[0]

    def is_kept(self, template: ChatTemplate) -> bool:
        """Whether a thought stays in the history once the user has answered."""
        message = {"role": "assistant", "content": "Hi", self.key: _MARK}
        return _MARK in template.shown([_QUESTION, message, _QUESTION])


def _thinking_first(template: Json, style: Thoughts | None) -> Json:
    """With a thought only at the reply's start, and one that leaves the answer its indentation."""
    fields = dict(template["fields"])
    for name in fields.keys() & THOUGHT_FIELDS:
        if opening := pattern_of(fields[name], "open"):
            field = {key: value for key, value in fields[name].items() if key != "open"}
            if field.get("close_pattern", "").endswith(r"\s*"):
                field["close_pattern"] = field["close_pattern"].removesuffix(r"\s*") + r"\n*"
            # One that looks ahead for the closing tag could give nothing until then. The prompt tells us.
            if style and "(?=" in opening:
                opening = regex.escape(style.opening)
                template = {}  # without its start anchor, which skips the opening tag
            fields[name] = field | {"open_pattern": rf"\A\s*(?:{opening})"}
    return template | {"fields": fields}


def _own_template(tokenizer: Any) -> Json | None:
    own = getattr(tokenizer, "response_template", None)
    if not own or not is_readable(own):
        return None
    return own if pattern_of(own["fields"].get("tool_calls", {"open": "-"}), "open") else None
