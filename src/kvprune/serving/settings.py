"""What the commands ask for. Plain values, so that they reach a Ray worker and need no torch."""

from dataclasses import dataclass

from kvprune.errors import KVPruneError
from kvprune.policies.base import Policy
from kvprune.policies.budget import parse_budget

# Bounds the logits and activations of a step, which --cache-memory does not cover.
MOST_RUNNING = 256


@dataclass(frozen=True)
class Settings:
    model: str
    policy: Policy | None  # None keeps everything
    storage: str | None = None
    device: str = "auto"
    dtype: str = "auto"
    pack: bool = True
    cache_memory: int | None = None  # bytes; None is a part of what is free
    max_context: int | None = None  # None is the model's
    max_new_tokens: int | None = None  # None is whatever the context leaves
    max_queue: int = 128
    replicas: int = 1


def parse_memory(text: str | None) -> int | None:
    if text is None:
        return None
    try:
        amount = parse_budget(text)
    except KVPruneError:
        amount = None
    if amount is None or amount.kind != "bytes":
        raise KVPruneError(f"--cache-memory must be a size with a unit, such as 500MB or 2GB; got {text!r}.")
    return int(amount.value)
