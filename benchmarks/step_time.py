"""Time per decode step and cache bytes as a sequence grows, for the default cache and a fixed budget.

python benchmarks/step_time.py --model HuggingFaceTB/SmolLM2-135M-Instruct --plot step-time.png

A step's time does not depend on what the keys hold, so the default cache is filled with random ones, and
the pruned cache's layers read random ones, instead of the model reading 32,000 tokens twice.
"""

import argparse
import statistics

import matplotlib.pyplot as plt
import numpy as np
import torch

from kvprune.evaluation.speed.timing import DEFAULT, PRUNED, Run
from kvprune.integration.architecture import describe
from kvprune.loading import load_model
from kvprune.policies.named import named_policy

LENGTHS = (512, 1000, 2000, 4000, 8000, 16_000, 32_000)


def fill(run, found, length):
    """Brings a run's cache to `length` tokens."""
    count = length - run.cache.get_seq_length()
    keys = torch.randn(1, found.heads, count, found.head_dim)
    if run.kind == DEFAULT:
        for layer in range(found.layers):
            run.cache.update(keys, keys, layer)
        return
    store = run.cache._store
    while store.columns < length:
        piece = store.next_piece(np.ones((1, length - store.columns), bool), 512)
        part = keys[:, :, : piece.positions.shape[1]]
        for layer in range(found.layers):
            store.attend(layer, piece, store.tokens(layer, piece, part, part, part, None, 0.1, None))
        store.finish(piece)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", required=True)
    parser.add_argument("--budget", default="512")
    parser.add_argument("--plot", required=True)
    arguments = parser.parse_args()

    model, _ = load_model(arguments.model, pack_for=1)
    runs = [
        Run.of(kind, model, named_policy("auto", arguments.budget), None, 0) for kind in (DEFAULT, PRUNED)
    ]
    milliseconds = {run.kind: [] for run in runs}
    for run in runs:
        run.read(torch.ones((1, 8), dtype=torch.long))
    for length in LENGTHS:
        for run in runs:
            fill(run, describe(model), length)
            for _ in range(7):
                run.step()
            milliseconds[run.kind].append(1000 * statistics.median(run.step_seconds[-5:]))
            print(f"{length} {run.kind}: {milliseconds[run.kind][-1]:.1f} ms, {run.cache_bytes:,} bytes")

    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for kind, label in ((DEFAULT, "default cache"), (PRUNED, f"Auto, budget {arguments.budget}")):
        axes.plot(LENGTHS, milliseconds[kind], marker="o", label=label)
    axes.set(xscale="log", xlabel="tokens seen", ylabel="ms per decode step", ylim=(0, None))
    axes.set_xticks(LENGTHS, [f"{length:,}" for length in LENGTHS])
    axes.minorticks_off()
    axes.legend()
    figure.savefig(arguments.plot, dpi=110)


if __name__ == "__main__":
    main()
