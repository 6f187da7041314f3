"""Load on `kvprune serve`, over loopback: python benchmarks/serving.py [scaling] [capacity] [soak] [reuse]

Each part starts its own servers, sends a fixed number of requests and prints one JSON line a result.
The part `beside`, with --other CHECKOUT/src, sets eight clients' throughput beside another release's.
"""

import argparse
import http.client
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from tokenizers import Tokenizer

DOCUMENT = Path(__file__).parent.parent / "examples" / "document.txt"
TIMEOUT = 300
CONTEXT = 1024
_TURNS = 12


@dataclass(frozen=True)
class Server:
    port: int
    process: psutil.Process

    def send(self, body: bytes | None, path: str = "/v1/completions") -> http.client.HTTPConnection:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=TIMEOUT)
        connection.request("GET" if body is None else "POST", path, body)
        return connection

    def complete(self, prompt: list[int], count: int) -> tuple[str, int, float]:
        """The greedy text, its tokens and the seconds that it took."""
        start = time.perf_counter()
        with closing(self.send(request(prompt, count))) as connection:
            answer = json.load(connection.getresponse())
        return answer["choices"][0]["text"], answer["usage"]["completion_tokens"], time.perf_counter() - start

    def chat(self, *turns: str) -> tuple[str, dict[str, Any], float]:
        """The greedy answer, its usage and the seconds until its first token."""
        messages = [{"role": ("user", "assistant")[at % 2], "content": text} for at, text in enumerate(turns)]
        body = {"messages": messages, "max_tokens": 40, "temperature": 0, "stream": True}
        body["stream_options"] = {"include_usage": True}
        start = time.perf_counter()
        with closing(self.send(json.dumps(body).encode(), "/v1/chat/completions")) as connection:
            lines = (line for line in connection.getresponse() if line.startswith(b"data: {"))
            _role, *chunks, last = [(json.loads(line[6:]), time.perf_counter()) for line in lines]
        text = "".join(chunk["choices"][0]["delta"].get("content", "") for chunk, _ in chunks)
        return text, last[0]["usage"], chunks[0][1] - start

    def gauges(self) -> dict[str, float]:
        with closing(self.send(None, "/metrics")) as connection:
            text = connection.getresponse().read().decode()
        return {name: float(value) for name, value in re.findall(r"^kvprune_(\w+)\S* (\S+)", text, re.M)}


def request(prompt: list[int], count: int, **options: Any) -> bytes:
    return json.dumps({"prompt": prompt, "max_tokens": count, "temperature": 0} | options).encode()


@contextmanager
def serving(model: str, *options: str, context: int = CONTEXT, source: str = "") -> Iterator[Server]:
    command = [sys.executable, "-m", "kvprune", "serve", "--model", model, "--port", "0", *options]
    with tempfile.TemporaryDirectory() as folder, (log := Path(folder, "log")).open("w") as file:
        environment = os.environ | ({"PYTHONPATH": source} if source else {})
        process = subprocess.Popen([*command, "--max-context", str(context)], stderr=file, env=environment)
        try:
            deadline = time.monotonic() + TIMEOUT
            while not (found := re.search(r":(\d+)/v1", log.read_text())):
                if process.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"The server did not start.\n{log.read_text()}")
                time.sleep(0.1)
            yield Server(int(found[1]), psutil.Process(process.pid))
        finally:
            process.kill()
            process.wait()


def load(
    server: Server, prompts: Sequence[list[int]], count: int, clients: int, watch: bool = False
) -> tuple[list[str], dict[str, float]]:
    """Each client sends its next request when its last is answered."""
    peaks = {"requests_running": 0.0, "cache_bytes": 0.0} if watch else {}
    start = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        futures = [pool.submit(server.complete, prompt, count) for prompt in prompts]
        while watch and sum(not future.done() for future in futures) > 1:
            gauges = server.gauges()
            peaks = {name: max(peak, gauges[name]) for name, peak in peaks.items()}
            time.sleep(0.2)
    elapsed = time.perf_counter() - start
    texts, tokens, seconds = zip(*(future.result() for future in futures), strict=True)
    figures = {
        "tokens_per_second": sum(tokens) / elapsed,
        "median_seconds": np.median(seconds),
        "p99_seconds": np.percentile(seconds, 99),
    }
    return list(texts), figures | {f"peak_{name}": peak for name, peak in peaks.items()}


def report(part: str, **figures: Any) -> None:
    rounded = {
        name: round(value, 2) if isinstance(value, float) else value for name, value in figures.items()
    }
    print(json.dumps({"part": part} | rounded), flush=True)


Prompts = Callable[[int], list[int]]


def scaling(given: argparse.Namespace, prompt: Prompts) -> None:
    """One client against eight. Each has a new server and no prompt twice, so reuse only costs."""
    short = [[first, *prompt(31)] for first in range(100, 132)]
    long = [[200 + index, *prompt(220 + 40 * index)] for index in range(8)]  # pruned, and read in chunks
    texts, speeds = [], []
    for clients, prompts in ((1, short[:16]), (8, short)):
        with serving(given.model, "--policy", given.policy) as server:
            load(server, [[first] for first in range(8)], 4, clients=8)
            answers, figures = load(server, prompts, 96, clients)
            speeds.append(figures["tokens_per_second"])
            report("scaling", clients=clients, **figures, ratio=speeds[-1] / speeds[0])
            texts.append(answers[:16] + load(server, long, 32, clients)[0])
    report("equality", answers=len(texts[0]), equal_to_solo=sum(map(str.__eq__, *texts)))


def beside(given: argparse.Namespace, prompt: Prompts) -> None:
    """Servers with their own defaults take turns, as this machine's speed drifts."""
    with ExitStack() as stack:
        servers = {
            each: stack.enter_context(serving(given.model, "--policy", given.policy, source=each))
            for each in ("", *given.other)
        }
        speeds: dict[str, list[float]] = {each: [] for each in servers}
        for turn in range(1 + _TURNS):
            prompts = [[100 + 8 * turn + client, *prompt(31)] for client in range(8)]
            for source, server in servers.items():
                speeds[source] += [load(server, prompts, 96, clients=8)[1]["tokens_per_second"]] * bool(turn)
    for other in given.other:
        low, median, high = np.quantile(np.divide(speeds[""], speeds[other]), (0.25, 0.5, 0.75)).tolist()
        report("beside", other=other, ours_over_theirs=median, lower_quartile=low, upper_quartile=high)


def reuse(given: argparse.Namespace, prompt: Prompts) -> None:
    """Four requests that follow one about a long document, and the same on a server without reuse."""
    tokenizer, text = load_tokenizer(given.chat_model), DOCUMENT.read_text(encoding="utf-8")
    tokens = tokenizer.encode("\n\n".join(f"Part {part}. {text}" for part in range(1, 20))).ids
    document = tokenizer.decode(tokens[: given.document_tokens])
    question = f"{document}\n\nWhat is this text about?"
    with serving(given.chat_model, "--policy", given.policy, context=4096) as server:
        server.chat("Hello")
        answer, usage, first = server.chat(question)
        report("reuse", case="first", prompt_tokens=usage["prompt_tokens"], first_token_seconds=first)
        cases = {
            "follow-up": (question, answer, "Who appears in it?"),
            "regenerated": (question,),
            "edited": (question, answer, "Where does it take place?"),
            "new question": (f"{document}\n\nHow does it end?",),
        }
        results = {name: server.chat(*turns) for name, turns in cases.items()}
    with serving(given.chat_model, "--policy", given.policy, "--no-reuse", context=4096) as server:
        for name, (reused, usage, seconds) in results.items():
            fresh = answer if name == "regenerated" else server.chat(*cases[name])[0]
            figures = {"first_token_seconds": seconds, "percent_of_first": 100 * seconds / first}
            report(
                "reuse", case=name, **usage["prompt_tokens_details"], **figures, equals_fresh=reused == fresh
            )


def capacity(given: argparse.Namespace, prompt: Prompts) -> None:
    """Requests that fill the context, at equal cache memory."""
    prompts = [prompt(CONTEXT - 128) for _ in range(24)]
    for name in ("none", given.policy):
        with serving(given.model, "--policy", name, "--cache-memory", f"{given.megabytes}MB") as server:
            report("capacity", policy=name, **load(server, prompts, 128, clients=24, watch=True)[1])


def soak(given: argparse.Namespace, prompt: Prompts) -> None:
    """1,000 requests of every kind from 12 clients, with the server's memory after each 100."""
    chance = random.Random(0)
    kinds = [
        "whole",
        "stream",
        "sampled",
        "leaves",
        "leaves a stream",
        "malformed",
        "too long",
        "unsupported",
    ]
    cases = [
        (kind, prompt(chance.choice([4, 8, 16, 32, 64, 300]) + chance.randrange(8)), chance.randint(1, 16))
        for kind in chance.choices(kinds, [4, 4, 2, 2, 2, 3, 1, 2], k=1000)
    ]
    outcomes: Counter[str] = Counter()
    resident, fullest = [], 0.0
    cramped = ("--cache-memory", f"{given.megabytes / 4}MB", "--max-queue", "4")
    with serving(given.model, "--policy", given.policy, *cramped) as server:
        with ThreadPoolExecutor(12) as pool:
            for first in range(0, len(cases), 100):
                outcomes.update(pool.map(lambda case: outcome(server, *case), cases[first : first + 100]))
                resident.append(round(server.process.memory_info().rss / 1e6))
                gauges = server.gauges()
                held = gauges["cache_bytes"] + gauges["prefix_cache_bytes"]
                fullest = max(fullest, held / gauges["cache_limit_bytes"])
        time.sleep(1)
        gauges = server.gauges()
    left = {
        name: gauges[name]
        for name in ("requests_running", "requests_waiting", "cache_bytes", "prefix_cache_hits_total")
    }
    report("soak", outcomes=outcomes, resident_megabytes=resident, share_of_limit=fullest, **left)


def outcome(server: Server, kind: str, prompt: list[int], count: int) -> str:
    body = {
        "whole": request(prompt, count),
        "stream": request(prompt, count, stream=True),
        "sampled": request(prompt, count, temperature=1, top_p=0.9, stop="."),
        "leaves": request(prompt, 500),
        "leaves a stream": request(prompt, 500, stream=True),
        "malformed": request(prompt, count)[:-count],
        "too long": request(prompt * 300, count),
        "unsupported": request(prompt, count, suffix="end"),
    }[kind]
    with closing(server.send(body)) as connection:
        if kind.startswith("leaves"):
            time.sleep(count / 50)
            return "left"
        response = connection.getresponse()
        text = response.read().decode()
    if response.status == 200:
        return "answered" if re.search(r'"finish_reason": "(stop|length)"', text) else "UNFINISHED"
    if response.status == 429:
        time.sleep(float(response.headers["Retry-After"]))
    return f"refused with {response.status}" if json.loads(text)["error"]["message"] else "UNEXPLAINED"


def load_tokenizer(model: str) -> Tokenizer:
    file = Path(model, "tokenizer.json")
    return Tokenizer.from_file(str(file)) if file.exists() else Tokenizer.from_pretrained(model)


def main() -> None:
    parts = {part.__name__: part for part in (scaling, capacity, soak, reuse, beside)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}; by default four")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a Hugging Face name or a folder")
    parser.add_argument("--megabytes", type=float, default=160, help="of cache; the soak has a quarter")
    parser.add_argument("--chat-model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="for reuse")
    parser.add_argument("--document-tokens", type=int, default=3000, help="for reuse")
    parser.add_argument("--policy", default="auto")
    parser.add_argument("--other", action="append", default=[], help="for beside; may be repeated")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}")
    tokens = load_tokenizer(arguments.model).encode(DOCUMENT.read_text(encoding="utf-8")).ids
    for name in arguments.parts or list(parts)[:-1]:
        chance = random.Random(0)

        def prompt(length: int, chance: random.Random = chance) -> list[int]:
            start = chance.randrange(len(tokens))
            return [tokens[(start + offset) % len(tokens)] for offset in range(length)]

        parts[name](arguments, prompt)


if __name__ == "__main__":
    main()
