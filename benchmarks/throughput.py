"""Tokens a second with as many long sequences as fit in one amount of cache memory, on a CPU.

python benchmarks/throughput.py --file data/austen-emma.txt --questions data/xquad.en.json \\
  --binary build/bin/llama-batched-bench --gguf f32.gguf --gguf bf16.gguf

See llama_cpp.py for building llama.cpp and making its files. Every side reads one prompt, gives each
sequence its own copy of the cache, and then decodes given tokens, with their logits and without sampling. Our
sequences each go on with another part of the text, and re-read as generate() would. llama.cpp runs with flash
attention on and off, and the faster counts; its q8_0 cache needs it on.

The answers kept are counted as in rereading.py. For llama.cpp's caches they come from transformers, with keys
and values rounded as those formats round them.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import torch
from rereading import kept_answers, shown_as
from transformers import DynamicCache, StaticCache

from kvprune import Auto, PrunedCache
from kvprune.core.reread import QUESTION
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.speed.timing import repeated
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.tasks.squad import read_paragraphs
from kvprune.files import read_text
from kvprune.hf.architecture import describe
from kvprune.loading import load_model
from kvprune.serving.config import parse_memory

BYTES_A_NUMBER = {"f16": 2, "q8_0": 34 / 32}
EVEN_STEPS = 24  # are timed of a cache that evicts nothing


def rate(model, cache, tokens, before=lambda: None):
    """Tokens a second over [rows, steps], after a first step that is not timed."""
    model(tokens[:, :1], cache=cache)
    start = time.perf_counter()
    for column in tokens[:, 1:].split(1, 1):
        before()
        model(column, cache=cache)
    return tokens[:, 1:].numel() / (time.perf_counter() - start)


def static(given, model, text):
    found, longest = describe(model), given.length + EVEN_STEPS + 1
    rows = given.memory // found.dense_bytes(given.length + given.steps, model.dtype)
    cache = StaticCache(config=model.config, max_cache_len=longest)
    for index, shape in enumerate(found.shapes):  # a step's time does not depend on what the keys hold
        cache.update(*torch.randn(2, rows, shape.heads, given.length, shape.dim), index)
    return rows, rate(model, cache, text[: rows * (EVEN_STEPS + 1)].view(rows, -1))


def pruned(given, model, text, budget):
    cache, prompt = PrunedCache(model, Auto(budget), reread=True), text[None, : given.length]
    cache.expect([given.length])
    model(prompt[:, :-QUESTION], cache=cache, logits_to_keep=1)
    cache.reread(prompt[0])
    model(prompt[:, -QUESTION:], cache=cache, logits_to_keep=1)
    rows = given.memory // cache.nbytes
    cache = repeated(cache, rows)
    later = text[given.length : given.length + rows * (given.steps + 1)].view(rows, -1)
    speed = rate(model, cache, later, cache.follow)
    print(f"  {budget}: {cache.nbytes:,} bytes at the end", file=sys.stderr)
    return rows, speed


def llama_cpp(given, model, weights, kind):
    longest = given.length + given.steps
    rows = int(given.memory // (describe(model).dense_bytes(longest, torch.int8) * BYTES_A_NUMBER[kind]))
    command = [given.binary, "-m", weights, "-t", torch.get_num_threads(), "-c", rows * longest, "-pps"]
    command += ["-npp", given.length, "-ntg", EVEN_STEPS, "-npl", rows, "-ctk", kind, "-ctv", kind]
    speeds = []
    for flash in ["on", "off"] if kind == "f16" else ["on"]:
        options = [*map(str, command), "-fa", flash, "--output-format", "jsonl"]
        done = subprocess.run(options, capture_output=True, text=True)
        lines = [each for each in done.stdout.splitlines() if each.startswith("{")]
        if done.returncode or not lines:
            sys.exit(f"llama-batched-bench failed:\n{done.stderr[-2000:]}")
        speeds.append(json.loads(lines[0])["speed_tg"])
    print(f"  {kind}, with flash attention and without: {speeds}", file=sys.stderr)
    return rows, max(speeds)


class Rounded(DynamicCache):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def update(self, keys, values, *arguments, **options):
        return super().update(self.rounded(keys), self.rounded(values), *arguments, **options)

    def rounded(self, vectors):
        if self.kind == "f16":
            return vectors.half().float()
        blocks = vectors.unflatten(-1, (-1, 32))
        step = blocks.abs().amax(-1, keepdim=True).clamp(min=1e-30) / 127
        return ((blocks / step).round() * step.half().float()).flatten(-2)


class WithRounding(Subject):
    def new_cache(self, candidate, prompts=()):
        is_theirs = candidate.name in BYTES_A_NUMBER
        return Rounded(candidate.name) if is_theirs else super().new_cache(candidate, prompts)


def answers(given, model, tokenizer):
    candidates = [Candidate(kind) for kind in BYTES_A_NUMBER]
    candidates += [Candidate(each, Auto(each), {"reread": True}) for each in given.budgets]
    subject = WithRounding(model, tokenizer, [FULL, *candidates])
    paragraphs = read_paragraphs(given.questions, skip=8)[:80]
    for candidate, found, _ in kept_answers(subject, paragraphs, 7900):
        parts = ("{count} of {of}".format_map(found[name]["kept"]) for name in ("questions", "quotes"))
        share, nats = shown_as(found["kept"]["share"], ".0%"), shown_as(found["questions"]["nats"], "+.2f")
        print(
            f"{candidate.name}: kept {share}; questions {next(parts)}, {nats} nats; quotes {next(parts)}",
            flush=True,
        )


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--file", required=True)
    parser.add_argument("--questions", help="in SQuAD's format; without it no answers are counted")
    parser.add_argument("--binary", help="llama-batched-bench")
    parser.add_argument("--gguf", action="append", default=[], help="the model's weights; may be repeated")
    parser.add_argument("--memory", type=parse_memory, default="1.5GB")
    parser.add_argument("--length", type=int, default=8000)
    parser.add_argument("--steps", type=int, default=128, help="of ours; enough to hold an eviction")
    parser.add_argument("--budgets", type=lambda text: text.split(","), default="10x,50x")
    given = parser.parse_args()

    model, tokenizer = load_model(given.model, "cpu", "float32", pack_for=8)
    text = torch.tensor(tokenizer(read_text(given.file), verbose=False).input_ids)

    def show(name, rows, speed):
        print(f"| {name} | {rows} | {speed:.0f} |", flush=True)

    print("| Cache | Sequences | Tokens a second |\n|---|---:|---:|")
    show("static", *static(given, model, text))
    for budget in given.budgets:
        show(budget, *pruned(given, model, text, budget))
    for weights in given.gguf:
        for kind in BYTES_A_NUMBER:
            show(f"llama.cpp, {Path(weights).stem} weights, {kind}", *llama_cpp(given, model, weights, kind))
    if given.questions:
        answers(given, model, tokenizer)


if __name__ == "__main__":
    main()
