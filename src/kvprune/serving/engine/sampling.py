"""Choosing one sequence's next token."""

import random
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch import Tensor
from transformers import (
    LogitsProcessor,
    MinPLogitsWarper,
    RepetitionPenaltyLogitsProcessor,
    SequenceBiasLogitsProcessor,
    TopKLogitsWarper,
)

from kvprune.serving.engine.grammar import Grammar
from kvprune.serving.engine.thought_limit import ThoughtLimit

# Sorting a whole vocabulary is slow, and the nucleus is nearly always among the first few.
_FIRST_CANDIDATES = 512


@dataclass(frozen=True)
class SamplingParams:
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    min_p: float = 0.0
    repetition_penalty: float = 1.0  # counts the prompt too
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    logit_bias: dict[int, float] = field(default_factory=dict)
    seed: int | None = None


class Sampler:
    """Has its own random stream, so that a seed gives the same answer whatever else is running."""

    def __init__(
        self,
        params: SamplingParams,
        choice: int = 0,
        grammar: Grammar | None = None,
        limit: ThoughtLimit | None = None,
    ) -> None:
        self._params, self._grammar, self._limit = params, grammar, limit
        self._random = random.Random(None if params.seed is None else params.seed % 2**64 + choice * 2**64)
        self._written: Counter[int] = Counter()
        self._processors: list[LogitsProcessor] = []
        if params.logit_bias:
            biases = {(token,): bias for token, bias in params.logit_bias.items()}
            self._processors.append(SequenceBiasLogitsProcessor(biases))
        if params.repetition_penalty != 1:
            self._processors.append(RepetitionPenaltyLogitsProcessor(params.repetition_penalty))

    @property
    def complete(self) -> bool:
        """Whether the grammar allows nothing more."""
        return self._grammar is not None and self._grammar.complete

    def __call__(self, logits: Tensor, tokens: list[int]) -> int:
        """`logits` is a float32 vector on the CPU, and is left as it is. `tokens` are all before it."""
        if self._limit is None or (token := self._limit.forced) is None:
            token = self._choose(logits, tokens)
        self._written[token] += 1
        for each in (self._grammar, self._limit):
            if each is not None:
                each.accept(token)
        return token

    def _choose(self, logits: Tensor, tokens: list[int]) -> int:
        logits = self._penalized(logits, tokens)
        if self._grammar is not None:
            logits = self._grammar.masked(logits)
        token = int(logits.numpy().argmax())  # a NaN, if there is one
        if not logits[token].isfinite():
            raise FloatingPointError("The model's logits are not finite. Try --dtype float32.")
        if self._params.temperature:
            token = self._sample((logits - logits[token]).double()[None] / self._params.temperature)
        return token

    def _penalized(self, logits: Tensor, tokens: list[int]) -> Tensor:
        if self._processors:
            before = torch.tensor([tokens])
            for processor in self._processors:
                logits = processor(before, logits[None])[0]
        presence, frequency = self._params.presence_penalty, self._params.frequency_penalty
        if self._written and (presence or frequency):  # OpenAI's two, which transformers lacks
            written, counts = torch.tensor(list(self._written.items())).T
            logits = logits.index_add(0, written, -presence - frequency * counts.to(logits.dtype))
        return logits

    def _sample(self, scores: Tensor) -> int:
        """In generate()'s order: top_k, top_p, min_p."""
        params = self._params
        if params.top_k:
            scores = TopKLogitsWarper(params.top_k)(None, scores)
        weights = scores[0].exp()
        wanted = params.top_p * weights.sum()
        if params.min_p:
            weights = MinPLogitsWarper(params.min_p)(None, scores)[0].exp()
        if params.top_p == 1 or weights.sum() <= wanted:
            return self._draw(weights.cumsum(0))
        best = weights.topk(min(_FIRST_CANDIDATES, len(weights)))
        if best.values.sum() < wanted:
            best = weights.topk(len(weights))
        running = best.values.cumsum(0)
        return int(best.indices[self._draw(running[: int((running < wanted).sum()) + 1])])

    def _draw(self, running: Tensor) -> int:
        return int(torch.searchsorted(running, running[-1] * (1 - self._random.random())))
