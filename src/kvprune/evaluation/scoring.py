"""The log-probability of continuations. A context is read once, however many continuations it has."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kvprune.api import PrunedCache
from kvprune.errors import KVPruneError
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record

_BATCH_TOKENS = 2048  # with padding; bounds the logits that are held at once


class Request(NamedTuple):
    context: tuple[int, ...]
    continuation: tuple[int, ...]
    prompt: int  # the length that a budget's share refers to


class Score(NamedTuple):
    log_probability: float
    greedy: bool  # whether each token was the likeliest
    held_bytes: float  # by one sequence, once its prompt is read


def judge(predicted: Tensor, answer: Sequence[int]) -> tuple[float, bool]:
    """An answer's log-probability, and whether greedy decoding would write it."""
    wanted = torch.tensor(answer, device=predicted.device)
    return predicted.gather(1, wanted[:, None]).sum().item(), bool((predicted.argmax(1) == wanted).all())


def encode_request(subject: Subject, context: str, continuation: str) -> Request:
    """Splits the tokens as lm-evaluation-harness does: spaces at the joint belong to the continuation."""
    before = subject.encode(context.rstrip())
    after = subject.encode(context + continuation)[len(before) :] or subject.encode(continuation)
    if not before:  # with no prompt, a share refers to the text that is scored
        return fit_request(subject, [subject.text_boundary], after, whole=True)
    return fit_request(subject, subject.start + before, after)


def fit_request(
    subject: Subject, context: list[int], continuation: list[int], whole: bool = False
) -> Request:
    """Cuts off the start of a context that the model has no positions for."""
    most = subject.architecture.max_positions or len(context + continuation)
    if not 0 < len(continuation) <= most:
        raise KVPruneError(f"An answer has {len(continuation)} tokens; this model can score 1 to {most:,}.")
    context = context[-(most + 1 - len(continuation)) :]
    return Request(tuple(context), tuple(continuation), len(context) + whole * (len(continuation) - 1))


def batches_of(requests: Iterable[Request]) -> list[list[Request]]:
    """The distinct requests, with those of like length together, and the longest first."""
    batches: list[list[Request]] = []
    context = continuation = 0
    for request in sorted(set(requests), key=lambda each: (-len(each.context), each)):
        continuation = max(continuation, len(request.continuation))
        if not batches or (len(batches[-1]) + 1) * (context + continuation) > _BATCH_TOKENS:
            batches.append([])
            context, continuation = len(request.context), len(request.continuation)
        batches[-1].append(request)
    return batches


def by_request(batches: Sequence[Sequence[Request]], records: Sequence[Record]) -> dict[Request, Score]:
    return {
        request: Score(*score)
        for batch, record in zip(batches, records, strict=True)
        for request, score in zip(batch, record["scores"], strict=True)
    }


def score_batch(subject: Subject, batch: Sequence[Request], candidate: Candidate) -> Record:
    prompts = list(dict.fromkeys((each.context, each.prompt) for each in batch))
    rows = torch.tensor([prompts.index((each.context, each.prompt)) for each in batch])
    cache = subject.new_cache(candidate, [length for _, length in prompts])
    contexts, mask = _padded([context for context, _ in prompts], "left")
    predicted = subject.read(cache, contexts, last=1, mask=mask)[rows]
    early = subject.held_bytes_by_row(cache, mask.sum(1).tolist())
    held = [early[row] for row in rows.tolist()]

    if any(len(each.continuation) > 1 for each in batch):
        # A stock hybrid's layers can only be reordered, which picks rows just as well.
        pick = cache.batch_select_indices if isinstance(cache, PrunedCache) else cache.reorder_cache
        pick(rows.to(subject.model.device))
        endings, real = _padded([each.continuation[:-1] for each in batch], "right")
        later = subject.read(cache, endings, mask=torch.cat((mask[rows], real), 1))
        late = subject.held_bytes_by_row(cache, [each.prompt for each in batch])
        held = [late[i] if each.prompt > len(each.context) else held[i] for i, each in enumerate(batch)]
    else:
        later = predicted[:, :0]
    scores = []
    for first, rest, size, (_, answer, _) in zip(predicted, later, held, batch, strict=True):
        scores.append((*judge(torch.cat((first, rest[: len(answer) - 1])), answer), size))
    return {"scores": scores}


def _padded(rows: Sequence[Sequence[int]], side: str) -> tuple[Tensor, Tensor]:
    tensors = [torch.tensor(row, dtype=torch.long) for row in rows]
    tokens = torch.nn.utils.rnn.pad_sequence(tensors, batch_first=True, padding_value=-1, padding_side=side)
    return tokens.clamp(min=0), (tokens >= 0).long()
