"""A new scoring rule: one small class with one method. It runs on the torch path, on any device."""

from dataclasses import dataclass
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import kvprune


@dataclass(frozen=True)
class PeakAttention(kvprune.Policy):
    """Keeps the tokens that once drew strong attention, however briefly.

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
    cache = kvprune.PrunedCache(model, PeakAttention(budget=64))
    print(tokenizer.decode(model.generate(**inputs, cache=cache, max_new_tokens=30)[0, -30:]))
    print("Layer 5, head 0 keeps", cache.positions(5, 0))
