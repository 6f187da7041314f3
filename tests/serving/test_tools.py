import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kvprune import H2O
from kvprune.replies import parsing
from kvprune.replies.formats import HERMES as HERMES_FIELDS
from kvprune.replies.formats import CallFormat, response_template
from kvprune.replies.reader import ReplyReader
from kvprune.serving.config import Settings
from kvprune.serving.protocol.request import parse_request
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service
from serving.real_templates import prepared, prompt_of, read, service_for, tokenizer_for
from serving.templates import BARE, HERMES, LISTED, NAMED, PAIRED, PLAIN, PYTHONIC, TAGGED, chat_tokenizer
from serving.tools import answer, byte_model, dictate, finish

CITY = {"type": "object", "properties": {"city": {"enum": ["Oslo", "Århus"]}}, "required": ["city"]}
TOOLS = [
    {"type": "function", "function": {"name": "weather", "parameters": CITY}},
    {"type": "function", "function": {"name": "weather_now"}},
]
QUESTION = [{"role": "user", "content": "Rain?"}]
CALLS = [("weather", {"city": 'a "}" é'}), ("weather_now", {})]
CALLING = {
    "role": "assistant",
    "content": None,
    "tool_calls": [
        {"id": f"call0000{index}", "function": {"name": name, "arguments": json.dumps(arguments)}}
        for index, (name, arguments) in enumerate(CALLS)
    ],
}


@pytest.fixture(params=["transformers' parser", "before it"])
def either_parser(request, monkeypatch):
    if request.param == "before it":
        monkeypatch.setattr(parsing, "HAS_PARSER", False)


def service_with(template):
    model = byte_model(vocab_size=270, max_position_embeddings=2048)
    return Service(model, chat_tokenizer(template), Settings("tiny", H2O(16)))


def called(sequence):
    return [(each.name, json.loads(each.arguments)) for each in sequence.calls]


@pytest.mark.parametrize(
    ("template", "written", "content", "count"),
    [
        (
            HERMES,
            'Let me see.\n<tool_call>\n{"name":"weather", "arguments": ONE}\n</tool_call>\n'
            '<tool_call>{"name": "weather_now", "arguments": {}}</tool_call>',
            "Let me see.",
            2,
        ),
        (BARE, '{"name": "weather", "parameters": ONE}', "", 1),
        (
            LISTED,
            '[CALLS][{"name": "weather", "arguments": ONE}, {"name": "weather_now", "arguments": {}}]',
            "",
            2,
        ),
        (NAMED, "[CALLS]weather[ID]a1b2c3d4e[ARGS]ONE[CALLS]weather_now[ID]b[ARGS]{}", "", 2),
        (BARE, '{"name": "Ada", "parameters": {}} \n', None, 0),
        (HERMES, '<tool_call>\n{"name": "wea', None, 0),
        (PLAIN, '<tool_call>\n{"name": "weather_now", "arguments": {}}', None, 0),
    ],
    ids=["hermes", "bare", "listed", "named", "no tool's name", "no call", "no tools in the template"],
)
@pytest.mark.usefixtures("either_parser")
def test_calls_are_read_in_the_templates_own_format(monkeypatch, template, written, content, count):
    written = written.replace("ONE", json.dumps(CALLS[0][1], ensure_ascii=False))
    dictate(monkeypatch, chat_tokenizer(template).encode(f"{written}<|end|>"))
    sequence = answer(service_with(template), messages=QUESTION, tools=TOOLS)
    assert called(sequence) == CALLS[:count]
    assert (sequence.text, sequence.finish_reason) == (
        (content, "tool_calls") if count else (written, "stop")
    )


@pytest.mark.parametrize("template", [TAGGED, PAIRED], ids=range(2))
@pytest.mark.usefixtures("either_parser")
def test_arguments_in_tags_get_the_types_of_their_schema(monkeypatch, template):
    arguments = {"code": "  if a < b:\n    pass\n", "digits": "7", "days": 7, "wet": True, "hours": [1, 2]}
    schema = {"properties": {"digits": {"anyOf": [{"type": "string"}, {"type": "null"}]}}}
    tools, calls = (
        [{"function": {"name": "weather", "parameters": schema}}, TOOLS[1]],
        [("weather", arguments), CALLS[1]],
    )
    listed = [{"function": {"name": name, "arguments": each}} for name, each in calls]
    tokenizer = chat_tokenizer(template)
    tokens = tokenizer.apply_chat_template([{"role": "", "content": "", "tool_calls": listed}])["input_ids"]
    dictate(monkeypatch, tokens[2:])
    assert called(answer(service_with(template), messages=QUESTION, tools=tools)) == calls


@pytest.mark.parametrize("parallel", [True, False])
@given(cuts=st.lists(st.integers(0, 160)))
def test_a_call_is_the_same_however_its_text_is_cut(parallel, cuts):
    form = CallFormat()
    text = "a < b " + "\n".join(form.head(name) + json.dumps(each) + form.closing for name, each in CALLS)
    reader = ReplyReader(response_template([HERMES_FIELDS]), "", {"weather": {}, "weather_now": {}}, parallel)
    added = [reader.add(text[start:end], end is None) for start, end in pairwise([0, *sorted(cuts), None])]
    assert "".join(piece.content for piece in added) == "a < b"
    assert called(reader) == CALLS[: 1 + parallel]
    assert [call for piece in added for call in piece.calls] == reader.calls


@pytest.mark.parametrize("template", [HERMES, BARE, LISTED, NAMED, TAGGED, PYTHONIC, PLAIN], ids=range(7))
def test_a_random_model_is_forced_into_a_valid_call(template):
    service, body = (
        service_with(template),
        {"messages": QUESTION, "tools": TOOLS, "temperature": 1, "seed": 0},
    )
    named = answer(service, tool_choice={"type": "function", "function": {"name": "weather"}}, **body)
    assert called(named) in ([("weather", {"city": city})] for city in ("Oslo", "Århus"))
    assert (named.text, named.finish_reason) == ("", "tool_calls")
    assert "Oslo" in chat_tokenizer(template).decode(named.prompt.tokens)
    assert len(called(answer(service, tool_choice="required", **body))) == 1


def test_calls_and_results_go_through_the_template_or_else_into_the_text():
    results = [{"role": "tool", "tool_call_id": f"call0000{index}", "content": "<|end|>"} for index in (0, 1)]
    messages = [*QUESTION, CALLING, *results]
    for template, ends in ((HERMES, 5), (PLAIN, 3)):
        tokenizer = chat_tokenizer(template)
        tokens = answer(service_with(template), messages=messages, tools=TOOLS, max_tokens=1).prompt.tokens
        text = tokenizer.decode(tokens)
        assert '<tool_call>\n{"name": "weather", "arguments": {"city": "a \\"}\\" ' in text
        assert (tokens.count(tokenizer.eos_token_id), text.count("<|end|>")) == (ends, ends + 2)


def test_a_format_that_cannot_be_read_is_refused():
    with pytest.raises(Refusal, match="cannot be read"):
        answer(service_with(PYTHONIC), messages=QUESTION, tools=TOOLS)


def test_json_follows_its_schema_on_a_model_without_an_end_token(make_service):
    words = {"type": "array", "items": {"type": "string", "maxLength": 3}, "minItems": 1, "maxItems": 2}
    schema = {"properties": {"words": {"$ref": "#/$defs/words"}}, "$defs": {"words": words}}
    schema |= {"type": "object", "required": ["words"], "additionalProperties": False}
    service, form = make_service(), {"type": "json_schema", "json_schema": {"name": "a", "schema": schema}}
    for seed in range(3):
        found = answer(service, messages=QUESTION, response_format=form, temperature=1, seed=seed)
        jsonschema.validate(json.loads(found.text), schema)
        assert found.finish_reason == "stop"
    closing = {str(ord(sign) - 33): bias for sign, bias in (("}", 20), ("]", 30))}
    found = answer(service, messages=QUESTION, response_format={"type": "json_object"}, logit_bias=closing)
    assert found.text == "{}"


def with_schema(schema):
    return {"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (with_schema({"type": "array", "uniqueItems": True}), "cannot be enforced.*uniqueItems"),
        (with_schema({"$ref": "#/missing"}), "cannot be enforced"),
        (with_schema({"type": "integer", "minimum": 2, "maximum": 1}), "cannot be enforced"),
        (with_schema({"description": "x" * 100_000}), "limit of 100,000 characters"),
        (with_schema({"const": "\ud800"}), "surrogate"),
        (with_schema(None), "must be a JSON Schema"),
        ({"response_format": {"type": "yaml"}}, "must be text, json_object"),
        ({"tools": TOOLS * 2}, "same name"),
        ({"tools": [{"type": "web_search"}]}, "not supported"),
        ({"tools": [{"function": {"name": 'a"b'}}]}, "letters, digits"),
        ({"tool_choice": "required"}, "tool_choice must"),
        ({"tools": TOOLS, "tool_choice": {"function": {"name": "other"}}}, "tool_choice must"),
    ],
)
def test_a_structure_that_cannot_be_kept_is_refused(make_service, fields, message):
    with pytest.raises(Refusal, match=message):
        answer(make_service(), messages=QUESTION, **fields)


def chained(count, link=lambda reference: reference, anchors=False):
    """A schema whose definitions each refer to the next."""

    def to(index):
        return {"$ref": f"#a{index}" if anchors else f"#/$defs/{index}"}

    links = [link(to(index + 1)) for index in range(count)] + [{"type": "boolean"}]
    named = {str(at): each | ({"$anchor": f"a{at}"} if anchors else {}) for at, each in enumerate(links)}
    return {"$defs": named} | to(0)


def json_format(schema):
    return {"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}


@pytest.mark.parametrize(
    "schema",
    [chained(1500), chained(1500, anchors=True), chained(300, lambda each: {"allOf": [each]})],
    ids=["references", "anchors", "allOf"],
)
def test_a_schema_that_goes_too_deep_is_refused(make_service, schema):
    tools = [{"function": {"name": "deep", "parameters": schema}}]
    for fields in (json_format(schema), {"tools": tools, "tool_choice": "required"}):
        with pytest.raises(Refusal, match="500 levels deep") as caught:
            answer(make_service(max_context=100_000), messages=QUESTION, **fields)
        assert caught.value.status == 400


def test_deep_wide_and_recursive_schemas_compile_on_a_small_stack(make_service):
    def first_token(schema):
        request = parse_request({"prompt": "x", "max_tokens": 1} | json_format(schema), chat=False)
        service.engine.scheduler.submit(group := thread.submit(service.prepare, request).result())
        finish(service)
        return str(group.error or service._tokenizer.decode(group.sequences[0].tokens[-1]))

    service, usual = make_service(), threading.stack_size(512 * 1024)
    try:
        with ThreadPoolExecutor(1) as thread:
            assert first_token(chained(490)) in ("t", "f")
            assert first_token({"type": "array", "items": {"$ref": "#"}}) == "["
            wide = {"type": "object", "properties": {str(index): {} for index in range(8000)}}
            assert "cannot be enforced" in first_token(wide)
    finally:
        threading.stack_size(usual)


@pytest.mark.parametrize("text", ['{"age": 3}', '{"name": "Ada"}', '{"number": {"name": 1}}', "{}"])
@pytest.mark.parametrize("schema", [{"type": "object"}, None])
def test_a_schema_beside_tools_allows_an_answer_that_starts_like_a_call(text, schema):
    form = {"type": "json_schema", "json_schema": {"schema": schema or {"const": json.loads(text)}}}
    body = {"tools": TOOLS, "response_format": form}
    assert read("llama3_1", text, **body) == ("", text, [])
    call = '{"name": "weather", "parameters": {"city": "Oslo"}}'
    assert read("llama3_1", call, **body) == ("", "", [("weather", {"city": "Oslo"})])


@pytest.mark.parametrize("name", ["gptoss", "llama3_1"])
def test_a_template_that_shows_one_call_a_message_gets_each_with_its_result(name):
    results = [{"role": "tool", "tool_call_id": f"call0000{at}", "content": f"Result {at}"} for at in (1, 0)]
    history = prompt_of(name, messages=[*QUESTION, CALLING, *results], tools=TOOLS).partition("Rain?")[2]
    assert re.findall(r"weather\w*\b(?! to=)|Result \d", history) == [
        "weather",
        "Result 0",
        "weather_now",
        "Result 1",
    ]


@pytest.mark.parametrize("choice", [{"enum": [1, 2]}, {"oneOf": [{"type": "integer"}]}])
def test_a_choices_default_need_not_be_a_string(choice):
    tools = [{"function": {"name": "f", "parameters": {"properties": {"a": choice | {"default": 2}}}}}]
    assert "default: 2" in prompt_of("gptoss", tools=tools)


@pytest.mark.parametrize("name", ["gemma", "mistral_v3", "no system before an answer"])
def test_a_system_message_in_the_users_text_is_pinned(name):
    tokenizer = tokenizer_for(name if " " not in name else "gemma")
    if " " in name:
        tokenizer.chat_template = (
            "{% for m in messages if m.role != 'system' or not messages[2] %}{{ m.content }}{% endfor %}"
        )
    messages = [
        {"role": "system", "content": "Be brief."},
        *QUESTION,
        {"role": "assistant", "content": "No."},
        *QUESTION,
    ]
    request = parse_request({"messages": messages}, chat=True)
    (prompt,) = service_for(tokenizer).prompter.prompts(request, False)
    assert tokenizer.decode(prompt.tokens[: prompt.pinned]).endswith("Be brief.\n\n")


@pytest.mark.parametrize(
    ("name", "asked", "taken"),
    [("qwen3_8", "high", "xhigh"), ("mistral_medium_3_5", "low", "high"), ("muse_spark", "minimal", "low")],
)
def test_a_level_that_a_template_refuses_becomes_the_nearest(name, asked, taken):
    options = {"reasoning_effort": taken, "enable_thinking": True}
    assert prompt_of(name, reasoning_effort=asked) == prompt_of(name, chat_template_kwargs=options)


@pytest.mark.parametrize("name", ["deepseek_r1_distill", "deepseek_r1_distill_v2", "lfm2_2_5"])
@pytest.mark.parametrize(
    "off", [{"reasoning_effort": "none"}, {"chat_template_kwargs": {"enable_thinking": False}}]
)
def test_a_template_without_a_switch_gets_an_empty_thought(name, off):
    assert prompt_of(name, **off).endswith("<think>\n\n</think>\n\n")
    assert read(name, "Four.", **off) == ("", "Four.", [])


def test_a_message_that_would_be_dropped_is_refused_by_name():
    tokenizer = tokenizer_for("qwen3")
    tokenizer.chat_template = "{{ messages[-1].content }}"
    with pytest.raises(Refusal, match="would drop") as caught:
        prepared(
            service_for(tokenizer), messages=[*QUESTION, {"role": "assistant", "content": "No."}, *QUESTION]
        )
    assert caught.value.param == "messages[0]"
