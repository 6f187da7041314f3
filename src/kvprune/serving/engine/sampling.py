"""Choosing next tokens: what each sequence wishes, and one draw for all of them on the model's device."""

import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from kvprune.core.device import constant, upload
from kvprune.core.fields import pieces
from kvprune.serving.engine.grammar import Grammar

_AT_ONCE = 2**25  # logits, each of which takes some 30 bytes meanwhile
# Sorting a whole vocabulary is slow, and the nucleus is nearly always among the first few.
_FIRST_CANDIDATES = 512
# Weights are whole numbers of this many to the likeliest token's. So their sums are the same in any batch.
_UNITS = 2.0**40
_COLDEST = 1e-30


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


class Forcing(Protocol):
    @property
    def forced(self) -> int | None:
        """The token that must come next, if one must."""

    def accept(self, token: int) -> None: ...


Additions = tuple[np.ndarray, np.ndarray]  # different tokens, and what their logits gain


class Wish(NamedTuple):
    """For one token. These apply in their order. A set of tokens has a bit for each, the lowest first."""

    bias: Additions | None = None
    repeated: tuple[np.ndarray, float] | None = None  # a set, and its penalty
    penalties: Additions | None = None
    allowed: np.ndarray | None = None  # a set
    sampling: tuple[float, ...] | None = None  # temperature, top_k, top_p, min_p, and a number from 0 to 1
    forced: int | None = None


GREEDY = Wish()


class Sampler:
    """One sequence's. It has its own random stream, so a seed gives the same answer whatever else runs."""

    def __init__(
        self,
        params: SamplingParams,
        choice: int = 0,
        grammar: Grammar | None = None,
        forcing: Forcing | None = None,
    ) -> None:
        self._params, self._grammar, self._forcing = params, grammar, forcing
        self._random = random.Random(None if params.seed is None else params.seed % 2**64 + choice * 2**64)
        self._warping = max(params.temperature, _COLDEST), params.top_k, params.top_p, params.min_p
        bias = (
            np.array(list(params.logit_bias), np.int64),
            np.array(list(params.logit_bias.values()), np.float32),
        )
        self._bias = bias if params.logit_bias else None
        self._repeated: tuple[np.ndarray, float] | None = None
        self._penalties: Additions | None = None
        self._places: dict[int, int] = {}  # of the tokens in `_penalties`

    @property
    def complete(self) -> bool:
        """Whether the grammar allows nothing more."""
        return self._grammar is not None and self._grammar.complete

    def wish(self, tokens: list[int], vocabulary: int) -> Wish:
        """`tokens` are all before this one."""
        params = self._params
        if self._forcing is not None and (token := self._forcing.forced) is not None:
            return Wish(forced=token)
        if params.repetition_penalty != 1 and self._repeated is None:
            seen = np.bincount(tokens, minlength=vocabulary) > 0
            self._repeated = np.packbits(seen, bitorder="little"), params.repetition_penalty
        sampling = (*self._warping, self._random.random()) if params.temperature else None
        allowed = None if self._grammar is None else self._grammar.allowed()
        if sampling is allowed is self._bias is self._repeated is self._penalties is None:
            return GREEDY
        return Wish(self._bias, self._repeated, self._penalties, allowed, sampling)

    def accept(self, token: int) -> None:
        if self._repeated is not None:
            self._repeated[0][token // 8] |= 1 << token % 8
        if self._params.presence_penalty or self._params.frequency_penalty:
            self._penalize(token)
        if self._grammar is not None:
            self._grammar.accept(token)
        if self._forcing is not None:
            self._forcing.accept(token)

    def _penalize(self, token: int) -> None:
        tokens, gains = self._penalties or (np.zeros(0, np.int64), np.zeros(0, np.float32))
        if (place := self._places.setdefault(token, len(tokens))) == len(tokens):
            tokens = np.append(tokens, token)
            gains = np.append(gains, np.float32(-self._params.presence_penalty))
        gains[place] -= self._params.frequency_penalty
        self._penalties = tokens, gains


def choose(logits: Tensor, wishes: Sequence[Wish]) -> tuple[Tensor, Tensor]:
    """Each row's token, and whether its logits were finite. They are left as they are, and nothing waits."""
    if len(wishes) > (most := max(1, _AT_ONCE // logits.shape[1])):
        parts = [choose(logits[at : at + most], wishes[at : at + most]) for at in range(0, len(wishes), most)]
        return torch.cat([tokens for tokens, _ in parts]), torch.cat([finite for _, finite in parts])
    bias, repeated, penalties, allowed, sampling, forced = (
        {row: each for row, each in enumerate(own) if each is not None} for own in zip(*wishes, strict=True)
    )
    if bias or repeated or penalties or allowed:
        logits = logits.to(torch.float32, copy=True)
        _add(logits, bias)
        _penalize_repeats(logits, repeated)
        _add(logits, penalties)
        if allowed:
            rows = _rows(allowed, logits)
            logits[rows] = logits[rows].masked_fill_(~_members(allowed.values(), logits), -torch.inf)
    top, tokens = logits.max(1)
    finite = top.isfinite()
    if sampling:
        rows = _rows(sampling, logits)
        tokens[rows] = _sampled(
            logits[rows].float().sub_(top[rows].unsqueeze(1)), np.array(list(sampling.values()))
        )
    if forced:
        tokens[_rows(forced, logits)] = upload(np.array(list(forced.values())), logits.device)
    return tokens, finite


def _rows(by_row: dict[int, Any], logits: Tensor) -> Tensor:
    return upload(np.fromiter(by_row, np.int64), logits.device)


def _add(logits: Tensor, additions: dict[int, Additions]) -> None:
    if additions:
        tokens, gains = zip(*additions.values(), strict=True)
        firsts = np.fromiter(additions, np.int64).repeat(list(map(len, tokens))) * logits.shape[1]
        places, added = (
            upload(each, logits.device) for each in (firsts + np.concatenate(tokens), np.concatenate(gains))
        )
        logits.view(-1).index_add_(0, places, added)


def _members(sets: Iterable[np.ndarray], logits: Tensor) -> Tensor:
    """[sets, vocabulary] bool."""
    size, bits = logits.shape[1], constant((1, 2, 4, 8, 16, 32, 64, 128), torch.uint8, logits.device)
    packed = upload(np.stack([each[: pieces(size, 8)] for each in sets]), logits.device)
    return (packed.unsqueeze(2) & bits).flatten(1)[:, :size] != 0


def _penalize_repeats(logits: Tensor, repeated: dict[int, tuple[np.ndarray, float]]) -> None:
    if repeated:
        rows, (sets, penalties) = _rows(repeated, logits), zip(*repeated.values(), strict=True)
        own, by = logits[rows], upload(np.array(penalties, np.float32)[:, None], logits.device)
        logits[rows] = torch.where(_members(sets, logits), torch.where(own < 0, own * by, own / by), own)


def _sampled(logits: Tensor, settings: np.ndarray) -> Tensor:
    """From logits whose highest is 0, which it changes. In generate()'s order: top_k, top_p, min_p."""
    size = logits.shape[1]
    top_k = settings[:, 1] = np.where(settings[:, 1] > 0, settings[:, 1].clip(max=size), size)
    temperature, most, top_p, min_p, chance = upload(settings.astype(np.float32).T[..., None], logits.device)
    weights = logits.div_(temperature).exp_().nan_to_num_(0).mul_(_UNITS)
    least = min_p * _UNITS
    if (cut := (top_k < size) | (settings[:, 2] < 1)).any():
        rows = upload(np.flatnonzero(cut), logits.device)
        least[rows] = torch.maximum(
            least[rows], _least(weights[rows], top_k[cut], most[rows].long(), top_p[rows])
        )
    running = weights.masked_fill_(weights < least, 0).long().cumsum(1)
    drawn = torch.minimum((running[:, -1:] * chance).long(), running[:, -1:] - 1)
    return torch.searchsorted(running, drawn, right=True).squeeze(1).clamp_(max=size - 1)


def _least(weights: Tensor, top_k: np.ndarray, most: Tensor, top_p: Tensor) -> Tensor:
    """[rows, 1]: the weight of the last token that `most` and `top_p` leave. Its equals stay too."""
    size = weights.shape[1]
    # Only a CPU can tell without a wait whether a few candidates were enough.
    count = (
        max(min(size, _FIRST_CANDIDATES), top_k[top_k < size].max(initial=0))
        if weights.is_cpu
        else top_k.max()
    )
    for candidates in (int(count), size):
        best = weights.topk(candidates).values if candidates < size else weights.sort(descending=True).values
        least = best.gather(1, most.clamp(max=candidates) - 1).masked_fill_(most > candidates, 0)
        wanted = (weights.masked_fill(weights < least, 0).long().sum(1, keepdim=True) * top_p).long()
        last = (best.long().cumsum(1) < wanted).sum(1, keepdim=True)
        if not weights.is_cpu or ((last < candidates) | (most <= candidates)).all():
            break
    nucleus = best.gather(1, last.clamp_(max=candidates - 1)).masked_fill_(top_p >= 1, 0)
    return torch.maximum(least, nucleus)
