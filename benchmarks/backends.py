"""Our time over the stock default cache's, for one sequence on each backend of a CPU.

python benchmarks/backends.py --file data/austen-emma.txt
python benchmarks/backends.py --file data/austen-emma.txt --cases torch:10x:4096,cpu:20%:512

A case is a backend, a budget of Auto's and a prompt's tokens. The caches take turns. Prompts count by their
median, and steps by their mean, so that evictions are included.
"""

import argparse
import statistics
from collections import defaultdict

import torch

from kvprune import Auto
from kvprune.evaluation.speed.timing import DEFAULT, LIMIT, PRUNED, Run
from kvprune.files import read_text
from kvprune.loading import load_model

CASES = "cpu:10x:200,cpu:10x:4096,torch:10x:4096,torch:410:2048"
STEPS_A_TURN = 8


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--file", required=True)
    parser.add_argument("--cases", default=CASES)
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--tokens", type=int, default=8192, help="each prompt is repeated up to this many")
    given = parser.parse_args()

    model, tokenizer = load_model(given.model, "cpu", pack_for=1)
    by_length = defaultdict(list)
    for backend, budget, length in (each.split(":") for each in given.cases.split(",")):
        by_length[int(length)].append((backend, budget))
    text = torch.tensor([tokenizer(read_text(given.file)[: 16 * max(by_length)], verbose=False).input_ids])
    print("| Tokens | Cache | Prompt, s | Ratio | Step, ms | Ratio |\n|---:|---|---:|---:|---:|---:|")
    for length, cases in by_length.items():
        runs = {kind: Run.of(kind, model, None, None, 0) for kind in (DEFAULT, LIMIT)}
        for backend, budget in cases:
            runs[f"{backend}, {budget}"] = Run.of(PRUNED, model, Auto(budget), None, 0, backend)
        for run in runs.values():  # compiling and first allocations are not timed
            run.read(text[:, : min(length, 400)])
        for _ in range(max(1, min(15, given.tokens // length))):
            for run in runs.values():
                run.read(text[:, :length])
        for _ in range(given.steps // STEPS_A_TURN):
            for run in runs.values():
                for _ in range(STEPS_A_TURN):
                    run.step()
        times = {
            name: (statistics.median(run.prompt_seconds[1:]), statistics.mean(run.step_seconds))
            for name, run in runs.items()
        }
        for name, (prompt, step) in times.items():
            figures = prompt, prompt / times[DEFAULT][0], 1000 * step, step / times[DEFAULT][1]
            print(
                f"| {length:,} | {name} |", "{:.2f} | {:.2f} | {:.1f} | {:.2f} |".format(*figures), flush=True
            )


if __name__ == "__main__":
    main()
