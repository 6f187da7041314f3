"""Each head's linear probe, which tells from a key whether its token is part of a number, a code or a name.

Nothing attends to such a token until it is asked for, and it is no stranger to its neighbours than a word is.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from kvprune.core.spec import Rope, rotate
from kvprune.policies.auto.profile import Setting

_RIDGE = 0.1
_THRESHOLD = 0.1  # ordinary words are predicted at up to about this, and should get no bonus


class Regression:
    """Least squares for one layer's heads, from keys without their RoPE."""

    def __init__(self, rope: Rope | None) -> None:
        self._rope = rope
        self._products: Tensor | None = None  # [heads, any, any], of a key's channels, 1 and the label
        self._probes: list[tuple[float, ...]] = []

    def add(self, keys: Tensor, labels: Tensor) -> None:
        """`keys` are [heads, tokens, dim]. The first token is left out, as its key is like no other."""
        if not labels.any():
            return
        keys = rotate(keys.detach().float().cpu().clone(), -torch.arange(len(labels))[:, None], self._rope)
        known = torch.stack((torch.ones(len(labels)), labels.float()), 1).expand(len(keys), -1, -1)
        columns = torch.cat((keys, known), 2)[:, 1:].double()
        self._products = columns.mT @ columns + (0 if self._products is None else self._products)
        self._probes = [
            tuple(float(f"{each:.4g}") for each in row) for row in _solved(self._products).tolist()
        ]

    def applied_to(self, settings: Sequence[Setting]) -> list[Setting]:
        """These heads' settings, with their probes. Before any label was seen, a head has none."""
        probes = self._probes or [()] * len(settings)
        pairs = zip(settings, probes, strict=True)
        return [replace(own, probe=probe, salience=own.salience if probe else 0.0) for own, probe in pairs]


def _solved(products: Tensor) -> Tensor:
    """[heads, 1 + dim]: the offset, and each channel's weight."""
    moments = products / products[:, -2:-1, -2:-1]
    means = moments[:, -2]
    covariance = moments - means[:, :, None] * means[:, None]
    keys, with_label = covariance[:, :-2, :-2], covariance[:, :-2, -1]
    ridge = torch.diag_embed(_RIDGE * keys.diagonal(dim1=1, dim2=2).abs() + 1e-6)
    weights = torch.linalg.solve(keys + ridge, with_label)
    offset = means[:, -1] - torch.linalg.vecdot(weights, means[:, :-2]) - _THRESHOLD
    return torch.cat((offset[:, None], weights), 1)
