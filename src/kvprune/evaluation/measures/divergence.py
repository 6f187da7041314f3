"""A candidate's predictions beside the full cache's, token by token."""

import math

import numpy as np
from torch import Tensor

from kvprune.evaluation import statistics
from kvprune.evaluation.sweep import Record, column


def token_losses(predicted: Tensor, targets: Tensor) -> Tensor:
    return -predicted.gather(1, targets.to(predicted.device)[:, None])[:, 0]


def token_divergences(ours: Tensor, full: Tensor) -> Tensor:
    """KL from the full cache's prediction to ours, in nats. Both are [tokens, vocabulary] logarithms."""
    full = full.to(ours.device)
    return (full - ours).mul_(full.exp()).nansum(1)


def tail_summary(records: list[Record], full: list[Record]) -> Record:
    changes = np.subtract(column(records, "tail_loss"), column(full, "tail_loss"))
    return {
        "tail_change": statistics.mean(changes, math.expm1),
        "tail_divergence": statistics.mean(column(records, "tail_divergence"), lambda nats: max(0.0, nats)),
    }
