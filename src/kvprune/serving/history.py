"""Seeing to it that every message of a chat reaches the prompt."""

import secrets
from collections.abc import Callable

from kvprune.chat_template import ChatTemplate, joined
from kvprune.serving.protocol.fields import Json
from kvprune.serving.refusal import Refusal


def all_shown(
    messages: list[Json],
    tools: list[Json],
    template: ChatTemplate,
    adapted: Callable[[list[Json]], list[Json]],
) -> tuple[list[Json], ChatTemplate]:
    """The adapted messages and their template. System messages are moved if it drops or refuses them."""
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
    attempts: list[tuple[Callable[[list[Json]], list[Json]], ChatTemplate]] = [
        (list, template),
        (_with_one_system, template),
        (_with_one_system, template.folding()),
    ]
    missing: list[int] = []
    systems = [at for at, each in enumerate(messages) if each["role"] == "system"]
    is_late = len(systems) == 1 and systems[0] > 0 and not template.folds
    for arrange, attempt in attempts[: 3 if systems else 1]:
        if shown := attempt.shown(adapted(arrange(marked)), tools):
            found = {each[:7] for each in shown.split(mark)[1:]}
            if not (missing := [at for at in marks if f"{at:07}" not in found]):
                return adapted(arrange(messages)), attempt
        elif is_late and template.shown(adapted(_with_one_system(messages)), tools):
            name = f"messages[{systems[0]}]"  # with none to join, it would change how the chat began
            raise Refusal(f"The model's chat template refuses {name}. Put the system message first.", name)
    if not missing:
        return adapted(messages), template  # the template will say why it refuses them
    name = f"messages[{missing[0]}]"
    raise Refusal(f"The model's chat template would drop {name}. Move its text to a user's message.", name)


def _with_one_system(messages: list[Json]) -> list[Json]:
    texts = [each["content"] for each in messages if each["role"] == "system"]
    others = (each for each in messages if each["role"] != "system")
    return [{"role": "system", "content": "\n\n".join(filter(None, texts))}, *others]


def one_call_each(messages: list[Json]) -> list[Json]:
    """Calls that were made together, as a message each with its result behind it."""
    ordered: list[Json] = []
    waiting = messages[::-1]
    while waiting:
        if len(calls := (message := waiting.pop()).get("tool_calls", ())) < 2:
            ordered.append(message)
            continue
        results = []
        while waiting and waiting[-1]["role"] == "tool":
            results.append(waiting.pop())
        for call in calls:
            ordered.append(message | {"tool_calls": [call]})
            message = {"role": "assistant", "content": ""}  # its text and its thought are said once
            if call["id"] in (ids := [each.get("tool_call_id") for each in results]):
                ordered.append(results.pop(ids.index(call["id"])))
        ordered += results
    return ordered
