"""Perplexity deep in a long stream, beside a fresh start on the same passage.

python benchmarks/endless.py --model HuggingFaceTB/SmolLM2-135M-Instruct --file book.txt
"""

import argparse
import math

import torch

import kvprune
from kvprune.files import read_text
from kvprune.loading import load_model
from kvprune.policies.named import named_policy


@torch.no_grad()
def perplexity(model, policy, tokens, scored):
    """Of the last `scored` tokens. Also returns the cache's bytes."""
    cache = kvprune.PrunedCache(model, policy)
    logits = model(tokens[None, :-1], cache=cache, logits_to_keep=scored).logits[0]
    return math.exp(torch.nn.functional.cross_entropy(logits, tokens[-scored:])), cache.nbytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", required=True)
    parser.add_argument("--file", required=True)
    parser.add_argument("--tokens", type=int, default=32_000)
    parser.add_argument("--budget", default="256")
    parser.add_argument("--policies", default="window,h2o,a2sf,auto")
    parser.add_argument("--passage", type=int, default=2048, help="its second half is scored")
    arguments = parser.parse_args()

    model, tokenizer = load_model(arguments.model, pack_for=512)
    tokens = torch.tensor(tokenizer(read_text(arguments.file), verbose=False).input_ids[: arguments.tokens])
    for name in arguments.policies.split(","):
        policy, scored = named_policy(name, arguments.budget), arguments.passage // 2
        deep, held = perplexity(model, policy, tokens, scored)
        fresh, fresh_held = perplexity(model, policy, tokens[-arguments.passage :], scored)
        print(
            f"{name}: {deep:.2f} at {len(tokens):,} tokens, {fresh:.2f} fresh ({deep / fresh - 1:+.1%}); "
            f"{held:,} bytes, {fresh_held:,} fresh",
            flush=True,
        )


if __name__ == "__main__":
    main()
