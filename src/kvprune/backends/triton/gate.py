"""`Learned` in a recorded step, as `GatedScorer._apply`: the new token drops stored ones, and keeps its key.

`vectors` is `Gating.vectors`. Each grid starts with a layer's heads.
"""

import triton
import triton.language as tl

from kvprune.backends.triton.slots import (
    EXACT,
    PAGED,
    Pages,
    field,
    first_new,
    head_of,
    heads_in_a_layer,
    numbers_in,
    padded,
    read_row,
    slots_of,
)


@triton.jit
def _vector(
    vectors: tl.tensor, token: tl.tensor, shape: tl.constexpr, SETS: tl.constexpr, HALF: tl.constexpr
) -> tuple:
    """[1, any] of this head's gate query or key; its channels; and which are real."""
    RANK: tl.constexpr = numbers_in(shape, EXACT, "gate_keys", "slot")
    r = tl.arange(0, padded(RANK))[None, :]
    own = (token * 2 + HALF) * SETS + tl.program_id(0) % SETS
    return tl.load(vectors + own * RANK + r, r < RANK, other=0.0), r, r < RANK


@triton.jit
def _drop(
    pages: Pages,
    begin: tl.tensor,
    end: tl.tensor,
    rule: tl.tuple,
    shape: tl.constexpr,
    TIER: tl.constexpr,
    N: tl.constexpr,
) -> None:
    query, r, real, bias, first, last, now = rule
    for at in range(begin + tl.program_id(1) * N, end, tl.num_programs(1) * N):
        live = at + tl.arange(0, N) < end
        slots = slots_of(pages, at + tl.arange(0, N), live, shape, TIER)
        keys = tl.load(field(pages, slots, shape, TIER, "gate_keys")[:, None] + r, live[:, None] & real, 0.0)
        positions = tl.load(field(pages, slots, shape, TIER, "positions"), live, other=0)
        expiry = field(pages, slots, shape, TIER, "expiry")
        stays = (tl.sum(keys * query, 1) + bias > 0) | (positions < first) | (positions > last)
        goes = ~stays & (tl.load(expiry, live, other=0) > now)
        tl.debug_barrier()  # several threads may load the number that one of them stores
        tl.store(expiry, now, goes)


@triton.jit(do_not_specialize=["layer", "first", "recent"])
def gate(
    vectors: tl.tensor,
    biases: tl.tensor,
    plan: tl.tensor,
    layer: int,
    first: int,
    recent: int,
    shape: tl.constexpr,
    SETS: tl.constexpr,
    N: tl.constexpr,
) -> None:
    """It comes before the step's eviction. The programs of a head take its tiles in turn."""
    number, heads = tl.program_id(0), heads_in_a_layer(plan, shape)
    row = read_row(plan, number // shape.heads)
    if (number < heads) & (row.length > 0):
        head, bias = head_of(plan, layer * heads + number, shape), tl.load(biases + number % SETS)
        query, r, real = _vector(vectors, row.token, shape, SETS, 0)
        rule, count = (query, r, real, bias, first, row.first - recent, row.first), head.exact.count
        _drop(head.paged, 0, head.paged.count, rule, shape, PAGED, N)
        _drop(head.exact, count - shape.fixed, count + row.first - row.flushed, rule, shape, EXACT, N)


@triton.jit(do_not_specialize=["layer"])
def note(vectors: tl.tensor, plan: tl.tensor, layer: int, shape: tl.constexpr, SETS: tl.constexpr) -> None:
    """And this after it, once the token's slot is free."""
    number, heads = tl.program_id(0), heads_in_a_layer(plan, shape)
    row = read_row(plan, number // shape.heads)
    if (number < heads) & (row.length > 0):
        head, one = head_of(plan, layer * heads + number, shape), tl.arange(0, 1)
        slot = slots_of(head.exact, first_new(head, row) + one, one == 0, shape, EXACT)
        key, r, real = _vector(vectors, row.token, shape, SETS, 1)
        tl.store(field(head.exact, slot, shape, EXACT, "gate_keys")[:, None] + r, key, real)
