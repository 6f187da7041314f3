"""Writing text on one cache, with progress and a summary: what `generate` and `chat` share."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from transformers import DynamicCache, TextStreamer

from kvprune.api import PrunedCache
from kvprune.errors import KVPruneError
from kvprune.integration import versions
from kvprune.integration.architecture import describe
from kvprune.policies.base import Policy
from kvprune.policies.budget import format_bytes
from kvprune.progress import progress_bar


@dataclass(frozen=True)
class Summary:
    text: str
    new_tokens: int
    tokens_read: int  # of this prompt; earlier turns are not read again
    tokens_seen: int
    tokens_kept: float  # the mean over heads
    evicted: bool
    cache_bytes: int
    full_cache_bytes: int
    prompt_seconds: float
    tokens_per_second: float | None

    def __str__(self) -> str:
        kept = f"{self.tokens_kept:,.0f} kept per head" if self.evicted else "nothing was evicted"
        speed = f", {self.tokens_per_second:.1f} tokens/s" if self.tokens_per_second else ""
        return (
            f"{self.tokens_seen:,} tokens seen, {kept} | cache {format_bytes(self.cache_bytes)}, "
            f"{self.cache_bytes / self.full_cache_bytes:.0%} of the full cache's "
            f"{format_bytes(self.full_cache_bytes)} | "
            f"read {self.tokens_read:,} in {self.prompt_seconds:.1f} s{speed}"
        )


class _Streamer(TextStreamer):
    def __init__(self, tokenizer: Any, show: bool, on_first: Callable[[], None]) -> None:
        super().__init__(
            tokenizer, skip_prompt=True, skip_special_tokens=True, clean_up_tokenization_spaces=False
        )
        self.show, self.on_first = show, on_first
        self.times: list[float] = []  # of the prompt's arrival, then of each new token
        self.text = ""

    def put(self, value: torch.Tensor) -> None:
        self.times.append(time.perf_counter())
        if len(self.times) == 2:
            self.on_first()
        super().put(value)

    def on_finalized_text(self, text: str, stream_end: bool = False) -> None:
        self.text += text
        if self.show:
            print(text, end="\n" if stream_end else "", flush=True)


class Session:
    def __init__(
        self, model: Any, tokenizer: Any, policy: Policy | None, storage: str | None, backend: str
    ) -> None:
        if policy is None and storage is not None:
            raise KVPruneError("--storage needs a policy. Leave it out with --policy none.")
        self.model, self.tokenizer, self.architecture = model, tokenizer, describe(model)
        self.cache = (
            DynamicCache(config=model.config)
            if policy is None
            else PrunedCache(model, policy, storage=storage, backend=backend)
        )
        self.tokens: list[int] = []
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="replace")  # a model writes characters that a console may lack

    def write(self, prompt: list[int], max_new_tokens: int, temperature: float, show: bool = True) -> Summary:
        """Appends the prompt to what was said so far, and continues it."""
        tokens = torch.tensor([self.tokens + prompt], device=self.model.device)
        self._check_length(tokens.shape[1], max_new_tokens)
        unread = tokens.shape[1] - self.cache.get_seq_length()
        sampling = {"do_sample": True, "temperature": temperature} if temperature else {"do_sample": False}
        with progress_bar() as bar:
            task = bar.add_task("Reading the prompt", total=unread)
            self.cache.on_progress = lambda done, _: bar.update(task, completed=done)
            streamer = _Streamer(self.tokenizer, show, on_first=bar.stop)
            output = self.model.generate(
                tokens,
                attention_mask=torch.ones_like(tokens),
                max_new_tokens=max_new_tokens,
                streamer=streamer,
                pad_token_id=self.tokenizer.eos_token_id,
                num_beams=1,
                **sampling,
                **versions.cache_argument(self.model, self.cache),
            )
        self.tokens = output[0].tolist()
        return self._summary(streamer, unread)

    def _check_length(self, prompt: int, new: int) -> None:
        limit = self.architecture.max_positions
        if limit and not self.architecture.endless and prompt + new - 1 > limit:
            fix = (
                f"Ask for at most {limit - prompt + 1} new tokens, or shorten"
                if prompt <= limit
                else "Shorten"
            )
            raise KVPruneError(
                f"{prompt:,} tokens and {new:,} new ones pass this model's limit of {limit:,} positions, "
                f"which pruning cannot extend. {fix} the prompt, or use a rotary model such as Llama."
            )

    def _summary(self, streamer: _Streamer, read: int) -> Summary:
        found, seen = self.architecture, self.cache.get_seq_length()
        held = full = found.dense_bytes(seen, self.model.dtype)
        kept = unpruned = sum(min(seen, window or seen) for window in found.windows) * found.heads
        if isinstance(self.cache, PrunedCache):
            held, kept = self.cache.nbytes, self.cache.kept
        start, first, *rest = streamer.times
        return Summary(
            text=streamer.text,
            new_tokens=1 + len(rest),
            tokens_read=read,
            tokens_seen=seen,
            tokens_kept=kept / (found.layers * found.heads),
            evicted=kept < unpruned,
            cache_bytes=held,
            full_cache_bytes=full,
            prompt_seconds=first - start,
            tokens_per_second=len(rest) / (rest[-1] - first) if rest else None,
        )
