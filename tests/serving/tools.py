"""What the serving tests share."""

import http.client
import json
import re
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress

import openai
import psutil
import torch
from prometheus_client.parser import text_string_to_metric_families
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from kvprune import PrunedCache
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


def byte_model():
    return tiny_model("llama", vocab_size=256)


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
        self.port = port
        self.client = openai.OpenAI(
            base_url=f"http://127.0.0.1:{port}/v1",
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
