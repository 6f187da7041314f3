"""Before the kernels touch a real cache, they must equal the torch path on a made-up one of its kind."""

import warnings
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.torch import TorchBackend
from kvprune.backends.triton import TritonBackend
from kvprune.core.codecs import Frame, by_pair, drop_means
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Scorer, Tokens
from kvprune.core.schedule import FIRST, LENGTH, SHIFT, TOKEN, Entry, Schedule, Sequences, Step
from kvprune.core.schema import EXACT_EXPIRY, Schema, Tensors
from kvprune.errors import KVPruneWarning

_TOLERANCE = 2e-4  # rounding stays well below this, and a single TF32 product does not
_OLDEST_TRITON = (3, 5)  # torch brings its own Triton, whatever our extra asks for
RESIDUAL = 5000  # where every made-up residual window starts. Far enough for a careless sine to show.

failures: list[str] = []  # why kernels have given way in this process


class Variant(NamedTuple):
    """What the compiled kernels depend on, and how many slots are pinned."""

    device: torch.device
    schema: Schema
    group: int
    page: int
    pinned: int = 0

    @classmethod
    def of(cls, layer: LayerCache) -> "Variant":
        spec = replace(layer.spec, heads=2, window=2000, chunk=None)
        return cls(layer.device, replace(layer.schema, spec=spec), layer.group, layer.pages.size, 2)


@cache
def passes(variant: Variant) -> bool:
    try:
        problem = _outdated() or _find_difference(variant)
    except torch.OutOfMemoryError:
        raise  # no verdict on the kernels, so the next call tries again
    except Exception as error:  # Triton fails in many types: import, C compiler, assembler, driver
        problem = f"they failed to compile or run ({type(error).__name__}: {error})"
    if problem:
        schema = variant.schema
        kind = f"{variant.device} for {schema.codec.name} storage and head size {schema.spec.dim}"
        failures.append(f"The Triton kernels are not used on {kind}: {problem}.")
        advice = 'The slower torch path runs instead; backend="torch" chooses it without this warning.'
        warnings.warn(f"{failures[-1]} {advice}", KVPruneWarning, stacklevel=2)
    return not problem


def _outdated() -> str | None:
    from triton import __version__ as version

    if tuple(map(int, version.split(".")[:2])) >= _OLDEST_TRITON:
        return None
    return f"they need Triton {'.'.join(map(str, _OLDEST_TRITON))} or later, and this is {version}"


def _find_difference(variant: Variant) -> str | None:
    ours = _results(TritonBackend(), variant)
    # The torch path runs on the CPU, where a device's TF32 settings cannot blur it.
    theirs = _results(TorchBackend(), variant._replace(device=torch.device("cpu")))
    for name, tensor in ours.items():
        if not torch.allclose(tensor, theirs[name], _TOLERANCE, _TOLERANCE):
            return f"their {name} differ from the torch path's"
    return None


def _results(backend: Backend, variant: Variant) -> dict[str, Tensor]:
    """A ragged block and a decode step, on two sequences. Both cross the edges of tiles and parts."""
    from kvprune.backends.triton import launch

    length = launch.MANY_QUERIES // variant.group + 2
    layer = made_up_layer(variant, [launch.SHORTEST_SPAN + 3, 7, 0, 12], length + 1)
    block = made_up_step(layer, [0, 0], [length, 1])
    first = backend.attend(layer, block, made_up_tokens(variant, length + 1), None)
    tokens = made_up_tokens(variant, 2)
    tokens = tokens._replace(softcap=5.0, sinks=tokens.query[0, :, 0])
    last = backend.attend(layer, made_up_step(layer, [length, 1], [1, 1]), tokens, None)
    return {"outputs": torch.cat((first, last)).cpu()} | state(layer)


def _noise(random: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(random.standard_normal(shape, np.float32))


def made_up_layer(variant: Variant, counts: list[int], columns: int) -> LayerCache:
    """Heads with `counts` tokens in pages that are out of order, and `columns` in the residual window."""
    (device, schema, *_), random, heads = variant, np.random.default_rng(0), len(counts)
    passages = min(variant.pinned, schema.extra.count(EXACT_EXPIRY))  # only they give it a meaning
    pinned = heads // schema.spec.heads, variant.pinned - passages
    layer = LayerCache(0, schema, Scorer(), pinned, variant.page, device)
    layer.resize_passages(passages)
    layer.resize_residual(columns)
    layer.group, total, slots, dim = variant.group, sum(counts), variant.pinned + columns, schema.spec.dim
    statistics = torch.stack((_noise(random, heads, 2, dim), 0.5 + _noise(random, heads, 2, dim).abs()), 1)
    if (rope := schema.spec.rope) is not None:  # as a fit leaves them
        mean, spread = statistics.split(1, 1)
        drop_means(mean, by_pair(spread, rope), spread, rope)
    positions = torch.from_numpy((RESIDUAL - 1 - random.integers(0, 80, total, np.int32) ** 2).clip(2))
    frame = Frame(positions[None, :, None], statistics[:1], schema.spec.rope)
    paged = schema.codec.encode(_noise(random, 1, total, 2, dim), lambda: frame).map(lambda each: each[0])
    exact = schema.exact_codec.encode(_noise(random, heads, slots, 2, dim))
    paged |= Tensors(positions=positions, scores=_noise(random, total).abs())
    exact.scores = _noise(random, heads, slots).abs()
    paged.expiry = torch.from_numpy(RESIDUAL + random.integers(0, 2 * columns, total, np.int32))
    exact.expiry = torch.from_numpy(RESIDUAL + 1 + np.arange(slots) + random.integers(0, 9, (heads, slots)))
    decay = torch.from_numpy(np.resize(np.array([0.9, 1, 0, 0.5], np.float32), heads))
    of_heads = Tensors(decay=decay, prior=_noise(random, heads) + 2, statistics=statistics)
    for own, given in ((layer.exact, exact), (layer.heads, of_heads)):
        for name in vars(own).keys() & vars(given).keys():
            getattr(own, name).copy_(getattr(given, name))
    known = vars(layer.pages.pool.tensors | layer.pages.slots).keys() & vars(paged).keys()
    layer.pages.fill(np.array(counts[::-1]), paged.only(known).map(lambda each: each.to(device)))
    layer.pages.select(np.arange(heads)[::-1])
    return layer


def made_up_step(
    layer: LayerCache, done: list[int], lengths: list[int], ends: np.ndarray | None = None
) -> Step:
    """Each sequence reads `lengths` tokens, with `done` in its residual window. The first is shifted."""
    table = np.array([[Entry(-1, RESIDUAL, 0, 0, 0, RESIDUAL, 0, RESIDUAL, layer.columns, 0)] * len(done)])
    table[0, :, TOKEN], table[0, :, LENGTH], table[0, 0, SHIFT] = np.cumsum(lengths) - lengths, lengths, 900
    table[0, :, FIRST] += done
    before = Sequences.unread(len(done), layer.pinned - layer.passages)
    before = before._replace(passages=np.full((len(done), layer.passages), RESIDUAL - 9, np.int32))
    before.pinned.flat[:] = RESIDUAL - 1, 0, -1
    return Schedule(0, table.astype(np.int32), [], np.array(done), before, ends).steps[0]


def made_up_tokens(variant: Variant, count: int) -> Tokens:
    random, spec, dtype = np.random.default_rng(count), variant.schema.spec, variant.schema.exact_codec.dtype
    query = _noise(random, count, spec.heads * variant.group, spec.dim)
    vectors = _noise(random, count, spec.heads, 2, spec.dim)
    if dtype == torch.int8:  # on the levels themselves, so that every device rounds them alike
        vectors, dtype = (vectors * 32).round().clamp(-127, 127) / 32, torch.bfloat16
        vectors[..., 0] = 127 / 32
    return Tokens(query.to(variant.device, dtype), vectors.to(variant.device, dtype), 2 * spec.dim**-0.5)


def state(layer: LayerCache) -> dict[str, Tensor]:
    """What a call may change, on the CPU. The scores of free slots mean nothing."""
    scores = layer.pages.slots.scores[layer.pages.slots_of(np.arange(len(layer.pages.counts)))]
    vectors = layer.schema.exact_codec.decode(layer.exact)
    return {"scores": scores.cpu(), "exact scores": layer.exact.scores.cpu(), "exact tokens": vectors.cpu()}
