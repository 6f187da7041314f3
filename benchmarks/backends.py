"""One sequence on the stock cache and on each CPU backend, with the decode steps taken in turns.

python benchmarks/backends.py --file book.txt
"""

import argparse
import copy
import statistics
import time

import torch
from transformers import DynamicCache

from kvprune import Auto, PrunedCache
from kvprune.files import read_text
from kvprune.loading import load_model

TURNS, STEPS_A_TURN = 14, 6


@torch.no_grad()
def seconds(model, cache, tokens):
    start = time.perf_counter()
    model(tokens, cache=cache, logits_to_keep=1)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--file", required=True)
    parser.add_argument("--tokens", type=int, default=2048)
    given = parser.parse_args()

    model, tokenizer = load_model(given.model, pack_for=1)
    tokens = torch.tensor([tokenizer(read_text(given.file)[: 16 * given.tokens]).input_ids[: given.tokens]])
    fifth = Auto(round(given.tokens / 5))
    caches = {
        "default cache": DynamicCache(config=model.config),
        "a fifth, CPU kernel": PrunedCache(model, fifth, backend="cpu"),
        "a fifth, torch": PrunedCache(model, fifth, backend="torch"),
        "10x, CPU kernel": PrunedCache(model, Auto("10x"), backend="cpu"),
    }
    for cache in caches.values():  # compiling is not timed
        seconds(model, copy.deepcopy(cache), tokens[:, :64])
    prompts = {name: seconds(model, cache, tokens) for name, cache in caches.items()}
    steps = {name: [] for name in caches}
    for turn in tokens[:, : TURNS * STEPS_A_TURN].split(STEPS_A_TURN, 1):
        for name, cache in caches.items():
            steps[name] += [seconds(model, cache, token) for token in turn.split(1, 1)]
    for name in caches:
        print(f"{name}: prompt {prompts[name]:.1f} s, mean step {statistics.mean(steps[name]) * 1000:.0f} ms")


if __name__ == "__main__":
    main()
