"""Two new rules, each a small class with one method."""

from dataclasses import dataclass
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import kvprune


class WeightedAttention(kvprune.Policy):
    """Ranks a token by the attention that it drew, times the size of the value that this brought in.

    `rank` is called only at an eviction, so the fused kernels do the attending.
    """

    def rank(self, review: kvprune.Review) -> torch.Tensor:
        return review.scores * review.values.norm(dim=-1)


@dataclass(frozen=True)
class PeakAttention(kvprune.Policy):
    """Keeps the tokens that once drew strong attention, however briefly.

    `score` is called after every token, which is slow.

    Args:
        alpha: The share of a peak that survives each new token.
        recent: The share of the budget that the newest tokens own.
    """

    alpha: float = 0.98
    recent: float = 0.25

    def score(self, step: kvprune.Step) -> torch.Tensor:
        return torch.maximum(self.alpha * step.scores, step.attention)


if __name__ == "__main__":
    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    tokenizer = AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    inputs = tokenizer(Path(__file__).with_name("document.txt").read_text()[:1500], return_tensors="pt")
    for policy in (WeightedAttention(budget=64), PeakAttention(budget=64)):
        cache = kvprune.PrunedCache(model, policy)
        output = model.generate(**inputs, cache=cache, max_new_tokens=30)
        print(f"{type(policy).__name__}: {tokenizer.decode(output[0, -30:])}")
        print("Layer 5, head 0 keeps", cache.positions(5, 0))
