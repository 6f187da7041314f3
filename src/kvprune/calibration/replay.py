"""What pruning one layer would cost: the real kernel, run on the layer's recorded inputs."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kvprune.cache import slots as relayout
from kvprune.cache.plan import Setting
from kvprune.cache.shape import Shape
from kvprune.integration.dense import dense_attention
from kvprune.integration.routing import AttentionCall
from kvprune.kernels import backends, layout
from kvprune.kernels.layout import Tokens

_BYTES_AT_ONCE = 10_000_000


def costs(
    call: AttentionCall, gradient: Tensor, candidates: Sequence[Sequence[Setting]], grid: np.ndarray
) -> np.ndarray:
    """[candidates, heads, grid]: the sum over tokens of (gradient . change in the head's output) squared.

    A candidate holds one setting for each head.
    """
    query, key, value, gradient = (
        tensor.float().cpu() for tensor in (call.query, call.key, call.value, gradient)
    )
    exact = dense_attention(call._replace(query=query, key=key, value=value))
    _, heads, length, dim = key.shape
    shape = Shape(heads, dim, (call.window,), torch.float32, mark_width=1, calibrated=True)
    cases = [
        (settings, min(slots, call.window or slots)) for slots in grid.tolist() for settings in candidates
    ]
    rows = max(1, min(len(cases), _BYTES_AT_ONCE // query.nbytes))
    inputs = [tensor.expand(rows, -1, -1, -1).contiguous() for tensor in (query, key, value)]
    positions = np.tile(np.arange(length, dtype=np.int32), (rows, 1))

    results = []
    for start in range(0, len(cases), rows):
        batch = cases[start : start + rows]
        query, key, value = (tensor[: len(batch)] for tensor in inputs)
        tokens = Tokens(
            query, key, value, None, positions[: len(batch)], call.scaling, call.softcap, call.window, None
        )
        slots = _slots_for(shape, batch)
        change = backends.choose("auto", slots.keys, None)(slots, tokens).sub_(exact).mul_(gradient)
        results.append(change.view(len(batch), length, heads, -1).sum(3).double().square().sum(1))
    return torch.cat(results).view(len(grid), len(candidates), heads).permute(1, 2, 0).numpy()


def _slots_for(shape: Shape, cases: Sequence[tuple[Sequence[Setting], int]]) -> layout.Slots:
    slots = relayout.empty(shape, len(cases), torch.device("cpu"))
    slots.table[:, layout.LIMIT :] = [each.limits(count) for settings, count in cases for each in settings]
    slots.tuning[:] = [each.tuning() for settings, _ in cases for each in settings]
    return relayout.resize(slots, slots.table[:, layout.LIMIT])
