"""Perplexity deep in a long stream, beside a fresh start on the same passages.

python benchmarks/endless.py --model HuggingFaceTB/SmolLM2-135M-Instruct --file data/chesterton-brown.txt

The passages are the stream's last ones. Each is scored on its second half.
"""

import argparse
import math

import numpy as np
import torch

import kvprune
from kvprune.evaluation import statistics
from kvprune.files import read_text
from kvprune.loading import load_model
from kvprune.policies.named import named_policy


@torch.no_grad()
def loss(model, cache, tokens, scored):
    """Reads the tokens. Returns the mean loss of the last `scored`."""
    logits = model(tokens[None], cache=cache, logits_to_keep=scored + 1).logits[0, :-1]
    return torch.nn.functional.cross_entropy(logits, tokens[-scored:]).item()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", required=True)
    parser.add_argument("--file", required=True)
    parser.add_argument("--tokens", type=int, default=32_000)
    parser.add_argument("--budget", default="256")
    parser.add_argument("--policies", default="window,h2o,a2sf,auto")
    parser.add_argument("--passage", type=int, default=2048, help="tokens in each")
    parser.add_argument("--passages", type=int, default=6)
    given = parser.parse_args()

    model, tokenizer = load_model(given.model, pack_for=512)
    tokens = torch.tensor(tokenizer(read_text(given.file), verbose=False).input_ids[: given.tokens])
    before, *passages = tokens.split(
        [len(tokens) - given.passages * given.passage] + [given.passage] * given.passages
    )
    for name in given.policies.split(","):
        policy, scored = named_policy(name, given.budget), given.passage // 2
        stream = kvprune.PrunedCache(model, policy)
        loss(model, stream, before, 1)
        deep = [loss(model, stream, each, scored) for each in passages]
        fresh = [loss(model, kvprune.PrunedCache(model, policy), each, scored) for each in passages]
        change = statistics.mean(np.subtract(deep, fresh), math.expm1)
        print(
            f"{name}: {math.exp(np.mean(deep)):.2f} deep, {math.exp(np.mean(fresh)):.2f} fresh, "
            "{value:+.1%} [{low:+.1%}, {high:+.1%}]".format(**change)
            + f"; {stream.nbytes:,} bytes",
            flush=True,
        )


if __name__ == "__main__":
    main()
