"""Made-up layers, steps and tokens of a given kind, on which two backends can be compared."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.core.codecs import Frame, Scaled, by_pair, drop_means
from kvprune.core.evict import Candidates, Heads
from kvprune.core.layer import LayerCache
from kvprune.core.limits import Stage
from kvprune.core.parts import Scorer, Tokens
from kvprune.core.schedule import Entry, Schedule, Sequences, Step
from kvprune.core.schema import EXACT_EXPIRY, EXPIRY, UNLIMITED, Schema, Tensors

RESIDUAL = 5000  # where every residual window starts. Far enough for a careless sine to show.


class Variant(NamedTuple):
    """What the compiled kernels depend on, and how many slots are pinned."""

    device: torch.device
    schema: Schema
    group: int
    page: int
    pinned: int = 0

    @classmethod
    def of(cls, layer: LayerCache) -> "Variant":
        spec = replace(layer.spec, window=layer.spec.reach and 2000, chunk=None)
        return cls(layer.device, replace(layer.schema, spec=spec), layer.group, layer.pages.size, 3)

    @property
    def dtype(self) -> torch.dtype:
        """That of the model, most likely."""
        codec = self.schema.exact_codec
        return torch.float32 if isinstance(codec, Scaled) else codec.dtype


def _noise(random: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(random.standard_normal(shape, np.float32))


def layer(
    variant: Variant,
    counts: list[int],
    done: list[int],
    columns: int,
    scorer: Scorer | None = None,
    index: int = 0,
) -> LayerCache:
    """Heads with `counts` tokens in pages that are out of order. Each sequence has `done` tokens in a
    residual window of `columns`.
    """
    (device, schema, *_), random, heads = variant, np.random.default_rng(0), len(counts)
    passages = variant.pinned // 2 * (EXACT_EXPIRY in schema.extra)  # only they give it a meaning
    made = LayerCache(
        index, schema, scorer or Scorer(), (len(done), variant.pinned - passages), variant.page, device
    )
    made.resize_passages(passages)
    made.resize_residual(columns)
    made.group, slots, dim = variant.group, variant.pinned + columns, schema.spec.dim

    means, spreads = _noise(random, heads, 1, 2, dim), 0.5 + _noise(random, heads, 1, 2, dim).abs()
    if (rope := schema.spec.rope) is not None:  # as a fit leaves them
        drop_means(means, by_pair(spreads, rope), spreads, rope)
    statistics = torch.cat((means, spreads), 1)
    of_heads = Tensors(statistics=statistics, moments=statistics[:, :, 0], summary=means[:, 0])
    of_heads.decay = torch.from_numpy(np.resize(np.array([0.9, 1, 0, 0.5], np.float32), heads))
    of_heads.prior = _noise(random, heads) + 2

    exact = schema.exact_codec.encode(_noise(random, heads, slots, 2, dim))
    used = np.arange(slots) < variant.pinned + np.repeat(done, heads // len(done))[:, None]
    exact.scores = _noise(random, heads, slots).abs() * torch.from_numpy(used)
    expiry = RESIDUAL + 1 + np.arange(slots) + random.integers(0, 9, (heads, slots))
    expiry[:, slots if EXPIRY in schema.extra else variant.pinned :] = UNLIMITED
    exact.expiry = torch.from_numpy(expiry)
    for own, given in ((made.exact, exact), (made.heads, of_heads)):
        for name, tensor in own.items():
            tensor.copy_(vars(given).get(name, _noise(random, *tensor.shape)))

    paged = _paged(variant, random, counts[::-1], statistics[:1], columns)
    for name, tensor in made.pages.slots.items():
        vars(paged).setdefault(name, _noise(random, sum(counts), *tensor.shape[1:]).abs())
    known = vars(made.pages.pool.tensors | made.pages.slots)
    made.pages.fill(np.array(counts[::-1]), paged.only(known).map(lambda each: each.to(device)))
    made.pages.select(np.arange(heads)[::-1])
    return made


def _paged(
    variant: Variant, random: np.random.Generator, counts: list[int], statistics: Tensor, columns: int
) -> Tensors:
    # Most are recent, and no head has one twice.
    ages = [
        random.permutation(np.arange(each) + np.linspace(0, 1, each) ** 3 * (RESIDUAL - 3 - each))
        for each in counts
    ]
    positions, spec = (
        torch.from_numpy(RESIDUAL - 2 - np.concatenate(ages).astype(np.int32)),
        variant.schema.spec,
    )
    frame = Frame(positions[None, :, None], statistics, spec.rope)
    paged = variant.schema.codec.encode(_noise(random, 1, len(positions), 2, spec.dim), lambda: frame)
    expiry = torch.from_numpy(RESIDUAL + random.integers(0, 4 * columns, len(positions), np.int32))
    return paged.map(lambda each: each[0]) | Tensors(positions=positions, expiry=expiry)


def step(
    made: LayerCache, done: list[int], lengths: list[int], shift: int = 0, ends: np.ndarray | None = None
) -> Step:
    """Each sequence reads `lengths` tokens. The first has this shift."""
    observes = made.heads.get("statistics") is not None and not made.schema.codec.fitted
    tokens, seen = np.cumsum(lengths) - lengths, RESIDUAL + np.array(done)
    entries = [
        Entry(
            -1,
            RESIDUAL,
            first,
            0,
            token,
            first,
            length,
            RESIDUAL,
            made.columns,
            0,
            min(length, 11) * observes,
        )
        for token, first, length in zip(tokens, seen, lengths, strict=True)
    ]
    return _schedule(made, entries, shift, [], ends).steps[0]


def eviction(made: LayerCache, done: list[int], limits: np.ndarray, shift: int = 0) -> Schedule:
    """Of the `done` tokens in each residual window, to [3, heads of a sequence] limits."""
    entries = [
        Entry(0, RESIDUAL, seen, 0, 0, seen, 0, seen, made.columns, 0) for seen in RESIDUAL + np.array(done)
    ]
    return _schedule(made, entries, shift, [Stage([limits] * (made.index + 1), 1, 0, UNLIMITED, 0)], None)


def _schedule(
    made: LayerCache, entries: list[Entry], shift: int, stages: list[Stage], ends: np.ndarray | None
) -> Schedule:
    table = np.array([[entries[0]._replace(shift=shift), *entries[1:]]], np.int32)
    before = Sequences.unread(len(entries), made.pinned - made.passages)
    before = before._replace(passages=np.full((len(entries), made.passages), RESIDUAL - 9, np.int32))
    before.pinned.flat[:] = RESIDUAL - 1, 0, -1
    return Schedule(0, table, stages, np.full(len(entries), RESIDUAL), before, ends)


def tokens(variant: Variant, count: int, dtype: torch.dtype | None = None) -> Tokens:
    random, spec = np.random.default_rng(count), variant.schema.spec
    query = _noise(random, count, spec.heads * variant.group, spec.dim)
    vectors = _noise(random, count, spec.heads, 2, spec.dim)
    if (
        variant.schema.exact_codec.dtype == torch.int8
    ):  # on the levels, so that every device rounds them alike
        vectors = (vectors * 32).round().clamp(-127, 127) / 32
        vectors[..., 0] = 127 / 32
    own = (each.to(variant.device, dtype or variant.dtype) for each in (query, vectors))
    return Tokens(next(own), next(own), 2 * spec.dim**-0.5)


def state(made: LayerCache) -> dict[str, Tensor]:
    """What a backend may change, in float32 on the CPU. Paged tokens come in the order of their positions."""
    everyone = np.arange(len(made.pages.counts) // made.spec.heads)
    held = Candidates(made, Heads.at_rest(made, everyone, np.zeros((3, len(everyone)), int)))
    positions, order = held.positions.sort(stable=True)
    slots, real = held.slots.gather(1, order), positions >= 0
    paged = made.pages.slots.map(lambda each: each[slots]) | Tensors(vectors=held.paged_vectors(slots))
    exact = made.exact.only(vars(made.exact).keys() - {"scales"})
    exact.vectors = made.schema.exact_codec.decode(made.exact)
    parts = {"paged": paged.map(lambda each: each[real]), "exact": exact, "heads'": made.heads}
    return {f"{part} {name}": each.float().cpu() for part, own in parts.items() for name, each in own.items()}
