"""Packed weights, which make a CPU's linear layers faster, most of all at small batch sizes."""

import time
import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from kvprune.errors import KVPruneWarning, require_int
from kvprune.native.build import BuildError
from kvprune.packing.panels import Panels

_LEAST_GAIN = 1.05
_FEW_ROWS, _PROMPT_ROWS = 16, 144
# Even a dozen such layers stay in the processor's cache, so timing them hides their gain in use.
_SMALL_BYTES = 2**21


_by_stamp: "WeakValueDictionary[tuple[int, int], _Packed]" = WeakValueDictionary()


def _stamp(weight: Tensor) -> tuple[int, int]:
    return weight.data_ptr(), 0 if weight.is_inference() else weight._version


def _packed_linear(inputs: Tensor, weight: Tensor, bias: Tensor | None, transposed: bool) -> Tensor:
    """For compiled graphs, which can neither hold a packed tensor nor see that a weight has changed."""
    packed = _by_stamp.get(_stamp(weight))
    if packed is None or packed.layer.weight is not weight or not packed.takes(inputs, bias):
        return _plain_linear(inputs, weight, bias, transposed)
    return packed.panels.times(inputs, bias)


def _plain_linear(inputs: Tensor, weight: Tensor, bias: Tensor | None, transposed: bool) -> Tensor:
    return nn.functional.linear(inputs, weight.T if transposed else weight, bias)


# Not `custom_op`, whose checks in Python would cost a step more than packing gains.
_OPERATORS = torch.library.Library("kvprune", "FRAGMENT")
_OPERATORS.define("packed_linear(Tensor inputs, Tensor weight, Tensor? bias, bool transposed) -> Tensor")
_OPERATORS.impl("packed_linear", _packed_linear, "CPU")
torch.library.register_fake("kvprune::packed_linear", _plain_linear, lib=_OPERATORS)


class _Packed:
    """Stands in for a linear layer's forward method."""

    def __init__(self, layer: Any) -> None:
        self.layer, self.transposed = layer, isinstance(layer, Conv1D)
        self.stamp, self.most_inputs = _stamp(layer.weight), 2**62
        weight = layer.weight.detach()
        self.panels = Panels(weight.T if self.transposed else weight)
        _by_stamp[self.stamp] = self

    def takes(self, inputs: Tensor, bias: Tensor | None) -> bool:
        return inputs.numel() <= self.most_inputs and self.panels.takes(inputs, bias)

    def __call__(self, inputs: Tensor) -> Tensor:
        layer = self.layer
        if not torch.is_grad_enabled() and not torch.is_autocast_enabled("cpu"):
            weight, bias = layer.weight, layer.bias
            if torch.compiler.is_compiling():
                if inputs.is_cpu:
                    return torch.ops.kvprune.packed_linear(inputs, weight, bias, self.transposed)
            elif _stamp(weight) == self.stamp and self.takes(inputs, bias):
                return self.panels.times(inputs, bias)
        return type(layer).forward(layer, inputs)

    def __reduce__(self) -> Any:
        return _Unpacked, (self.layer,)  # a copy has other weights


class _Unpacked:
    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer

    def __call__(self, inputs: Tensor) -> Tensor:
        return type(self.layer).forward(self.layer, inputs)


def pack_weights(model: nn.Module, batch_size: int = 1) -> int:
    """Speed up a float32 model's linear layers on a CPU, where a quick timing shows that it helps.

    This is independent of pruning. Each packed layer holds a second copy of its weights, in bfloat16 if
    that loses nothing. Under autograd, or once its weights change, a layer computes as it did before.

    Args:
        model: Changed in place.
        batch_size: The number of sequences that you decode at once.

    Returns:
        How many layers were packed.
    """
    require_int("batch_size", batch_size, 1)
    by_shape: dict[tuple[type, torch.Size], list[Any]] = {}
    for layer in filter(_can_pack, model.modules()):
        by_shape.setdefault((type(layer), layer.weight.shape), []).append(layer)  # type: ignore[arg-type]
    try:
        return _pack(sorted(by_shape.values(), key=lambda layers: -layers[0].weight.numel()), batch_size)
    except BuildError as error:
        message = f"The weights stay unpacked, as their kernel did not compile: {error}"
        warnings.warn(f"{message}\nTry: pip install --force-reinstall ziglang", KVPruneWarning, stacklevel=2)
        return 0


@torch.no_grad()
def _pack(groups: list[list[Any]], batch_size: int) -> int:
    count, blocks_gain, prompts_gain = 0, False, None
    for layers in groups:
        # Several layers in turn, since in use the weights come from memory and not from the cache.
        trial = [_Packed(layer) for layer in layers[:12]]
        follows = blocks_gain and layers[0].weight.nbytes <= _SMALL_BYTES
        if not follows and not _is_faster(trial, batch_size):
            continue
        blocks_gain |= len(layers) > 1  # a lone layer, such as the output's, is nobody's neighbour
        if len(layers) > 1 and prompts_gain is None:  # a matrix unit, such as Apple's, beats us on many rows
            prompts_gain = _is_faster(trial[:1], _PROMPT_ROWS)
        for packed in trial + [_Packed(layer) for layer in layers[12:]]:
            if prompts_gain is False:
                packed.most_inputs = max(batch_size, _FEW_ROWS) * packed.panels.depth
            packed.layer.forward = packed
        count += len(layers)
    return count


def _can_pack(layer: Any) -> bool:
    if type(layer) not in (nn.Linear, Conv1D) or "forward" in vars(layer):
        return False
    weight = layer.weight
    return (
        type(weight) is nn.Parameter
        and weight.dtype == torch.float32
        and weight.is_cpu
        and weight.numel() > 0
    )


def _is_faster(trial: list[_Packed], rows: int) -> bool:
    inputs = torch.ones((rows, trial[0].panels.depth), dtype=torch.float32, device="cpu")

    def seconds(forwards: list[Callable[[Tensor], Tensor]]) -> float:
        start = time.perf_counter()
        for forward in forwards:
            forward(inputs)
        return time.perf_counter() - start

    times = [(seconds([each.layer.forward for each in trial]), seconds([*trial])) for _ in range(4)]
    stock, packed = map(min, zip(*times, strict=True))
    return stock > _LEAST_GAIN * packed
