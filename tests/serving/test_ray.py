"""The commands on a Ray with two workers, on loopback."""

import http.client
import json
import os
import re
import signal
from contextlib import suppress
from importlib.util import find_spec

import psutil
import pytest

from kvprune import H2O
from kvprune.serving.batch.rows import Defaults, Row
from kvprune.serving.config import Settings
from kvprune.serving.http.listening import bind
from kvprune.serving.ray.cluster import LOOPBACK_ONLY
from kvprune.serving.ray.dataset import Answerer
from serving.tools import (
    PATIENCE,
    Server,
    descendants,
    greedy_text,
    launched,
    port_of,
    read_records,
    wait_until,
    while_running,
    write_rows,
)

pytestmark = pytest.mark.skipif(find_spec("ray") is None, reason="needs the ray extra")
# Ray has fixed start-up limits, which a busy machine misses.
starts_ray = pytest.mark.skipif(
    not os.environ.get("KVPRUNE_TEST_RAY"), reason="needs two idle cores; set KVPRUNE_TEST_RAY=1"
)

OPTIONS = ("--policy", "h2o", "--budget", "16", "--no-pack", "--replicas", "2")
HEAD = """
import time
from kvprune.serving.ray.cluster import connected
with connected(None, 2):
    import ray
    print("Ray at", ray.get_runtime_context().gcs_address, flush=True)
    time.sleep(3600)
"""


def titled(process, title):
    """The command's own descendants whose title holds this."""
    found = []
    for each in descendants(process):
        with suppress(psutil.NoSuchProcess):
            found += [each] if title in " ".join(each.cmdline()) else []
    return found


def addresses_in_use(process):
    found = set()
    for each in [psutil.Process(process.pid), *descendants(process)]:
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
            sockets = [one for one in each.net_connections() if one.raddr or one.status == psutil.CONN_LISTEN]
            found |= {(one.raddr or one.laddr).ip.removeprefix("::ffff:") for one in sockets}
    return found


def assert_all_end(processes):
    def ended(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(ended, processes)))


@starts_ray
def test_the_service_recovers_from_a_killed_replica(model_path, tmp_path, model, tokenizer):
    log, expected = tmp_path / "log", greedy_text(model, tokenizer, H2O(16), "private", 20)
    body = {"prompt": "private", "max_tokens": 20, "temperature": 0}
    with launched(log, "serve", "--model", model_path, "--port", 0, *OPTIONS) as process:
        server = Server(port_of(process, log))

        def new_replica():
            with suppress(IndexError):  # an error's page names none
                return {server.get("/metrics")[1].split('replica="')[1].split('"')[0]} - first

        def both():
            first.update(new_replica() or ())
            return len(first) == 2

        first = set()
        wait_until(both)
        assert server.post(body)[1]["choices"][0]["text"] == expected
        assert server.post(body | {"n": 0})[1]["error"]["param"] == "n"
        for name in "abcdef":
            chat = body | {"messages": [{"role": "user", "content": name}], "max_tokens": 1}
            usages = [server.post(chat, "/v1/chat/completions")[1]["usage"] for _ in range(3)]
            assert [each["prompt_tokens_details"]["cached_tokens"] for each in usages] == [0, 18, 18]
        assert addresses_in_use(process) - {"::1"} == {"127.0.0.1"}
        assert not titled(process, "dashboard.py")  # the process that would ask metadata addresses

        running = [server.send(body | {"max_tokens": 240, "stream": True}).getresponse() for _ in range(6)]
        titled(process, "ServeReplica")[0].kill()
        for response in running:
            with suppress(http.client.IncompleteRead):
                response.read()  # whole or broken off, but never left hanging
        while_running(process, log, new_replica)
        assert [server.post(body)[1]["choices"][0]["text"] for _ in range(6)] == [expected] * 6

        children = descendants(process)
        last = server.send(body | {"max_tokens": 240, "stream": True}).getresponse()
        process.send_signal(signal.SIGTERM)
        assert b'"finish_reason": "length"' in last.read()
        assert process.wait(PATIENCE) == 0
        assert_all_end(children)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """A Ray that is already running: its first process and its address."""
    for name, value in LOOPBACK_ONLY.items():
        monkeypatch.setenv(name, value)  # for the command that joins it, too
    log = tmp_path / "cluster-log"
    with launched(log, program=("-c", HEAD)) as head:
        yield head, while_running(head, log, lambda: re.search(r"Ray at (\S+)\n", log.read_text()))[1]


@starts_ray
def test_a_batch_is_whole_though_a_worker_is_killed(
    cluster, model_path, tmp_path, model, tokenizer, one_request
):
    texts = ["One", "Two two", "Three " * 9]
    rows = [{"id": number, "prompt": texts[number % 3]} for number in range(120)]
    prompts = write_rows(tmp_path / "prompts.jsonl", [*rows, {"prompt": 5}])
    log, output, partial = tmp_path / "log", tmp_path / "answers", tmp_path / "answers.partial"
    options = ("-o", output, "-m", model_path, "-n", 20, "--cache-memory", f"{one_request}B", *OPTIONS)
    head, address = cluster
    with launched(log, "batch", prompts, "--ray-address", address, *options) as process:
        while_running(process, log, partial.exists)
        # Ray adds the name of the running method to a worker's title.
        while_running(process, log, lambda: titled(head, "(Answerer)).submit"))[0].kill()
        assert not output.exists()
        assert process.wait(PATIENCE) == 0, log.read_text()
    *answers, bad = read_records(output)
    expected = [greedy_text(model, tokenizer, H2O(16), text, 20) for text in texts]
    assert [(each["id"], each["text"]) for each in answers] == list(enumerate(expected * 40))
    assert bad["error"]["param"] == "prompt"


def test_a_wrong_address_is_refused_at_once(command):
    with bind("127.0.0.1", 0) as unused:
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        assert f"No Ray cluster answers at {address}" in command("serve", "--ray-address", address)[2]
    assert "HOST:PORT" in command("serve", "--ray-address", "127.0.0.1")[2]


def test_a_worker_answers_a_group_of_rows_in_either_format(model_path, model, tokenizer):
    rows = [Row(1, 1, '"One"'), Row(2, 2, '{"custom_id": "a", "body": {"prompt": "One"}}', openai=True)]
    worker = Answerer(Settings(str(model_path), H2O(16), pack=False), Defaults(3, 0, 0))
    plain, enveloped = json.loads(worker({"rows": json.dumps(rows)})["records"])
    expected = greedy_text(model, tokenizer, H2O(16), "One", 3)
    assert plain["text"] == enveloped["response"]["body"]["choices"][0]["text"] == expected
