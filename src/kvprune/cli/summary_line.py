"""The line that `generate` and `chat` print after an answer. Its fields are their JSON."""

from dataclasses import dataclass

from kvprune.budget import format_bytes


@dataclass(frozen=True)
class Summary:
    text: str
    new_tokens: int
    tokens_read: int  # of this prompt; earlier turns are not read again
    tokens_seen: int
    tokens_kept: float  # the mean over heads
    evicted: bool
    cache_bytes: int
    full_cache_bytes: int  # in the model's type
    full_16_bit_bytes: int  # without the recurrent state, which the two above include
    recurrent_bytes: int
    factor: float
    prompt_seconds: float
    tokens_per_second: float | None
    tokens_pinned: int = 0
    passages: tuple[tuple[int, int], ...] = ()  # the spans that were read again, and are held now
    reasoning_content: str = ""

    def __str__(self) -> str:
        kept = f"{self.tokens_kept:,.0f} kept per head" if self.evicted else "nothing was evicted"
        if self.tokens_pinned:
            kept += f", {self.tokens_pinned:,} pinned"
        if self.passages:
            kept += f", {sum(stop - start for start, stop in self.passages):,} read again"
        size = format_bytes(self.cache_bytes - self.recurrent_bytes)
        if self.factor >= 1.05:
            size += (
                f", {self.factor:.1f}x smaller than a 16-bit cache's {format_bytes(self.full_16_bit_bytes)}"
            )
        elif self.evicted:
            size += ", no smaller than a 16-bit cache yet"
        if self.recurrent_bytes:
            size += f", and {format_bytes(self.recurrent_bytes)} of recurrent state outside the factor"
        speed = f", {self.tokens_per_second:.1f} tokens/s" if self.tokens_per_second else ""
        return (
            f"{self.tokens_seen:,} tokens seen, {kept} | cache {size} | "
            f"read {self.tokens_read:,} in {self.prompt_seconds:.1f} s{speed}"
        )
