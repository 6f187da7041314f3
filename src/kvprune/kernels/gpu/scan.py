"""The part that must go token by token: evict, store, weigh and score. One program runs each task.

A new token trades places with whatever its slot held, both in the values and in the matrix's columns. So
a token's logits are always one unbroken run of columns, and the second product still finds, in
`displaced`, the evicted values that the block's earlier tokens attended to.

Any thread of a program may load what another stores, so a barrier separates each store from every other
access to its address, before or after.
"""

import triton
import triton.language as tl

from kvprune.kernels.gpu.shared import (
    ALPHA,
    COUNT,
    EVICTED_KEY,
    EVICTED_VALUE,
    KEY_MEAN,
    KEY_VARIANCE,
    LIMIT,
    MEAN_ROWS,
    NOVELTY,
    NOVELTY_EPSILON,
    NOVELTY_SPAN,
    RECENT,
    SINKS,
    SUMMARY,
    SUMMARY_SPAN,
    TUNING_COLUMNS,
    UNLIMITED,
    VARYING,
    capped,
    locate,
)

INFINITY = tl.constexpr(float("inf"))


@triton.jit(do_not_specialize=[*VARYING, "window"])
def scan(
    weights: tl.tensor, displaced: tl.tensor, summaries: tl.tensor, table: tl.tensor, tuning: tl.tensor,
    keys: tl.tensor, values: tl.tensor, scales: tl.tensor, scores: tl.tensor, positions: tl.tensor,
    marks: tl.tensor, means: tl.tensor,
    query: tl.tensor, new_keys: tl.tensor, new_values: tl.tensor, new_scales: tl.tensor,
    new_positions: tl.tensor,
    heads: tl.tensor, length: tl.tensor, first: tl.tensor, size: tl.tensor,
    window: tl.tensor, scaling: tl.tensor, softcap: tl.tensor,
    GROUP: tl.constexpr, DIM: tl.constexpr,
    PADDED_GROUP: tl.constexpr, PADDED_DIM: tl.constexpr, PADDED_ROWS: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    """Turns a task's logits into weights. `scales` is None unless int8, and `means` unless calibrated."""
    task, entry, start, matrix, width = locate(table, weights, size, GROUP)
    count, limit = tl.load(entry + COUNT), tl.load(entry + LIMIT)
    recent, sinks = tl.load(entry + RECENT), tl.load(entry + SINKS)
    tuning += task * TUNING_COLUMNS
    alpha = tl.load(tuning + ALPHA)
    g, d = tl.arange(0, PADDED_GROUP), tl.arange(0, PADDED_DIM)
    in_group, in_head = g < GROUP, d < DIM
    if means is not None:
        means += task * MEAN_ROWS * DIM

    for t in range(size):
        position = tl.load(new_positions + task // heads * length + first + t)
        if position >= 0:
            full, expired, index = count >= limit, position < 0, count  # nothing expired, the first free slot
            if full | (position >= window):
                victim, its_position = _choose_victim(
                    scores, positions, marks, start, count, sinks, position - recent, position - window, TILE
                )
                expired = its_position <= position - window
                index = tl.where(full | expired, victim, count)
            slot, token, occupied = start + index, task * length + first + t, index < count

            key = tl.load(new_keys + token * DIM + d, in_head, other=0.0)
            value = tl.load(new_values + token * DIM + d, in_head, other=0.0)
            old_value = tl.load(values + slot * DIM + d, in_head & occupied, other=0.0)
            if means is not None:
                if full & (expired == 0):
                    evicted = tl.minimum(tl.maximum(position - count + 1, 1), SUMMARY_SPAN)
                    old_key = tl.load(keys + slot * DIM + d, in_head, other=0.0)
                    _blend(means + EVICTED_KEY * DIM + d, _widen(old_key, scales, slot, 0), evicted, in_head)
                    _blend(
                        means + EVICTED_VALUE * DIM + d, _widen(old_value, scales, slot, 1), evicted, in_head
                    )
                novelty = _novelty(means + d, _widen(key, new_scales, token, 0), position, in_head, DIM)

            # The trade. Earlier rows hold weights by now, and neither column counts outside its lifetime.
            row = tl.arange(0, PADDED_ROWS)
            own_column, slot_column = matrix + row * width + t, matrix + row * width + size + index
            in_block, earlier = row < size * GROUP, row < t * GROUP
            coming_logits = tl.load(own_column, in_block & (row >= t * GROUP), other=0.0)
            past_weights = tl.load(slot_column, earlier, other=0.0)
            tl.debug_barrier()
            tl.store(slot_column, coming_logits, in_block)
            tl.store(own_column, past_weights, in_block)
            tl.store(displaced + (task * size + t) * DIM + d, old_value, in_head)
            tl.store(keys + slot * DIM + d, key, in_head)
            tl.store(values + slot * DIM + d, value, in_head)
            tl.store(positions + slot, position)
            tl.store(scores + slot, 0.0)
            if scales is not None:
                pair = tl.arange(0, 2)
                tl.store(scales + 2 * slot + pair, tl.load(new_scales + 2 * token + pair))
            if means is not None:
                tl.store(marks + slot, tl.load(tuning + NOVELTY) * novelty)
            count = tl.maximum(count, index + 1)
            tl.debug_barrier()

            summary = tl.full((PADDED_GROUP,), -INFINITY, tl.float32)
            if means is not None:
                vectors = in_group[:, None] & in_head[None, :]
                asking = (task * GROUP + g) * length + first + t
                queries = tl.load(query + asking[:, None] * DIM + d[None, :], vectors, other=0.0)
                mean_key = tl.load(means + EVICTED_KEY * DIM + d, in_head, other=0.0)
                logit = capped(tl.sum(queries.to(tl.float32) * mean_key[None, :], 1) * scaling, softcap)
                mass = tl.minimum(position + 1 - count, SUMMARY_SPAN) * tl.load(tuning + SUMMARY)
                if mass > 0:
                    summary = logit + tl.log(mass)
            rows = matrix + (t * GROUP + g)[:, None] * width + size
            share = _weigh(rows, in_group[:, None], summary, scores, scales, start, count, alpha, TILE)
            if means is not None:
                mean_value = tl.load(means + EVICTED_VALUE * DIM + d, in_head, other=0.0)
                target = summaries + ((task * size + t) * GROUP + g)[:, None] * DIM + d[None, :]
                tl.store(target, share[:, None] * mean_value[None, :], vectors)
        tl.debug_barrier()
    tl.store(entry + COUNT, count)


@triton.jit
def _choose_victim(
    scores: tl.tensor, positions: tl.tensor, marks: tl.tensor, start: tl.tensor, count: tl.tensor,
    first_exposed: tl.tensor, last_exposed: tl.tensor, last_expired: tl.tensor, TILE: tl.constexpr,
) -> tuple:  # fmt: skip
    """Index and position of the token that has left the window, or else of the lowest, oldest exposed one."""
    lowest = tl.full((TILE,), INFINITY, tl.float32)
    # A tag is a position above an index, so the least tag is the oldest token's.
    nobody = tl.full((TILE,), UNLIMITED, tl.int64) << 32
    tags = nobody
    for offset in range(0, count, TILE):
        index = offset + tl.arange(0, TILE)
        used = index < count
        position = tl.load(positions + start + index, used, other=UNLIMITED)
        priority = tl.load(scores + start + index, used, other=0.0)
        if marks is not None:
            priority += tl.load(marks + start + index, used, other=0.0)
        expired = position <= last_expired
        priority = tl.where(priority == priority, priority, INFINITY)  # if all are NaN, the oldest goes
        priority = tl.where(expired, -INFINITY, priority)
        tag = (position.to(tl.int64) << 32) + index
        exposed = expired | ((position >= first_exposed) & (position <= last_exposed))
        better = exposed & ((priority < lowest) | ((priority == lowest) & (tag < tags)))
        lowest, tags = tl.where(better, priority, lowest), tl.where(better, tag, tags)
    winner = tl.min(tl.where(lowest == tl.min(lowest, 0), tags, nobody), 0)
    return (winner & UNLIMITED).to(tl.int32), (winner >> 32).to(tl.int32)


@triton.jit
def _widen(vector: tl.tensor, scales: tl.tensor, index: tl.tensor, COLUMN: tl.constexpr) -> tl.tensor:
    wide = vector.to(tl.float32)
    if scales is not None:
        wide *= tl.load(scales + 2 * index + COLUMN)
    return wide


@triton.jit
def _blend(mean: tl.tensor, vector: tl.tensor, members: tl.tensor, in_head: tl.tensor) -> None:
    old = tl.load(mean, in_head, other=0.0)
    tl.debug_barrier()
    tl.store(mean, old + (vector - old) / members.to(tl.float32), in_head)


@triton.jit
def _novelty(
    means: tl.tensor, key: tl.tensor, position: tl.tensor, in_head: tl.tensor, DIM: tl.constexpr
) -> tl.tensor:
    """Takes the key into the running mean and variance, and returns how far from them it lies."""
    mean = tl.load(means + KEY_MEAN * DIM, in_head, other=0.0)
    variance = tl.load(means + KEY_VARIANCE * DIM, in_head, other=0.0)
    # Rounded correctly, so that the first key is its own mean: the epsilon would magnify any remainder.
    rate = tl.div_rn(1.0, tl.minimum(position + 1, NOVELTY_SPAN).to(tl.float32))
    offset = key - mean
    mean += rate * offset
    variance = (1 - rate) * (variance + rate * offset * offset)
    tl.debug_barrier()
    tl.store(means + KEY_MEAN * DIM, mean, in_head)
    tl.store(means + KEY_VARIANCE * DIM, variance, in_head)
    return tl.sum((key - mean) * (key - mean) / (variance + NOVELTY_EPSILON), 0) / DIM


@triton.jit
def _weigh(
    rows: tl.tensor, in_group: tl.tensor, summary: tl.tensor, scores: tl.tensor, scales: tl.tensor,
    start: tl.tensor, count: tl.tensor, alpha: tl.tensor, TILE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Softmax in place over one token's logits and the summary's, and scores. Returns the summary's share."""
    top, total = summary, tl.full(summary.shape, 1.0, tl.float32)
    for offset in range(0, count, TILE):
        index = offset + tl.arange(0, TILE)
        used = (index < count)[None, :]
        logits = tl.where(used, tl.load(rows + index[None, :], in_group & used, other=0.0), -INFINITY)
        higher = tl.maximum(top, tl.max(logits, 1))
        total = total * tl.exp(top - higher) + tl.sum(tl.exp(logits - higher[:, None]), 1)
        top = higher

    for offset in range(0, count, TILE):
        index = offset + tl.arange(0, TILE)
        wanted = in_group & (index < count)[None, :]
        logits = tl.load(rows + index[None, :], wanted, other=-INFINITY)
        shares = tl.exp(logits - top[:, None]) / total[:, None]
        score = alpha * tl.load(scores + start + index, index < count, other=0.0) + tl.sum(shares, 0)
        if scales is not None:  # so that the second product can take int8 values as they are
            shares *= tl.load(scales + 2 * (start + index) + 1, index < count, other=0.0)[None, :]
        tl.debug_barrier()
        tl.store(scores + start + index, score, index < count)
        tl.store(rows + index[None, :], shares, wanted)
    return tl.exp(summary - top) / total
