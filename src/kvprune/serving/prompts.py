"""From a request's text or messages to the tokens that the model reads."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from kvprune.chat_template import ChatTemplate, as_parts
from kvprune.core import pins
from kvprune.errors import KVPruneError
from kvprune.replies.thinking import Begun, Thinking
from kvprune.serving.engine.prefix_cache import shared_length
from kvprune.serving.engine.sequence import Prompt
from kvprune.serving.history import all_shown
from kvprune.serving.protocol.fields import Json
from kvprune.serving.protocol.request import Request
from kvprune.serving.refusal import Refusal
from kvprune.serving.tool_template import ToolTemplate
from kvprune.serving.vision import ImageReader

_ENDING = 1024  # characters, which hold any generation prompt


class Prompter:
    def __init__(self, tokenizer: Any, vocabulary: int, max_context: int, images: ImageReader | None) -> None:
        self._tokenizer, self._vocabulary, self._max_context = tokenizer, vocabulary, max_context
        self._images = images
        self._template = images.template if images and images.template.exists else ChatTemplate(tokenizer)
        self.thinking = Thinking(self._template, tokenizer)

    @cached_property
    def tools(self) -> ToolTemplate:
        return ToolTemplate(self._template, self.thinking.key, self.thinking.own)

    @cached_property
    def _takes_strings(self) -> bool:
        """Some vision models' templates show a message only if its content is a list of parts."""
        return "kvprune" in self._template.shown([{"role": "user", "content": "kvprune"}])

    def prompts(self, request: Request, interactive: bool) -> list[Prompt]:
        """Only an `interactive` client can follow a request up, so only its prompts get likely forks."""
        if request.chat:
            return [self._chat(request, interactive)]
        return [self._prompt(self._tokens(each), request, interactive) for each in request.prompts]

    def _tokens(self, given: str | list[int]) -> list[int]:
        return given if isinstance(given, list) else self._tokenizer(given, verbose=False)["input_ids"]

    def _prompt(
        self, tokens: list[int], request: Request, interactive: bool, ends: tuple[int, ...] = ()
    ) -> Prompt:
        self._check(tokens, request)
        return Prompt(tokens, np.array(tokens, np.int64), request.cache_salt, ends, interactive)

    def _chat(self, request: Request, interactive: bool) -> Prompt:
        if not self._template.exists:
            raise Refusal(
                "This model has no chat template. Give a prompt, or use an instruct model.", "messages"
            )
        has_images = any(isinstance(each["content"], list) for each in request.messages)
        if has_images and self._images is None:
            raise Refusal("This model reads no images. Leave them out, or serve a vision model.", "messages")
        begun = None
        if request.continues:
            *earlier, last = request.messages
            begun = self.thinking.begun(last.get("reasoning_content", ""), last["content"])
            last = last | {"content": begun.content or "", "reasoning_content": begun.thought}
            if not begun.thought:
                del last["reasoning_content"]
            request = replace(request, messages=[*earlier, last])
        template = self._switched(request, needs_thinking=begun is not None and begun.content is None)
        tools = self.tools.definitions(request.tools) if request.tools else []
        messages, template = all_shown(request.messages, tools, template, partial(self._adapted, request))
        try:
            text = (
                self._going_on(template, messages, tools, begun)
                if begun
                else template.render(messages, tools)
            )
            if self._images is not None and has_images:
                tokens, key, media = self._images.encode(messages, text)
                prompt = replace(self._prompt(tokens, request, interactive), key=key, media=media)
            else:
                self._check(tokens := template.tokenize(text), request)
                ends = _message_ends(template, messages, tools, np.array(tokens)) if interactive else ()
                prompt = self._prompt(tokens, request, interactive, ends)
        except KVPruneError as error:
            raise Refusal(str(error), "messages") from None
        spans = pins.merged(template.instructions(messages, tools, tokens))
        goes_on = interactive and request.kv_budget is not None and prompt.media is None
        first_turn = _first_turn(template, messages, tools) if goes_on else 0
        return replace(
            prompt, pins=spans, first_turn=min(first_turn, len(tokens)), ending=text[-_ENDING:], begun=begun
        )

    def _going_on(self, template: ChatTemplate, messages: list[Json], tools: list[Json], begun: Begun) -> str:
        in_thought, thinking = begun.content is None, self.thinking
        if text := template.unfinished(messages, tools, thinking.key if in_thought else "content"):
            return text
        if in_thought and thinking.style:  # many templates show no thought in a message
            text = template.render(messages[:-1], tools)
            if not text.rstrip().endswith(thinking.style.closing):
                return (
                    text
                    + thinking.style.opening * (not thinking.is_open(text))
                    + template.said(begun.thought)
                )
        fix = "Turn thinking on, or leave out its thought." if in_thought else "Leave it out."
        raise Refusal(
            f"The model's chat template cannot go on from the last message. {fix}", "continue_final_message"
        )

    def _switched(self, request: Request, needs_thinking: bool) -> ChatTemplate:
        field, asked = "chat_template_kwargs", request.reasoning
        try:
            self._template.with_options(request.template_options)
            field = asked.names.get("enabled", field)
            return self.thinking.switched(
                asked.effort, request.template_options, asked.enabled or needs_thinking
            )
        except KVPruneError as error:
            raise Refusal(f"In {field}: {error}", field, code="unsupported_parameter") from None

    def _adapted(self, request: Request, messages: list[Json]) -> list[Json]:
        messages = [
            {self.thinking.key if key == "reasoning_content" else key: value for key, value in each.items()}
            for each in messages
        ]
        if request.tools or any("tool_calls" in each or each["role"] == "tool" for each in messages):
            messages = self.tools.adapted(messages, request.tools)
        if self._images is not None and not self._takes_strings:
            messages = [each | {"content": as_parts(each["content"])} for each in messages]
        return messages

    def _check(self, tokens: list[int], request: Request) -> None:
        field = "messages" if request.chat else "prompt"
        if not tokens:
            raise Refusal("The prompt has no tokens. Give some text.", field)
        if min(tokens) < 0 or max(tokens) >= self._vocabulary:
            raise Refusal(f"This model's token ids run from 0 to {self._vocabulary - 1}.", field)
        if len(tokens) + (request.max_tokens != 0) > self._max_context:
            raise Refusal(  # clients look for these words, and then shorten their history
                f"The prompt is too long: this model's maximum context length is {self._max_context} tokens, "
                f"the answer included, and the prompt has {len(tokens)} tokens. Shorten it.",
                field,
                code="context_length_exceeded",
            )


def _first_turn(template: ChatTemplate, messages: list[Json], tools: list[Json]) -> int:
    """The tokens of the prompt with which a chat's cache begins; 0 if it is this one.

    A turn that more than doubles the chat begins a new cache, as that costs less than the turn itself.
    """
    sizes = np.cumsum([len(str(each.get("content"))) for each in messages])
    turns = [count for count, each in enumerate(messages) if count and each["role"] == "assistant"]
    first = turns[0] if turns else len(messages)
    for earlier, count in pairwise((*turns, len(messages))):
        first = count if sizes[count - 1] > 2 * sizes[earlier] else first
    return len(template.tokenize(template.shown(messages[:first], tools))) if first < len(messages) else 0


def _message_ends(
    template: ChatTemplate, messages: list[Json], tools: list[Json], tokens: np.ndarray
) -> tuple[int, ...]:
    """Of the first message, which other chats share, and of the last two, for an edit and a follow-up."""
    starts = (
        template.shown(messages[:count], tools, False)
        for count in {1, len(messages) - 1, len(messages)} - {0}
    )
    return tuple(shared_length(tokens, np.array(template.tokenize(each))) for each in starts if each)
