"""How well each candidate predicts a text, and how far its predictions are from the full cache's."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.evaluation import statistics
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.measures import TAIL
from kvprune.evaluation.measures.divergence import tail_summary, token_divergences, token_losses
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, report, smallest_within, sweep
from kvprune.evaluation.windows import windows_of

_PIECE = 256  # tokens whose predictions are on the device at once


def evaluate(
    subject: Subject,
    text: str,
    count: int,
    length: int | None,
    last: int | None,
    tolerance: float | None,
    tail: int = TAIL,
) -> Record:
    windows = windows_of(subject, text, count, subject.fit_length(length))
    length = len(windows[0])
    if last is not None and last > length - 2:
        raise KVPruneError(f"--last {last} leaves no prompt in a window of {length} tokens. Lower it.")
    results = sweep(subject, "perplexity", windows, partial(_prepare, subject, last, tail), [last, tail])
    rows = [
        candidate.to_json() | _summary(records, results[0])
        for candidate, records in zip(subject.candidates, results, strict=True)
    ]
    settings: Record = {
        "windows": len(windows),
        "length": length,
        "scored_tokens": len(windows) * (last or length - 1),
    }
    if tolerance is None:
        return report(subject, "perplexity", settings, rows, tail=tail)
    settings["tolerance"] = tolerance
    found = report(subject, "perplexity", settings, rows, tail=tail)
    return found | {"smallest": smallest_within(found["rows"][1:], tolerance)}


def _predictions(
    subject: Subject, candidate: Candidate, window: list[int], last: int | None
) -> Iterator[tuple[Tensor, int]]:
    """Log-probabilities for the scored tokens, piece by piece, with the bytes held after each piece."""
    first = 0 if last is None else len(window) - last - 1
    cache = subject.new_cache(candidate, [first or len(window)])
    if first:
        subject.read(cache, window[:first], last=1)
    for piece in torch.tensor(window[first:-1]).split(_PIECE):
        yield subject.read(cache, piece), subject.held_bytes(cache)


def _prepare(
    subject: Subject, last: int | None, tail: int, window: list[int]
) -> Callable[[Candidate], Record]:
    targets = torch.tensor(window[-last:] if last else window[1:], device=subject.model.device)
    full = [(predicted.cpu(), held) for predicted, held in _predictions(subject, FULL, window, last)]

    def measure(candidate: Candidate) -> Record:
        pieces = full if candidate is FULL else _predictions(subject, candidate, window, last)
        parts, peak = [], 0
        for (ours, held), (theirs, _), wanted in zip(pieces, full, targets.split(_PIECE), strict=True):
            ours, theirs = ours.to(wanted.device), theirs.to(wanted.device)
            agreed = (ours.argmax(1) == theirs.argmax(1)).float()
            parts.append(torch.stack((token_losses(ours, wanted), token_divergences(ours, theirs), agreed)))
            peak = max(peak, held)
        losses, divergences, agreements = torch.cat(parts, 1).cpu().double()
        by_token = {"loss": losses, "divergence": divergences, "agreement": agreements}
        by_token |= {"tail_loss": losses[-tail:], "tail_divergence": divergences[-tail:]}
        return {name: values.mean().item() for name, values in by_token.items()} | {"bytes": peak}

    return measure


def _summary(records: list[Record], full: list[Record]) -> Record:
    losses = np.array(column(records, "loss"))
    return {
        "bytes": round(np.mean(column(records, "bytes"))),
        "perplexity": statistics.mean(losses, math.exp),
        "change": statistics.mean(losses - column(full, "loss"), math.expm1),
        "divergence": statistics.mean(column(records, "divergence"), lambda nats: max(0.0, nats)),
        "agreement": statistics.mean(column(records, "agreement"), lambda share: min(1.0, max(0.0, share))),
        "losses": losses.tolist(),
    } | tail_summary(records, full)
