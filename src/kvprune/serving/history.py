"""Seeing to it that every message of a chat reaches the prompt."""

import secrets
from collections.abc import Callable

from kvprune.chat_template import ChatTemplate
from kvprune.serving.protocol.fields import Json
from kvprune.serving.refusal import Refusal


def as_parts(content: str | list[Json]) -> list[Json]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


def joined(*contents: str | list[Json]) -> str | list[Json]:
    if len(texts := [each for each in contents if isinstance(each, str)]) == len(contents):
        return "".join(texts)
    return [part for each in contents for part in as_parts(each)]


def all_shown(
    messages: list[Json],
    tools: list[Json],
    template: ChatTemplate,
    adapted: Callable[[list[Json]], list[Json]],
) -> list[Json]:
    """The adapted messages, with the system messages moved if the template drops or refuses them."""
    mark = str(secrets.randbelow(10**18) + 10**18)
    # Many templates leave out what an assistant says beside its calls.
    marks = {
        at: f"{mark}{at:07}"
        for at, each in enumerate(messages)
        if each["content"] and "tool_calls" not in each
    }
    marked = [
        each | {"content": joined(each["content"], marks[at])} if at in marks else each
        for at, each in enumerate(messages)
    ]
    arrangements: list[Callable[[list[Json]], list[Json]]] = [list, _with_one_system, _without_system]
    missing: list[int] = []
    systems = [at for at, each in enumerate(messages) if each["role"] == "system"]
    for arrange in arrangements[: 3 if systems else 1]:
        if shown := template.shown(adapted(arrange(marked)), tools):
            found = {each[:7] for each in shown.split(mark)[1:]}
            if not (missing := [at for at in marks if f"{at:07}" not in found]):
                return adapted(arrange(messages))
        elif len(systems) == 1 and systems[0] and template.shown(adapted(_with_one_system(messages)), tools):
            name = f"messages[{systems[0]}]"  # with none to join, it would change how the chat began
            raise Refusal(f"The model's chat template refuses {name}. Put the system message first.", name)
    if not missing:
        return adapted(messages)  # the template will say why it refuses them
    name = f"messages[{missing[0]}]"
    raise Refusal(f"The model's chat template would drop {name}. Move its text to a user's message.", name)


def _with_one_system(messages: list[Json]) -> list[Json]:
    texts = [each["content"] for each in messages if each["role"] == "system"]
    others = (each for each in messages if each["role"] != "system")
    return [{"role": "system", "content": "\n\n".join(filter(None, texts))}, *others]


def _without_system(messages: list[Json]) -> list[Json]:
    system, *others = _with_one_system(messages)
    if not others or others[0]["role"] != "user":
        return [system | {"role": "user"}, *others]
    return [others[0] | {"content": joined(system["content"], "\n\n", others[0]["content"])}, *others[1:]]
