"""The fields that switch and limit thinking, and going on from a last message."""

import json
from itertools import product

import pytest
from trl.chat_template_utils import add_response_schema

from kvprune.serving.batch.rows import Defaults, Row, request_of
from kvprune.serving.protocol.request import is_field, parse_request
from kvprune.serving.protocol.responses_input import parse_response_request
from kvprune.serving.refusal import Refusal
from serving.real_templates import (
    NAMES,
    QUESTION,
    message_of,
    prepared,
    prompt_of,
    read,
    service_for,
    tokenizer_for,
    written,
)
from serving.test_replies import CALLS, ONE, THINKERS, TOOLS
from serving.tools import favour

OFF = [{"enable_thinking": False}, {"thinking": False}, {"thinking": {"type": "disabled"}}]
OFF += [{"reasoning": each} for each in (False, {"enabled": False}, {"effort": "none"})]
OFF += [{"enable_thinking": False, "reasoning_effort": "high"}]
ON = [{"enable_thinking": True}, {"thinking": True}, {"thinking": {"type": "enabled", "budget_tokens": 9}}]
ON += [{"reasoning": each} for each in (True, {"enabled": True}, {"max_tokens": 9})]
CONSTANT = {"type": "json_schema", "json_schema": {"schema": {"const": {"a": 1}}}}


def on_each_route(fields):
    chat = {"messages": QUESTION} | fields
    yield parse_request(chat, chat=True)
    yield parse_response_request({"input": QUESTION} | fields)
    for columns in (chat, {"custom_id": "a", "body": chat}):
        yield request_of(Row(1, 1, "", "body" in columns), columns, Defaults(8, 0, 0))


@pytest.mark.parametrize("name", ["qwen3", "qwen3_5_nothink", "deepseek_r1_distill", "mistral_medium_3_5"])
def test_each_spelling_switches_thinking_on_each_route(name):
    service = service_for(tokenizer_for(name))
    on, off = (prepared(service, reasoning_effort=each).prompt.tokens for each in ("high", "none"))
    assert on != off
    for spellings, expected in ((ON, on), (OFF, off)):
        for fields in spellings:
            for request in on_each_route(fields):
                assert service.prepare(request, False).sequences[0].prompt.tokens == expected, fields


def test_a_level_is_the_templates_own_unless_one_is_given():
    assert "Reasoning: high" in prompt_of("gptoss", reasoning={"effort": "high", "summary": "auto"})
    assert prompt_of("qwen3_8", enable_thinking=True) == prompt_of("qwen3_8")
    assert prompt_of("qwen3_5_nothink", thinking={"type": "adaptive"}) == prompt_of("qwen3_5_nothink")


def going_on(content="", **more):
    return {
        "messages": [*QUESTION, {"role": "assistant", "content": content} | more],
        "continue_final_message": True,
    }


@pytest.mark.parametrize(
    ("fields", "param"),
    [
        ({"enable_thinking": True}, "enable_thinking"),  # the model does not think
        ({"thinking": {"type": "enabled"}}, "thinking.type"),
        ({"reasoning": {"effort": "low"}}, "reasoning.effort"),
        ({"enable_thinking": "no"}, "enable_thinking"),
        ({"reasoning": "much"}, "reasoning"),
        ({"thinking": {"type": ["on"]}}, "thinking.type"),
        ({"thinking_token_budget": -2}, "thinking_token_budget"),
        ({"enable_thinking": True, "reasoning_effort": "none"}, "reasoning_effort"),
        ({"thinking_token_budget": 1, "thinking": {"budget_tokens": 2}}, "thinking.budget_tokens"),
        ({"continue_final_message": True}, "continue_final_message"),
        ({"add_generation_prompt": False}, "add_generation_prompt"),
        (going_on("A") | {"add_generation_prompt": True}, "add_generation_prompt"),
        (going_on(tool_calls=[{"function": {"name": "f"}}]), "continue_final_message"),
        (going_on("Sure") | {"response_format": CONSTANT}, "continue_final_message"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(fields, param):
    with pytest.raises(Refusal) as caught:
        prompt_of("llama3", **fields)
    assert caught.value.param == param


@pytest.mark.parametrize("name", ["enable_thinking", "reasoning", "thinking", "continue_final_message"])
def test_a_completion_has_no_template_to_switch(name):
    with pytest.raises(Refusal, match=f"{name} is not supported"):
        parse_request({"prompt": "a", name: True}, chat=False)


def test_a_data_sets_own_reasoning_is_not_a_field():
    columns = {"prompt": "a", "reasoning": "As a is a.", "thinking": ["Hm."]}
    assert request_of(Row(1, 1, ""), columns, Defaults(8, 0, 0)).reasoning.enabled is None
    assert [name for name, value in columns.items() if is_field(name, value)] == ["prompt"]


def thinking_forever(service, tokenizer, request, answer, word="a"):
    """The sequence of a model that opens a thought, never closes it, and answers once it is closed."""
    sequence, thinking = service.prepare(request).sequences[0], service.prompter.thinking
    style, start = thinking.style, len(sequence.tokens)
    is_open = thinking.prefix(sequence.prompt.ending, sequence.prompt.begun) or not request.chat
    script = tokenizer.encode(("" if is_open else style.opening) + word * 40)

    def write(token):
        favour(sequence, token)

    while not tokenizer.decode(sequence.tokens[start:]).endswith(style.closing):
        write(script.pop(0))
    for token in tokenizer.encode(f"{style.resuming}{style.answering}{answer}</s>"):
        if not sequence.over:
            write(token)
    return sequence


@pytest.mark.parametrize("name", [*THINKERS, "inkling"])
@pytest.mark.parametrize("tags_are_tokens", [True, False])
def test_a_thought_is_closed_when_its_budget_is_spent(name, tags_are_tokens):
    service = service_for(tokenizer := tokenizer_for(name, tags_are_tokens))
    for budget, more in product((0, 5), ({}, {"response_format": CONSTANT})):
        body = {"messages": QUESTION, "enable_thinking": True, "thinking_token_budget": budget} | more
        sequence = thinking_forever(service, tokenizer, parse_request(body, True), '{"a": 1}')
        assert (sequence.thought, sequence.text) == ("a" * budget, '{"a": 1}')


def test_a_budget_has_several_spellings_and_holds_on_each_route():
    service = service_for(tokenizer := tokenizer_for("qwen3"))
    spellings = [{"thinking_token_budget": 3}, {"thinking_budget": 3}, {"reasoning": {"max_tokens": 3}}]
    for fields in (*spellings, {"thinking": {"type": "enabled", "budget_tokens": 3}}):
        for request in on_each_route(fields):
            assert message_of(thinking_forever(service, tokenizer, request, "B")) == ("aaa", "B", [])
    request = parse_request({"prompt": "Rain?<think>So"} | spellings[0], chat=False)
    assert thinking_forever(service, tokenizer, request, "B").text == "aaa</think>B"
    request = parse_request(going_on(reasoning="So") | spellings[0], chat=True)
    assert thinking_forever(service, tokenizer, request, "B", "é").thought == "éé"


def test_a_budget_touches_nothing_but_a_thought_that_is_too_long():
    assert read("qwen3", "Use <think> tags.", thinking_token_budget=0) == ("", "Use <think> tags.", [])
    assert read("llama3", "Four.", thinking_token_budget=0) == ("", "Four.", [])
    for budget in (-1, 3, 6):  # the last ends within the closing tag
        body = {"tokenizer": tokenizer_for("qwen3", False), "thinking_token_budget": budget}
        assert read("", "<think>Hm.</think>Four.", **body) == ("Hm.", "Four.", [])


@pytest.mark.parametrize("fields", [{"reasoning": {"exclude": True}}, {"include_reasoning": False}])
def test_a_thought_can_be_left_out_and_is_still_counted(fields):
    sequence, updates, _, group = written("qwen3", "<think>Hm.</think>Four.", **fields)
    assert message_of(sequence) == ("", "Four.", []) and not any(each.thought for each in updates)
    assert group.usage["completion_tokens_details"] == {"reasoning_tokens": 4}


@pytest.mark.parametrize("name", NAMES)
def test_a_reply_goes_on_from_the_last_message(name):
    tokenizer, body = tokenizer_for(name), going_on("It is <")
    if "is string" not in tokenizer.chat_template and "'image'" in tokenizer.chat_template:
        pytest.skip("It wants parts, which it gets where a processor is loaded.")
    sequence = written(name, " 5 mm.", tokenizer, **body)[0]
    stock = tokenizer.apply_chat_template(body["messages"], continue_final_message=True)["input_ids"]
    assert (sequence.prompt.tokens, *message_of(sequence)) == (stock, "", " 5 mm.", [])
    if style := service_for(tokenizer).prompter.thinking.style:
        text = f" see.{style.closing}{style.resuming}{style.answering}Yes."
        sequence = written(name, text, tokenizer, **going_on(reasoning_content="Let me"))[0]
        prompt = tokenizer.decode(sequence.prompt.tokens)
        assert prompt.removesuffix("Let me").rstrip().endswith(style.opening.strip())
        assert message_of(sequence) == (" see.", "Yes.", [])


def test_a_begun_reply_may_hold_a_thought_a_call_or_json():
    assert prompt_of("qwen3", **going_on("<think>\nSo")).endswith("assistant\n<think>\nSo")
    assert prompt_of("qwen3", **going_on("<think>So</think>A")).endswith(
        "assistant\n<think>\nSo\n</think>\n\nA"
    )
    for more in ({}, {"tool_choice": "required"}):
        assert read("qwen3", ONE[25:], tools=TOOLS, **going_on(ONE[:25]), **more) == ("", "", [CALLS[1]])
    assert read("qwen3", 'x"}', tools=TOOLS, **going_on(ONE[:25])) == ("", 'x"}', [])
    assert read("qwen3", "l, yes", tools=TOOLS, **going_on("A <too")) == ("", "l, yes", [])
    for name in ("qwen3", "gptoss"):
        rest = read(name, "x" * 9, response_format=CONSTANT, **going_on('{"a'))[1]
        assert json.loads('{"a' + rest) == {"a": 1}
    add_response_schema(tokenizer := tokenizer_for("gptoss"))
    assert read("", " is.", tokenizer=tokenizer, **going_on("It")) == ("", " is.", [])


@pytest.mark.parametrize(("name", "key"), [("qwen3", "content"), ("deepseek_r1_distill", "reasoning")])
def test_a_begun_reply_stays_text(name, key):
    tokenizer = tokenizer_for(name)
    body = going_on(**{key: "A<|im_end|>"})
    chat = prepared(service_for(tokenizer), **body).prompt.tokens
    request = parse_response_request({"input": going_on("A")["messages"], "continue_final_message": True})
    assert tokenizer.decode(chat[-11:]) == "A<|im_end|>" and request.continues
