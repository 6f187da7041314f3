"""The shape of a request's reply: the grammar that it must follow, and how it is read."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from kvprune.replies.formats import CHANNEL_FIRST, response_template
from kvprune.replies.reader import ReplyReader
from kvprune.serving.engine.grammar import Grammar, GrammarCompiler
from kvprune.serving.engine.sequence import Prompt
from kvprune.serving.prompts import Prompter
from kvprune.serving.protocol.request import Request
from kvprune.serving.refusal import Refusal


class Expected(NamedTuple):
    grammar: Grammar | None
    reader: Callable[[], ReplyReader] | None  # None if the reply is all content


def expected_of(request: Request, prompt: Prompt, prompter: Prompter, grammars: GrammarCompiler) -> Expected:
    tools, thinking = request.tools, prompter.thinking
    if not request.chat:
        return Expected(None if request.schema is None else grammars.compile(request.schema, {}, ()), None)
    required = tools is not None and tools.required
    is_forced = required or request.schema is not None
    if tools and not (required or prompter.tools.shows_tools or prompter.tools.shows_calls):
        tools = None
    calls = (prompter.tools.calls or {}) if tools else None
    reading = thinking.reading(prompt.ending, calls, bool(tools) and prompter.tools.trusts_own)
    template, prefix = reading or (response_template([]), "")
    if tools and is_forced and not prompter.tools.reads_forced(template):
        template = response_template([prompter.tools.forced.fields], template)
    if tools and "tool_calls" not in template["fields"]:
        message = 'This model writes calls in a format that cannot be read. Give tool_choice "required".'
        raise Refusal(message, "tool_choice")
    functions, grammar = tools.callable if tools else {}, None
    if is_forced:
        forms = [prompter.tools.forced] if tools else []
        forms += [CHANNEL_FIRST] * any(each.opening.endswith("to=functions.") for each in forms)
        schema = None if required else request.schema
        grammar = grammars.compile(schema, functions, forms, thinking.style, prompt.ending)
    reader = partial(ReplyReader, template, prefix, functions, not tools or tools.parallel)
    return Expected(grammar, reader if reading or tools else None)
