"""Reading one sequence's prompt into a cache of its own, a chunk at a time."""

import copy
from bisect import bisect_right
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.core import pins
from kvprune.core.arena import Arena
from kvprune.core.limits import SHORT_BLOCK
from kvprune.core.plan import Plan
from kvprune.core.reread import Passages
from kvprune.hf import reread
from kvprune.hf.cache import catch_up, held_by, in_arenas, plan_of
from kvprune.serving.engine.prefix_cache import PrefixCache, Snapshot, shared_length
from kvprune.serving.engine.sequence import Prompt, Sequence

# A snapshot costs a call of the model, so it must save at least this many tokens.
WORTH_A_SNAPSHOT = 32
_MOST_SEEN_FORKS = 4
_SHARED_BLOCK, _MOST_INTERVALS = 256, 16


class Prefill:
    """After `start`, each pass takes a `plan`. It reads its `passages`, or its `tokens` until `has_read`."""

    cache: PrunedCache

    def __init__(self, sequence: Sequence, prefixes: PrefixCache | None, alone: bool) -> None:
        self.sequence, self.has_started = sequence, False
        # The log-probabilities of a prompt need all of it read, and so does a sequence whose cache was lost.
        self._scoring = sequence.scores_prompt and not sequence.new_tokens
        self._prefixes = None if self._scoring or sequence.new_tokens else prefixes
        # Passages chosen by a prompt's last tokens would flatter the log-probabilities of those.
        self._asks_at = None if sequence.scores_prompt else sequence.prompt.asks_at
        self._alone, self._logits = alone or self._scoring, torch.empty(0)
        self._stops: list[int] = []  # where it is yet to take snapshots
        found = self._find()
        self._done = found.length if found else 0  # only an estimate until it starts
        # Of the next pass: what it reads, and whether it may share it.
        self.passages: Passages | None = None
        self.tokens: list[int] = []
        self.is_packed = False

    @property
    def left(self) -> int:
        return len(self.sequence.tokens) - self._done

    @property
    def ends(self) -> bool:
        return len(self.tokens) == self.left

    def _find(self) -> Snapshot | None:
        return None if self._prefixes is None else self._prefixes.find(self.sequence.prompt)

    def awaits(self, other: "Prefill") -> bool:
        """Whether another is about to take a snapshot that this one could start from."""
        ours, theirs = self.sequence.prompt, other.sequence.prompt
        if self.has_started or self._prefixes is None or not other._stops or ours.scope != theirs.scope:
            return False
        return other._stops[0] <= shared_length(ours.key, theirs.key)

    def start(self, others: Iterable[Prompt], arenas: list[Arena], make_room: Callable[[], None]) -> None:
        """Takes the best snapshot there is now. `others` are the prompts that came just before and after."""
        found = self._find()
        make_room()
        if found is None:
            self.cache, self._done = in_arenas(self.sequence.new_cache(), arenas), 0
        else:  # one that has had to make way is not copied
            self.cache = copy.deepcopy(found.cache) if found in (self._prefixes or ()) else found.cache
            self._done = self.sequence.cached_tokens = found.length
            self._logits = self._logits if found.logits is None else found.logits
        self.has_started = True
        if self._prefixes is not None:
            stops = _snapshot_lengths(self.sequence.prompt, self._done, others, plan_of(self.cache))
            self._stops = [each for each in stops if each > self._done]

    def from_snapshot(self) -> Tensor:
        """The next token's logits, if nothing was left to read."""
        self.sequence.note_passages(self.cache.passages())
        return self._logits

    def plan(self, model: Any, chunk: int) -> None:
        """Up to `chunk` tokens, or one long block."""
        sequence, prompt, start, state = self.sequence, self.sequence.prompt, self._done, held_by(self.cache)
        if not self.left:
            return
        if start == self._asks_at:
            self._asks_at, (self.passages,) = None, reread.search(model, state, [np.array(prompt.tokens)])
        stops = *self._stops, self._asks_at or 0, len(prompt.tokens), len(sequence.tokens)
        stop = min(each for each in stops if each > start)
        # Scored tokens, and an answer that is read again, must see no more than a step does.
        if sequence.scores_prompt or start >= len(prompt.tokens):
            end = min(start + min(chunk, SHORT_BLOCK), stop)
        else:
            end = plan_of(self.cache).pause(prompt.sized_for, start, min(start + chunk, stop), stop)
        end = prompt.indivisible.stop if end in prompt.indivisible else end
        self.tokens, lengths = sequence.tokens[start:end], np.array([end - start])
        for span in pins.within(prompt.pins, start, end):  # no sooner, or a snapshot would hold them
            self.cache.pin(*span)
        has_images = prompt.media is not None and start <= prompt.media.start < end
        self.is_packed = not (self._alone or has_images or state.core.readable(lengths) < lengths)
        if self.is_packed and not state.core.stacks:  # so that it can join others before it has read
            state.core.make_room(lengths)

    def take_passages(self) -> Passages | None:
        found, self.passages = self.passages, None
        return found

    def read(self, model: Any) -> Tensor:
        """Its `tokens`, in a pass of their own. Returns the next token's logits."""
        sequence, start, end = self.sequence, self._done, self._done + len(self.tokens)
        inputs = _image_inputs(sequence.prompt, start, end, model)
        inputs["input_ids"] = torch.tensor([self.tokens], device=model.device)
        logits = model(**inputs, cache=self.cache, logits_to_keep=0 if self._scoring else 1).logits[0]
        if self._scoring and sequence.scorer:
            following = sequence.tokens[start + 1 : end + 1]
            sequence.logprobs += [] if start else [sequence.scorer.first(sequence.tokens[0])]
            sequence.logprobs += sequence.scorer(logits[: len(following)], following)
        return logits[-1]

    def has_read(self, cache: PrunedCache, row: int, logits: Tensor) -> None:
        """It may have joined others by now, in that row of their cache."""
        prompt, self._done = self.sequence.prompt, catch_up(cache, row, self.sequence.tokens)
        if not self.left:
            self.sequence.note_passages(cache.passages(row))
        if self._prefixes is not None and self._done in self._stops:
            self._prefixes.keep(
                prompt.scope, prompt.key[: self._done], cache, row, None if self.left else logits
            )
        self._stops = [each for each in self._stops if each > self._done]


def _image_inputs(prompt: Prompt, start: int, end: int, model: Any) -> dict[str, Any]:
    if prompt.media is None or not start <= prompt.media.start < end:
        return {}
    inputs = {}
    for name, given in prompt.media.inputs().items():
        if isinstance(given, Tensor):
            if name.endswith("token_type_ids"):
                given = torch.nn.functional.pad(given, (0, end))[:, start:end]  # an answer's tokens are text
            given = given.to(model.device, model.dtype if given.is_floating_point() else None)
        inputs[name] = given
    return inputs


def _snapshot_lengths(prompt: Prompt, done: int, others: Iterable[Prompt], plan: Plan) -> list[int]:
    """Where requests are likely to fork from this prompt, and where some are seen to."""
    whole = len(prompt.tokens)
    seen = {shared_length(prompt.key, other.key) for other in others if other.scope == prompt.scope}
    repeated, forks, latest = prompt.continued or whole in seen, set(prompt.forks), whole
    if prompt.asks_at is not None:
        # What follows depends on the question. This is a little earlier, so that a shorter one can use it.
        latest = max(done, prompt.asks_at - WORTH_A_SNAPSHOT // 2)
        seen = {min(length, latest) for length in (*seen, *[whole] * prompt.continued)}
        forks = {length for length in forks if length < latest}
    if prompt.continued:
        # A snapshot just where two clients part would tell one how much of the other's text it has guessed.
        blocks = _block_ends(prompt, done, latest, plan)
        allowed = sorted({done, *forks, *blocks})
        seen = {allowed[bisect_right(allowed, length) - 1] for length in seen if done <= length < whole}
        forks |= {*blocks[:: -(1 + len(blocks) // (_MOST_INTERVALS + 1))]}
    worthy = sorted(length for length in seen if length >= done + WORTH_A_SNAPSHOT)[:_MOST_SEEN_FORKS]
    lengths = [done]
    after_images = [prompt.media.end] if prompt.media and prompt.continued else []
    for length in sorted({*forks, *worthy, *after_images}.difference(prompt.indivisible)):
        # A fork that is only likely must save twice as much.
        if length - lengths[-1] >= WORTH_A_SNAPSHOT * (1 if length in {*seen, *after_images} else 2):
            lengths.append(length)
    return lengths[1:] + ([whole] if repeated else [])


def _block_ends(prompt: Prompt, done: int, latest: int, plan: Plan) -> list[int]:
    """The multiples of the shared block that cut no long block, and so change no answer."""
    ends, stop = [done], prompt.asks_at or len(prompt.tokens)
    while (wanted := (ends[-1] // _SHARED_BLOCK + 1) * _SHARED_BLOCK) < latest:
        ends.append(plan.pause(prompt.sized_for, ends[-1], wanted, stop))
    return [end for end in ends[1:] if end < latest]
