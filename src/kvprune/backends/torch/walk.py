"""A prompt under an eviction before every token, as H2O and A2SF define it.

Who is evicted depends only on logits, and those are one matrix product for a block of tokens. A `Walker` goes
through them token by token, and gives the attention weights.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.torch.logits import logits_of, output_for, sinks_of
from kvprune.core.device import computing, counting, floats, upload
from kvprune.core.evict import Candidates, Heads
from kvprune.core.fields import HIDDEN, UNLIMITED, Place, Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Scorer, Tokens
from kvprune.core.schedule import COPIES, FLUSHED, LENGTH, RESIDUAL, STAGE, TOKEN, Schedule, Step

_SHORTEST = 4  # tokens that are worth a walk
_SHORTEST_BLOCK = 128
_MOST_LOGITS = 2**24, 2**27  # at once: on a CPU, and elsewhere


class Block(NamedTuple):
    """Some tokens of each head, and the keys that they may see. A key is also called a column."""

    logits: Tensor  # [heads, tokens, group, keys] float32
    scores: Tensor  # [heads, keys]
    positions: Tensor  # [heads, keys] int32
    until: Tensor  # the first position that cannot see each key, even if it is held
    evicted: Tensor  # the position that has evicted it: 0 where there is no key, and UNLIMITED so far
    drops: Tensor  # [heads, tokens] int32: whether each token evicts a key
    rules: (
        Tensor  # [heads, 4] int32: the first position, the real tokens, and `Rule.limits`' newest and sinks
    )
    decay: Tensor  # [heads]
    sinks: Tensor  # [heads, group]: one more logit in each softmax
    lasting: int  # first keys, which are never evicted


# Gives the weights, perhaps in the logits' place, and updates `scores` and `evicted`.
Walker = Callable[[Block], Tensor]


def by_token(block: Block) -> Tensor:
    """The definition."""
    logits, scores, positions, until, evicted, drops, rules, decay, sinks, lasting = block
    first, length, newest, spared = rules.split(1, 1)
    may_go = counting(positions.shape[1], positions.device) >= lasting
    for at, own in enumerate(logits.unbind(1)):
        now = first + at
        worth = scores.masked_fill((positions < spared) | (positions >= now - newest), torch.inf)
        worth = worth.masked_fill_(until <= now, -1).nan_to_num_(-1)
        worth.masked_fill_((evicted <= now) | (positions >= now) | ~may_go, torch.inf)
        oldest = positions.masked_fill(worth > worth.amin(1, keepdim=True), UNLIMITED).argmin(1, keepdim=True)
        evicted.scatter_(1, oldest, torch.where(drops[:, at, None] > 0, now, evicted.gather(1, oldest)))
        own.masked_fill_(((torch.minimum(evicted, until) <= now) | (positions > now)).unsqueeze(1), HIDDEN)
        own.copy_(torch.cat((own, sinks.unsqueeze(2)), 2).softmax(2)[..., :-1])
        scores.copy_(torch.where(at < length, decay.unsqueeze(1) * scores + own.sum(1), scores))
    return logits


def in_order(block: Block) -> Tensor:
    """For a window, where only the oldest key after the sinks may go. No token waits for another."""
    logits, scores, positions, until, evicted, drops, rules, decay, sinks, lasting = block
    first, length, _, spared = rules.split(1, 1)
    now = first + counting(logits.shape[1], logits.device).int()
    stays = (evicted == 0) | (positions < spared) | (counting(positions.shape[1], logits.device) < lasting)
    victims = positions.masked_fill(stays, UNLIMITED).argsort(1)[:, : now.shape[1]]
    times = now.masked_fill(drops == 0, UNLIMITED).sort(1).values
    evicted.scatter_(1, victims, torch.minimum(times, evicted.gather(1, victims)))
    unseen = (torch.minimum(evicted, until)[:, None] <= now[..., None]) | (
        positions[:, None] > now[..., None]
    )
    logits.masked_fill_(unseen.unsqueeze(2), HIDDEN)
    logits.sub_(torch.logaddexp(logits.logsumexp(3), sinks.unsqueeze(1)).unsqueeze(3)).exp_()
    later = first + length - 1 - now
    shares = (decay.unsqueeze(1) ** later.clamp(min=0)).masked_fill_(later < 0, 0)
    scores.mul_(decay.unsqueeze(1) ** length).add_(torch.bmm(shares.unsqueeze(1), logits.sum(2)).squeeze(1))
    return logits


def run(
    scorer: Scorer,
    walker: Walker,
    usual: Callable[[LayerCache, Schedule, Tokens | None, Tensor | None], Tensor | None],
    layer: LayerCache,
    schedule: Schedule,
    tokens: Tokens | None,
    output: Tensor | None,
) -> Tensor | None:
    """As `Backend.run`. What is no walk is done the `usual` way."""
    if len(schedule.table) < _SHORTEST or tokens is None or schedule.forgets or schedule.ends is not None:
        return usual(layer, schedule, tokens, output)
    if (rule := scorer.kernel_rule(layer.indices)) is None or rule.size:
        return usual(layer, schedule, tokens, output)
    for part, walks in schedule.memo.recall(_parts, schedule):
        if walks:
            with computing(layer.device):
                output = _Walk(layer, part, tokens).run(walker, output_for(tokens, output))
        else:
            output = usual(layer, part, tokens, output)
    return output


def _parts(schedule: Schedule) -> list[tuple[Schedule, bool]]:
    """In a walk, each step moves one token to the pages, under the same limits as the step before it."""
    table = schedule.table
    stage, length = table[..., STAGE], table[..., LENGTH]
    single = (stage >= 0) & (length == 1) & (table[..., RESIDUAL] - table[..., FLUSHED] == 1)
    steady = (single[1:] & single[:-1] & (stage[1:] == stage[:-1])) | ((stage[1:] < 0) & (length[1:] == 0))
    runs = [(walks, len(list(own))) for walks, own in groupby([False, *steady.all(1).tolist()])]
    found, at = [], 0
    for walks, own in groupby(runs, lambda each: each[0] and each[1] >= _SHORTEST):
        part = table[at : (at := at + sum(count for _, count in own))]
        busy = np.flatnonzero(part[0, :, LENGTH] >= walks)
        sequences, pins = schedule.sequences[busy], schedule.pins[busy]
        found.append((replace(schedule, sequences=sequences, table=part.take(busy, 1), pins=pins), walks))
    return found


def _diagonal(logits: Tensor, held: int) -> Tensor:
    """[heads, tokens, group]: of each token's own key."""
    return logits[..., held:].diagonal(dim1=1, dim2=3).mT


def _joined(first: Tensors, second: Tensors) -> Tensors:
    """The fields of the first, along the tokens."""
    return Tensors(**{name: torch.cat((own, getattr(second, name)), 1) for name, own in first.items()})


class _Keys:
    """All that heads see in a walk: the lasting slots, the pages, the window's one token, and new ones."""

    def __init__(self, held: Candidates, new: Tensors) -> None:
        """`new` is [heads, tokens], as the exact tier would hold them."""
        layer, heads, schema, exact = held.layer, held.heads, held.layer.schema, held.layer.exact
        self._held, self._new = held, new
        paged = layer.paged.read(held.index) | Tensors(positions=held.positions[:, : held.width])
        offered = _joined(exact.read(heads.window), new)
        unrounded = schema.exact_codec.decode(offered)
        if schema.codec.fitted:
            offered |= schema.codec.encode(unrounded, lambda: held.frame(offered.positions))
        self._paged, self.unrounded = _joined(paged, offered), unrounded[:, 1:]
        vectors = schema.codec.decode(self._paged, lambda: held.frame(self._paged.positions))

        counts, firsts = exact.counts[heads.numbers, None], exact.first_slots(heads.numbers)[:, None]
        columns, self.lasting = np.arange(counts.max()), int(counts.max())
        self._slots = exact.index(np.where(columns < counts, firsts + columns, exact.discard))
        lasting = exact.read(self._slots)
        lasting.positions.masked_fill_(upload(columns >= counts, layer.device), -1)
        self.scores = torch.cat((lasting.scores, self._paged.scores), 1)
        self.positions = positions = torch.cat((lasting.positions, self._paged.positions), 1)
        self.vectors = torch.cat((schema.exact_codec.decode(lasting), vectors), 1)
        self.vectors.masked_fill_((positions < 0)[..., None, None], 0)
        in_pages = paged.expiry if layer.expires else torch.full_like(paged.positions, UNLIMITED)
        self.until = torch.cat((lasting.expiry, in_pages, offered.expiry), 1)
        is_none = (positions < 0) | (self.until == 0)  # a pinned token's copy takes no slot
        self.evicted = torch.full_like(positions, UNLIMITED).masked_fill_(is_none, 0)
        if reach := layer.spec.reach:
            self.until.clamp_(max=positions + reach - positions % reach * bool(layer.spec.chunk))

    def store(self, columns: Tensor, kept: np.ndarray, length: np.ndarray) -> None:
        """After the lasting ones, `columns` has the keys that stay. The last token is the new window."""
        held, layer, paged = self._held, self._held.layer, self._held.layer.paged
        rows, offsets = counting(len(kept), layer.device).unsqueeze(1), np.arange(held.width)
        staying, scores = columns[:, self.lasting : -1] - self.lasting, self.scores[:, self.lasting :]
        slots = paged.index(np.where(offsets < kept[:, None], held.start[:, None] + offsets, paged.discard))
        paged.write(slots, (self._paged | Tensors(scores=scores)).map(lambda each: each[rows, staying]))
        paged.set_counts(held.heads.numbers, kept)
        new = self._new | Tensors(scores=scores[:, held.width + 1 :])
        last = upload(length[:, None] - 1, layer.device)
        layer.exact.write(held.heads.window, new.map(lambda each: each[rows, last]))
        layer.exact.write(self._slots, Tensors(scores=self.scores[:, : self.lasting]))


class _Walk:
    """Of one layer."""

    def __init__(self, layer: LayerCache, schedule: Schedule, tokens: Tokens) -> None:
        self._layer, self._tokens, table = layer, tokens, schedule.table
        self._heads = heads = Heads.evicting(layer, Step(schedule, 0))
        self._length = length = layer.by_head(table[..., LENGTH].sum(0))
        stages, numbers = layer.by_head(table[0, :, STAGE]), layer.in_model(heads.numbers)
        most, newest, sinks = schedule.limits(layer.indices)[stages, :, numbers].T
        entering = layer.by_head(table[..., LENGTH] - table[..., COPIES], 1).T
        offered = layer.paged.counts[heads.numbers, None] + entering.cumsum(1)
        self._kept = np.minimum(offered[:, -1], most)
        layer.paged.require_room(heads.numbers, self._kept)
        self._drops = ((offered > most[:, None]) * entering).astype(np.int32)
        self._rules = np.array((heads.residual, length, newest, sinks), np.int32).T
        free = most - newest - (sinks - layer.schema.codec.first_exact).clip(0)
        self._is_window = not (free.any() or layer.spec.reach or layer.expires or (schedule.pins >= 0).any())

        offsets, own = np.arange(len(table)), np.arange(len(length))[:, None] % layer.spec.heads
        self._real = offsets < length[:, None]
        chosen = layer.by_head(table[0, :, TOKEN, None]) + offsets * self._real
        self._index = upload(np.array(np.broadcast_arrays(chosen, own), np.int64), layer.device).unbind()
        held = Candidates(layer, heads, width=int(self._kept.max()))
        self._keys = _Keys(held, self._new(np.where(self._real, heads.residual[:, None] + offsets, -1)))
        self._held = self._keys.lasting + held.width + 1  # the columns before a block's own

    def _new(self, positions: np.ndarray) -> Tensors:
        layer, vectors, notes = self._layer, self._tokens.vectors, self._tokens.notes or Tensors()
        assert vectors is not None
        given = layer.schema.exact_codec.encode(vectors[self._index]) | notes.map(
            lambda own: own[self._index]
        )
        given.positions = upload(positions.astype(np.int32), layer.device)
        for name, _, dtype, shape, initial in layer.schema.at[Place.EXACT]:
            if given.get(name) is None:
                setattr(given, name, vectors.new_full((*positions.shape, *shape), initial, dtype=dtype))
        return given

    def _blocks(self) -> Iterator[slice]:
        """A walker pads its keys to a power of two, which a block fills up."""
        layer, held, (heads, total) = self._layer, self._held, self._drops.shape
        keys = 1 << (held + max(_SHORTEST_BLOCK, held // 8) - 1).bit_length()
        size = max(
            1, min(keys - held, _MOST_LOGITS[layer.device.type != "cpu"] // (heads * layer.group * keys))
        )
        return (slice(at, min(at + size, total)) for at in range(0, total, size))

    def run(self, walker: Walker, output: Tensor) -> Tensor:
        layer, tokens, keys, held, heads = self._layer, self._tokens, self._keys, self._held, len(self._kept)
        queries = floats(tokens.query.unflatten(1, (layer.spec.heads, -1))[self._index])
        sinks = queries.new_full((heads, layer.group), HIDDEN)
        if tokens.sinks is not None:
            sinks = sinks_of(tokens, heads, layer.group).squeeze(2)
        every = counting(keys.positions.shape[1], layer.device).expand(heads, -1)
        columns, settings, outputs = every[:, :held], (self._heads.get("decay"), sinks, keys.lasting), []
        for own in self._blocks():
            columns = torch.cat((columns, every[:, held:][:, own]), 1)
            state = [
                each.gather(1, columns) for each in (keys.scores, keys.positions, keys.until, keys.evicted)
            ]
            mixed, block = self._read(
                walker, queries[:, own], own, columns, (*state, *self._numbers(own), *settings)
            )
            outputs.append(mixed)
            keys.scores.scatter_(1, columns, block.scores)
            keys.evicted.scatter_(1, columns, block.evicted)
            is_gone = (block.evicted < UNLIMITED) & (columns >= keys.lasting)
            columns = columns.gather(1, is_gone.int().argsort(dim=1, stable=True)[:, :held])
        keys.store(columns, self._kept, self._length)
        real = upload(np.array(np.nonzero(self._real)), layer.device).unbind()
        places, mixed = tuple(each[real] for each in self._index), torch.cat(outputs, 1)[real]
        output.unflatten(1, (layer.spec.heads, -1)).index_put_(places, mixed.to(output.dtype))
        return output

    def _numbers(self, own: slice) -> list[Tensor]:
        """A block's `drops` and `rules`."""
        rules = self._rules + np.array((own.start, -own.start, 0, 0), np.int32)
        rules[:, 1] = rules[:, 1].clip(0, own.stop - own.start)
        return [
            upload(np.ascontiguousarray(each), self._layer.device) for each in (self._drops[:, own], rules)
        ]

    def _read(
        self, walker: Walker, query: Tensor, own: slice, columns: Tensor, rest: tuple[Any, ...]
    ) -> tuple[Tensor, Block]:
        """One block's output. `rest` are its fields after the logits."""
        held, rounds, tokens = self._held, self._layer.schema.codec.fitted, self._tokens
        rows = counting(len(query), query.device).unsqueeze(1)
        keys, values = self._keys.vectors[rows, columns].unbind(2)
        logits = logits_of(query.flatten(1, 2), keys.mT, tokens).unflatten(1, query.shape[1:3])
        if rounds:  # a token sees itself before it is rounded
            key, value = self._keys.unrounded[:, own].unbind(2)
            itself = logits_of(query.flatten(0, 1), key.flatten(0, 1).unsqueeze(2), tokens)
            _diagonal(logits, held).copy_(itself.view(query.shape[:3]))
        weights = (in_order if self._is_window else walker)(block := Block._make((logits, *rest)))
        mixed = torch.bmm(weights.flatten(1, 2), values).view_as(query)
        if rounds:
            mixed.addcmul_(_diagonal(weights, held).unsqueeze(3), (value - values[:, held:]).unsqueeze(2))
        return mixed, block
