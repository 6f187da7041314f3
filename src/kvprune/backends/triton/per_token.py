"""`torch/walk.py`'s `by_token` in one launch, with a program for each head.

`walk` keeps a head's keys in registers. `walk_in_tiles` is for a head that has too many for that.
"""

import triton
import triton.language as tl

from kvprune.backends.triton.arithmetic import HIDDEN, UNLIMITED

_NONE = tl.constexpr(2**63 - 1)
_VARYING = "tokens", "keys", "lasting"  # no kernel is compiled anew for these


@triton.jit
def _ranks(
    state: tl.tuple, may_go: tl.tensor, now: tl.tensor, newest: tl.tensor, spared: tl.tensor
) -> tl.tensor:
    """The lowest goes. They are unique in a head, but for `_NONE`."""
    scores, positions, until, evicted = state
    worth = tl.where(
        (positions < spared) | (positions >= now - newest), UNLIMITED - 1, scores.to(tl.int32, bitcast=True)
    )
    worth = tl.where((until <= now) | (scores != scores), -1, worth)
    return tl.where(may_go & (evicted > now) & (positions < now), worth.to(tl.int64) << 32 | positions, _NONE)


@triton.jit
def _seen(z: tl.tensor, state: tl.tuple, now: tl.tensor) -> tl.tensor:
    return tl.where(((tl.minimum(state[2], state[3]) > now) & (state[1] <= now))[None, :], z, HIDDEN)


@triton.jit
def _load(columns: tl.tuple, n: tl.tensor, keys: tl.tensor) -> tuple:
    at, real = tl.program_id(0).to(tl.int64) * keys + n, n < keys
    return (
        tl.load(columns[0] + at, real, other=0.0),
        tl.load(columns[1] + at, real, other=0),
        tl.load(columns[2] + at, real, other=0),
        tl.load(columns[3] + at, real, other=0),
    )


@triton.jit
def _store(columns: tl.tuple, n: tl.tensor, keys: tl.tensor, scores: tl.tensor, evicted: tl.tensor) -> None:
    tl.debug_barrier()  # several threads may load the number that one of them stores
    tl.store(columns[0] + tl.program_id(0).to(tl.int64) * keys + n, scores, n < keys)
    tl.store(columns[3] + tl.program_id(0).to(tl.int64) * keys + n, evicted, n < keys)


@triton.jit
def _rules(rules: tl.tensor) -> tuple:
    own = rules + 4 * tl.program_id(0)
    return tl.load(own), tl.load(own + 1), tl.load(own + 2), tl.load(own + 3)


@triton.jit(do_not_specialize=_VARYING)
def walk(
    logits: tl.tensor,
    weights: tl.tensor,
    columns: tl.tuple,
    drops: tl.tensor,
    rules: tl.tensor,
    decays: tl.tensor,
    sinks: tl.tensor,
    tokens: int,
    keys: int,
    lasting: int,
    GROUP: tl.constexpr,
    G: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """`columns` are a `Block`'s scores, positions, until and evicted. `G` and `N` are powers of two."""
    head, n, g = tl.program_id(0).to(tl.int64), tl.arange(0, N), tl.arange(0, G)[:, None]
    first, length, newest, spared = _rules(rules)
    scores, positions, until, evicted = _load(columns, n, keys)
    decay, sink = tl.load(decays + head), tl.load(sinks + head * GROUP + g, g < GROUP, other=0.0)
    start, tile, real = head * tokens * GROUP * keys, g * keys + n[None, :], (g < GROUP) & (n < keys)[None, :]
    coming = tl.load(logits + start + tile, real, other=0.0)
    for t in range(length):
        z, now = coming, first + t
        coming = tl.load(
            logits + start + tl.minimum(t + 1, tokens - 1) * GROUP * keys + tile, real, other=0.0
        )
        ranks = _ranks((scores, positions, until, evicted), n >= lasting, now, newest, spared)
        evicted = tl.where((ranks == tl.min(ranks)) & (tl.load(drops + head * tokens + t) > 0), now, evicted)
        z = _seen(z, (scores, positions, until, evicted), now)
        top = tl.maximum(tl.max(z, 1)[:, None], sink)
        p = tl.where(g < GROUP, tl.exp(z - top), 0.0)
        p *= 1 / tl.maximum(tl.sum(p, 1)[:, None] + tl.exp(sink - top), 1e-30)
        tl.store(weights + start + t * GROUP * keys + tile, p, real)
        scores = decay * scores + tl.sum(p, 0)
    _store(columns, n, keys, scores, evicted)


@triton.jit(do_not_specialize=_VARYING)
def walk_in_tiles(
    logits: tl.tensor,
    weights: tl.tensor,
    columns: tl.tuple,
    drops: tl.tensor,
    rules: tl.tensor,
    decays: tl.tensor,
    sinks: tl.tensor,
    tokens: int,
    keys: int,
    lasting: int,
    GROUP: tl.constexpr,
    G: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """For each token it goes over the keys twice: for the softmax's sum, and for the next token's victim."""
    head, g = tl.program_id(0).to(tl.int64), tl.arange(0, G)[:, None]
    first, length, newest, spared = _rules(rules)
    decay, sink = tl.load(decays + head), tl.load(sinks + head * GROUP + g, g < GROUP, other=0.0)
    lowest = tl.full((), _NONE, tl.int64)
    for at in range(0, keys, N):
        n = at + tl.arange(0, N)
        lowest = tl.minimum(
            lowest, tl.min(_ranks(_load(columns, n, keys), n >= lasting, first, newest, spared))
        )
    for t in range(length):
        now, start = first + t, ((head * tokens + t) * GROUP + g) * keys
        victim = tl.where(tl.load(drops + head * tokens + t) > 0, (lowest & UNLIMITED).to(tl.int32), -1)
        top, total, lowest = sink, tl.full((G, 1), 1.0, tl.float32), tl.full((), _NONE, tl.int64)
        for at in range(0, keys, N):
            n = at + tl.arange(0, N)
            z = _tile(
                logits + start, _without(columns, n, keys, lasting, victim, now), n, keys, g < GROUP, now
            )
            higher = tl.maximum(top, tl.max(z, 1)[:, None])
            top, total = higher, total * tl.exp(top - higher) + tl.sum(tl.exp(z - higher), 1)[:, None]
        for at in range(0, keys, N):
            n = at + tl.arange(0, N)
            state = _without(columns, n, keys, lasting, victim, now)
            p = tl.where(
                g < GROUP, tl.exp(_tile(logits + start, state, n, keys, g < GROUP, now) - top) / total, 0.0
            )
            tl.store(weights + start + n[None, :], p, (g < GROUP) & (n < keys)[None, :])
            scores = decay * state[0] + tl.sum(p, 0)
            _store(columns, n, keys, scores, state[3])
            ranks = _ranks((scores, state[1], state[2], state[3]), n >= lasting, now + 1, newest, spared)
            lowest = tl.minimum(lowest, tl.min(ranks))
        tl.debug_barrier()


@triton.jit
def _without(
    columns: tl.tuple, n: tl.tensor, keys: tl.tensor, lasting: tl.tensor, victim: tl.tensor, now: tl.tensor
) -> tuple:
    """`victim` is a position."""
    scores, positions, until, evicted = _load(columns, n, keys)
    return (
        scores,
        positions,
        until,
        tl.where((positions == victim) & (n >= lasting), tl.minimum(now, evicted), evicted),
    )


@triton.jit
def _tile(
    logits: tl.tensor, state: tl.tuple, n: tl.tensor, keys: tl.tensor, real: tl.tensor, now: tl.tensor
) -> tl.tensor:
    return _seen(tl.load(logits + n[None, :], real & (n < keys)[None, :], other=0.0), state, now)
