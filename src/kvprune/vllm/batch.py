"""A worker's running requests in one cache, and their way through a step of vLLM."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.core import reread
from kvprune.core.arena import Arena
from kvprune.core.cache import KVCache
from kvprune.core.chunk import Chunk
from kvprune.core.device import runs, upload
from kvprune.core.parts import Tokens
from kvprune.core.plan import Plan
from kvprune.core.reread import Passages, Question, Text
from kvprune.core.search import Scan
from kvprune.hf.dense import dense_attention
from kvprune.hf.routing import AttentionCall
from kvprune.hf.scanning import Scanner
from kvprune.vllm.ledger import PAGE


class Stops(NamedTuple):
    """The positions before which passages may come back for a request, so that a chunk must end there."""

    question: int  # -1 for none
    answer: int  # and every one after it

    @classmethod
    def of(cls, plan: Plan, first_prompt: int, prompt: int, scored: bool) -> "Stops":
        """Passages chosen by a prompt's last tokens would flatter their log-probabilities, if `scored`."""
        at, lossless = prompt - reread.QUESTION, plan.lossless_until(first_prompt)
        question = at if at > lossless else prompt if plan.dense_prefill else -1
        return cls(-1 if scored else question, max(prompt, lossless + 1))

    def cut(self, read: int, tokens: int) -> int:
        """How many of the next tokens may be one chunk. A preempted answer is replayed token by token."""
        stop = self.question if read < self.question else max(self.answer, read + 1)
        return min(tokens, stop - read)


@dataclass
class Request:
    ids: list[int]  # as far as they are known; all that have been read
    prompt: int
    scored: bool = False
    text: Text = field(default_factory=Text)
    stops: Stops | None = None


class Batch:
    """For each step: `update`, then `attend` in every layer of a forward pass, and `finish`."""

    def __init__(
        self,
        cache: KVCache,
        device: torch.device,
        forward: Callable[[Tensor, Tensor], object],
        turn_ends: Sequence[int] = (),
        most_tokens: int = reread.MOST_TOKENS,
        summed: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        """`forward` runs the model on tokens and positions, end to end, of which it takes `most_tokens`.

        `summed` adds a tensor up over the workers that share the heads, so that all choose the same passages.
        """
        self.cache, self.requests = cache, dict[str, Request]()  # in the same order
        self._device, self._forward, self._turn_ends = device, forward, turn_ends
        self._most_tokens, self._summed = min(most_tokens, reread.MOST_TOKENS), summed
        self._chunk: Chunk | None = None
        self._order: slice | Tensor | None = None  # the chunk's tokens among vLLM's
        # During a pass apart from the cache: [rows, tokens] its positions, and what looks at each layer.
        self._apart: tuple[Tensor, Callable[[AttentionCall, Tensor], None]] | None = None

    def update(
        self,
        gone: Iterable[str],
        new: Mapping[str, Request],
        latest: Mapping[str, int],
        scheduled: Mapping[str, tuple[int, int]],
        memory: int,
    ) -> None:
        """`scheduled` gives the requests of the step with their tokens read, and those to read now.

        `latest` is the last token that each has read, where it was not known when the request came. `memory`
        is the bytes that the scheduler shares out.
        """
        self._drop({*gone, *(name for name in new if not scheduled[name][0])})
        if not self.cache.arenas:
            self.cache.devices = [self._device] * len(self.cache.plan.spec.layers)
            self.cache.arenas[self._device] = Arena(self._device, memory)
        if fresh := [request.prompt for name, request in new.items() if name not in self.requests]:
            self.cache.admit(fresh, PAGE)
        self.requests.update(new)  # one that is known has got more input, and keeps its sequence
        if not scheduled:
            return
        seen = self.cache.sequences.seen
        pairs = (
            scheduled.get(name, (own, 0)) for name, own in zip(self.requests, seen.tolist(), strict=True)
        )
        read, lengths = np.array(list(pairs)).reshape(-1, 2).T
        if np.count_nonzero(lengths) != len(scheduled) or (read != seen).any():
            raise RuntimeError("vLLM's requests are not where kvprune's cache has them. This is a fault.")
        if self.cache.plan.reread:
            self._reread(latest, lengths)
        self._chunk = self.cache.schedule(lengths, np.maximum(self.cache.sequences.prompt, seen + lengths))
        self.cache.prepare(self._chunk)

    def attend(
        self, layer: int, tokens: Tokens, layout: Callable[[], Mapping[str, int]], output: Tensor
    ) -> None:
        """For all requests at once. `layout()` is where the tokens of each start, in vLLM's order."""
        if self._apart is not None:
            positions, see = self._apart
            see(call := self._dense_call(layer, tokens, positions.shape), positions)
            output.copy_(dense_attention(call, positions).flatten(0, 1))
        elif (chunk := self._chunk) is None:  # vLLM is measuring its memory, or recording graphs
            output.zero_()
        else:
            if self._order is None:
                self._order = self._in_order(layout(), chunk)
            assert tokens.vectors is not None
            own = tokens._replace(query=tokens.query[self._order], vectors=tokens.vectors[self._order])
            output[self._order] = self.cache.attend(layer, chunk, own).to(output.dtype)

    def finish(self) -> None:
        if self._chunk is not None:
            self.cache.finish(self._chunk)
        self._chunk = self._order = None

    def _drop(self, names: set[str]) -> None:
        staying = {name: row for row, name in enumerate(self.requests) if name not in names}
        if not staying:
            self.cache = self.cache.blank()
        elif len(staying) < len(self.requests):
            self.cache.select(list(staying.values()))
        self.requests = {name: self.requests[name] for name in staying}

    def _in_order(self, layout: Mapping[str, int], chunk: Chunk) -> slice | Tensor:
        index = runs(np.array([layout.get(name, 0) for name in self.requests]), chunk.lengths)
        is_same = (index == np.arange(chunk.tokens)).all()
        return slice(chunk.tokens) if is_same else upload(index, self._device)

    def _reread(self, latest: Mapping[str, int], lengths: np.ndarray) -> None:
        own, asking, answering = self.cache.sequences, [], []
        for row, (name, request) in enumerate(self.requests.items()):
            if not lengths[row]:
                continue
            if len(request.ids) < (seen := int(own.seen[row])):
                request.ids.append(latest[name])
            if request.stops is None:
                first_prompt = int(own.prompt[row])
                request.stops = Stops.of(self.cache.plan, first_prompt, request.prompt, request.scored)
            asking += [(row, request)] * (seen == request.stops.question)
            answering += [(row, request)] * (seen >= request.stops.answer)
        prompts = [self._prompt(*each) for each in asking]
        found = reread.for_questions(self.cache, prompts, self._scans_of, self._turn_ends, self._most_tokens)
        reread.read(self.cache, list(found.values()), self._vectors_of, self._most_tokens)
        following = [self._for_answer(*each) for each in answering]
        reread.read(self.cache, following, self._vectors_of, self._most_tokens)

    def _prompt(self, row: int, request: Request) -> tuple[int, Text, np.ndarray]:
        text = self._text(row, request, max(0, request.prompt - reread.QUESTION))
        return row, text, np.array(request.ids[: request.prompt])

    def _for_answer(self, row: int, request: Request) -> Passages | None:
        text = self._text(row, request, int(self.cache.sequences.seen[row]))
        # The answer began at the prompt's end, also if it is looked at only now that tokens are lost.
        text = text._replace(since=max(text.since, request.prompt), following=text.end)
        request.text, passages = reread.for_answer(self.cache, row, text)
        return passages

    def _text(self, row: int, request: Request, end: int) -> Text:
        ids = np.array(request.ids[request.text.end : end], np.int32)
        request.text = request.text.then(ids, self.cache.reserve(row).ids)
        return request.text

    def _scans_of(self, group: Sequence[Question]) -> list[Scan]:
        self._run_apart(group, (scanner := Scanner(self.cache, group)).see)
        return scanner.scans(self._summed)

    def _vectors_of(self, group: Sequence[Passages]) -> list[Tensor]:
        vectors = []

        def see(call: AttentionCall, _: Tensor) -> None:
            if call.layer in self.cache.plan.passage_layers:
                vectors.append(torch.stack((call.key, call.value), 3).transpose(1, 2))

        self._run_apart(group, see)
        return vectors

    def _run_apart(
        self, group: Sequence[Passages | Question], see: Callable[[AttentionCall, Tensor], None]
    ) -> None:
        table = np.zeros((2, len(group), max(len(each.tokens) for each in group)), np.int64)
        for row, each in enumerate(group):
            table[:, row] = [[each.tokens[-1]], [each.positions[-1]]]
            table[:, row, : len(each.tokens)] = each.tokens, each.positions
        tokens, positions = upload(table, self._device)
        self._apart = positions, see
        self._forward(tokens.flatten().int(), positions.flatten())
        self._apart = None

    def _dense_call(self, layer: int, tokens: Tokens, shape: torch.Size) -> AttentionCall:
        assert tokens.vectors is not None
        query, vectors = (each.unflatten(0, shape) for each in (tokens.query, tokens.vectors))
        key, value = vectors.transpose(1, 2).unbind(3)
        own = tokens.scaling, tokens.softcap, self.cache.plan.spec.layers[layer].window, 0.0, tokens.sinks
        return AttentionCall(layer, query.transpose(1, 2), key, value, query, *own)
