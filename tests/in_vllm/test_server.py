"""SmolLM2-135M-Instruct through `vllm serve` and the `openai` package."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import openai
import psutil
import pytest
import torch

from kvprune import Auto, PrunedCache
from support import ROOT

MODEL, CONTEXT = "HuggingFaceTB/SmolLM2-135M-Instruct", 8192
TOKEN_BYTES = 30 * 3 * 2 * 64 * 2  # at 16 bits
MEMORY = (4096 + 16) * TOKEN_BYTES  # vLLM's own blocks would hold one request of 4,096 tokens


class Server:
    def __init__(self, port, process):
        self.process, self.http = process, httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=900)
        self.client = openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="none", max_retries=0)

    def worker(self, method):
        return (
            self.http.post("/collective_rpc", json={"method": method}).raise_for_status().json()["results"][0]
        )

    def metric(self, name):
        return float(re.search(rf"^vllm:{name}{{.*}} (\S+)", self.http.get("/metrics").text, re.M)[1])

    def complete(self, prompt, count, **options):
        extra = {"return_token_ids": True} | options.pop("extra_body", {})
        return self.client.completions.create(
            model=MODEL, prompt=prompt, max_tokens=count, temperature=0, extra_body=extra, **options
        )

    def wait_until(self, condition):
        deadline = time.monotonic() + 600
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline
            time.sleep(0.2)

    def is_up(self):
        try:
            return self.http.get("/health").is_success
        except httpx.TransportError:
            return False

    def assert_empty(self):
        self.wait_until(lambda: not self.metric("num_requests_running") and not self.worker("held")["now"])
        assert self.metric("kv_cache_usage_perc") == 0


@pytest.fixture(scope="module", params=[None, "float32"], ids=["four bits", "unrounded"])
def storage(request):
    return request.param


@pytest.fixture(scope="module")
def server(smollm2_path, storage):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = {
        "host": "127.0.0.1",
        "port": port,
        "dtype": "float32",
        "max-model-len": CONTEXT,
        "max-num-batched-tokens": 512,
        "kv-cache-memory-bytes": MEMORY,
        "generation-config": "vllm",
        "worker-extension-cls": "plain_torch.probe.Probe",
        "additional-config": json.dumps({"kvprune": {"budget": "10x", "storage": storage}}),
    }
    command = [Path(sys.executable).with_name("vllm"), "serve", MODEL, "--enforce-eager"]
    environment = os.environ | {"VLLM_SERVER_DEV_MODE": "1", "VLLM_ENABLE_V1_MULTIPROCESSING": "1"}
    process = psutil.Popen(
        [*command, *(f"--{name}={value}" for name, value in options.items())], env=environment
    )
    try:
        running = Server(port, process)
        running.wait_until(running.is_up)
        yield running
    finally:
        for each in (*process.children(recursive=True), process) if process.poll() is None else ():
            each.kill()


@pytest.fixture(scope="module")
def mixed(smollm2, smollm2_tokenizer, document, storage):
    """Twenty prompts, each with its number of new tokens, and the logits of its answer in transformers."""
    handbook = (ROOT / "examples" / "handbook.txt").read_text(encoding="utf-8")
    tasks = (
        "Summarise this.",
        "What is the code for the front door?",
        "Repeat the second sentence.",
        "Who is named?",
    )
    sizes, cases = (0, 6000, 150, 2500, 700), []
    for number in range(20):
        text = (handbook, document)[number % 2][: sizes[number % 5] * (20 + number) // 30]
        messages = [{"role": "user", "content": f"{text}\n\n{tasks[number % 4]}".strip()}]
        prompt = smollm2_tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"]
        count, cache = 12 + 5 * (number % 7), PrunedCache(smollm2, Auto("10x"), storage=storage, reread=True)
        wanted = {"do_sample": False, "output_logits": True, "return_dict_in_generate": True}
        output = smollm2.generate(torch.tensor([prompt]), cache=cache, max_new_tokens=count, **wanted)
        cases.append((prompt, count, torch.cat(output.logits)))
    return cases


def answered(server, cases, pool):
    return [pool.submit(lambda case=case: server.complete(*case[:2]).choices[0].token_ids) for case in cases]


def assert_same(futures, cases, storage):
    """Unrounded, every token. At four bits a float's last bit can put a number on the next level, which
    moves logits by some tenths, in transformers too. So there an answer may part at a near tie."""
    ties = []
    for future, (_, _, logits) in zip(futures, cases, strict=True):
        if (tokens := future.result()) != (wanted := logits.argmax(1).tolist()):
            at = next(
                at for at, (ours, theirs) in enumerate(zip(tokens, wanted, strict=False)) if ours != theirs
            )
            ties.append(round(float(logits[at].max() - logits[at, tokens[at]]), 3))
    print(
        f"{len(cases) - len(ties)} of {len(cases)} answers are the same. The others part at gaps of {ties}."
    )
    assert len(ties) <= (0 if storage else len(cases) // 2) and max(ties, default=0) < 0.5


def test_every_listener_is_on_loopback(server):
    processes = server.process, *server.process.children(recursive=True)
    hosts = {own.laddr.ip for each in processes for own in each.net_connections() if own.status == "LISTEN"}
    assert hosts and hosts <= {"127.0.0.1", "::1"}


def test_twenty_mixed_requests_equal_transformers(server, mixed, storage):
    server.worker("watch")
    with ThreadPoolExecutor(20) as pool:
        assert_same(answered(server, mixed, pool), mixed, storage)
    held = server.worker("held")
    assert held["mixed_steps"] and held["passages"] and held["requests"] > 5
    server.assert_empty()


def test_they_do_so_with_aborts_and_preemption(server, mixed, storage):
    def abandon(prompt):
        with server.complete(prompt, 2000, stream=True, extra_body={"ignore_eos": True}) as stream:
            next(iter(stream))

    server.worker("watch")
    preempted = server.metric("num_preemptions_total")
    with ThreadPoolExecutor(24) as pool:
        aborted = [pool.submit(abandon, case[0]) for case in mixed[:4]]
        futures = answered(server, mixed, pool)
        for done in (4, 14):
            server.wait_until(lambda done=done: sum(each.done() for each in futures) >= done)
            server.http.post(
                "/reset_prefix_cache", params={"reset_running_requests": True}
            ).raise_for_status()
        assert_same(futures, mixed, storage)
        assert not any(each.exception() for each in aborted)
    assert server.metric("num_preemptions_total") >= preempted + 5
    assert server.worker("held")["bytes"] <= MEMORY
    server.assert_empty()


@pytest.mark.parametrize("storage", [None], indirect=True, ids=["four bits"])
def test_eight_times_as_many_long_requests_run_together(server, smollm2_tokenizer, document):
    ids = smollm2_tokenizer(document * 12, verbose=False).input_ids
    cases, count = [ids[first : first + 4096 - 96] for first in range(8)], 96
    server.worker("watch")
    preempted = server.metric("num_preemptions_total")
    with ThreadPoolExecutor(8) as pool:
        outputs = list(
            pool.map(lambda own: server.complete(own, count, extra_body={"ignore_eos": True}), cases)
        )
    held = server.worker("held")
    assert [each.usage.total_tokens for each in outputs] == [4096] * 8
    assert (
        held["requests"] == 8 * (MEMORY // TOKEN_BYTES // 4096)
        and held["bytes"] <= MEMORY
        and not held["pool"]
    )
    assert server.metric("num_preemptions_total") == preempted
    server.assert_empty()


def test_the_check_for_a_gpu_passes_here(smollm2_path):
    options = {"dtype": "float32", "enforce_eager": True, "kv_cache_memory_bytes": 1 << 28}
    command = [sys.executable, ROOT / "examples" / "check_vllm.py", MODEL, "--options", json.dumps(options)]
    done = subprocess.run(command, capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr[-3000:]
