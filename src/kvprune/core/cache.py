"""All layers of a cache, and where its sequences stand."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from kvprune.core import phases, pins
from kvprune.core.device import upload
from kvprune.core.evict import Candidates, Heads
from kvprune.core.layer import LayerCache
from kvprune.core.limits import Reserve
from kvprune.core.parts import Backend, Tokens
from kvprune.core.plan import Plan
from kvprune.core.schedule import Chunk, Cursor, Promotion, Sequences
from kvprune.core.schema import UNLIMITED, Schema
from kvprune.errors import KVPruneError


@dataclass
class KVCache:
    """For each forward pass: `schedule` a chunk, `attend` in each layer in turn, and `finish` the chunk."""

    plan: Plan
    choose_backend: Callable[[LayerCache], Backend]
    sequences: Sequences = field(default_factory=lambda: Sequences.unread(0, 0))
    # By layer and phase. They are made when a layer's first keys arrive. An empty phase has none.
    layers: list[list[LayerCache | None]] = field(default_factory=list)
    # For each sequence, or for any if there is none yet: the spans to pin that have no slots so far.
    unpinned: list[pins.Spans] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.unpinned = self.unpinned or [self.plan.pins]

    @property
    def parts(self) -> list[LayerCache]:
        return [part for layer in self.layers for part in layer if part is not None]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def nbytes_of(self, sequence: int) -> int:
        """What one sequence uses. Neither empty pages count, nor its padding to the rest of the batch."""
        plan, own, pinned = self.plan, self.sequences.of(sequence), (self._pins[sequence] >= 0).sum()
        number = (self.sequences.phase[:sequence] == own.phase).sum()
        window = (own.due if own.phase == len(plan.schemas) - 1 else own.seen) - own.residual
        total, passages = 0, self.reserve(sequence).passages * (own.passages >= 0).any()
        for layer in (parts[own.phase] for parts in self.layers):
            assert layer is not None
            schema, heads = plan.schemas[own.phase][layer.spec], layer.spec.heads
            slot, exact, head = (schema.expiring if pinned else schema).nbytes
            pages = (-(-layer.pages.counts.reshape(-1, heads)[number] // layer.pages.size)).sum()
            slots = plan.pinned + pinned + passages * bool(layer.passages) + window
            total += int(pages) * (layer.pages.size * slot + 4) + heads * (int(slots) * exact + head)
        return total

    def expect(self, prompts: Sequence[int] | np.ndarray) -> None:
        """Gives the length of their first prompt to the sequences that have none yet."""
        own, given = self.sequences, np.asarray(prompts)
        if len(own.seen) != len(given):
            if self.layers:
                raise KVPruneError(
                    f"The cache holds {len(own.seen)} sequences. Read a new one apart, and extend()."
                )
            own = Sequences.unread(len(given), self.plan.pinned)
            self.unpinned = self.unpinned[:1] * len(given)
        if (fresh := (own.prompt == 0) & (given > 0)).any():
            self.plan.warn_if_starved(int(given[fresh].min()))
        self.sequences = own._replace(prompt=np.where(fresh, given, own.prompt))

    def readable(
        self, lengths: np.ndarray, known: np.ndarray | None = None, ends: np.ndarray | None = None
    ) -> np.ndarray:
        """How many of these tokens of each sequence may be one chunk, which is mostly all. See `schedule`."""
        spec, own, most = self.plan.spec, self.sequences, lengths
        known = own.seen + lengths if known is None else known
        if spec.endless and spec.max_positions:  # a shift comes between two chunks
            most = np.minimum(most, spec.max_positions + spec.shift(own.seen) - own.seen)
        if spec.shares_keys:  # later layers must find the slots as the first did, so a chunk is one block
            offsets = lengths.cumsum() - lengths - own.seen
            numbers = np.array((*own[:5], own.seen + most, known, offsets, 0 * most))
            cursors = [Cursor(self.plan, ends, False, *each) for each in numbers.T.tolist()]
            for cursor in cursors:
                cursor.walk({}, once=True)
            most = np.array([cursor.seen for cursor in cursors]) - own.seen
        return most

    def schedule(
        self,
        lengths: Sequence[int] | np.ndarray,
        known: np.ndarray | None = None,
        ends: np.ndarray | None = None,
        long_blocks: bool = False,
    ) -> Chunk:
        """For this many tokens of each sequence, end to end.

        `known` is the length that each is sure to reach, if more chunks follow. `ends` is the last position
        that each token sees, where those of an image see each other. An engine that allows `long_blocks`
        ends its chunks where `Plan.pause` says, since a block ends where its chunk does.
        """
        lengths, prompts = np.asarray(lengths), self.sequences.prompt
        if lengths.shape != prompts.shape or (lengths < 0).any() or lengths[prompts == 0].any():
            raise KVPruneError(f"Give a length for each of the {len(prompts)} sequences, after expect().")
        known = self.sequences.seen + lengths if known is None else known
        if any(self.unpinned) and any(map(pins.count, self.unpinned, known.tolist())):
            self._give_pins_slots(known)
        return Chunk(self.plan, self.sequences, lengths, known, ends, long_blocks)

    def attend(self, index: int, chunk: Chunk, tokens: Tokens) -> Tensor:
        """Stores a chunk's tokens in a layer, and attends. Returns [tokens, query heads, dim] in float32."""
        if len(tokens.query) != chunk.tokens:  # the kernels would not notice
            raise KVPruneError(
                f"The chunk has {chunk.tokens} tokens, and layer {index} got {len(tokens.query)}."
            )
        if index == len(self.layers):
            self.layers.append([None] * len(self.plan.schemas))
            self.layers[index][0] = self.new_layer(index, 0, len(chunk.lengths), tokens.query.device)
        output = self.advance(self.layers[index], chunk, tokens)
        return tokens.query.float() if output is None else output

    def advance(self, parts: list[LayerCache | None], chunk: Chunk, tokens: Tokens | None) -> Tensor | None:
        """Takes one layer through a chunk. Without tokens, through all of it but the attention."""
        # A layer that borrows keys only attends, and so does one in a compiled step.
        output, only_attends = None, tokens is not None and (chunk.evicted or tokens.vectors is None)
        if chunk.moves and not only_attends:
            self._shift(parts, chunk)
        for action in chunk.actions:
            if isinstance(action, Promotion):
                if not only_attends:
                    place = next(filter(None, parts)).index, action.phase + 1
                    phases.promote(parts, action, self._schema(*place), self._passages(*place))
                continue
            layer = parts[action.phase]
            assert layer is not None
            if layer.backend is None:
                layer.group = layer.group if tokens is None else tokens.query.shape[1] // layer.spec.heads
                layer.backend = self.choose_backend(layer)
            if layer.pages.half_empty and not only_attends:
                layer.pages.trim()
            if tokens is None:
                layer.backend.run(layer, action, None, None)
            elif only_attends:
                output = layer.backend.attend(layer, action.steps[0], tokens, output)
            else:
                marked = pins.store(layer, action, tokens) if chunk.pins else tokens
                output = layer.scorer.read(layer, layer.backend, action, marked, output)
        return output

    def finish(self, chunk: Chunk) -> None:
        if chunk.afterwards is not None:
            for *_, layer in self.layers:
                assert layer is not None and layer.backend is not None
                layer.backend.run(layer, chunk.afterwards, None, None)
        self.sequences = chunk.after

    def new_layer(
        self, index: int, phase: int, count: int, device: torch.device, page: int = 0
    ) -> LayerCache:
        plan, page = self.plan, page or self.plan.size(int(self.sequences.prompt.max())).page
        pinned = count, self.sequences.pinned.shape[1]
        layer = LayerCache(index, self._schema(index, phase), plan.scorer, pinned, page, device)
        layer.resize_passages(self._passages(index, phase))
        decay = np.array([each.alpha for each in plan.rules(index)] * count, np.float32)
        layer.heads.decay.copy_(upload(decay, device))
        return layer

    def _schema(self, index: int, phase: int) -> Schema:
        schema = self.plan.schemas[phase][self.plan.spec.layers[index]]
        return schema.expiring if self._pins.shape[1] else schema

    def _passages(self, index: int, phase: int) -> int:
        holds = phase == len(self.plan.schemas) - 1 and index in self.plan.passage_layers
        return self.sequences.passages.shape[1] * holds

    def _shift(self, parts: list[LayerCache | None], chunk: Chunk) -> None:
        for phase, layer in enumerate(parts):
            if layer is not None:
                own = chunk.before.of(members := chunk.before.phase == phase)
                layer.shift(layer.exact_positions(own, own.residual), *chunk.shifts[:, members])

    def pin(self, start: int, stop: int) -> None:
        """No head of any sequence will evict the tokens at these positions, which are yet to come."""
        self.unpinned = [pins.merged((*own, (start, stop))) for own in self.unpinned]

    def most_pinned(self, tokens: int) -> int:
        """The slots that pinned tokens take in each head, up to this length."""
        held = (self._pins >= 0).sum(1).tolist() or [0]
        return max(count + pins.count(own, tokens) for count, own in zip(held, self.unpinned, strict=True))

    def pinned(self, sequence: int) -> np.ndarray:
        """The positions that a sequence has read and pinned."""
        own = self._pins[sequence]
        return own[(own >= 0) & (own < self.sequences.seen[sequence])]

    @property
    def _pins(self) -> np.ndarray:
        pinned = self.sequences.pinned
        return pinned[:, self.plan.scorer.reserved : pinned.shape[1] - self.plan.first_exact]

    @property
    def _widths(self) -> tuple[int, int]:
        return self.sequences.passages.shape[1], self._pins.shape[1]

    def _give_pins_slots(self, known: np.ndarray) -> None:
        due, later = zip(*map(pins.split, self.unpinned, known.tolist()), strict=True)
        pairs = zip(self._pins, due, strict=True)
        rows = [np.append(own[own >= 0], new[~np.isin(new, own)]) for own, new in pairs]
        self.unpinned = list(later)
        self._set_widths(self._widths[0], max(map(len, rows)))
        self.sequences = self.sequences._replace(pinned=self.sequences.pinned.copy())
        for own, positions in zip(self._pins, rows, strict=True):
            own[: len(positions)] = positions

    def _set_widths(self, passages: int, pinned: int) -> None:
        """Gives every sequence this many slots for passages and for pins. Those at the ends come and go."""
        own, at = self.sequences, self.plan.scorer.reserved
        before, ends = self._widths, own.pinned.shape[1] - self.plan.first_exact
        if (passages, pinned) == before:
            return
        wider = np.concatenate((own.pinned[:, :at], _widened(self._pins, pinned), own.pinned[:, ends:]), 1)
        self.sequences = own._replace(pinned=wider, passages=_widened(own.passages, passages))
        for index, parts in enumerate(self.layers):
            for phase, layer in enumerate(parts):
                if layer is not None:
                    layer.add_pinned(layer.lasting.stop, pinned - before[1])
                    layer.resize_passages(self._passages(index, phase))
                    if layer.schema != (schema := self._schema(index, phase)):
                        layer.change_fields(schema)

    def reserve(self, sequence: int) -> Reserve:
        return self.plan.reserve(int(self.sequences.prompt[sequence]), int(self.sequences.seen[sequence]))

    def shift(self, sequence: int) -> int:
        """How far a sequence's keys have been moved back; see `ModelSpec.shift`."""
        spec, latest = self.plan.spec, self.sequences.seen[sequence] - 1
        return int(spec.shift(latest)) if spec.endless and spec.max_positions else 0

    def lost(self, sequence: int) -> range:
        """The positions within a sequence's reach that some head may have evicted or rounded."""
        if self.sequences.phase[sequence] < len(self.plan.schemas) - 1:
            return range(0)
        plan, (seen, prompt, residual) = self.plan, (int(each[sequence]) for each in self.sequences[:3])
        if not seen or seen <= plan.lossless_until(prompt):
            return range(0)
        oldest = max(plan.first_exact, seen + 1 - (plan.spec.reach or seen + 1))
        return range(oldest, plan.surely_held(prompt, seen, residual))

    def bring_back(
        self, sequence: int, slot: int, positions: np.ndarray, vectors: Sequence[Tensor], twice_until: int = 0
    ) -> None:
        """Puts tokens in the place of a sequence's passages from `slot` on.

        For each of `Plan.passage_layers`, `vectors` is [tokens, key-value heads, 2, dim], with RoPE applied
        for where the model now takes those positions to be. A head that still holds one of the tokens sees
        both copies before the position `twice_until`, and from there on only its own.
        """
        if not self.plan.reread:
            raise KVPruneError("This plan has no room for passages. Make it with reread=True.")
        end, is_last = slot + len(positions), self.sequences.phase == len(self.plan.schemas) - 1
        if not is_last[sequence] or positions.max() >= self.sequences.seen[sequence]:
            raise KVPruneError("Only tokens that a sequence may have lost can come back; see lost().")
        self._set_widths(max(end, self.reserve(sequence).passages, self._widths[0]), self._widths[1])
        passages, at = self.sequences.passages.copy(), self.plan.scorer.reserved
        passages[sequence, slot:end], passages[sequence, end:] = positions, -1
        self.sequences, number = self.sequences._replace(passages=passages), int(is_last[:sequence].sum())
        residual, seen = self.sequences.residual[is_last], self.sequences.seen[is_last]
        latest = np.where(np.isin(positions, self._pins[sequence]), twice_until, UNLIMITED).astype(np.int32)
        for index, given in zip(self.plan.passage_layers, vectors, strict=True):
            layer = self.layers[index][-1]
            assert layer is not None
            heads = slice(number * layer.spec.heads, (number + 1) * layer.spec.heads)
            held = Candidates(layer, Heads.at_rest(layer, np.array([number]), (residual, seen, 0 * seen)))
            expiry = _expiry(positions, held.visible(), twice_until)
            layer.exact.expiry[heads, at + slot : at + end] = expiry.clamp_(max=upload(latest, layer.device))
            layer.store((heads, slice(at + slot, at + end)), given.transpose(0, 1))

    def held(self, index: int, sequence: int | None = None) -> list[np.ndarray]:
        """For each phase, [heads of all sequences or of one, any]: the positions held, and -1."""
        found = []
        for phase, layer in enumerate(self.layers[index]):
            members = np.flatnonzero(self.sequences.phase == phase)
            chosen = np.arange(len(members)) if sequence is None else np.flatnonzero(members == sequence)
            if layer is None or not len(chosen):
                continue
            own = self.sequences.of(members)
            heads = Heads.at_rest(layer, chosen, (own.residual, own.seen, 0 * own.seen))
            pinned = layer.pinned_positions(own)[chosen].repeat(layer.spec.heads, 0)
            asking = heads.asking[:, None]
            visible = (pinned <= asking) & (pinned >= layer.spec.oldest_seen(asking))
            if (expiry := layer.exact.get("expiry")) is not None:
                visible &= heads.of(expiry[:, : layer.pinned]).cpu().numpy() > asking
            pinned = np.where(visible, pinned, -1)[:, layer.scorer.reserved :]
            found.append(np.concatenate((pinned, Candidates(layer, heads).visible().cpu().numpy()), 1))
        return found

    @property
    def kept(self) -> int:
        """Tokens held, summed over sequences, layers and heads."""
        return sum(int((own >= 0).sum()) for index in range(len(self.layers)) for own in self.held(index))

    def positions(self, layer: int, head: int, sequence: int) -> list[int]:
        held = self.held(layer, sequence)[0][head]
        return np.unique(held[held >= 0]).tolist()

    def blank(self) -> "KVCache":
        return KVCache(self.plan, self.choose_backend)

    def clone(self, sequences: np.ndarray | None = None) -> "KVCache":
        """Of all sequences, or of these. Shares the keys and values in pages, until one of the two writes."""
        if sequences is None:
            return replace(self, layers=[[part and part.copy() for part in parts] for parts in self.layers])
        twin = replace(self, layers=[list(parts) for parts in self.layers])
        twin._select(sequences, LayerCache.copy)
        return twin

    def select(self, sequences: Sequence[int] | np.ndarray) -> None:
        """Keeps these sequences, in this order."""
        self._select(np.asarray(sequences), LayerCache.select)

    def _select(self, sequences: np.ndarray, pick: Callable[[LayerCache, np.ndarray], LayerCache]) -> None:
        now = self.sequences.phase
        for phase in range(len(self.plan.schemas)):
            own = ((now == phase).cumsum() - 1)[sequences[now[sequences] == phase]]
            for parts in self.layers:
                parts[phase] = pick(part, own) if (part := parts[phase]) is not None and len(own) else None
        self.sequences = self.sequences.of(sequences)
        self.unpinned = [self.unpinned[each] for each in sequences.tolist()]
        passages, pinned = ((each >= 0).sum(1) for each in (self.sequences.passages, self._pins))
        # Passages keep their slots for as long as they can, as a graph is recorded for them.
        room = max((self.reserve(each).passages for each in np.flatnonzero(passages).tolist()), default=0)
        self._set_widths(int(passages.max(initial=min(room, self._widths[0]))), int(pinned.max(initial=0)))

    def split(self, groups: Sequence[np.ndarray]) -> list["KVCache"]:
        """Gives these groups of sequences a cache each, a layer at a time. This one is left empty."""
        twins, self.layers = [self.clone(each) for each in groups], []
        for parts in zip(*(twin.layers for twin in twins), strict=True):
            for part in filter(None, chain(*parts)):
                part.pages.trim()
        return twins

    def extend(self, other: "KVCache", spare: float = 0.5) -> None:
        """Takes over the sequences of a cache with the same plan, behind its own, a layer at a time.

        More may follow, so a pool that must grow takes a `spare` share.
        """
        if not self.layers or len(self.layers) != len(other.layers) or self.plan is not other.plan:
            raise KVPruneError("Two caches can be joined once both have read something, under one plan.")
        for each in (self, other):
            each._set_widths(*map(max, self._widths, other._widths))
        pairs = zip(self.sequences, other.sequences, strict=True)
        self.sequences = Sequences._make(map(np.concatenate, pairs))
        self.unpinned = self.unpinned + other.unpinned
        for parts in self.layers:
            for phase, part in enumerate(other.layers.pop(0)):
                ours = parts[phase]
                parts[phase] = ours.extend(part, spare) if ours and part else ours or part

    def admit(self, prompts: Sequence[int], device: torch.device, page: int) -> None:
        """Adds unread sequences behind its own, so that their prompts are read in the same chunks."""
        new, later = self.blank() if self.layers else self, [None] * (len(self.plan.schemas) - 1)
        new.expect(prompts)
        for index in range(len(self.plan.spec.layers)):
            new.layers.append([new.new_layer(index, 0, len(prompts), device, page), *later])
        if new is not self:
            self.extend(new)

    def trim(self) -> None:
        """Gives back the pages that no sequence uses, and the end of a residual window that none reaches."""
        for part, columns in self._windows():
            part.pages.trim()
            part.resize_residual(columns)

    @property
    def spare_bytes(self) -> int:
        """What `trim` would give back."""
        return sum(part.spare_bytes(columns) for part, columns in self._windows())

    def _windows(self) -> Iterator[tuple[LayerCache, int]]:
        """Each part, and how much of its residual window any sequence reaches."""
        now, phases = self.sequences, range(len(self.plan.schemas))
        widest = [int((now.due - now.residual)[now.phase == phase].max(initial=0)) for phase in phases]
        for parts in self.layers:
            yield from ((part, min(part.columns, widest[own])) for own, part in enumerate(parts) if part)

    def bytes_needed(self, prompts: np.ndarray, totals: np.ndarray) -> int:
        """The most that sequences with these first prompts hold after `totals` tokens; 0 with no budget."""
        if self.plan.budget is None:
            return 0
        cases, counts = np.unique(np.stack((prompts, totals), 1), axis=0, return_counts=True)
        pinned = self.most_pinned(int(totals.max()))
        return int(counts @ [self.plan.max_bytes(prompt, total, pinned) for prompt, total in cases.tolist()])


def _expiry(passages: np.ndarray, held: Tensor, until: int) -> Tensor:
    """[heads, passages]: `until` for the positions that each head has among those `held`."""
    order = np.argsort(passages)
    ordered, slots = upload(np.array((passages[order], order), np.int32), held.device)
    nearest = torch.searchsorted(ordered, held).clamp_(max=len(order) - 1)
    twins = slots[nearest].masked_fill_(ordered[nearest] != held, len(order))
    return held.new_full((len(held), len(order) + 1), UNLIMITED).scatter_(1, twins.long(), until)[:, :-1]


def _widened(positions: np.ndarray, width: int) -> np.ndarray:
    return np.pad(positions[:, :width], ((0, 0), (0, max(0, width - positions.shape[1]))), constant_values=-1)
