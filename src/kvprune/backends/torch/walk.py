"""A prompt under an eviction before every token, as H2O and A2SF define it.

Who is evicted depends only on logits, and those are one matrix product for a block of tokens. A `Walker` goes
through them token by token, and gives the attention weights.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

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


class _Walk:
    """Of one layer. A head's keys are its lasting slots, its pages, its window's one token, and new ones."""

    def __init__(self, layer: LayerCache, schedule: Schedule, tokens: Tokens) -> None:
        self._layer, self._tokens, first = layer, tokens, schedule.table[0]
        self._heads = heads = Heads.evicting(layer, Step(schedule, 0))
        self._length = length = layer.by_head(schedule.table[..., LENGTH].sum(0))
        limits = schedule.limits(layer.indices)[
            layer.by_head(first[:, STAGE]), :, layer.in_model(heads.numbers)
        ].T
        entering = layer.by_head(schedule.table[..., LENGTH] - schedule.table[..., COPIES], 1).T
        offered = layer.paged.counts[heads.numbers, None] + entering.cumsum(1)
        self._kept = np.minimum(offered[:, -1], limits[0])
        layer.paged.require_room(heads.numbers, self._kept)
        self._drops = ((offered > limits[0, :, None]) * entering).astype(np.int32)
        self._rules = np.array((heads.residual, length, *limits[1:]), np.int32).T
        free = limits[0] - limits[1] - (limits[2] - layer.schema.codec.first_exact).clip(0)
        self._is_window = not (free.any() or layer.spec.reach or layer.expires or (schedule.pins >= 0).any())

        offsets, own = np.arange(len(schedule.table)), np.arange(len(length))[:, None] % layer.spec.heads
        chosen = layer.by_head(first[:, TOKEN, None]) + np.minimum(offsets, length[:, None] - 1)
        self._index = upload(np.array(np.broadcast_arrays(chosen, own), np.int64), layer.device).unbind()
        self._new = self._new_tokens(
            np.where(offsets < length[:, None], heads.residual[:, None] + offsets, -1)
        )
        self._gather()

    def _new_tokens(self, positions: np.ndarray) -> Tensors:
        """[heads, tokens], as the exact tier would hold them."""
        layer, (_, vectors, *_, notes) = self._layer, self._tokens
        assert vectors is not None
        given = layer.schema.exact_codec.encode(vectors[self._index])
        given |= (notes or Tensors()).map(lambda each: each[self._index])
        given.positions = upload(positions.astype(np.int32), layer.device)
        for name, _, dtype, shape, initial in layer.schema.at[Place.EXACT]:
            if given.get(name) is None:
                setattr(
                    given, name, given.positions.new_full((*positions.shape, *shape), initial, dtype=dtype)
                )
        return given

    def _gather(self) -> None:
        """`_paged` is what pages would hold of each key that is not lasting."""
        layer, heads, (schema, exact) = self._layer, self._heads, (self._layer.schema, self._layer.exact)
        self._held = held = Candidates(layer, heads, width=int(self._kept.max()))
        paged = layer.paged.read(held.index) | Tensors(positions=held.positions[:, : held.width])
        window = exact.read(heads.window)
        offered = Tensors(
            **{name: torch.cat((own, getattr(self._new, name)), 1) for name, own in window.items()}
        )
        self._exact = schema.exact_codec.decode(offered)
        if schema.codec.fitted:
            offered |= schema.codec.encode(self._exact, lambda: held.frame(offered.positions))
        self._paged = Tensors(
            **{name: torch.cat((own, getattr(offered, name)), 1) for name, own in paged.items()}
        )
        vectors = schema.codec.decode(self._paged, lambda: held.frame(self._paged.positions))

        counts = exact.counts[heads.numbers, None]
        columns, self._lasting = np.arange(counts.max()), int(counts.max())
        self._slots = exact.index(
            np.where(columns < counts, exact.first_slots(heads.numbers)[:, None] + columns, exact.discard)
        )
        lasting = exact.read(self._slots)
        lasting.positions.masked_fill_(upload(columns >= counts, layer.device), -1)
        self._scores = torch.cat((lasting.scores, self._paged.scores), 1)
        self._positions = positions = torch.cat((lasting.positions, self._paged.positions), 1)
        self._vectors = torch.cat((schema.exact_codec.decode(lasting), vectors), 1)
        self._vectors.masked_fill_((positions < 0)[..., None, None], 0)
        in_pages = paged.expiry if layer.expires else torch.full_like(paged.positions, UNLIMITED)
        self._until = torch.cat((lasting.expiry, in_pages, offered.expiry), 1)
        # A pinned token's copy has expired from the start, and takes no slot.
        self._evicted = torch.full_like(positions, UNLIMITED).masked_fill_(
            (positions < 0) | (self._until == 0), 0
        )
        if reach := layer.spec.reach:
            self._until.clamp_(max=positions + reach - positions % reach * bool(layer.spec.chunk))

    def _blocks(self, held: int) -> Iterator[slice]:
        """A walker pads its keys to a power of two, which a block fills up."""
        keys = 1 << (held + max(_SHORTEST_BLOCK, held // 8) - 1).bit_length()
        most = _MOST_LOGITS[self._layer.device.type != "cpu"] // (len(self._kept) * self._layer.group * keys)
        size, total = max(1, min(most, keys - held)), self._drops.shape[1]
        return (slice(at, min(at + size, total)) for at in range(0, total, size))

    def run(self, walker: Walker, output: Tensor) -> Tensor:
        layer, tokens, lasting, count = self._layer, self._tokens, self._lasting, len(self._kept)
        held, device = lasting + self._held.width + 1, layer.device
        rows, columns = counting(count, device).unsqueeze(1), counting(held, device).expand(count, -1)
        queries = floats(tokens.query.unflatten(1, (layer.spec.heads, -1))[self._index])
        sinks = (
            queries.new_full((count, layer.group), HIDDEN)
            if tokens.sinks is None
            else sinks_of(tokens, count, layer.group).squeeze(2)
        )
        decay, outputs = self._heads.get("decay"), []
        for own in self._blocks(held):
            new = counting(self._positions.shape[1], device)[held + own.start : held + own.stop]
            columns, query = torch.cat((columns, new.expand(count, -1)), 1), queries[:, own]
            keys, values = self._vectors[rows, columns].unbind(2)
            logits = logits_of(query.flatten(1, 2), keys.mT, tokens).unflatten(1, query.shape[1:3])
            if layer.schema.codec.fitted:  # a token sees itself before it is rounded
                key, value = self._exact[:, 1:][:, own].unbind(2)
                itself = _diagonal(logits, held)
                itself.copy_(
                    logits_of(query.flatten(0, 1), key.flatten(0, 1).unsqueeze(2), tokens).view_as(itself)
                )
            state = [
                each.gather(1, columns)
                for each in (self._scores, self._positions, self._until, self._evicted)
            ]
            rules = self._rules + np.array((own.start, -own.start, 0, 0), np.int32)
            rules[:, 1] = rules[:, 1].clip(0, own.stop - own.start)
            numbers = (upload(np.ascontiguousarray(each), device) for each in (self._drops[:, own], rules))
            block = Block._make((logits, *state, *numbers, decay, sinks, lasting))
            weights = (in_order if self._is_window else walker)(block)
            outputs.append(torch.bmm(weights.flatten(1, 2), values).view_as(query))
            if layer.schema.codec.fitted:
                outputs[-1].addcmul_(
                    _diagonal(weights, held).unsqueeze(3), (value - values[:, held:]).unsqueeze(2)
                )
            self._scores.scatter_(1, columns, block.scores)
            self._evicted.scatter_(1, columns, block.evicted)
            is_gone = (block.evicted < UNLIMITED) & (columns >= lasting)
            columns = columns.gather(1, is_gone.int().argsort(dim=1, stable=True)[:, :held])
        self._store(rows, columns[:, lasting:] - lasting)
        real = upload(
            np.array(np.nonzero(np.arange(self._drops.shape[1]) < self._length[:, None])), device
        ).unbind()
        places = tuple(each[real] for each in self._index)
        output.view(len(output), layer.spec.heads, layer.group, -1).index_put_(
            places, torch.cat(outputs, 1)[real].to(output.dtype)
        )
        return output

    def _store(self, rows: Tensor, columns: Tensor) -> None:
        """The keys that stay come first among `columns`, and then the last token, which is the new window."""
        layer, heads, scores = self._layer, self._heads, self._scores[:, self._lasting :]
        offsets, first = np.arange(self._held.width), self._held.start[:, None]
        slots = layer.paged.index(
            np.where(offsets < self._kept[:, None], first + offsets, layer.paged.discard)
        )
        staying = (self._paged | Tensors(scores=scores)).map(lambda each: each[rows, columns[:, :-1]])
        layer.paged.write(slots, staying)
        layer.paged.set_counts(heads.numbers, self._kept)
        last, new = (
            upload(self._length[:, None] - 1, layer.device),
            Tensors(scores=scores[:, self._held.width + 1 :]),
        )
        layer.exact.write(heads.window, (self._new | new).map(lambda each: each[rows, last]))
        layer.exact.write(self._slots, Tensors(scores=self._scores[:, : self._lasting]))
