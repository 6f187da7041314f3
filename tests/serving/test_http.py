import json
import logging
import random
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import openai
import pytest
import torch
from openai.types import Completion
from openai.types.chat import ChatCompletion, ChatCompletionChunk

from kvprune import H2O
from kvprune.serving.http import bodies
from kvprune.serving.http.listening import bind
from kvprune.serving.protocol.request import parse_request
from kvprune.serving.service import Service
from serving.tools import (
    PATIENCE,
    Server,
    answer_of,
    byte_model,
    greedy,
    greedy_text,
    launched,
    port_of,
    wait_until,
)

CHAT = "/v1/chat/completions"
HELLO = [{"role": "user", "content": "Hello"}]
GREEDY = {"model": "tiny", "temperature": 0, "max_tokens": 30}

pytestmark = pytest.mark.filterwarnings("ignore:deprecated")  # the client says so of all completions


@pytest.fixture
def alone(model, tokenizer):
    return lambda prompt, count=30: greedy_text(model, tokenizer, H2O(16), prompt, count)


def test_a_completion_whole_and_streamed(server, alone, one_request):
    whole = server.client.completions.create(prompt="Once upon", **GREEDY)
    Completion.model_validate(whole.to_dict())
    assert (whole.choices[0].text, whole.choices[0].finish_reason) == (alone("Once upon"), "length")
    assert whole.usage.to_dict() == {
        "prompt_tokens": 9,
        "completion_tokens": 30,
        "total_tokens": 39,
        "prompt_tokens_details": {"cached_tokens": 0},
        "kv_cache": {
            "bytes": pytest.approx(one_request, rel=0.05),
            "full_16_bit_bytes": 38 * 256,
            "factor": pytest.approx(38 * 256 / one_request, rel=0.05),
            "pinned_tokens": 0,
            "reread_tokens": 0,
            "passages": [],
        },
    }

    usage = {"include_usage": True}
    *chunks, last = server.client.completions.create(
        prompt=["Once upon"], stream=True, stream_options=usage, **GREEDY
    )
    assert "".join(chunk.choices[0].text for chunk in chunks) == whole.choices[0].text
    assert [chunk.choices[0].finish_reason for chunk in chunks[-2:]] == [None, "length"]
    assert (last.choices, last.usage.total_tokens, last.usage.prompt_tokens_details.cached_tokens) == (
        [],
        39,
        9,
    )
    wait_until(lambda: server.metric("prefix_cache_hits_total") == 1)
    assert server.metric("cached_tokens_total") == 9


def test_a_chat_whole_streamed_and_continued(server, alone):
    create = server.client.chat.completions.create
    whole = create(messages=HELLO, **GREEDY)
    ChatCompletion.model_validate(whole.to_dict())
    answer = whole.choices[0].message
    assert answer.content == alone("[user]Hello[assistant]")

    with server.client.chat.completions.stream(messages=HELLO, **GREEDY) as stream:
        for event in stream:
            if event.type == "chunk":
                ChatCompletionChunk.model_validate(event.chunk.to_dict())
        gathered = stream.current_completion_snapshot.choices[0]
    assert (gathered.message.role, gathered.message.content) == ("assistant", answer.content)

    parts = {"role": "user", "content": [{"type": "text", "text": "More"}]}
    again = create(model="tiny", messages=[*HELLO, answer, parts], temperature=0, max_completion_tokens=5)
    assert again.choices[0].message.content == alone(
        f"[user]Hello[assistant]{answer.content}[user]More[assistant]", 5
    )


def test_stop_seed_top_p_and_default_lengths(start_server, alone):
    server = start_server(max_new_tokens=40)

    def complete(**options):
        return server.client.completions.create(model="tiny", prompt="Once", **options)

    text = alone("Once")
    stop = next(letter for letter in text[5:] if letter.isascii())
    stopped = complete(temperature=0, max_tokens=30, stop=[stop]).choices[0]
    assert (stopped.text, stopped.finish_reason) == (text.partition(stop)[0], "stop")
    assert complete(top_p=1e-6, max_tokens=30).choices[0].text == text
    samples = [complete(seed=seed).choices[0].text for seed in (1, 1, 2)]
    assert samples[0] == samples[1] != samples[2]
    assert complete(n=1, echo=False, frequency_penalty=0.0, user="me").usage.completion_tokens == 16
    assert server.client.chat.completions.create(model="tiny", messages=HELLO).usage.completion_tokens == 40


def test_models_health_metrics_and_unknown_routes(start_server):
    server = start_server(model="org/tiny")
    assert [each.id for each in server.client.models.list()] == ["org/tiny"]
    assert server.client.models.retrieve("org/tiny").object == "model"
    with pytest.raises(openai.NotFoundError) as refused:
        server.client.completions.create(model="other", prompt="x")
    assert refused.value.code == "model_not_found"
    assert server.get("/health")[0] == 200
    server.post({"prompt": "abc", "max_tokens": 7})
    wait_until(lambda: server.metric("requests_total", status="200") == 1)
    assert (server.metric("prompt_tokens_total"), server.metric("completion_tokens_total")) == (3, 7)
    for path, status in (("/v1/embeddings", 404), ("/v1/completions", 405)):
        answer = server.get(path)
        assert (answer[0], json.loads(answer[1])["error"]["type"]) == (status, "invalid_request_error")


BAD_FIELDS = [
    *[
        {"prompt": each}
        for each in (None, "", 5, ["a", ""], ["a"] * 257, [256], [-1], [True], "\ud800", "x" * 256)
    ],
    *[{"max_tokens": each} for each in (0, 1.5, "3", True, 10**30)],
    *[{"temperature": each} for each in (-1, 2.5, "hot", float("nan"))],
    *[{"stop": each} for each in ("", [1], ["a"] * 33, "x" * 257)],
    {"top_p": 2},
    {"seed": 2**64},
    {"stream": "yes"},
    {"stream_options": {"include_usage": True}},
    *[{"logit_bias": each} for each in ([1], {"a": 1}, {"256": 1}, {"1": 101})],
    *[{name: -3} for name in ("n", "logprobs", "top_k", "min_p", "presence_penalty", "repetition_penalty")],
    *[{name: 1} for name in ("echo", "ignore_eos", "cache_salt", "response_format")],
    {"best_of": 2},
    {"suffix": "end"},
    {"store": True},
    {"guided_regex": "a+"},
    {"tools": [{"type": "function"}]},
]
BAD_MESSAGES = [
    [],
    "Hello",
    ["Hello"],
    [{"role": "narrator", "content": "x"}],
    [{"role": "user"}],
    [{"role": "user", "content": "x", "audio": {"id": "a"}}],
    [{"role": "user", "content": [{"type": "image_url"}]}],
    [*HELLO, {"role": "system", "content": "late"}],
]
BAD_BODIES = [b"", b"{", b"[]", b"\xff\xfe\xfd", b"[" * 50_000, b"9" * 5000]


def test_what_is_not_honoured_is_refused_by_name(server, caplog):
    caplog.set_level(logging.INFO, "kvprune")
    for fields in BAD_FIELDS:
        status, body = server.post({"prompt": "Hello"} | fields)
        assert (status, body["error"]["param"]) == (400, *fields), fields
        assert caplog.messages[-1].startswith(f"400 {body['error']['param']}")
    assert "whole number" in server.post({"prompt": "x", "max_tokens": float("nan")})[1]["error"]["message"]
    for messages in BAD_MESSAGES:
        status, body = server.post({"messages": messages}, CHAT)
        assert (status, body["error"]["param"][:8]) == (400, "messages"), messages
    for raw in BAD_BODIES:
        status, body = server.post(raw)
        assert status == 400 and "JSON" in body["error"]["message"]
    assert "Hello" not in caplog.text


def test_harmless_fields_change_nothing_and_an_unknown_one_is_logged_once(server, alone, caplog):
    harmless = {
        "repetition_penalty": 1.0,
        "ignore_eos": False,
        "top_logprobs": 0,
        "parallel_tool_calls": True,
    }
    harmless |= {"metadata": {"a": "b"}, "prompt_cache_key": "k", "service_tier": "auto", "top_k": -1}
    harmless |= {"stop": [f"stop {number}" for number in range(5)], "tools": [], "never\nheard": "private"}
    for _ in range(2):
        body = server.post({"messages": [HELLO[0] | {"name": "me"}]} | GREEDY | harmless, CHAT)[1]
        assert body["choices"][0]["message"]["content"] == alone("[user]Hello[assistant]")
    assert caplog.messages == ["The unknown field 'never\\nheard' is ignored."]


def test_max_tokens_is_cut_to_what_fits_and_a_long_prompt_is_refused_in_openais_words(start_server):
    server = start_server(max_context=50, max_new_tokens=20)
    for length, written in ((10, 20), (45, 5)):
        body = server.post({"prompt": "x" * length, "max_tokens": 4096})[1]
        assert (body["usage"]["completion_tokens"], body["choices"][0]["finish_reason"]) == (
            written,
            "length",
        )
    with pytest.raises(openai.BadRequestError, match="this model's maximum context length is 50 ") as refused:
        server.client.completions.create(prompt="x" * 50, **GREEDY)
    assert refused.value.code == "context_length_exceeded"


def test_by_default_only_the_request_and_the_context_end_an_answer(command, monkeypatch, tokenizer):
    started = []
    monkeypatch.setattr("kvprune.serving.http.server.run", lambda *given: started.append(given))
    assert command("serve", "-p", "h2o", "--api-key", "one", "--api-key", "two")[0] == 0
    ((settings, _, _, access),) = started
    assert access.admits("Bearer one") and access.admits("Bearer two") and not access.admits("Bearer onetwo")
    service = Service(byte_model(max_position_embeddings=8192), tokenizer, settings)
    bodies = {"max_tokens": 4000}, {"max_tokens": 9000}, {}, {"n": 8, "logprobs": True, "top_logprobs": 20}
    groups = [service.prepare(parse_request({"messages": HELLO} | each, chat=True)) for each in bodies]
    left = 8192 - len(groups[0].sequences[0].prompt.tokens)
    assert [each.sequences[0].max_tokens for each in groups] == [4000, left, left, 2971]  # or 128 MB of reply


def test_several_prompts_and_choices_whole_and_streamed(server, alone):
    create = server.client.completions.create
    whole = create(prompt=["One", "Two two"], n=2, echo=True, **GREEDY)
    texts = [prompt + alone(prompt) for prompt in ("One", "One", "Two two", "Two two")]
    assert [(each.index, each.text) for each in whole.choices] == list(enumerate(texts))
    assert (whole.usage.prompt_tokens, whole.usage.completion_tokens) == (10, 120)
    pieces = [
        each.choices[0] for each in create(prompt=["One", "Two two"], n=2, echo=True, stream=True, **GREEDY)
    ]
    assert ["".join(each.text for each in pieces if each.index == index) for index in range(4)] == texts
    assert sorted(each.index for each in pieces if each.finish_reason) == [0, 1, 2, 3]
    samples = [
        [each.text for each in create(model="tiny", prompt="x", n=3, seed=1).choices] for _ in range(2)
    ]
    assert samples[0] == samples[1] and len(set(samples[0])) == 3


def test_log_probabilities_are_the_models_own(start_server, model, tokenizer):
    server, prompt = start_server(policy=None), "Café au lait"
    server.worker.service.engine.chunk = 5
    tokens = tokenizer.encode(prompt)
    tokens += greedy(model, None, tokens, 3)
    expected = model(torch.tensor([tokens])).logits[0].log_softmax(-1).tolist()
    chosen = [row[token] for row, token in zip(expected, tokens[1:], strict=False)]
    for count in (3, 0):
        options = GREEDY | {"max_tokens": count, "echo": True, "logprobs": 2}
        found = server.client.completions.create(prompt=prompt, **options).choices[0].logprobs
        assert (found.token_logprobs[0], found.top_logprobs[0]) == (None, None)
        assert found.token_logprobs[1:] == pytest.approx(chosen[: 12 + count], abs=1e-4)
        assert list(found.top_logprobs[4].values())[:2] == pytest.approx(
            sorted(expected[3])[:-3:-1], abs=1e-4
        )
        assert found.tokens[2:6] == ["f", "bytes:\\xc3", "bytes:\\xa9", " "]
        assert found.text_offset[:7] == [0, 1, 2, 3, 3, 4, 5]

    options = GREEDY | {"messages": HELLO, "logprobs": True, "top_logprobs": 3}
    whole = server.client.chat.completions.create(**options).choices[0]
    entries = whole.logprobs.content
    assert b"".join(bytes(each.bytes) for each in entries).decode(errors="replace") == whole.message.content
    assert all(
        (len(each.top_logprobs), each.top_logprobs[0].logprob) == (3, each.logprob) for each in entries
    )
    chunks = [
        each.choices[0].logprobs for each in server.client.chat.completions.create(stream=True, **options)
    ]
    assert [each.token for chunk in chunks if chunk for each in chunk.content] == [
        each.token for each in entries
    ]


def test_only_pages_of_the_named_origins_may_call(start_server):
    def allowed(server, origin, method):
        headers = {"Origin": origin, "Access-Control-Request-Method": "POST"}
        headers["Access-Control-Request-Headers"] = "authorization"
        with closing(server.connect()) as connection:
            connection.request(method, CHAT, headers=headers)
            return connection.getresponse().getheader("Access-Control-Allow-Origin")

    ours, named, closed = (
        "http://localhost:3000",
        start_server("key", ("http://localhost:3000",)),
        start_server(),
    )
    for method in ("OPTIONS", "POST"):
        assert allowed(named, ours, method) == ours
        assert allowed(named, "http://localhost:4000", method) is allowed(closed, ours, method) is None


def test_a_model_without_a_template_refuses_a_chat(start_server, tokenizer, monkeypatch):
    monkeypatch.setattr(tokenizer, "chat_template", None)
    server = start_server()
    with pytest.raises(openai.BadRequestError, match="no chat template"):
        server.client.chat.completions.create(messages=HELLO, **GREEDY)


def test_a_body_that_is_too_large_or_never_comes_is_refused(server, monkeypatch):
    def announced(size):
        connection = server.connect()
        connection.request("POST", "/v1/completions", headers={"Content-Length": str(size)})
        return answer_of(connection)[0]

    assert announced(10**9) == 413
    assert server.post(iter([b" " * 1_000_001]))[0] == 413  # chunked, so of no stated size
    monkeypatch.setattr(bodies, "_BODY_SECONDS", 0.05)
    assert announced(10) == 408


def test_the_key_guards_all_but_health(start_server):
    server = start_server(api_key="secret")
    assert server.client.completions.create(prompt="x", **GREEDY).choices
    with pytest.raises(openai.AuthenticationError):
        server.client.with_options(api_key="wrong").completions.create(prompt="x", **GREEDY)
    assert server.post({"messages": HELLO}, CHAT)[0] == 401
    assert [server.get(path)[0] for path in ("/v1/models", "/metrics", "/health")] == [401, 401, 200]


def test_a_full_queue_gives_429_and_the_waiting_are_answered(start_server, one_request):
    server = start_server(cache_memory=one_request, max_queue=1)
    server.may_step.clear()
    accepted = [server.send({"prompt": "x"} | GREEDY) for _ in range(2)]
    wait_until(lambda: server.metric("requests_waiting") == 1)
    with pytest.raises(openai.RateLimitError) as refused:
        server.client.completions.create(prompt="x", stream=True, **GREEDY)
    assert int(refused.value.response.headers["Retry-After"]) > 0
    server.may_step.set()
    assert [answer_of(connection)[0] for connection in accepted] == [200, 200]


@pytest.mark.parametrize("stream", [False, True])
def test_a_client_that_leaves_frees_its_place(start_server, model, one_request, stream):
    server, steps = start_server(cache_memory=one_request), []
    model.register_forward_hook(lambda *_: steps.append(1))
    server.may_step.clear()
    connections = [server.send({"prompt": "x", "max_tokens": 200, "stream": stream}) for _ in range(2)]
    wait_until(lambda: server.metric("requests_waiting") == 1)
    for connection in connections:
        connection.close()
    wait_until(lambda: server.metric("requests_total", status="499") == 2)
    server.may_step.set()
    wait_until(lambda: server.metric("cache_reserved_bytes") == 0)
    assert len(steps) <= 1


def test_a_failure_of_the_model_is_an_error_and_the_server_goes_on(server, model):
    hook = model.lm_head.register_forward_hook(lambda *_: 1 / 0)
    with pytest.raises(openai.InternalServerError):
        server.client.completions.create(prompt="x", **GREEDY)
    with pytest.raises(openai.APIError, match="model failed"):
        list(server.client.completions.create(prompt="x", stream=True, **GREEDY))
    hook.remove()
    assert server.post({"prompt": "x"})[0] == 200


def test_a_dead_engine_answers_its_requests_and_fails_the_health_check(server, monkeypatch):
    monkeypatch.setattr(server.worker.service.engine, "step", lambda: 1 / 0)
    assert [server.post({"prompt": "x"})[0] for _ in range(2)] == [500, 503]
    assert server.get("/health")[0] == 503


def test_a_mixed_load_gets_solo_answers_leaves_nothing_behind_and_logs_no_prompt(
    start_server, alone, one_request, caplog
):
    caplog.set_level(logging.INFO, "kvprune")
    prompts = [f"private {'word ' * count}" for count in (0, 3, 20, 40)]
    expected = {prompt: alone(prompt, 8) for prompt in prompts}
    server = start_server(cache_memory=4 * one_request)

    def one(seed):
        chance = random.Random(seed)
        body = {"prompt": chance.choice(prompts), "temperature": 0, "max_tokens": 8}
        match seed % 5:
            case 0:
                server.send(body | {"stream": True}).close()
            case 1:
                assert server.post(json.dumps(body)[:-5].encode())[0] == 400
            case _:
                assert server.post(body)[1]["choices"][0]["text"] == expected[body["prompt"]]

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(one, range(150)))
    wait_until(lambda: server.metric("requests_total") == 150 and server.metric("requests_running") == 0)
    wait_until(lambda: server.metric("cache_bytes") == server.metric("cache_reserved_bytes") == 0)
    server.post({"prompt": "x"})
    assert 0 < server.metric("prefix_cache_bytes") <= server.metric("cache_limit_bytes")
    wait_until(lambda: not server.worker._inboxes)
    assert "tokens in" in caplog.text and "private" not in caplog.text


def test_sigterm_lets_running_and_waiting_requests_finish(model_path, tmp_path, one_request):
    log = tmp_path / "log"
    options = ("--policy", "h2o", "--budget", "16", "--cache-memory", f"{one_request}B", "--port", "0")
    with launched(log, "serve", "--model", model_path, *options) as process:
        server = Server(port_of(process, log))
        body = {"prompt": "private", "max_tokens": 100, "stream": True}
        responses = [server.send(body).getresponse() for _ in range(3)]
        process.send_signal(signal.SIGTERM)
        for response in responses:
            assert b'"finish_reason": "length"' in response.read()
        assert process.wait(PATIENCE) == 0
    assert "private" not in log.read_text() and "Traceback" not in log.read_text()


def test_bad_options_are_refused_before_a_model_loads(command, monkeypatch):
    def refusal(*options):
        code, _, errors = command("serve", "--model", "./missing", *options)
        assert code == 1
        return errors

    assert "such as 500MB" in refusal("--cache-memory", "500")
    assert "must be like https://" in refusal("--cors-origin", "localhost:3000")
    assert "without spaces" in refusal("--api-key", "")
    with bind("127.0.0.1", 0) as taken:
        taken.listen()
        assert "Change --host or --port" in refusal("--port", taken.getsockname()[1])
    monkeypatch.setattr("kvprune.errors.find_spec", lambda name: None)
    assert 'pip install ".[serve]"' in refusal()


def test_a_reply_that_would_fill_the_memory_is_refused(start_server):
    server, body = (
        start_server(max_context=2048),
        {"prompt": "x" * 2000, "echo": True, "logprobs": 20, "max_tokens": 1},
    )
    status, refusal = server.post(body | {"n": 32})
    assert (status, refusal["error"]["param"]) == (400, "logprobs") and "128.0 MB" in refusal["error"][
        "message"
    ]
    assert len(server.post(body)[1]["choices"][0]["logprobs"]["tokens"]) == 2001
