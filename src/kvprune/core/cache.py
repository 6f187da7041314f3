"""All layers of a cache, and where its sequences stand."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from kvprune.core import lasting, pins
from kvprune.core.arena import Arena, Growth
from kvprune.core.chunk import Chunk
from kvprune.core.device import computing
from kvprune.core.limits import Reserve
from kvprune.core.parts import Tokens
from kvprune.core.plan import Plan
from kvprune.core.running import Backends, Choose, Pass
from kvprune.core.schedule import Sequences, widened
from kvprune.core.sizing import Outlook, Sizing
from kvprune.core.stack import Stack
from kvprune.errors import KVPruneError


@dataclass
class KVCache:
    """For each forward pass: `schedule` a chunk, `attend` in each layer in turn, and `finish`."""

    plan: Plan
    choose_backend: Choose
    devices: Sequence[torch.device] = ()  # of each layer, if not the CPU
    arenas: dict[torch.device, Arena] = field(default_factory=dict)  # an engine may give its own
    sequences: Sequences = field(default_factory=lambda: Sequences.unread(0))
    stacks: list[Stack] = field(default_factory=list)  # made for the first chunk
    # For each sequence, or for any if there is none yet: the spans to pin that have no slots so far.
    unpinned: list[pins.Spans] = field(default_factory=list)
    backends: Backends = field(default_factory=Backends)
    sizing: Sizing = field(default_factory=Sizing)

    def __post_init__(self) -> None:
        self.unpinned = self.unpinned or [self.plan.pins]
        self._pass: Pass | None = None

    @property
    def nbytes(self) -> int:
        """In an engine's arena, only its own pages count."""
        own = sum(each.nbytes for each in self.arenas.values() if not each.is_shared)
        return own + sum(tier.nbytes for stack in self.stacks for tier in stack.tiers.values())

    def nbytes_of(self, sequence: int) -> int:
        """What one sequence uses. Empty pages do not count."""
        return sum(stack.nbytes_of(sequence, self.sequences) for stack in self.stacks)

    def expect(self, prompts: Sequence[int] | np.ndarray) -> None:
        """Gives the length of their first prompt to the sequences that have none yet."""
        own, given = self.sequences, np.asarray(prompts)
        if len(own.seen) != len(given):
            if self.stacks:
                raise KVPruneError(
                    f"The cache holds {len(own.seen)} sequences. Read a new one apart, and extend()."
                )
            own, self.unpinned = Sequences.unread(len(given)), self.unpinned[:1] * len(given)
        if (fresh := (own.prompt == 0) & (given > 0)).any():
            self.plan.warn_if_starved(int(given[fresh].min()))
        self.sequences = own._replace(prompt=np.where(fresh, given, own.prompt))

    def open(self, page: int = 0) -> None:
        """Makes empty stacks for the sequences that it expects."""
        layers, rows = self.plan.spec.layers, len(self.sequences.seen)
        page = page or self.plan.size(int(self.sequences.prompt.max())).page
        kinds = list(zip(self.devices or [torch.device("cpu")] * len(layers), layers, strict=True))
        for device, spec in dict.fromkeys(kinds):
            indices = tuple(index for index, kind in enumerate(kinds) if kind == (device, spec))
            arena = self.arenas[device] = self.arenas.get(device) or Arena(device)
            self.stacks.append(Stack.empty(self.plan, indices, arena, page, rows))

    def make_room(self, totals: np.ndarray, page: int = 0) -> None:
        """For sequences that will reach these lengths, so that the arena need not move on their way."""
        if is_new := not self.stacks:
            self.open(page)
            for stack in self.stacks:
                stack.start()
        self.sizing.reserve(self._outlook(totals), spare=int(not is_new))

    def fit_arenas(self) -> None:
        """To the tokens that it has just been given."""
        outlook = self._outlook(self.sequences.seen)
        outlook.resize(outlook.wanted(outlook.needed, outlook.bound(0)))
        self.sizing.trusted_for = 0

    def _outlook(self, totals: np.ndarray) -> Outlook:
        now, unpinned, plan = self.sequences, self.unpinned, self.plan  # and not `self`, which holds a pass

        def bound(spare: int) -> int:
            pinned = (now.pinned >= 0).sum(1) + list(map(pins.count, unpinned, totals.tolist()))
            cases = Counter(zip(now.prompt.tolist(), totals.tolist(), pinned.tolist(), strict=True))
            return sum(count * plan.arena_bytes(*own, spare) for own, count in cases.items() if own[0])

        own = [each for each in self.arenas.values() if self.sizing.decides and not each.is_shared]
        return Outlook(int(totals.max(initial=0)), own, bound, self.plan.predictable)

    def _growth(self, totals: np.ndarray) -> Growth:
        return self.sizing.growth(self._outlook(totals))

    def trim(self, spare: int = 0) -> None:
        """Gives back what its sequences do not need, if it has more than `Plan.arena_bytes` spare."""
        outlook = self._outlook(self.sequences.seen)
        self.sizing.release(outlook, lambda: outlook.bound(spare))

    def readable(
        self, lengths: np.ndarray, known: np.ndarray | None = None, ends: np.ndarray | None = None
    ) -> np.ndarray:
        """How many of these tokens of each sequence may be one chunk, which is mostly all. See `schedule`."""
        spec, own, most = self.plan.spec, self.sequences, lengths
        if spec.endless and spec.max_positions:  # a shift comes between two chunks
            most = np.minimum(most, spec.max_positions + spec.shift(own.seen) - own.seen)
        if spec.shares_keys:  # later layers must find the slots as the first did, so a chunk is one block
            known = own.seen + lengths if known is None else known
            most = Chunk(self.plan, own, lengths, known, ends).one_block(most)
        return most

    def schedule(
        self,
        lengths: Sequence[int] | np.ndarray,
        known: np.ndarray | None = None,
        ends: np.ndarray | None = None,
        long_blocks: bool = False,
        leads: bool = True,
    ) -> Chunk:
        """For this many tokens of each sequence, end to end. No token is changed yet.

        `known` is the length that each is sure to reach, if more chunks follow. `ends` is the last position
        that each token sees, where those of an image see each other. An engine that allows `long_blocks`
        ends its chunks where `Plan.pause` says, since a block ends where its chunk does. Unless it `leads`,
        what is due is evicted within the pass.
        """
        lengths, prompts = np.asarray(lengths), self.sequences.prompt
        if lengths.shape != prompts.shape or (lengths < 0).any() or lengths[prompts == 0].any():
            raise KVPruneError(f"Give a length for each of the {len(prompts)} sequences, after expect().")
        known = self.sequences.seen + lengths if known is None else known
        if not self.stacks:
            self.make_room(known)
        if any(self.unpinned) and any(map(pins.count, self.unpinned, known.tolist())):
            due, later = zip(*map(pins.split, self.unpinned, known.tolist()), strict=True)
            self.sequences = lasting.pin(self.stacks, self.sequences, due, self._growth(known))
            self.unpinned = list(later)
        chunk = Chunk(self.plan, self.sequences, lengths, known, ends, long_blocks)
        # A scorer that reads the attention's input evicts by the new token itself.
        chunk.divide(
            leads and len(self.backends.groups) >= len(self.stacks) and not self.plan.scorer.needs_hidden
        )
        return chunk

    def prepare(self, chunk: Chunk) -> Pass:
        """Does all that can be done before the model runs. Otherwise the first `attend` does."""
        if self._pass is None or self._pass.chunk is not chunk:
            outlook = self._outlook(chunk.known)
            if self.sizing.has_lost_rows:  # until it is half empty, others may join
                self.sizing.release(outlook, lambda: 2 * outlook.bound(0) - 1)
            self._pass = Pass(
                chunk, self.stacks, self.backends, self.choose_backend, self.sizing.growth(outlook)
            )
        return self._pass

    def attend(self, index: int, chunk: Chunk, tokens: Tokens) -> Tensor:
        """Stores a chunk's tokens in a layer, and attends. Returns [tokens, query heads, dim]."""
        if len(tokens.query) != chunk.tokens:  # the kernels would not notice
            raise KVPruneError(
                f"The chunk has {chunk.tokens} tokens, and layer {index} got {len(tokens.query)}."
            )
        return self.prepare(chunk).attend(index, tokens)

    def finish(self, chunk: Chunk) -> None:
        self.prepare(chunk).finish()
        self._pass, self.sequences = None, (chunk.afterwards or chunk.work).after
        self.sizing.trusted_for -= chunk.longest
        if chunk.unusual or chunk.ahead or self.sizing.trusted_for == 0:
            self.sizing.settle(self._outlook(chunk.known))

    def pin(self, start: int, stop: int) -> None:
        """No head of any sequence will evict the tokens at these positions, which are yet to come."""
        self.unpinned = [pins.merged((*own, (start, stop))) for own in self.unpinned]

    def most_pinned(self, tokens: int) -> int:
        """The slots that pinned tokens take in each head, up to this length."""
        held = (self.sequences.pinned >= 0).sum(1).tolist() or [0]
        return max(count + pins.count(own, tokens) for count, own in zip(held, self.unpinned, strict=True))

    def pinned(self, sequence: int) -> np.ndarray:
        """The positions that a sequence has read and pinned."""
        own = self.sequences.pinned[sequence]
        return own[(own >= 0) & (own < self.sequences.seen[sequence])]

    def reserve(self, sequence: int) -> Reserve:
        return self.plan.reserve(int(self.sequences.prompt[sequence]), int(self.sequences.seen[sequence]))

    def shift(self, sequence: int) -> int:
        """How far a sequence's keys have been moved back; see `ModelSpec.shift`."""
        spec, latest = self.plan.spec, self.sequences.seen[sequence] - 1
        return int(spec.shift(latest)) if spec.endless and spec.max_positions else 0

    def lost(self, sequence: int) -> range:
        """The positions within a sequence's reach that some head may have evicted or rounded."""
        if self.sequences.rounded[sequence] < self.plan.rounds:
            return range(0)
        plan, (seen, prompt, residual) = self.plan, (int(each[sequence]) for each in self.sequences[:3])
        if not seen or seen <= plan.lossless_until(prompt):
            return range(0)
        oldest = max(plan.first_exact, seen + 1 - (plan.spec.reach or seen + 1))
        return range(oldest, plan.surely_held(prompt, seen, residual))

    def bring_back(
        self,
        sequence: int,
        slot: int,
        positions: np.ndarray,
        vectors: Sequence[Tensor],
        twice_until: int = 0,
        chosen: np.ndarray | None = None,
    ) -> None:
        """Puts tokens in the place of a sequence's passages from `slot` on.

        For each of `Plan.passage_layers`, `vectors` is [tokens, key-value heads, 2, dim], with RoPE applied
        for where the model now takes those positions to be; of all of them, or only the `chosen`. A head that
        still holds one of them sees both copies before the position `twice_until`, and then only its own.
        """
        now, end = self.sequences, slot + len(positions)
        if not self.plan.reread:
            raise KVPruneError("This plan has no room for passages. Make it with reread=True.")
        if now.rounded[sequence] < self.plan.rounds or positions.max() >= now.seen[sequence]:
            raise KVPruneError("Only tokens that a sequence may have lost can come back; see lost().")
        passages, room = widened(now.passages, end), max(end, self.reserve(sequence).passages)
        passages[sequence, slot:end], passages[sequence, end:] = positions, -1
        by_layer = dict(zip(self.plan.passage_layers, vectors, strict=True))
        for stack in self.stacks:
            lasting.make_room_for_passages(stack, now, sequence, room, self._growth(now.seen))
            with computing(stack.whole.device):
                lasting.store_passages(stack, now, sequence, slot, positions, by_layer, twice_until, chosen)
        self.sequences = now._replace(passages=passages)
        self.sizing.settle(self._outlook(now.seen))

    def place_of(self, index: int) -> tuple[Stack, int]:
        """A layer's stack, and its number there."""
        stack = next(each for each in self.stacks if index in each.indices)
        return stack, stack.indices.index(index)

    def held(self, index: int, sequence: int) -> np.ndarray:
        """[heads, any]: the positions that a layer holds of a sequence, and -1."""
        stack, number = self.place_of(index)
        return stack.held(range(number, number + 1), np.array([sequence]), self.sequences)

    @property
    def kept(self) -> int:
        """Tokens held, summed over sequences, layers and heads."""
        is_wide = self.plan.is_wide(self.sequences.rounded)
        kinds = [np.flatnonzero(own) for own in (is_wide, ~is_wide) if own.any()]
        cases = (
            (stack, range(n, n + 1), rows)
            for stack in self.stacks
            for n in stack.whole.numbers
            for rows in kinds
        )
        return sum(int((stack.held(own, rows, self.sequences) >= 0).sum()) for stack, own, rows in cases)

    def positions(self, layer: int, head: int, sequence: int) -> list[int]:
        held = self.held(layer, sequence)[head]
        return np.unique(held[held >= 0]).tolist()

    def blank(self) -> "KVCache":
        shared = {device: each for device, each in self.arenas.items() if each.is_shared}
        return KVCache(self.plan, self.choose_backend, self.devices, shared)

    def _of(self, sequences: np.ndarray, arenas: dict[torch.device, Arena], sizing: Sizing) -> "KVCache":
        """Without stacks."""
        now, unpinned = self.sequences.of(sequences), [self.unpinned[each] for each in sequences.tolist()]
        pinned, passages = (own[:, : (own >= 0).sum(1).max(initial=0)] for own in (now.pinned, now.passages))
        now, unpinned = now._replace(pinned=pinned, passages=passages), unpinned or self.unpinned
        return replace(self, arenas=arenas, sequences=now, stacks=[], unpinned=unpinned, sizing=sizing)

    def clone(self, sequences: np.ndarray | None = None) -> "KVCache":
        """Of all sequences, or of these."""
        rows = np.arange(len(self.sequences.seen)) if sequences is None else sequences
        arenas = {device: each if each.is_shared else Arena(device) for device, each in self.arenas.items()}
        twin = self._of(rows, arenas, replace(self.sizing) if sequences is None else Sizing())
        for device, arena in self.arenas.items():
            if sequences is None and not arena.is_shared:
                arenas[device].resize(arena.nbytes)
        twin.stacks = [each.copy(rows, arenas[each.arena.device]) for each in self.stacks]
        return twin

    def select(self, sequences: Sequence[int] | np.ndarray) -> None:
        """Keeps these sequences, in this order. Only those that repeat are copied."""
        rows, count = np.asarray(sequences), len(self.sequences.seen)
        staying, first, among = np.unique(rows, return_index=True, return_inverse=True)
        repeats, twin = np.delete(np.arange(len(rows)), first), self._of(rows, self.arenas, self.sizing)
        self.sequences, self.unpinned = twin.sequences, twin.unpinned
        self.stacks = [each.part(staying if len(repeats) else rows) for each in self.stacks]
        self.sizing.has_lost_rows |= len(rows) < count
        if len(repeats) and self.stacks:
            if len(rows) > count:
                self.sizing.reserve(self._outlook(self.sequences.seen), spare=0)
            copies = [each.copy(among[repeats], each.arena) for each in self.stacks]
            among[repeats] = len(staying) + np.arange(len(repeats))
            pairs = zip(self.stacks, copies, strict=True)
            self.stacks = [one.beside(other).part(among) for one, other in pairs]

    def split(self, groups: Sequence[np.ndarray]) -> list["KVCache"]:
        """Gives these groups of sequences a cache each, in its arenas. It is left empty, until `rejoin`."""
        twins = [self._of(each, self.arenas, Sizing(decides=False)) for each in groups]
        while self.stacks:
            for twin, part in zip(twins, self.stacks.pop(0).split(groups), strict=True):
                twin.stacks.append(part)
        return twins

    def rejoin(self, whole: "KVCache") -> None:
        """Takes back the sequences that were `split` off, once they are one cache again."""
        self.sequences, self.unpinned = whole.sequences, whole.unpinned
        self.stacks, whole.stacks = whole.stacks, []
        self.sizing.trusted_for = 0
        self.sizing.settle(self._outlook(self.sequences.seen))

    def extend(self, other: "KVCache") -> None:
        """Takes over the sequences of a cache with the same plan, behind its own. One arena copies none."""
        kinds = [[(each.indices, each.arena.device) for each in cache.stacks] for cache in (self, other)]
        if not self.stacks or kinds[0] != kinds[1] or self.plan is not other.plan:
            raise KVPruneError("Two caches can be joined once both have read something, under one plan.")
        self.sequences, self.unpinned = self.sequences.beside(other.sequences), self.unpinned + other.unpinned
        rows, usual = np.arange(len(other.unpinned)), self._growth(self.sequences.seen)

        def growth(needed: int) -> int:
            return usual(needed) * 5 // 4  # more may follow

        for at, stack in enumerate(self.stacks):
            joining = other.stacks.pop(0)
            if joining.page != stack.page:
                joining = joining.repaged(stack.arena, stack.page, growth)
            elif joining.arena is not stack.arena:
                joining = joining.copy(rows, stack.arena, growth)
            self.stacks[at] = stack.beside(joining)

    def admit(self, prompts: Sequence[int], page: int) -> None:
        """Adds unread sequences behind its own, so that their prompts are read in the same chunks."""
        new = replace(self.blank(), arenas=self.arenas, sizing=Sizing(decides=False)) if self.stacks else self
        new.expect(prompts)
        new.make_room(np.asarray(prompts), page)
        if new is not self:
            self.extend(new)

    def bytes_needed(self, prompts: np.ndarray, totals: np.ndarray) -> int:
        """The most that sequences with these first prompts hold after `totals` tokens; 0 with no budget."""
        if self.plan.budget is None:
            return 0
        cases, counts = np.unique(np.stack((prompts, totals), 1), axis=0, return_counts=True)
        pinned = self.most_pinned(int(totals.max()))
        return int(counts @ [self.plan.own_bytes(prompt, total, pinned) for prompt, total in cases.tolist()])
