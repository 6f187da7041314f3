"""All layers of a cache, and where its sequences stand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from kvprune.core import phases
from kvprune.core.device import upload
from kvprune.core.evict import Candidates, Heads
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Tokens
from kvprune.core.plan import Plan
from kvprune.core.schedule import Chunk, Cursor, Promotion, Sequences
from kvprune.errors import KVPruneError


@dataclass
class KVCache:
    """For each forward pass: `schedule` a chunk, `attend` in each layer in turn, and `finish` the chunk."""

    plan: Plan
    choose_backend: Callable[[LayerCache], Backend]
    sequences: Sequences = field(default_factory=lambda: _unread(0, 0))
    # By layer and phase. They are made when a layer's first keys arrive. An empty phase has none.
    layers: list[list[LayerCache | None]] = field(default_factory=list)

    @property
    def parts(self) -> list[LayerCache]:
        return [part for layer in self.layers for part in layer if part is not None]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def expect(self, prompts: Sequence[int] | np.ndarray) -> None:
        """Gives the length of their first prompt to the sequences that have none yet."""
        own, given = self.sequences, np.asarray(prompts)
        if len(own.seen) != len(given):
            if self.layers:
                raise KVPruneError(
                    f"The cache holds {len(own.seen)} sequences. Read a new one apart, and extend()."
                )
            own = _unread(len(given), self.plan.pinned)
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
            numbers = np.array(
                (*own[:5], own.seen + most, known, lengths.cumsum() - lengths - own.seen, 0 * most)
            )
            cursors = [Cursor(self.plan, ends, *each) for each in numbers.T.tolist()]
            for cursor in cursors:
                cursor.walk({}, once=True)
            most = np.array([cursor.seen for cursor in cursors]) - own.seen
        return most

    def schedule(
        self,
        lengths: Sequence[int] | np.ndarray,
        known: np.ndarray | None = None,
        ends: np.ndarray | None = None,
    ) -> Chunk:
        """For this many tokens of each sequence, end to end.

        `known` is the length that each is sure to reach, if more chunks follow. `ends` is the last position
        that each token sees, where those of an image see each other.
        """
        lengths, prompts = np.asarray(lengths), self.sequences.prompt
        if lengths.shape != prompts.shape or (lengths < 0).any() or lengths[prompts == 0].any():
            raise KVPruneError(f"Give a length for each of the {len(prompts)} sequences, after expect().")
        return Chunk(
            self.plan,
            self.sequences,
            lengths,
            self.sequences.seen + lengths if known is None else known,
            ends,
        )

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
        output, stores = None, tokens is not None and tokens.vectors is not None
        # A layer that borrows keys only attends, and so does one in a compiled step.
        only_attends = tokens is not None and (chunk.evicted or not stores)
        if chunk.moves and not only_attends:
            self._shift(parts, chunk)
        for action in chunk.actions:
            if isinstance(action, Promotion):
                if not only_attends:
                    phases.promote(parts, action, self.plan)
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
                continue
            if stores and action.phase < len(parts) - 1:
                phases.observe(layer, action, tokens.query)
            if only_attends:
                output = layer.backend.attend(layer, action.steps[0], tokens, output)
            else:
                output = layer.scorer.read(layer, layer.backend, action, tokens, output)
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
        layer = LayerCache(
            index, plan.schemas[phase][plan.spec.layers[index]], plan.scorer, pinned, page, device
        )
        decay = np.array([each.alpha for each in plan.rules(index)] * count, np.float32)
        layer.heads.decay.copy_(upload(decay, device))
        return layer

    def _shift(self, parts: list[LayerCache | None], chunk: Chunk) -> None:
        for phase, layer in enumerate(parts):
            if layer is not None:
                own = chunk.before.phase == phase
                positions = layer.exact_positions(chunk.before.pinned[own], chunk.before.residual[own])
                layer.shift(positions, *chunk.shifts[:, own])

    def pin(self, positions: np.ndarray, vectors: Sequence[Tensor]) -> None:
        """Adds tokens to the exact tier, where every head attends to them and none evicts them.

        `positions` is [sequences, any], with -1 for no token. For each layer, `vectors` is [sequences,
        key-value heads, any, 2, dim], with RoPE applied for where the model now takes those positions to be.
        """
        at, count = self.plan.scorer.reserved, positions.shape[1]
        self._add_pinned(positions)
        for parts, given in zip(self.layers, vectors, strict=True):
            for phase, layer in enumerate(parts):
                if layer is not None:
                    own = given[upload(np.flatnonzero(self.sequences.phase == phase), given.device)]
                    for name, encoded in layer.schema.exact_codec.encode(own.flatten(0, 1)).items():
                        getattr(layer.exact, name)[:, at : at + count] = encoded

    def _add_pinned(self, positions: np.ndarray) -> None:
        at, pinned = self.plan.scorer.reserved, self.sequences.pinned
        pinned = np.concatenate((pinned[:, :at], positions, pinned[:, at:]), 1, dtype=np.int32)
        self.sequences = self.sequences._replace(pinned=pinned)
        for part in self.parts:
            part.add_pinned(at, positions.shape[1])

    def held(self, index: int, sequence: int | None = None) -> list[np.ndarray]:
        """For each phase, [heads of all sequences or of one, any]: the positions held, and -1."""
        found = []
        for phase, layer in enumerate(self.layers[index]):
            members = np.flatnonzero(self.sequences.phase == phase)
            chosen = np.arange(len(members)) if sequence is None else np.flatnonzero(members == sequence)
            if layer is None or not len(chosen):
                continue
            seen, _, residual, _, _, pinned = (each[members] for each in self.sequences)
            heads = Heads.at_rest(layer, chosen, residual, seen, shift=0 * seen)
            pinned, asking = pinned[chosen].repeat(layer.spec.heads, 0), heads.asking[:, None]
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
        return np.sort(held[held >= 0]).tolist()

    def blank(self) -> "KVCache":
        return KVCache(self.plan, self.choose_backend)

    def clone(self) -> "KVCache":
        """Shares the keys and values in pages, until one of the two writes."""
        return replace(self, layers=[[part and part.copy() for part in parts] for parts in self.layers])

    def select(self, sequences: Sequence[int] | np.ndarray) -> None:
        """Keeps these sequences, in this order."""
        now, sequences = self.sequences.phase, np.asarray(sequences)
        for phase in range(len(self.plan.schemas)):
            own = ((now == phase).cumsum() - 1)[sequences[now[sequences] == phase]]
            for parts in self.layers:
                parts[phase] = part.select(own) if (part := parts[phase]) is not None and len(own) else None
        self.sequences = Sequences._make(each[sequences] for each in self.sequences)

    def extend(self, other: "KVCache") -> None:
        """Takes over the sequences of a cache with the same plan, behind its own, a layer at a time."""
        if not self.layers or len(self.layers) != len(other.layers) or self.plan is not other.plan:
            raise KVPruneError("Two caches can be joined once both have read something, under one plan.")
        most = max(each.sequences.pinned.shape[1] for each in (self, other))
        for each in (self, other):
            count, own = each.sequences.pinned.shape
            each._add_pinned(np.full((count, most - own), -1))
        self.sequences = Sequences._make(
            map(np.concatenate, zip(self.sequences, other.sequences, strict=True))
        )
        for parts in self.layers:
            for phase, part in enumerate(other.layers.pop(0)):
                ours = parts[phase]
                # More will follow, so a pool that must grow takes half as much again.
                parts[phase] = ours.extend(part, 0.5) if ours and part else ours or part

    def trim(self) -> None:
        """Gives back the pages that no sequence uses."""
        for part in self.parts:
            part.pages.trim()

    def bytes_needed(self, prompts: np.ndarray, totals: np.ndarray) -> int:
        """The most that sequences with these first prompts hold after `totals` tokens; 0 with no budget."""
        if self.plan.budget is None:
            return 0
        cases, counts = np.unique(np.stack((prompts, totals), 1), axis=0, return_counts=True)
        pairs = zip(cases.tolist(), counts.tolist(), strict=True)
        return sum(count * self.plan.max_bytes(*case) for case, count in pairs)


def _unread(count: int, pinned: int) -> Sequences:
    return Sequences._make((*np.zeros((5, count), np.int64), np.zeros((count, pinned), np.int32)))
