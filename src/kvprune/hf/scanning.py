"""Watching the model read some cues apart from the cache: where each question stands, and its votes."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from kvprune.core.cache import KVCache
from kvprune.core.device import computing
from kvprune.core.fields import pieces
from kvprune.core.reread import Question
from kvprune.core.search import BLOCK, Scan
from kvprune.core.votes import votes_of
from kvprune.hf.dense import dense_weights
from kvprune.hf.routing import AttentionCall

_MIDDLE = 0.42, 0.6  # of a model's depth. In these layers a prompt's last tokens attend to its question.
_LAST = 5
_FIRST = 8  # a cue's first tokens take the attention that a text's first would


class Scanner:
    """For one pass, with a row for each question."""

    def __init__(self, cache: KVCache, questions: Sequence[Question]) -> None:
        self._cache, self._questions, depth = cache, questions, len(cache.plan.spec.layers)
        first, stop = (int(depth * each) for each in _MIDDLE)
        self._middle, prompts = range(first, max(stop, first + 1)), cache.sequences.prompt
        self._heads = [
            cache.plan.index_heads(int(prompts[each.sequence]), each.text.end - 1) for each in questions
        ]
        self.last_layer = max([self._middle[-1], *(layer for own in self._heads for layer, _ in own)])
        self._attention: list[list[Tensor]] = [[] for _ in questions]
        self._votes: list[list[Tensor]] = [[] for _ in questions]

    def see(self, call: AttentionCall, positions: Tensor) -> None:
        """Call this in each layer, up to `last_layer` at least."""
        if call.shared:
            return
        with computing(call.query.device):
            weights = dense_weights(call, positions) if call.layer in self._middle else None
            for row, question in enumerate(self._questions):
                end = len(question.positions)
                if weights is not None:
                    self._attention[row].append(
                        weights[row, :, max(0, end - _LAST) : end, 1:end].mean((0, 1))
                    )
                for head in (head for layer, head in self._heads[row] if layer == call.layer):
                    query = call.query[row].unflatten(0, (call.key.shape[1], -1))[head, :, 1:end]
                    own = call.layer, head, query * call.scaling, call.key[row, head, 0]
                    self._votes[row].append(votes_of(self._cache, question, *own))

    def scans(self, summed: Callable[[Tensor], Tensor] | None = None) -> list[Scan]:
        """It waits for the device once. `summed` adds the other workers' heads."""
        device, parts = self._attention[0][0].device, []
        for question, attention, votes in zip(self._questions, self._attention, self._votes, strict=True):
            shape = len(question.cue.blocks), pieces(len(question.text.ids), BLOCK)
            for own, size in ((attention, len(question.cue.tokens)), (votes, shape)):
                parts.append(sum((each.to(device) for each in own), torch.zeros(size, device=device)).float())
        joined = torch.cat([each.flatten() for each in parts])
        numbers = (joined if summed is None else summed(joined)).nan_to_num().cpu().numpy()
        flat = np.split(numbers, np.cumsum([each.numel() for each in parts[:-1]]))
        found = [own.reshape(each.shape) for own, each in zip(flat, parts, strict=True)]
        for received in found[::2]:
            received[:_FIRST] = received[:_FIRST].clip(max=np.median(received))
        return list(map(Scan, found[::2], found[1::2]))
