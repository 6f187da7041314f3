"""A running digest of the tokens that a cache has read, to notice a text whose start has changed."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kvprune.kernels.contract import upload

# The digest is a polynomial in this number, modulo 2**64. It is odd, so a step can be undone.
_BASE = 0x2545F4914F6CDD1D


def _signed(number: int) -> int:
    return (number + 2**63) % 2**64 - 2**63


def _polynomial(tokens: Tensor) -> Tensor:
    """[rows, 1]. The last column counts once, and each one before it `_BASE` times more."""
    if tokens.shape[1] == 1:
        return tokens
    factors = np.full(tokens.shape[1], _BASE, np.int64)
    factors[:1] = 1
    return (tokens * upload(factors.cumprod()[::-1].copy(), tokens.device)).sum(1, keepdim=True)


@dataclass(frozen=True)
class Digest:
    """It stays on the tokens' device, so that a decode step does not wait for it."""

    sums: Tensor  # [rows, 1], int64
    start: np.ndarray  # each row's first column that counts: embeddings and old files give no tokens

    @classmethod
    def starting(cls, rows: int, column: int) -> "Digest":
        return cls(torch.zeros((rows, 1), dtype=torch.long), np.full(rows, column))

    def then(self, tokens: Tensor) -> "Digest":
        sums = self.sums if self.sums.device == tokens.device else self.sums.to(tokens.device)
        return Digest(sums * _signed(pow(_BASE, tokens.shape[1], 2**64)) + _polynomial(tokens), self.start)

    def without(self, last: Tensor) -> "Digest":
        """As it was before these tokens."""
        inverse = _signed(pow(_BASE, -last.shape[1], 2**64))
        return replace(self, sums=(self.sums - _polynomial(last)) * inverse)

    def picked(self, rows: np.ndarray) -> "Digest":
        return Digest(self.sums[upload(rows, self.sums.device)], self.start[rows])

    def later_by(self, columns: int) -> "Digest":
        return replace(self, start=self.start + columns)

    def beside(self, other: "Digest") -> "Digest":
        sums = torch.cat((self.sums, other.sums.to(self.sums.device)))
        return Digest(sums, np.concatenate((self.start, other.start)))

    def differs(self, tokens: Tensor) -> np.ndarray:
        """For each row, whether these are not the tokens that it has read."""
        counted = torch.from_numpy(np.arange(tokens.shape[1]) >= self.start[:, None])
        return (_polynomial(tokens.cpu() * counted) != self.sums.cpu())[:, 0].numpy()
