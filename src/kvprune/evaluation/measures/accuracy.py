"""Accuracy and calibration, with their paired changes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kvprune.evaluation import statistics
from kvprune.evaluation.sweep import Record

_BINS = 10


def confidence_of(log_probabilities: Sequence[float]) -> float:
    """The likeliest choice's share of the probability of all choices."""
    return float(1 / np.exp(np.subtract(log_probabilities, max(log_probabilities))).sum())


def calibration_error(confidences: np.ndarray, hits: np.ndarray) -> float:
    """The gap between confidence and accuracy, averaged over ten equal bins of confidence by their counts."""
    bins = np.minimum((confidences * _BINS).astype(int), _BINS - 1)
    return float(np.abs(np.bincount(bins, confidences - hits)).sum() / len(hits))


def answers_kept(hits: ArrayLike, full: ArrayLike) -> Record:
    """Of the answers that the full cache gets right, those that stay right. Lucky gains do not count."""
    still = np.asarray(hits, bool)[np.asarray(full, bool)]
    share = statistics.proportion(still) if len(still) else None
    return {"count": int(still.sum()), "of": len(still), "share": share}


def compare_scores(ours: Sequence[float], full: Sequence[float]) -> Record:
    if set(ours) | set(full) <= {0, 1}:
        score, change = statistics.proportion(ours), statistics.proportion_change(ours, full)
        return {"samples": len(ours), "score": score, "change": change, "kept": answers_kept(ours, full)}
    score, change = statistics.mean(ours), statistics.mean(np.subtract(ours, full))
    return {"samples": len(ours), "score": score, "change": change}


def compare_calibration(ours: Sequence[tuple[float, float]], full: Sequence[tuple[float, float]]) -> Record:
    """Each question is a confidence and whether it was a hit."""
    pairs = np.concatenate((np.array(ours, float), np.array(full, float)), 1)

    def change(sample: np.ndarray) -> float:
        return calibration_error(*sample.T[:2]) - calibration_error(*sample.T[2:])

    return {
        "confidence": statistics.mean(pairs[:, 0]),
        "confidence_change": statistics.mean(pairs[:, 0] - pairs[:, 2]),
        "calibration_error": calibration_error(*pairs.T[:2]),
        "calibration_change": statistics.resampled(pairs, change),
    }
