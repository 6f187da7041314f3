"""What the commands ask for. Plain values, so that they reach a Ray worker and need no torch."""

import hashlib
import hmac
from dataclasses import dataclass

from kvprune.budget import parse_budget
from kvprune.errors import KVPruneError
from kvprune.policies.base import Policy

# Bounds the logits and activations of a step, which --cache-memory does not cover.
MOST_RUNNING = 1024
MOST_CHOICES = 256  # of one request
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
    max_running: int = MOST_RUNNING
    replicas: int = 1
    reuse: bool = True
    generation_config: bool = False  # whether the model's sampling settings are the defaults
    max_pixels: int = MOST_PIXELS
    compiled: bool = False
    graphs: bool = True
    reread: bool | None = False  # None leaves it to each budget; see `rereads`
    pin: bool = True  # a chat's leading system messages, and its tools


@dataclass(frozen=True)
class Access:
    """Who may use a server."""

    key_digests: tuple[bytes, ...] = ()  # of the API keys
    origins: tuple[str, ...] = ()  # whose pages a browser lets call it
    is_local: bool = True  # whether only this machine can reach it

    def admits(self, authorization: str) -> bool:
        given = _digest_in(authorization)
        return not self.key_digests or any(hmac.compare_digest(given, each) for each in self.key_digests)

    def salt(self, authorization: str, cache_salt: str) -> str | None:
        """Requests share snapshots only if this is equal. None if a request may share with no other."""
        if self.key_digests:
            return _digest_in(authorization).hex() + cache_salt
        return cache_salt if cache_salt or self.is_local else None


def key_digest(key: str) -> bytes:
    """All that a server, or a Ray cluster, needs to know of an API key."""
    return hashlib.sha256(key.encode()).digest()


def _digest_in(authorization: str) -> bytes:
    scheme, _, key = authorization.partition(" ")
    return key_digest(key.strip()) if scheme.lower() == "bearer" else b""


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
