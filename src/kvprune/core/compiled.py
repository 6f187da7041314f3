"""Getting ready for a compiled decode step, so that its graph has nothing to do but attend."""

from typing import NamedTuple

from torch import Tensor

from kvprune.core import phases
from kvprune.core.cache import KVCache
from kvprune.core.codecs import Int8
from kvprune.core.device import upload
from kvprune.core.parts import Tokens, Traced
from kvprune.core.schedule import Chunk, Schedule


class TracedLayer(NamedTuple):
    """Attends as part of a graph, with no help from the host."""

    backend: Traced
    statistics: Tensor | None  # of a fitted codec
    ignored: Tensor  # [sequences, 1, 1]: whose query it does not learn from

    def attend(self, tokens: Tokens) -> Tensor:
        if self.statistics is not None and tokens.vectors is not None:
            Int8.observe(self.statistics, tokens.query.masked_fill(self.ignored, 0))
        return self.backend.attend(tokens)


def is_ordinary(cache: KVCache, chunk: Chunk) -> bool:
    """Whether a decode step is like nearly all others. The rest are not worth a graph of their own."""
    started = bool(cache.layers) and all(part.group for part in cache.parts)
    cuts = chunk.afterwards or any(
        isinstance(each, Schedule) and len(each.table) > 1 for each in chunk.actions
    )
    return started and not cuts and not chunk.pins and bool(chunk.lengths.all())


def prepare(cache: KVCache, chunk: Chunk) -> tuple[TracedLayer, ...] | None:
    """Evicts and makes room for an ordinary step. Returns the layers, if a graph can hold their attention."""
    plan = cache.plan
    if plan.scorer.needs_hidden or plan.scorer.token_by_token:
        return None  # these go by the new token itself
    if plan.every == 1 and not _traces(cache):
        return None  # an eviction before every token costs less in one call with it
    for parts in cache.layers:
        cache.advance(parts, chunk, None)
    chunk.evicted = True
    schedule, *others = (each for each in chunk.actions if isinstance(each, Schedule))
    if others or not _traces(cache):
        return None
    step, layers = schedule.steps[0], cache.parts
    counted = phases.counts(step.first) & (step.phase < len(plan.schemas) - 1)
    ignored = {device: upload(~counted[:, None, None], device) for device in {each.device for each in layers}}
    return tuple(
        TracedLayer(each.backend.traced(each, step), each.heads.get("statistics"), ignored[each.device])
        for each in layers
        if each.backend is not None
    )


def _traces(cache: KVCache) -> bool:
    return all(part.backend is not None and part.backend.traces for part in cache.parts)
