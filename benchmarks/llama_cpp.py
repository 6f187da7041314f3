"""Tokens a second and cache bytes beside llama.cpp, at batch 1 on a CPU, on the same number of threads.

python benchmarks/llama_cpp.py --binary build/bin/llama-bench --f32 model-f32.gguf --q8 model-q8_0.gguf

Build llama-bench for this CPU (cmake -DGGML_NATIVE=ON): a generic build lacks its vector instructions and
would flatter us. Make the files with its convert_hf_to_gguf.py, and --outtype f32, bf16 or q8_0.

llama.cpp runs with flash attention on and off, and the faster counts, for prompt and decode each. Its q4_0
cache needs it on. Decoding is by the mean step on both sides. Its cache bytes are computed from the format.
Our steps are timed as they are, and compiled.
"""

import argparse
import copy
import json
import statistics
import subprocess
import sys
from dataclasses import replace

import torch

from kvprune.budget import format_bytes
from kvprune.evaluation.speed.timing import PRUNED, Run
from kvprune.hf.architecture import describe
from kvprune.loading import load_model
from kvprune.policies.named import named_policy

BYTES_A_NUMBER = {"f16": 2, "q4_0": 18 / 32}
LONG = 1024  # beside a longer prompt a cold start is nothing, and a warm-up would read it twice


def theirs(given, weights, cache, flash, *test):
    """The best tokens a second of one llama-bench test."""
    command = [given.binary, "-m", weights, "-t", given.threads, "-r", given.repeats, "-o", "json", *test]
    command += ["-ctk", cache, "-ctv", cache, "-fa", flash if cache == "f16" else 1]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"llama-bench failed:\n{done.stderr}")
    rates = {result["flash_attn"]: result["avg_ts"] for result in json.loads(done.stdout)}
    print(f"  by flash attention: {rates}", file=sys.stderr)
    return max(rates.values())


def ours(given, model, budget, depth):
    """Tokens a second for the prompt and for each way of decoding, and the cache's bytes."""
    run = Run.of(PRUNED, model, named_policy("auto", budget), None, 0)
    prompt = torch.randint(model.config.vocab_size, (1, depth))
    run.read(prompt[:, :400])  # compiling and first allocations are not timed, as in llama-bench
    for _ in range(given.repeats):
        run.read(prompt)
    runs = {"": run}
    if given.compile:
        runs[", compiled"] = replace(run, cache=copy.deepcopy(run.cache), step_seconds=[])
        runs[", compiled"].compile()
    for each in runs.values():
        for _ in range(1 + given.steps):
            each.step()
    reading = depth / statistics.mean(run.prompt_seconds[1:])
    return {
        how: (reading, 1 / statistics.mean(each.step_seconds[1:]), each.cache_bytes)
        for how, each in runs.items()
    }


def show(depth, name, prompt, decode, held):
    print(f"| {depth:,} | {name} | {prompt:,.0f} | {decode:.1f} | {format_bytes(held)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--binary", required=True, help="llama-bench")
    parser.add_argument("--f32", required=True, help="the model as a float32 GGUF file")
    parser.add_argument("--bf16", help="the same in bfloat16, in which our packed copy holds such weights")
    parser.add_argument("--q8", help="the same with Q8_0 weights, which is what its users run")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--depths", default="512,2048,8000")
    parser.add_argument("--budgets", default="10x,20%")
    parser.add_argument("--caches", default="f16,q4_0", help="llama.cpp's, with float32 weights")
    parser.add_argument("--prompt-flash", default="0,1", help="the settings of flash attention to try")
    parser.add_argument("--decode-flash", default="0,1")
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--steps", type=int, default=128)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--threads", type=int, default=2)
    given = parser.parse_args()

    torch.set_num_threads(given.threads)
    model, _ = load_model(given.model, "cpu", "float32", pack_for=1)
    peers = [("float32", given.f32, cache) for cache in given.caches.split(",")]
    peers += [(name, file, "f16") for name, file in (("bfloat16", given.bf16), ("Q8_0", given.q8)) if file]
    print("| Depth | | Prompt, tokens/s | Decode, tokens/s | Cache |\n|---:|---|---:|---:|---:|")
    for depth in map(int, given.depths.split(",")):
        for budget in given.budgets.split(","):
            for how, figures in ours(given, model, budget, depth).items():
                show(depth, f"kvprune, float32 weights, Auto {budget}{how}", *figures)
        numbers = describe(model).dense_bytes(depth + given.steps, torch.int8)
        for name, weights, cache in peers:
            cold = ["--no-warmup"] * (depth > LONG)
            prompt = theirs(given, weights, cache, given.prompt_flash, "-p", depth, "-n", 0, *cold)
            decode = theirs(
                given, weights, cache, given.decode_flash, "-p", 0, "-n", given.steps, "-d", depth
            )
            held = numbers * BYTES_A_NUMBER[cache]
            show(depth, f"llama.cpp, {name} weights, {cache} cache", prompt, decode, held)


if __name__ == "__main__":
    main()
