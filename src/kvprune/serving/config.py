"""What the commands ask for. Plain values, so that they reach a Ray worker and need no torch."""

import hashlib
import hmac
from dataclasses import dataclass

from kvprune.budget import parse_budget
from kvprune.errors import KVPruneError
from kvprune.policies.base import Policy

# Bounds the logits and activations of a step, which --cache-memory does not cover.
MOST_RUNNING = 256
MOST_PIXELS = 4096 * 4096  # of one request's images


@dataclass(frozen=True)
class Settings:
    model: str
    policy: Policy | None  # None keeps everything
    storage: str | None = None
    backend: str = "auto"
    device: str = "auto"
    dtype: str = "auto"
    pack: bool = True
    cache_memory: int | None = None  # bytes; None is a part of what is free
    max_context: int | None = None  # None is the model's
    max_new_tokens: int | None = None  # None is whatever the context leaves
    max_queue: int = 128
    replicas: int = 1
    reuse: bool = True
    generation_config: bool = False  # whether the model's sampling settings are the defaults
    max_pixels: int = MOST_PIXELS
    compiled: bool = False
    reread: bool | None = False  # None leaves it to each budget; see `rereads`
    pin: bool = True  # a chat's leading system messages, and its tools


@dataclass(frozen=True)
class Access:
    """Who may use a server."""

    key_digest: bytes | None = None  # of the API key
    origins: tuple[str, ...] = ()  # whose pages a browser lets call it

    def admits(self, authorization: str) -> bool:
        scheme, _, key = authorization.partition(" ")
        given = key_digest(key.strip()) if scheme.lower() == "bearer" else None
        return self.key_digest is None or hmac.compare_digest(given or b"", self.key_digest)


def key_digest(key: str | None) -> bytes | None:
    """All that a server, or a Ray cluster, needs to know of its API key."""
    return None if key is None else hashlib.sha256(key.encode()).digest()


def parse_memory(text: str | None, option: str = "--cache-memory") -> int | None:
    if text is None:
        return None
    try:
        amount = parse_budget(text)
    except KVPruneError:
        amount = None
    if amount is None or amount.kind != "bytes":
        raise KVPruneError(f"{option} must be a size with a unit, such as 500MB or 2GB; got {text!r}.")
    return int(amount.value)
