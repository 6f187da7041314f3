"""The paper's mode (all weights, gates shared by a layer) beside a dense model trained for the same steps.

python benchmarks/learned_paper.py TRAINING_TEXT TEST_TEXT
"""

import argparse
import math
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

import torch
from learned_quality import loss_of, print_row, spread_windows, strided, through_cache

import kvprune
from kvprune.files import read_documents
from kvprune.loading import load_model
from kvprune.training.data import cut_windows
from kvprune.training.loop import GATES_IN_FOLDER, train
from kvprune.training.settings import Settings

RUNS = [(64, 0.05), (64, 0.3), (64, 1.0), (16, 0.3)]  # r, γ


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("training_text")
    parser.add_argument("test_text")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--length", type=int, default=256)
    parser.add_argument("--warmup-steps", type=int, default=30)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--windows", type=int, default=16)
    options = parser.parse_args()
    _, tokenizer = load_model(options.model, "cpu")
    training = cut_windows(read_documents(options.training_text), tokenizer, options.length)
    test = spread_windows(options.test_text, tokenizer, options.length, options.windows)
    paper = Settings(
        all_weights=True,
        shared=True,
        gamma=0,
        length=options.length,
        warmup_steps=options.warmup_steps,
        steps=options.steps,
        validation_windows=1,
    )

    def trained(folder, **changes):
        model, _ = load_model(options.model, "cpu")
        train(model, training, folder, replace(paper, **changes), save_every=paper.total_steps)
        return model

    print("| | pruned | bytes | perplexity | change ± standard error |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        # Gates that may drop nothing: the same loop on the same windows, with dense attention.
        plain = trained(folder, recent=options.length)
        dense = [loss_of(plain(window, use_cache=False).logits[0], window) for window in test]
        print_row("dense", [(loss, 1, 1) for loss in dense], dense)
    for rank, gamma in RUNS:
        with tempfile.TemporaryDirectory() as folder:
            model = trained(folder, rank=rank, gamma=gamma)
            policy = kvprune.Learned(Path(folder) / GATES_IN_FOLDER)
            learned = [through_cache(model, policy, window) for window in test]
        print_row(f"r = {rank}, γ = {gamma}", learned, dense)
        # The paper's baselines, on the dense model, with as many tokens as the gates keep.
        slots = math.ceil(statistics.mean(kept for _, kept, _ in learned) * options.length)
        print_row("Window", [through_cache(plain, kvprune.Window(slots), window) for window in test], dense)
        print_row("strided", [strided(plain, slots, window) for window in test], dense)


if __name__ == "__main__":
    main()
