"""What the serving tests share."""

import http.client
import json
import re
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import openai
import psutil
import torch
import uvicorn
from prometheus_client.parser import text_string_to_metric_families
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from kvprune import PrunedCache
from kvprune.serving.config import Access
from kvprune.serving.engine.draw import Draw
from kvprune.serving.engine.sampling import Sampler, SamplingParams
from kvprune.serving.http.app import make_app
from kvprune.serving.http.listening import bind
from kvprune.serving.http.worker import Worker
from kvprune.serving.protocol.request import parse_request
from support import tiny_model

PATIENCE = 300  # seconds; only a failing test waits this long
_TEMPLATE = (
    "{% for m in messages %}{% if m.role == 'system' and not loop.first %}"
    "{{ raise_exception('system must come first') }}{% endif %}"
    "[{{ m.role }}]{{ m.content }}{% endfor %}{% if add_generation_prompt %}[assistant]{% endif %}"
)


def byte_tokenizer():
    """A token for each byte and none that ends a text, so an answer is as long as was asked."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    inner = Tokenizer(models.BPE({letter: index for index, letter in enumerate(alphabet)}, []))
    inner.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    inner.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=inner, chat_template=_TEMPLATE)


def byte_model(**overrides):
    return tiny_model("llama", **{"vocab_size": 256} | overrides)


def submit(service, **body):
    """Hands a request, greedy unless it says otherwise, to the engine."""
    group = service.prepare(parse_request({"temperature": 0} | body, chat="messages" in body))
    service.engine.scheduler.submit(group)
    return group


def finish(service):
    engine, scheduler = service.engine, service.engine.scheduler
    while engine.busy:
        engine.step()
        assert engine.cache_bytes + engine.prefixes.nbytes <= scheduler.memory >= scheduler.reserved
    assert (engine.cache_bytes, scheduler.reserved, scheduler.waiting) == (0, 0, 0)


def answer(service, **body):
    group = submit(service, **body)
    finish(service)
    assert group.error is None
    return group.sequences[0]


def count_reads(model):
    """A list that gets the number of tokens in each call of the model."""
    counts = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, given: counts.append(given[0].numel()))
    return counts


def dictate(monkeypatch, tokens):
    """Makes a random model favour these tokens, one after the other."""
    script, wish = iter(tokens), Sampler.wish

    def favouring(*given):
        if (own := wish(*given)).forced is not None:
            return own
        bias = dict(zip(*own.bias or ((), ()), strict=True)) | {next(script): 1000}
        return own._replace(bias=(np.array(list(bias)), np.array(list(bias.values()), np.float32)))

    monkeypatch.setattr(Sampler, "wish", favouring)


def favour(sequence, token):
    """It writes this token, if its sampler lets it."""
    (update,) = Draw([sequence], torch.zeros(1, 340).index_fill(1, torch.tensor(token), 100)).updates()
    assert sequence.error is None
    return update


def copying(tokens):
    """A sampler that writes these."""
    forcing, script = SimpleNamespace(forced=tokens[0]), iter(tokens[1:])
    forcing.accept = lambda _: setattr(forcing, "forced", next(script, None))
    return Sampler(SamplingParams(), forcing=forcing)


def greedy(model, policy, tokens, count):
    """What generate() writes for one prompt alone."""
    cache = {} if policy is None else {"cache": PrunedCache(model, policy)}
    inputs = torch.tensor([tokens])
    mask = torch.ones_like(inputs)
    output = model.generate(inputs, attention_mask=mask, max_new_tokens=count, do_sample=False, **cache)
    return output[0, len(tokens) :].tolist()


def greedy_text(model, tokenizer, policy, prompt, count):
    return tokenizer.decode(greedy(model, policy, tokenizer.encode(prompt), count))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "The condition never came true."
        time.sleep(0.01)
    return result


class Server:
    def __init__(self, port, api_key=None):
        self.port, self.url = port, f"http://127.0.0.1:{port}/v1"
        self.client = openai.OpenAI(
            base_url=self.url,
            api_key=api_key or "unused",
            max_retries=0,
            timeout=PATIENCE,
            http_client=openai.DefaultHttpxClient(trust_env=False),
        )

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)

    def send(self, body, path="/v1/completions"):
        """Sends a request and returns the open connection."""
        connection = self.connect()
        connection.request("POST", path, json.dumps(body) if isinstance(body, dict) else body)
        return connection

    def post(self, body, path="/v1/completions"):
        return answer_of(self.send(body, path))

    def get(self, path):
        with closing(self.connect()) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = [each for family in families for each in family.samples if each.name == f"kvprune_{name}"]
        return sum(each.value for each in samples if labels.items() <= each.labels.items())


@contextmanager
def running(app):
    """Serves an app on a loopback port, in a thread."""
    with bind("127.0.0.1", 0) as listener:
        listener.listen()
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none", lifespan="off"))
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        wait_until(lambda: server.started)
        try:
            yield listener.getsockname()[1]
        finally:
            server.should_exit = server.force_exit = True
            thread.join()


@contextmanager
def serving(model, make_service, access=None, api_key=None):
    with closing(Worker(make_service)) as worker, running(make_app(worker, access or Access())) as port:
        server = Server(port, api_key)
        # Tests hold the model still with this, in place of relying on how long it takes.
        server.worker, server.may_step = worker, threading.Event()
        server.may_step.set()
        model.register_forward_pre_hook(lambda *_: server.may_step.wait() and None)
        try:
            yield server
        finally:
            server.may_step.set()


def answer_of(connection):
    with closing(connection):
        response = connection.getresponse()
        return response.status, json.loads(response.read())


@contextmanager
def launched(log, *arguments, program=("-m", "kvprune")):
    """A command in a process of its own. Whatever is left of it or its children is ended afterwards."""
    with log.open("w") as file:
        command = [sys.executable, *program, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=file, stderr=file)
    try:
        yield process
    finally:
        for each in [*descendants(process), process]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []


def while_running(process, log, condition):
    def checked():
        assert process.poll() is None, log.read_text()
        return condition()

    return wait_until(checked)


def port_of(process, log):
    pattern = re.compile(r"Listening on http://127\.0\.0\.1:(\d+)/v1")
    return int(while_running(process, log, lambda: pattern.search(log.read_text()))[1])


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def read_records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]
