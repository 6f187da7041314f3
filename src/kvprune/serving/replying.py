"""The shape of a request's reply: the grammar that it must follow, and how it is read."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from kvprune.replies.formats import CHANNEL_FIRST, response_template
from kvprune.replies.parsing import THOUGHT_FIELDS
from kvprune.replies.reader import ReplyReader
from kvprune.replies.thinking import Thinking
from kvprune.serving.engine.grammar import Grammar, GrammarCompiler
from kvprune.serving.engine.sequence import Prompt
from kvprune.serving.engine.thought_limit import ThoughtLimit
from kvprune.serving.prompts import Prompter
from kvprune.serving.protocol.fields import unsupported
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
    if begun := prompt.begun:
        prefix = thinking.prefix(prompt.ending, begun)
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
        if begun and begun.content is not None:
            grammar = grammars.compile(schema, functions, forms, begun=begun.content)
        else:
            ending = thinking.style.opening if begun and thinking.style else prompt.ending
            grammar = grammars.compile(schema, functions, forms, thinking.style, ending)
    continues = bool(begun and begun.text.strip())
    reader = partial(ReplyReader, template, prefix, functions, not tools or tools.parallel, continues)
    return Expected(grammar, reader if reading or tools else None)


def thought_limit(
    request: Request, prompt: Prompt, thinking: Thinking, tokenizer: Any
) -> ThoughtLimit | None:
    if (budget := request.reasoning.budget) is None:
        return None
    if (style := thinking.style) is None:
        if thinking.own and thinking.own["fields"].keys() & THOUGHT_FIELDS:
            fix = "The tag that closes this model's thoughts is not known. Leave it out."
            raise unsupported(request.reasoning.names["budget"], fix)
        return None  # a model that does not think is within any budget
    prefix = thinking.prefix(prompt.ending, prompt.begun)
    if not request.chat:
        text = tokenizer.decode(prompt.tokens)
        prefix = style.opening * (text.rfind(style.opening.strip()) > text.rfind(style.closing))
    return ThoughtLimit(budget, style, tokenizer, prefix)
