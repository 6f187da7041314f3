"""One layer reads one piece: its blocks attend, with reviews between them."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import cast

import numpy as np
import torch
from torch import Tensor

from kvprune.cache import bonus, drift, gating, schedule
from kvprune.cache.fused import Stretch, stretches
from kvprune.cache.layer import Layer
from kvprune.cache.pages import runs
from kvprune.cache.piece import Piece
from kvprune.cache.rectangle import Rectangle, Selection
from kvprune.cache.review import review, rows_of
from kvprune.cache.schedule import Cut, Read
from kvprune.cache.sealing import add_queries, counted_queries, fit_codec
from kvprune.kernels.backends import TORCH, Backend
from kvprune.kernels.contract import LENGTH, Block, Tokens, upload
from kvprune.kernels.cpu import Eviction
from kvprune.kernels.portable import full_precision
from kvprune.policies.base import Step


def steps_for(layer: Layer, piece: Piece) -> list[Cut | Read]:
    return piece.steps(layer.plan.scans and layer.backend is not None and layer.backend.scan is not None)


def read(layer: Layer, backend: Backend, piece: Piece, tokens: Tokens) -> Tensor:
    """Returns [rows, tokens, query heads, dim] in float32, with zeros for padding."""
    plan, steps = layer.plan, steps_for(layer, piece)
    if piece.reviewed and not tokens.shared:
        return _attend(layer, backend, cast(Read, steps[-1]), tokens, None, None)
    if len(steps) == 1 and not (piece.padded or plan.gates or tokens.shared):  # most steps of decoding
        only = cast(Read, steps[0])
        _tidy(layer, piece)
        _get_ready(layer, only)
        return _attend(layer, backend, only, tokens, None, None)
    rows, query_heads, count, dim = tokens.query.shape
    output = None
    if piece.padded or (count > 1 and sum(isinstance(step, Read) for step in steps) > 1):
        output = tokens.query.new_zeros((rows, count, query_heads, dim), dtype=torch.float32)
    if tokens.shared:
        for block in (step.block for step in steps if isinstance(step, Read)):
            output = backend.attend(layer.stored, block, tokens, output)
        assert output is not None
        return output

    _tidy(layer, piece)
    gated = bonuses = None
    joined: Sequence[Stretch | Cut | Read] = steps
    if backend.run is not None and plan.by_scores:
        if (kind := ("stretches", id(steps))) not in piece.derived:
            piece.derived[kind] = list(stretches(steps, plan.shape))
        joined = piece.derived[kind]
    elif plan.shape.calibrated and any(isinstance(step, Cut) and step.seals for step in steps):
        bonuses = bonus.bonuses(layer, piece, tokens.key)
    if plan.gates is not None:
        assert tokens.hidden is not None
        with full_precision(layer.device):
            gated = gating.apply(layer, plan.gates, tokens.hidden, piece.positions, piece.rows.opened)
    for step in joined:
        if isinstance(step, Stretch):
            output = _run(layer, backend, step, tokens, output)
        elif isinstance(step, Read):
            _get_ready(layer, step)
            output = _attend(layer, backend, step, tokens, output, gated)
        elif step.seals or not plan.shape.shares_keys:  # or else it waits for the layers that read these keys
            cut(layer, step, bonuses)
    assert output is not None
    return output


def review_ahead(layer: Layer, backend: Backend, piece: Piece) -> None:
    """All that changes a layer's layout in a piece of one token, which ends in its block."""
    *reviews, step = steps_for(layer, piece)
    assert isinstance(step, Read)
    _tidy(layer, piece)
    for due in cast(list[Cut], reviews):
        if backend.run is None or not layer.plan.by_scores:
            cut(layer, due, bonus.bonuses(layer, piece, None) if layer.plan.shape.calibrated else None)
            continue
        if "review alone" not in piece.derived:  # the kernel reviews before a block, so it gets an empty one
            rows = step.block.rows.copy()
            rows[:, LENGTH] = 0
            idle = Read(Block(rows, np.full_like(step.block.columns, -1)), step.columns, [], None)
            piece.derived["review alone"] = Stretch([(due, idle)])
        heads, dim = layer.shape.heads, layer.shape.dim
        query = layer.state["decay"].new_zeros((len(step.block.rows), heads * layer.group, 1, dim))
        nothing = Tokens(query, query[:, :heads], query[:, :heads], 1.0)
        _run(layer, backend, piece.derived["review alone"], nothing, None)
    _get_ready(layer, step)


def _tidy(layer: Layer, piece: Piece) -> None:
    """What comes before a piece's first review or block."""
    if layer.pages.half_empty:
        layer.trim()
    if piece.moves:
        drift.move(layer, piece.rows.opened, *piece.shifts)


def cut(layer: Layer, step: Cut, bonuses: Tensor | None = None, limit: np.ndarray | None = None) -> None:
    if layer.backend is TORCH and not layer.pages.in_order:
        layer.pages.pack()  # that path would gather the pages at every step
    # Small operations cost less in inference mode, but a policy's own rank may want to keep what it sees.
    with full_precision(layer.device), nullcontext() if layer.plan.rank else torch.inference_mode():
        review(layer, step, bonuses, limit)


def _get_ready(layer: Layer, step: Read) -> None:
    layer.fit_open_block(step.columns)
    if step.forgetting:
        pages, heads = layer.pages, layer.heads_of(np.array(step.forgetting))
        slots = runs(pages.starts[heads], pages.counts[heads])
        pages.notes["scores"].index_fill_(0, upload(slots, layer.device), 0)
        layer.open["scores"].index_fill_(0, upload(heads, layer.device), 0)


def _attend(
    layer: Layer,
    backend: Backend,
    step: Read,
    tokens: Tokens,
    output: Tensor | None,
    gated: gating.Gated | None,
) -> Tensor:
    if step.scan is not None:
        assert backend.scan is not None
        eviction = _eviction(layer, step, gated)
        return backend.scan(layer.stored, step.block, tokens, output, eviction)
    if gated is not None:
        gating.store(layer, step.block, gated)
    if layer.plan.shape.sealed.fitted:
        _gather_queries(layer, [step.block], tokens)
    if layer.plan.score is not None:
        return _attend_and_score(layer, backend, step.block, tokens, output)
    return backend.attend(layer.stored, step.block, tokens, output)


def _run(layer: Layer, backend: Backend, stretch: Stretch, tokens: Tokens, output: Tensor | None) -> Tensor:
    plan = layer.plan
    if plan.shape.sealed.fitted:
        if stretch.opening is not None and stretch.opening.fits_codec(plan.shape):
            with full_precision(layer.device), torch.inference_mode():
                fit_codec(Rectangle(layer, rows_of(layer, stretch.opening)))
        _gather_queries(layer, stretch.run.blocks, tokens)
    limits, rules = stretch.make_room(layer), plan.rules(layer.index) if plan.shape.calibrated else None
    assert backend.run is not None
    output = backend.run(layer.stored, stretch.run, tokens, output, limits, rules)
    stretch.give_back(layer, limits)
    return output


def _eviction(layer: Layer, step: Read, gated: gating.Gated | None) -> Eviction:
    assert step.scan is not None
    (limits, pending), pages, per_row = step.scan, layer.pages, layer.shape.heads
    stages, heads, everyone = layer.stored.derived.get("all rooms full", (None, None, None))
    if stages == limits.stages:  # the usual step, for which nothing has to be worked out again
        pages.claim(heads)
    else:
        heads, own = layer.heads_of(limits.rows), limits.of(layer.index)
        added = (step.block.rows[:, LENGTH] - 1 + pending)[limits.rows].repeat(per_row)
        needed = np.minimum(pages.counts[heads] + added, own[0])
        layer.reserve(heads, needed, own[0], limits.known.repeat(per_row))
        everyone = np.zeros((3, len(pages.counts)), np.int32)
        everyone[:, heads] = own
        if len(heads) == len(pages.counts) and (pages.rooms * pages.size >= own[0]).all():
            layer.stored.derived["all rooms full"] = limits.stages, heads, everyone
    if gated is None:
        return Eviction(everyone, pending)
    return Eviction(
        everyone, pending, gated.expiry, pages.notes["gate_keys"], layer.open["gate_keys"], gated.gate_keys
    )


def _gather_queries(layer: Layer, blocks: Sequence[Block], tokens: Tokens) -> None:
    derived, kind = blocks[0].derived, ("first blocks", len(blocks))
    if kind not in derived:
        counted = counted_queries(blocks, layer.plan.shape.pinned, tokens.query.shape[2])
        derived[kind] = counted if counted.any() else None
    if (counted := derived[kind]) is not None:
        add_queries(layer.state["statistics"], upload(counted, layer.device), tokens.query)


def _attend_and_score(
    layer: Layer, backend: Backend, block: Block, tokens: Tokens, output: Tensor | None
) -> Tensor:
    """One token, under a policy's own `score`. From scores of 0, the kernel leaves just the attention."""
    assert layer.plan.score is not None
    first, length, opened, shift = block.rows.T
    held = Rectangle(layer, Selection(layer, np.arange(len(first)), first + length, opened, shift))
    old = held.note("scores")
    layer.pages.notes["scores"].zero_()
    layer.open["scores"].zero_()
    output = backend.attend(layer.stored, block, tokens, output)
    positions = held.held()
    empty = positions < 0
    step = Step(old.masked_fill(empty, 0), held.note("scores"), *held.keys_and_values(empty), positions)  # type: ignore[call-arg]
    idle = empty | (held.numbers(length.repeat(layer.shape.heads))[0] == 0)
    sealed, newest = torch.where(idle, old, layer.plan.score(step).float()).split(
        (held.width, held.length), 1
    )
    layer.pages.notes["scores"][held.slots] = sealed
    held.open("scores").copy_(newest)
    return output


def sweep(layer: Layer, piece: Piece) -> None:
    """Frees the slots of tokens that gates have dropped. Only the device knows how many, so this waits."""
    if not (rows := [each for each in piece.finished if each.seen]):
        return
    step = schedule.cut(rows, [each.stage for each in rows], [each.opened for each in rows], False, 0)
    tokens = Rectangle(layer, Selection(layer, step.limits.rows, step.seen, step.opened, step.shift))
    cut(layer, step, limit=(tokens.held()[:, : tokens.width] >= 0).sum(1).cpu().numpy())
    layer.release_gated()
