"""The exact slots that outlast an eviction: a sequence's pins, and then its passages, each in whole pages."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from kvprune.core.arena import Growth
from kvprune.core.device import runs, upload
from kvprune.core.evict import Candidates, Heads
from kvprune.core.fields import UNLIMITED, Tensors, pieces
from kvprune.core.layer import LayerCache
from kvprune.core.schedule import Sequences, widened
from kvprune.core.schema import EXACT_PAGE
from kvprune.core.stack import Stack


def slots_for(tokens: np.ndarray | int) -> np.ndarray:
    return pieces(np.asarray(tokens), EXACT_PAGE) * EXACT_PAGE


def _insert(
    stack: Stack, layer: LayerCache, heads: np.ndarray, at: np.ndarray, slots: np.ndarray, growth: Growth
) -> None:
    tier = layer.exact
    stack.grow(heads, {tier: slots // tier.size}, growth, at // tier.size)
    tier.set_counts(heads, tier.counts[heads] + slots)


def pin(stacks: Sequence[Stack], now: Sequences, due: Sequence[np.ndarray], growth: Growth) -> Sequences:
    """Gives each sequence slots for these positions. They take their keys and values as those are read."""
    fresh = [new[~np.isin(new, own)] for own, new in zip(now.pinned, due, strict=True)]
    held, added = (now.pinned >= 0).sum(1), np.array(list(map(len, fresh)))
    pinned = widened(now.pinned, int((held + added).max()))
    for row, new in enumerate(fresh):
        pinned[row, held[row] : held[row] + len(new)] = new
    for stack in stacks:
        for wide in (False, True):
            if len(rows := np.flatnonzero((added > 0) & (stack.plan.is_wide(now.rounded) == wide))):
                layer = stack.view(stack.whole.numbers, wide)
                heads, old, new = layer.heads_of(rows), layer.by_head(held[rows]), layer.by_head(added[rows])
                _insert(stack, layer, heads, slots_for(old), slots_for(old + new) - slots_for(old), growth)
                positions = pinned[layer.by_head(rows).repeat(new), runs(old, new)]
                slots = layer.exact.index(runs(layer.exact.first_slots(heads) + old, new))
                layer.exact.write(slots, Tensors(positions=upload(positions, layer.device)))
    return now._replace(pinned=pinned)


def _passage_layers(stack: Stack) -> np.ndarray:
    return np.flatnonzero([each in stack.plan.passage_layers for each in stack.indices])


def make_room_for_passages(stack: Stack, now: Sequences, sequence: int, room: int, growth: Growth) -> None:
    if len(numbers := _passage_layers(stack)):
        layer = stack.view(numbers)
        end = layer.exact.counts[heads := layer.heads_of(np.array([sequence]))] - layer.schema.fixed
        wanted = slots_for((now.pinned[sequence] >= 0).sum()) + slots_for(room)
        if wanted > end[0]:
            _insert(stack, layer, heads, end, wanted - end, growth)


def store_passages(
    stack: Stack,
    now: Sequences,
    sequence: int,
    slot: int,
    positions: np.ndarray,
    vectors: Mapping[int, Tensor],
    twice_until: int,
    chosen: np.ndarray | None,
) -> None:
    """See `KVCache.bring_back`."""
    rows, pinned = np.array([sequence]), now.pinned[sequence]
    own, first = now.of(rows), slots_for((pinned >= 0).sum()) + slot
    latest = np.where(np.isin(positions, pinned), twice_until, UNLIMITED).astype(np.int32)
    for layer in stack.views(_passage_layers(stack), rows):
        heads, exact = Heads.at_rest(layer, rows, own.residual, own.seen, 0 * own.seen), layer.exact
        expiry = _expiry(positions, Candidates(layer, heads).visible(), twice_until)
        room = exact.counts[heads.numbers[0]] - layer.schema.fixed - first
        slots = exact.index(exact.first_slots(heads.numbers)[:, None] + first + np.arange(room))
        exact.write(slots, Tensors(positions=upload(widened(positions[None], room), layer.device)))
        given = torch.cat([vectors[stack.indices[each]] for each in layer.numbers], 1)
        given = (given if chosen is None else given[upload(chosen, layer.device)]).transpose(0, 1)
        fields = layer.schema.exact_codec.encode(given) | Tensors(
            expiry=expiry.clamp_(max=upload(latest, layer.device))
        )
        exact.write((slots[0][:, : len(positions)], slots[1][:, : len(positions)]), fields)


def _expiry(passages: np.ndarray, held: Tensor, until: int) -> Tensor:
    """[heads, passages]: `until` for the positions that each head has among those `held`."""
    order = np.argsort(passages)
    ordered, slots = upload(np.array((passages[order], order), np.int32), held.device)
    nearest = torch.searchsorted(ordered, held).clamp_(max=len(order) - 1)
    twins = slots[nearest].masked_fill_(ordered[nearest] != held, len(order))
    return held.new_full((len(held), len(order) + 1), UNLIMITED).scatter_(1, twins.long(), until)[:, :-1]
