"""What a chat template does with thoughts, and how it is told to think."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from kvprune.chat_template import ChatTemplate
from kvprune.errors import KVPruneError
from kvprune.replies.formats import ID_MARK, THOUGHTS, Fields, response_template
from kvprune.replies.parsing import HAS_PARSER, Json, Splitter, pattern_of

_MARK = "kvprune_thought"
_QUESTION = {"role": "user", "content": "Hello"}
_THOUGHT_KEYS = ("reasoning_content", "thinking", "reasoning")


class Thinking:
    def __init__(self, template: ChatTemplate, tokenizer: Any) -> None:
        self._template = template
        added = {each.content for each in tokenizer.added_tokens_decoder.values()}
        known = template.text + "</think>" * ("</think>" in added)
        self.style = next((each for each in THOUGHTS if each.marker in known), None)
        self.own = _own_template(tokenizer)  # the tokenizer's response template

    def switched(self, effort: str | None, options: Mapping[str, Any] = {}) -> ChatTemplate:
        """The template with this effort, and with `options` as its variables."""
        text, on = self._template.text, effort != "none"
        if effort is None:
            return self._template.with_options(options)
        if on and not (self.style or re.search("enable_thinking|reasoning_effort", text)):
            raise KVPruneError('This model does not think. Leave out the reasoning effort, or give "none".')
        chosen: Json = {"enable_thinking": on, "thinking": on}
        if on or "enable_thinking" not in text:
            least = "none" if re.search("""['"]none['"]""", text) else "low"
            chosen |= dict.fromkeys(("reasoning_effort", "reasoning_strength"), effort if on else least)
        template = self._template.with_options(chosen := chosen | dict(options))
        if self.style and not chosen["enable_thinking"] and self.is_open(template.shown([_QUESTION])):
            return template.with_options(chosen, ending=f"\n{self.style.closing}\n\n")  # it has no switch
        return template

    def is_open(self, prompt: str) -> bool:
        """Whether the reply starts within a thought."""
        return self.style is not None and prompt.rstrip().endswith(self.style.opening.strip())

    def reading(self, prompt: str, calls: Fields | None = None) -> tuple[Json, str] | None:
        """The response template for this prompt, and the prefix for it. None if a reply is all content."""
        if self.own is not None:
            fields = dict(self.own["fields"])
            if calls is None:
                fields.pop("tool_calls", None)
            # Ours stand by for the forms of a call that it does not know.
            return response_template([calls or {}], self.own | {"fields": fields}), prompt
        parts = [each for each in (self.style and self.style.fields, calls) if each]
        opened = self.style.opening if self.style and self.is_open(prompt) else ""
        return (response_template(parts), opened) if parts else None

    @cached_property
    def key(self) -> str:
        """Under which an assistant's message gives its thought."""
        template = self._template.with_options({"enable_thinking": True, "thinking": True})
        call = {"id": ID_MARK, "type": "function", "function": {"name": "f", "arguments": {}}}
        for key in _THOUGHT_KEYS:
            for rest in ({"content": "Hi"}, {"content": "", "tool_calls": [call]}):
                message = {"role": "assistant", key: _MARK} | rest
                if _MARK in template.shown([_QUESTION, message], prompt=False):
                    return key
        return _THOUGHT_KEYS[0]

    def is_kept(self, template: ChatTemplate) -> bool:
        """Whether a thought stays in the history once the user has answered."""
        message = {"role": "assistant", "content": "Hi", self.key: _MARK}
        return _MARK in template.shown([_QUESTION, message, _QUESTION])


def _own_template(tokenizer: Any) -> Json | None:
    own = getattr(tokenizer, "response_template", None)
    if not HAS_PARSER or not own:
        return None
    try:
        Splitter(own, "")
    except (ValueError, LookupError, TypeError, AttributeError):  # made for another release
        return None
    return own if pattern_of(own["fields"].get("tool_calls", {"open": "-"}), "open") else None
