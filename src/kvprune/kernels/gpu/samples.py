"""Made-up layers and tokens of a given kind, for comparing the kernels with the torch path."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.kernels import codecs
from kvprune.kernels.codecs import Codec
from kvprune.kernels.contract import SHIFT, Block, Stored, Tokens
from kvprune.kernels.turning import Rotary

OPENED = 5000  # in every row. Far enough for a careless sine to show.


class Variant(NamedTuple):
    """What the compiled kernels depend on."""

    device: torch.device
    sealed: Codec
    open: Codec
    group: int
    dim: int
    page: int
    lead: int = 0
    prior: bool = False
    expiry: bool = False
    rotary: Rotary | None = None

    @classmethod
    def of(cls, stored: Stored, group: int) -> "Variant":
        types = stored.pool.device, *stored.codecs
        sizes = group, stored.open.shape[-1], stored.page, stored.lead
        rotary = None if stored.statistics is None else stored.rotary
        return cls(*types, *sizes, stored.prior is not None, stored.expiry is not None, rotary)


def _noise(random: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(random.standard_normal(shape, np.float32))


def _integers(random: np.random.Generator, low: int, high: int, *shape: int) -> Tensor:
    return torch.from_numpy(random.integers(low, high, shape, np.int32))


def layer(variant: Variant, counts: list[int], tokens: int) -> Stored:
    """Heads with `counts` sealed tokens and room for open `tokens`. Pages are shuffled; two are shared."""
    random, page, dim = np.random.default_rng(0), variant.page, variant.dim
    rooms = -(-np.array(counts, np.int32) // page)
    heads, pages, columns = len(counts), int(rooms.sum()), variant.lead + tokens
    slots, table = pages * page + 1, np.append(random.permutation(pages).clip(min(1, pages - 1)), pages)
    vectors, sealed = _noise(random, slots, 2, dim), variant.sealed
    if sealed.dtype == codecs.INT4:
        pool = _integers(random, 0, 256, slots, 2, dim // 2).to(codecs.INT4)
        scales: Tensor | None = (0.1 + 0.01 * _noise(random, slots, 2)).half()
    else:
        pool, scales = codecs.encode(vectors, sealed.dtype, sealed.scaled)
    statistics = _noise(random, heads, 2, 2, dim) if sealed.fitted else None
    vectors = _noise(random, heads, columns, 2, dim)
    opened, open_scales = codecs.encode(vectors, variant.open.dtype, variant.open.scaled)
    # A token does not expire before the next position.
    open_expiry = OPENED + 1 + torch.arange(columns) + _integers(random, 0, 9, heads, columns)
    tensors = {
        "pool": pool,
        "scales": scales,
        "table": torch.from_numpy(table).int(),
        "starts": torch.from_numpy(np.append(0, rooms.cumsum() * page)).int(),
        "counts": torch.tensor(counts, dtype=torch.int32, device="cpu"),
        "positions": (OPENED - 1 - _integers(random, 0, 80, slots) ** 2).clamp(min=2),
        "scores": _noise(random, slots).abs(),
        "expiry": OPENED + _integers(random, 0, 2 * tokens, slots) if variant.expiry else None,
        "open": opened,
        "open_scales": open_scales,
        "open_scores": _noise(random, heads, columns).abs(),
        "open_expiry": open_expiry.int() if variant.expiry else None,
        "prior": _noise(random, heads) + 2 if variant.prior else None,
        "decay": torch.from_numpy(np.resize(np.array([0.9, 1, 0, 0.5], np.float32), heads)),
        "statistics": statistics,
    }
    moved: dict = {name: None if each is None else each.to(variant.device) for name, each in tensors.items()}
    moved |= {"page": page, "lead": variant.lead, "rotary": variant.rotary}
    return Stored(**moved, rooms=rooms, in_order=False, window=None, chunk=None)


def block(done: list[int], lengths: list[int]) -> Block:
    """Each row reads `lengths` tokens, with `done` in its open block. Shorter rows are padded on the left."""
    rows = np.array([(OPENED + at, length, OPENED, 0) for at, length in zip(done, lengths, strict=True)])
    rows[0, SHIFT] = 900
    offsets, own = np.arange(max(lengths)), np.array(lengths)[:, None]
    columns = np.where(offsets < own, offsets + max(lengths) - own, -1)
    return Block(rows.astype(np.int32), columns.astype(np.int32))


def tokens(variant: Variant, rows: int, heads: int, count: int) -> Tokens:
    """With `heads` key-value heads in a row, laid out as a model's projections give them."""
    random, dim = np.random.default_rng(count), variant.dim
    query = _noise(random, rows, count, heads * variant.group, dim)
    both, dtype = _noise(random, 2, rows, count, heads, dim), variant.open.dtype
    if dtype == torch.int8:  # on the levels themselves, so that every device rounds them alike
        both, dtype = (both * 32).round().clamp(-127, 127) / 32, torch.bfloat16
        both[..., 0] = 127 / 32
    query, key, value = (each.to(variant.device, dtype).transpose(1, 2) for each in (query, *both))
    return Tokens(query, key, value, 2 * dim**-0.5)


def state(stored: Stored) -> dict[str, Tensor]:
    """What a call may change, on the CPU. The scores of free slots mean nothing."""
    starts, counts = stored.starts.tolist(), stored.counts.tolist()
    scores = torch.cat([stored.scores[at : at + count] for at, count in zip(starts, counts, strict=False)])
    vectors = codecs.decode(stored.open, stored.open_scales)
    return {"scores": scores.cpu(), "open scores": stored.open_scores.cpu(), "open tokens": vectors.cpu()}
