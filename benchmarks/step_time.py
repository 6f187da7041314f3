"""Time and cache bytes as a sequence grows, for the default cache and a fixed budget.

python benchmarks/step_time.py --model HuggingFaceTB/SmolLM2-135M-Instruct --plot step-time.png
python benchmarks/step_time.py --model MODEL --lengths 8000,20000,40000,80000 --no-default

The pruned cache reads random tokens, so its reading time is real. A step's time does not depend on what the
keys hold, so the default cache is filled with random ones, which saves it a quadratic reading.
"""

import argparse
import statistics
import time

import torch

from kvprune.evaluation.speed.timing import DEFAULT, PRUNED, Run
from kvprune.hf.versions import cache_argument
from kvprune.loading import load_model
from kvprune.policies.named import named_policy


@torch.no_grad()
def fill(run, length):
    """Brings a run's cache to `length` tokens."""
    model, count = run.model, length - run.cache.get_seq_length()
    if run.kind == PRUNED:
        tokens = torch.randint(model.config.vocab_size, (1, count), device=model.device)
        model(tokens, logits_to_keep=1, **cache_argument(model, run.cache))
        return
    for index, layer in enumerate(run.cache.layers):
        _, heads, _, size = layer.keys.shape
        keys = torch.randn(1, heads, count, size).to(layer.keys)
        run.cache.update(keys, keys, index)


def draw(lengths, milliseconds, budget, path):
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6, 3.5), layout="constrained").subplots()
    for kind, times in milliseconds.items():
        label = "default cache" if kind == DEFAULT else f"Auto, budget {budget}"
        axes.plot(lengths, times, marker="o", label=label)
    axes.set(xscale="log", xlabel="tokens seen", ylabel="ms per decode step", ylim=(0, None))
    axes.set_xticks(lengths, [f"{length:,}" for length in lengths])
    axes.minorticks_off()
    axes.legend()
    axes.figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", required=True)
    parser.add_argument("--budget", default="512")
    parser.add_argument("--lengths", default="512,1000,2000,4000,8000,16000,32000")
    parser.add_argument(
        "--steps", type=int, default=64, help="of the pruned cache; enough to hold an eviction"
    )
    parser.add_argument("--default", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--plot")
    given = parser.parse_args()

    model, _ = load_model(given.model, pack_for=1)
    lengths, policy = sorted(map(int, given.lengths.split(","))), named_policy("auto", given.budget)
    runs = [Run.of(kind, model, policy, None, 0) for kind in [DEFAULT] * given.default + [PRUNED]]
    milliseconds, reading = {run.kind: [] for run in runs}, 0.0
    for run in runs:
        run.read(torch.ones((1, 8), dtype=torch.long, device=model.device))
        run.step()
    for length in lengths:
        for run in runs:
            start = time.perf_counter()
            fill(run, length)
            reading += (time.perf_counter() - start) * (run.kind == PRUNED)
            steps = given.steps if run.kind == PRUNED else 5
            for _ in range(2 + steps):
                run.step()
            milliseconds[run.kind].append(mean := 1000 * statistics.mean(run.step_seconds[-steps:]))
            read = f", read in {reading:.1f} s so far" if run.kind == PRUNED else ""
            print(f"{length:,} {run.kind}: {mean:.1f} ms a step, {run.cache_bytes:,} bytes{read}", flush=True)
    if given.plot:
        draw(lengths, milliseconds, given.budget, given.plot)


if __name__ == "__main__":
    main()
