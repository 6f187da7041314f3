"""What pruning one layer would cost: the real cache, run on the layer's recorded inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from kvprune.backends import Chooser
from kvprune.calibration.passes import exact_attention
from kvprune.core.cache import KVCache
from kvprune.core.codecs import Codec, Storage
from kvprune.core.fields import UNLIMITED
from kvprune.core.limits import Rule, Size, Stage
from kvprune.core.parts import Tokens
from kvprune.core.plan import Plan
from kvprune.core.spec import LayerSpec, ModelSpec
from kvprune.hf.routing import AttentionCall, side_by_side
from kvprune.policies.auto.profile import Setting
from kvprune.policies.auto.scorer import AutoScorer

_BYTES_AT_ONCE = 50_000_000
_EVERY = 32

_Case = tuple[Sequence[Setting], Sequence[int]]  # each head's setting and slots


@dataclass(frozen=True, eq=False)
class _Trial(Plan):
    """One layer whose every head has its own setting, and its own slots as a query finds them on average."""

    heads: Sequence[tuple[Setting, int]] = field(kw_only=True)

    def rules(self, layer: int) -> Sequence[Setting]:
        return [setting for setting, _ in self.heads]

    def _sized(self, slots: int, page: int | None) -> Size:
        return Size(slots, self.every or 1, 8)

    def _stage_from(self, prompt: int, start: int) -> Stage:
        every, reach = self.every or 1, self.spec.layers[0].reach or UNLIMITED
        limits = [
            setting.limits(min(max(2, slots - (every - 1) // 2), reach)) for setting, slots in self.heads
        ]
        return Stage([np.array(limits, np.int32).T], every, 0, UNLIMITED, 0)


def effects(
    call: AttentionCall,
    layer: LayerSpec,
    gradient: Tensor,
    candidates: Sequence[Sequence[Setting]],
    grid: np.ndarray,
) -> np.ndarray:
    """[candidates, heads, grid, tokens]: gradient . change in the head's output.

    A candidate holds one setting for each head.
    """
    call, gradient = _on_cpu(call), gradient.float().cpu()
    exact = exact_attention(call)
    _, heads, length, _ = call.key.shape
    cases = [(settings, [slots] * heads) for slots in grid.tolist() for settings in candidates]
    changes = [
        output.sub_(exact[0, :, None])
        .mul_(gradient[0, :, None])
        .view(length, -1, heads, exact[0, 0].numel() // heads)
        .sum(3)
        for output in _outputs(call, layer, cases)
    ]
    return torch.cat(changes, 1).view(length, len(grid), len(candidates), heads).permute(2, 3, 1, 0).numpy()


def pruned_attention(
    call: AttentionCall, layer: LayerSpec, settings: Sequence[Setting], slots: Sequence[int]
) -> Tensor:
    """The pruned heads' output, with the gradient of dense attention."""
    dense = exact_attention(call)
    (pruned,) = _outputs(_on_cpu(call), layer, [(settings, slots)])
    return dense + (pruned[None, :, 0].to(dense) - dense).detach()


def block_for(length: int) -> int:
    """Tokens between evictions, in a replay of this many."""
    return max(1, min(_EVERY, length // 16))


def _on_cpu(call: AttentionCall) -> AttentionCall:
    query, key, value = (tensor.detach().float().cpu() for tensor in (call.query, call.key, call.value))
    sinks = None if call.sinks is None else call.sinks.detach().float().cpu()
    return call._replace(query=query, key=key, value=value, sinks=sinks)


@torch.inference_mode()
def _read(call: AttentionCall, layer: LayerSpec, cases: Sequence[_Case]) -> Tensor:
    """The cases stand side by side, as the heads of one wide layer."""
    length, exact = call.key.shape[2], Codec(torch.float32)
    spec = ModelSpec((replace(layer, heads=len(cases) * layer.heads),))
    heads = [pair for case in cases for pair in zip(*case, strict=True)]
    scorer = AutoScorer(spec, [[setting for setting, _ in heads]])
    plan = _Trial(spec, Storage(exact, exact), scorer, None, Rule(), every=block_for(length), heads=heads)
    cache = KVCache(plan, Chooser())
    cache.expect([length])
    query = call.query[0].transpose(0, 1).repeat(1, len(cases), 1)
    vectors = side_by_side(layer, call.key, call.value)[0].repeat(1, len(cases), 1, 1)
    sinks = None if call.sinks is None else call.sinks.repeat(len(cases))
    return cache.attend(
        0, cache.schedule([length]), Tokens(query, vectors, call.scaling, call.softcap, sinks)
    )


def _outputs(call: AttentionCall, layer: LayerSpec, cases: Sequence[_Case]) -> Iterator[Tensor]:
    """[tokens, cases, query heads, head_dim], a few cases at a time."""
    at_once = max(1, _BYTES_AT_ONCE // call.query.nbytes)
    for start in range(0, len(cases), at_once):
        output = layer.without_zeros(
            _read(call, layer, cases[start : start + at_once]), call.value.shape[3]
        ).clone()
        yield output.unflatten(1, (-1, call.query.shape[1]))
