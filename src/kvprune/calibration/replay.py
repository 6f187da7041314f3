"""What pruning one layer would cost: the real kernel, run on the layer's recorded inputs."""

from collections.abc import Iterator, Sequence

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

_Case = tuple[Sequence[Setting], Sequence[int]]  # each head's setting and slots


def effects(
    call: AttentionCall, gradient: Tensor, candidates: Sequence[Sequence[Setting]], grid: np.ndarray
) -> np.ndarray:
    """[candidates, heads, grid, tokens]: gradient . change in the head's output.

    A candidate holds one setting for each head.
    """
    call, gradient = _on_cpu(call), gradient.float().cpu()
    exact = dense_attention(call)
    _, heads, length, _ = call.key.shape
    cases = [(settings, [slots] * heads) for slots in grid.tolist() for settings in candidates]
    changes = [
        output.sub_(exact).mul_(gradient).view(len(output), length, heads, -1).sum(3)
        for output in _outputs(call, cases)
    ]
    return torch.cat(changes).view(len(grid), len(candidates), length, heads).permute(1, 3, 0, 2).numpy()


def pruned_attention(call: AttentionCall, settings: Sequence[Setting], slots: Sequence[int]) -> Tensor:
    """The pruned heads' output, with the gradient of dense attention."""
    dense = dense_attention(call)
    (pruned,) = _outputs(_on_cpu(call), [(settings, slots)])
    return dense + (pruned.to(dense) - dense).detach()


def _on_cpu(call: AttentionCall) -> AttentionCall:
    query, key, value = (tensor.detach().float().cpu() for tensor in (call.query, call.key, call.value))
    return call._replace(query=query, key=key, value=value)


def _outputs(call: AttentionCall, cases: Sequence[_Case]) -> Iterator[Tensor]:
    """[cases, tokens, query heads, head_dim], a few cases at a time."""
    _, heads, length, dim = call.key.shape
    shape = Shape(heads, dim, (call.window,), torch.float32, mark_width=1, calibrated=True)
    rows = max(1, min(len(cases), _BYTES_AT_ONCE // call.query.nbytes))
    inputs = [tensor.expand(rows, -1, -1, -1).contiguous() for tensor in (call.query, call.key, call.value)]
    positions = np.tile(np.arange(length, dtype=np.int32), (rows, 1))
    for start in range(0, len(cases), rows):
        batch = cases[start : start + rows]
        query, key, value = (tensor[: len(batch)] for tensor in inputs)
        tokens = Tokens(
            query, key, value, None, positions[: len(batch)], call.scaling, call.softcap, call.window, None
        )
        slots = _slots_for(shape, batch)
        yield backends.choose("auto", slots.keys, None)(slots, tokens)


def _slots_for(shape: Shape, cases: Sequence[_Case]) -> layout.Slots:
    slots, (window,) = relayout.empty(shape, len(cases), torch.device("cpu")), shape.windows
    tasks = [pair for case in cases for pair in zip(*case, strict=True)]
    slots.table[:, layout.LIMIT :] = [setting.limits(min(count, window or count)) for setting, count in tasks]
    slots.tuning[:] = [setting.tuning() for setting, _ in tasks]
    if window is not None:
        slots.tuning[:, layout.SUMMARY] = 0
    return relayout.resize(slots, slots.table[:, layout.LIMIT])
