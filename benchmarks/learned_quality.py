"""Perplexity and size of Learned, beside Window and a static strided pattern that get as many bytes.

python benchmarks/learned_quality.py TEXT [TEXT ...]
"""

import argparse
import math
import statistics
from functools import partial

import torch
import torch.nn.functional as F

import kvprune
from kvprune.files import read_documents
from kvprune.hf.architecture import describe
from kvprune.hf.routing import routable
from kvprune.loading import load_model
from kvprune.training.attention import run
from kvprune.training.data import cut_windows


def spread_windows(path, tokenizer, length, count):
    windows = cut_windows(read_documents(path), tokenizer, length)
    return windows[:: max(1, len(windows) // count)][:count, None]


def loss_of(logits, window):
    return F.cross_entropy(logits[:-1], window[0, 1:]).item()


@torch.no_grad()
def through_cache(model, policy, window):
    """The loss, and after the last token the shares of the full cache's tokens and bytes."""
    found, tokens = describe(model), window.shape[1]
    cache = kvprune.PrunedCache(model, policy)
    loss = loss_of(model(window, cache=cache).logits[0], window)
    kept = [len(cache.positions(layer, head)) for layer in range(found.layers) for head in range(found.heads)]
    return loss, statistics.mean(kept) / tokens, cache.nbytes / found.dense_bytes(tokens, model.dtype)


@torch.no_grad()
def strided(model, slots, window):
    """Half the slots for the newest tokens, half for evenly spaced ones from the first on; by masking."""
    tokens = window.shape[1]
    recent = slots // 2
    positions = torch.arange(tokens)
    columns = torch.isin(positions, torch.arange(slots - recent) * (tokens - recent) // (slots - recent))
    age = positions[:, None] - positions
    mask = (age >= 0) & ((age < recent) | columns)

    def attend(call):
        return F.scaled_dot_product_attention(
            call.query, call.key, call.value, mask, scale=call.scaling, enable_gqa=True
        ).transpose(1, 2)

    with routable(model):
        kept = mask[-1].float().mean().item()
        return loss_of(run(model, window, attend), window), kept, kept


def print_row(name, results, dense):
    losses, kept, size = zip(*results, strict=True)
    changes = [ours - theirs for ours, theirs in zip(losses, dense, strict=True)]
    error = statistics.stdev(changes) / math.sqrt(len(changes))
    cells = [
        name,
        f"{1 - statistics.mean(kept):.1%} (least {1 - max(kept):.1%})",
        f"{statistics.mean(size):.1%}",
        f"{math.exp(statistics.mean(losses)):.2f}",
        f"{math.expm1(statistics.mean(changes)):+.1%} ± {error:.1%}",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="+")
    parser.add_argument("--model", default="openai-community/gpt2")
    parser.add_argument("--gates")
    parser.add_argument("--windows", type=int, default=6)
    parser.add_argument("--length", type=int, default=1024)
    options = parser.parse_args()
    model, tokenizer = load_model(options.model, "cpu")
    for text in options.texts:
        windows = spread_windows(text, tokenizer, options.length, options.windows)
        print(f"\n{text}\n| | pruned | bytes | perplexity | change ± standard error |\n|---|---|---|---|---|")
        dense = [loss_of(model(window, use_cache=False).logits[0], window) for window in windows]
        row = partial(print_row, dense=dense)
        row("full cache", [(loss, 1, 1) for loss in dense])
        learned = [through_cache(model, kvprune.Learned(options.gates), window) for window in windows]
        row("Learned", learned)
        # The others get a slot for all that Learned holds, its gate keys and spare room included.
        slots = math.ceil(statistics.mean(size for _, _, size in learned) * options.length)
        row("Window", [through_cache(model, kvprune.Window(slots), window) for window in windows])
        row("strided", [strided(model, slots, window) for window in windows])


if __name__ == "__main__":
    main()
