"""Auto beside kvpress's SnapKV: decode steps in turns, and peak memory in a fresh process for each.

python benchmarks/kvpress_speed.py --python kvpress-venv/bin/python
"""

import argparse
import statistics

import torch
from kvpress_link import kvpress

from kvprune import Auto
from kvprune.evaluation.speed import benchmark, timing
from kvprune.loading import load_model

BUDGET = 0.2
TURNS, STEPS_A_TURN = 10, 4


def decode(given, model, tokenizer):
    prompt = torch.randint(len(tokenizer), (given.batch_size, given.prompt_tokens))
    ours, theirs = timing.Run.of(timing.PRUNED, model, Auto(BUDGET), None, 0), []
    with kvpress(given.python, given.model, tokenizer, given.batch_size) as call:
        pressed = call("read", "SnapKV", BUDGET, prompt.tolist())
        ours.read(prompt)
        for _ in range(TURNS):
            theirs += [call("step") for _ in range(STEPS_A_TURN)]
            for _ in range(STEPS_A_TURN):
                ours.step()
    fast, slow = statistics.median(ours.step_seconds), statistics.median(theirs)
    print(f"SnapKV: prompt {pressed['seconds']:.1f} s, step {slow * 1000:.1f} ms, {pressed['bytes']:,} bytes")
    print(
        f"Auto: prompt {ours.prompt_seconds[0]:.1f} s, step {fast * 1000:.1f} ms, {ours.cache_bytes:,} bytes"
    )
    print(f"Auto decodes {slow / fast:.2f} times as fast", flush=True)


def peak_memory(given, tokenizer):
    setup = benchmark.Bench(
        given.model, "cpu", "float32", True, Auto(BUDGET), None, 1, given.long_prompt, 4, None
    )
    with kvpress(given.python, given.model, tokenizer, 1) as call:
        call("read", "SnapKV", BUDGET, torch.randint(len(tokenizer), (1, given.long_prompt)).tolist())
        for _ in range(setup.new_tokens):
            call("step")
        peaks = {"SnapKV": call("peak")}
    peaks |= {kind: benchmark.peak_bytes(setup, kind) for kind in (timing.PRUNED, timing.DEFAULT)}
    for name, peak in peaks.items():
        print(f"Peak memory on {given.long_prompt:,} tokens, {name}: {peak / 1e6:,.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", required=True, help="one that has kvpress")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--batch-size", type=int, default=4)
    parser.add_argument("--prompt-tokens", type=int, default=4096, help="for decoding; 0 skips that part")
    parser.add_argument("--long-prompt", type=int, default=8000, help="for peak memory; 0 skips that part")
    given = parser.parse_args()
    torch.manual_seed(0)
    model, tokenizer = load_model(given.model, "cpu", pack_for=given.batch_size)
    if given.prompt_tokens:
        decode(given, model, tokenizer)
    if given.long_prompt:
        peak_memory(given, tokenizer)


if __name__ == "__main__":
    main()
