"""What the unpruned attention looks like, and how much of it each candidate's choice of tokens covers."""

import unicodedata
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.evaluation import statistics
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.measures.survival import dense_calls, of_head, survival
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, report, sweep
from kvprune.evaluation.windows import windows_of
from kvprune.hf.dense import dense_weights
from kvprune.hf.routing import AttentionCall

_BANDS = 5
_SHORTEST = 20
_TINY = 0.01  # of a row's largest weight, as in H2O's paper
_DECAYS = (1.0, 0.2)  # H2O's and A2SF's


def evaluate(subject: Subject, text: str, count: int, length: int | None) -> Record:
    windows = windows_of(subject, text, count, subject.fit_length(length))
    if len(windows[0]) < _SHORTEST:
        raise KVPruneError(f"A window of {len(windows[0])} tokens is too short. Give at least {_SHORTEST}.")
    dense, *pruned = sweep(subject, "attention", windows, partial(_prepare, subject))
    whole = _averaged(dense)
    rows = [FULL.to_json() | {"bytes": whole.pop("bytes")}]
    rows += [
        each.to_json() | _averaged(records)
        for each, records in zip(subject.candidates[1:], pruned, strict=True)
    ]
    return report(
        subject, "attention", {"windows": len(windows), "length": len(windows[0])}, rows, dense=whole
    )


def _averaged(records: list[Record]) -> Record:
    averaged: Record = {"bytes": round(np.mean(column(records, "bytes")))}
    for name in (name for name in records[0] if name != "bytes"):
        if values := [value for value in column(records, name) if value is not None]:
            averaged[name] = np.mean(values, 0).tolist() if np.ndim(values[0]) else statistics.mean(values)
    return averaged


def _prepare(subject: Subject, window: list[int]) -> Callable[[Candidate], Record]:
    calls = dense_calls(subject, window)
    marks = np.array([is_punctuation(subject.tokenizer.decode(token)) for token in window])

    def measure(candidate: Candidate) -> Record:
        if candidate is FULL:
            held = subject.full_bytes(len(window))
            found = _mean_of([describe_weights(weights) for _, _, weights in _heads(calls)])
            return found | {"punctuation": marks.mean(), "bytes": held}
        last, held = survival(subject, candidate, window)
        return _coverage(calls, last) | describe_drops(np.concatenate(last), marks) | {"bytes": held}

    return measure


def is_punctuation(token: str) -> bool:
    """Line breaks count, since they end a sentence too."""
    marks = token.strip(" ")
    return bool(marks) and all(each == "\n" or unicodedata.category(each)[0] == "P" for each in marks)


def _heads(calls: list[AttentionCall]) -> Iterator[tuple[int, int, Tensor]]:
    for call in calls:
        for head in range(call.key.shape[1]):
            yield call.layer, head, dense_weights(of_head(call, head))[0]


def _mean_of(heads: list[Record]) -> Record:
    return {name: np.mean(column(heads, name), 0).tolist() for name in heads[0]}


def _by_band(values: np.ndarray) -> np.ndarray:
    return np.array([band.mean() for band in np.array_split(values, _BANDS, axis=-1)])


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0


def describe_weights(weights: Tensor) -> Record:
    """For the [query heads, tokens, tokens] weights of one key-value head."""
    group, length, _ = weights.shape
    large = (weights >= _TINY * weights.amax(2, keepdim=True)).sum().item()
    summed, ranks = weights.sum(0).cpu().numpy(), np.arange(length)
    falling = np.sort(summed.sum(0))[::-1] / summed.sum()
    log_rank, log_score = np.log1p(ranks), np.log(falling.clip(min=1e-30))
    found = {
        "sparsity": 1 - large / (group * length * (length + 1) / 2),
        "top_tenth_share": falling[: length // 10].sum(),
        "power_law_slope": np.polyfit(log_rank, log_score, 1)[0],
        "power_law_fit": _correlation(log_rank, log_score) ** 2,
        "share_by_rank": falling[2 ** np.arange(length.bit_length()) - 1],  # at ranks 1, 2, 4, ...
    }
    for name, decay in zip(("accumulated", "decayed"), _DECAYS, strict=True):
        scores = (decay ** ranks[::-1].astype(float)) @ summed
        order = np.argsort(np.argsort(scores))
        found[f"{name}_position_correlation"] = _correlation(order, ranks)
        # Where the best fifth of the tokens lie. With no bias, each fifth of the text has 20% of them.
        found[f"{name}_best_by_position"] = _by_band(order >= length - length // _BANDS)
    return found


def _coverage(calls: list[AttentionCall], last: list[np.ndarray]) -> Record:
    heads = np.concatenate(last)
    length = heads.shape[1]
    # The ideal mask gets as many tokens in each row as the candidate's heads hold on average.
    dropped = np.bincount(heads.ravel() + 1, minlength=length + 1)[:length].cumsum() / len(heads)
    sizes = torch.from_numpy(np.rint(np.arange(1, length + 1) - dropped).astype(np.int64))
    return _mean_of(
        [
            compare_with_ideal(weights, torch.from_numpy(last[layer][head]), sizes)
            for layer, head, weights in _heads(calls)
        ]
    )


def compare_with_ideal(weights: Tensor, last: Tensor, sizes: Tensor) -> Record:
    """The ideal mask keeps the `sizes` largest weights of each row. Ours keeps a token up to row `last`."""
    device = weights.device
    kept = torch.arange(len(last), device=device)[:, None] <= last.to(device)
    largest = weights.topk(int(sizes.max())).values
    least = largest.gather(2, (sizes.to(device) - 1).expand(len(weights), -1)[..., None])
    ours, ideal = (weights * kept).flatten(1), (weights * (weights >= least)).flatten(1)
    return {
        "cosine": torch.cosine_similarity(ours, ideal).mean().item(),
        "attention_kept": ours.sum(1).mean().item() / len(last),
        "ideal_attention_kept": ideal.sum(1).mean().item() / len(last),
    }


def describe_drops(last: np.ndarray, punctuation: np.ndarray) -> Record:
    kept = last == last.shape[-1] - 1
    triggers = last[~kept] + 1
    return {
        "kept_by_position": _by_band(kept).tolist(),
        "drops_at_punctuation": float(punctuation[triggers].mean()) if len(triggers) else None,
    }
