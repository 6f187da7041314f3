"""Made-up layers, steps and tokens of a given kind, on which two backends can be compared."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.core.arena import Arena
from kvprune.core.codecs import Frame, Scaled, by_pair, drop_means
from kvprune.core.device import Memo
from kvprune.core.fields import UNLIMITED, Layout, Tensors, pieces
from kvprune.core.layer import LayerCache
from kvprune.core.limits import Stage
from kvprune.core.parts import Tokens
from kvprune.core.schedule import Entry, Schedule, Step
from kvprune.core.schema import Schema
from kvprune.core.tier import STORED, Tier

RESIDUAL = 5000  # where every residual window starts. Far enough for a careless sine to show.


class Variant(NamedTuple):
    """What the compiled kernels depend on, and how many pins and passages there are."""

    device: torch.device
    schema: Schema
    group: int
    page: int
    lasting: int = 0

    @classmethod
    def of(cls, layer: LayerCache) -> "Variant":
        spec = replace(layer.spec, window=layer.spec.reach and 2000, chunk=None)
        return cls(layer.device, replace(layer.schema, spec=spec), layer.group, layer.paged.size, 3)

    @property
    def dtype(self) -> torch.dtype:
        """That of the model, most likely."""
        codec = self.schema.exact_codec
        return torch.float32 if isinstance(codec, Scaled) else codec.dtype


def _noise(random: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(random.standard_normal(shape, np.float32))


def _tier(arena: Arena, layout: Layout, counts: np.ndarray, slots: np.ndarray) -> Tier:
    """With pages that are out of order."""
    pool, owned = arena.pool(layout), pieces(slots, layout.slots)
    arena.make_room({pool: int(owned.sum())})
    pool.write(pages := pool.take(int(owned.sum())), pool.blank)
    return Tier(pool, owned, pages[::-1], counts)


def _fill(tier: Tier, slots: np.ndarray, given: Tensors, random: np.random.Generator) -> None:
    """What is not given is noise."""
    for name, _, dtype, shape, _ in tier.pool.layout.fields:
        own = vars(given).get(name, _noise(random, int(slots.sum()), *shape).abs())
        tier.write(tier.leading(np.arange(len(slots)), slots), Tensors(**{name: own.to(tier.device, dtype)}))


def layer(
    variant: Variant, counts: list[int], done: list[int], columns: int, index: int = 0, room: int = 0
) -> LayerCache:
    """Heads with `counts` tokens in pages, and `room` for more. Each sequence has `done` tokens in a residual
    window of `columns`.
    """
    (device, schema, *_), random, heads, dim = (
        variant,
        np.random.default_rng(0),
        len(counts),
        variant.schema.spec.dim,
    )
    arena, ones, paged = Arena(device), np.ones(heads, np.int64), np.array(counts)
    lasting = variant.lasting + schema.fixed
    sizes = (paged, paged + room), (lasting * ones, (lasting + columns) * ones), (0 * ones, ones)
    tiers = [
        _tier(arena, layout, *own) for layout, own in zip(schema.layouts(variant.page), sizes, strict=True)
    ]
    made = LayerCache(schema, tiers[0], tiers[1], tiers[2], (index,), range(1), Memo(), variant.group)

    means, spreads = _noise(random, heads, 1, 2, dim), 0.5 + _noise(random, heads, 1, 2, dim).abs()
    if (rope := schema.spec.rope) is not None:  # as a fit leaves them
        drop_means(means, by_pair(spreads, rope), spreads, rope)
    if schema.spec.value_dim:
        means = schema.spec.side_by_side(means[:, :, 0], means[:, :, 1, : schema.spec.value_dim])
    statistics = torch.cat((means, spreads), 1)
    state = Tensors(statistics=statistics, moments=statistics[:, :, 0], summary=means[:, 0])
    state.decay = torch.from_numpy(np.resize(np.array([0.9, 1, 0, 0.5], np.float32), heads))
    _fill(made.state, ones, state | Tensors(prior=_noise(random, heads) + 2), random)

    slots = lasting + columns
    positions = np.concatenate(
        (
            np.resize([RESIDUAL - 9, RESIDUAL - 1, -1], variant.lasting),
            np.zeros(schema.fixed),
            RESIDUAL + np.arange(columns),
        )
    )
    expiry = RESIDUAL + 1 + np.arange(slots) + random.integers(0, 9, (heads, slots))
    expiry[:, slots if made.expires else variant.lasting :] = UNLIMITED
    exact = Tensors(positions=np.tile(positions, heads), expiry=expiry.ravel()).map(torch.from_numpy)
    stale = (
        np.arange(slots) <= lasting + np.repeat(done, heads // len(done))[:, None]
    )  # and the next slot too
    exact.scores = (_noise(random, heads, slots).abs() * torch.from_numpy(stale)).flatten()
    _fill(
        made.exact,
        slots * ones,
        exact | schema.exact_codec.encode(_noise(random, heads * slots, 2, dim)),
        random,
    )
    _fill(made.paged, paged, _paged(variant, random, counts, statistics[:1], columns), random)
    return made


def _paged(
    variant: Variant, random: np.random.Generator, counts: list[int], statistics: Tensor, columns: int
) -> Tensors:
    # Most are recent, and no head has one twice.
    ages = [
        random.permutation(np.arange(each) + np.linspace(0, 1, each) ** 3 * (RESIDUAL - 3 - each))
        for each in counts
    ]
    positions = torch.from_numpy(RESIDUAL - 2 - np.concatenate(ages).astype(np.int32))
    spec = variant.schema.spec
    frame = Frame(positions[None, :, None], statistics, spec.rope)
    paged = variant.schema.codec.encode(_noise(random, 1, len(positions), 2, spec.dim), lambda: frame)
    expiry = torch.from_numpy(RESIDUAL + random.integers(0, 4 * columns, len(positions), np.int32))
    return paged.map(lambda each: each[0]) | Tensors(positions=positions, expiry=expiry)


def step(
    made: LayerCache, done: list[int], lengths: list[int], shift: int = 0, ends: np.ndarray | None = None
) -> Step:
    """Each sequence reads `lengths` tokens. The first has this shift. A codec observes those with no page."""
    tokens, seen = np.cumsum(lengths) - lengths, RESIDUAL + np.array(done)
    observes = np.logical_and(made.schema.codec.fitted, made.paged.counts.reshape(len(done), -1).sum(1) == 0)
    entries = [
        Entry(-1, RESIDUAL, first, 0, token, first, length, RESIDUAL, 0, min(length, 11) * own)
        for token, first, length, own in zip(tokens, seen, lengths, observes, strict=True)
    ]
    return _schedule(entries, shift, [], ends).steps[0]


def eviction(made: LayerCache, done: list[int], limits: np.ndarray, shift: int = 0) -> Schedule:
    """Of the `done` tokens in each residual window, to [3, heads of a sequence] limits."""
    entries = [Entry(0, RESIDUAL, seen, 0, 0, seen, 0, seen) for seen in RESIDUAL + np.array(done)]
    return _schedule(entries, shift, [Stage([limits] * (made.index + 1), 1, 0, UNLIMITED, 0)], None)


def _schedule(entries: list[Entry], shift: int, stages: list[Stage], ends: np.ndarray | None) -> Schedule:
    table = np.array([[entries[0]._replace(shift=shift), *entries[1:]]], np.int32)
    return Schedule(np.arange(len(entries)), table, stages, table[0, :, :0], ends=ends)


def tokens(variant: Variant, count: int, dtype: torch.dtype | None = None) -> Tokens:
    random, spec = np.random.default_rng(count), variant.schema.spec
    query = _noise(random, count, spec.heads * variant.group, spec.dim)
    key, value = _noise(random, count, spec.heads, 2, spec.dim).unbind(2)
    vectors = spec.side_by_side(key, value[..., : spec.value_dim])
    if (
        variant.schema.exact_codec.dtype == torch.int8
    ):  # on the levels, so that every device rounds them alike
        vectors = (vectors * 32).round().clamp(-127, 127) / 32
        vectors[..., 0] = 127 / 32
    own = (each.to(variant.device, dtype or variant.dtype) for each in (query, vectors))
    return Tokens(next(own), next(own), 2 * spec.dim**-0.5)


def state(made: LayerCache) -> dict[str, Tensor]:
    """What a backend may change, in float32 on the CPU. Paged tokens come in the order of their positions."""
    heads, exact, counts = np.arange(len(made.paged.counts)), made.exact, made.paged.counts
    tiers = (made.paged, counts), (exact, exact.owned * exact.size), (made.state, 1 + 0 * heads)
    paged, held, whole = (tier.read(tier.leading(heads, slots)).map(Tensor.cpu) for tier, slots in tiers)
    owners = torch.from_numpy(heads.repeat(counts))

    def frame() -> Frame:
        return Frame(paged.positions.view(-1, 1, 1), whole.statistics[owners], made.spec.rope)

    stored = Tensors(**{name: vars(paged).pop(name).unsqueeze(1) for name in STORED if name in vars(paged)})
    paged.vectors, held.vectors = (
        made.schema.codec.decode(stored, frame)[:, 0],
        made.schema.exact_codec.decode(held),
    )
    vars(held).pop("scales", None)
    order = (owners << 32 | paged.positions).argsort()
    parts = {"paged": paged.map(lambda each: each[order]), "exact": held, "heads'": whole}
    found = {f"{part} {name}": each.float() for part, own in parts.items() for name, each in own.items()}
    return found | {"paged counts": made.paged.on_device.counts.cpu().float()}
