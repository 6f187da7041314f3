"""oneDNN's packed weights, which make a CPU's linear layers faster at small batch sizes."""

import time
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from kvprune.errors import require_int

_LEAST_GAIN = 1.05
# Even a dozen such layers stay in the processor's cache, so timing them hides their gain in use.
_SMALL_BYTES = 2**21


_by_stamp: "WeakValueDictionary[tuple[int, int], _Packed]" = WeakValueDictionary()


def _stamp(weight: Tensor) -> tuple[int, int]:
    return weight.data_ptr(), 0 if weight.is_inference() else weight._version


def _packed_linear(inputs: Tensor, weight: Tensor, bias: Tensor | None, transposed: bool) -> Tensor:
    """For compiled graphs, which can neither hold a packed tensor nor see that a weight has changed."""
    packed = _by_stamp.get(_stamp(weight))
    if packed is None or packed.layer.weight is not weight:
        return _plain_linear(inputs, weight, bias, transposed)
    return torch.ops.mkldnn._linear_pointwise(inputs, packed.weight, bias, "none", [], "")


def _plain_linear(inputs: Tensor, weight: Tensor, bias: Tensor | None, transposed: bool) -> Tensor:
    return nn.functional.linear(inputs, weight.T if transposed else weight, bias)


# Not `custom_op`, whose checks in Python would cost a step more than packing gains.
_OPERATORS = torch.library.Library("kvprune", "FRAGMENT")
_OPERATORS.define("packed_linear(Tensor inputs, Tensor weight, Tensor? bias, bool transposed) -> Tensor")
_OPERATORS.impl("packed_linear", _packed_linear, "CPU")
torch.library.register_fake("kvprune::packed_linear", _plain_linear, lib=_OPERATORS)


class _Packed:
    """Stands in for a linear layer's forward method."""

    def __init__(self, layer: Any, batch_size: int) -> None:
        self.layer, self.transposed = layer, isinstance(layer, Conv1D)
        self.stamp = _stamp(layer.weight)
        weight = layer.weight.detach()
        weight = weight.T if self.transposed else weight
        self.weight = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), batch_size)
        _by_stamp[self.stamp] = self

    def __call__(self, inputs: Tensor) -> Tensor:
        layer = self.layer
        usable = inputs.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        if usable and not torch.is_grad_enabled():
            if torch.compiler.is_compiling():
                return torch.ops.kvprune.packed_linear(inputs, layer.weight, layer.bias, self.transposed)
            if _stamp(layer.weight) == self.stamp:
                return torch.ops.mkldnn._linear_pointwise(inputs, self.weight, layer.bias, "none", [], "")
        return type(layer).forward(layer, inputs)

    def __reduce__(self) -> Any:
        return _Unpacked, (self.layer,)  # packed tensors cannot be copied


class _Unpacked:
    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer

    def __call__(self, inputs: Tensor) -> Tensor:
        return type(self.layer).forward(self.layer, inputs)


def pack_weights(model: nn.Module, batch_size: int = 1) -> int:
    """Speed up a float32 model's linear layers on a CPU, where a quick timing shows that it helps.

    This is independent of pruning. Each packed layer holds a second copy of its weights. Under autograd,
    or once its weights change, a layer computes as it did before.

    Args:
        model: Changed in place.
        batch_size: The number of sequences that you decode at once.

    Returns:
        How many layers were packed.
    """
    require_int("batch_size", batch_size, 1)
    if not torch.backends.mkldnn.is_available():
        return 0
    by_shape: dict[tuple[type, torch.Size], list[Any]] = {}
    for layer in filter(_can_pack, model.modules()):
        by_shape.setdefault((type(layer), layer.weight.shape), []).append(layer)  # type: ignore[arg-type]
    count, blocks_gain = 0, False
    with torch.no_grad():
        for layers in sorted(by_shape.values(), key=lambda layers: -layers[0].weight.numel()):
            # Several layers in turn, since in use the weights come from memory and not from the cache.
            trial = [_Packed(layer, batch_size) for layer in layers[:12]]
            follows = blocks_gain and layers[0].weight.nbytes <= _SMALL_BYTES
            if follows or _is_faster(trial, torch.ones(batch_size, trial[0].weight.shape[1])):
                for packed in trial + [_Packed(layer, batch_size) for layer in layers[12:]]:
                    packed.layer.forward = packed
                count += len(layers)
                blocks_gain |= len(layers) > 1  # a lone layer, such as the output's, is nobody's neighbour
    return count


def _can_pack(layer: Any) -> bool:
    if type(layer) not in (nn.Linear, Conv1D) or "forward" in vars(layer):
        return False
    return type(layer.weight) is nn.Parameter and layer.weight.dtype == torch.float32 and layer.weight.is_cpu


def _is_faster(trial: list[_Packed], inputs: Tensor) -> bool:
    def seconds(forwards: list[Callable[[Tensor], Tensor]]) -> float:
        start = time.perf_counter()
        for forward in forwards:
            forward(inputs)
        return time.perf_counter() - start

    times = [(seconds([each.layer.forward for each in trial]), seconds([*trial])) for _ in range(4)]
    stock, packed = map(min, zip(*times, strict=True))
    return stock > _LEAST_GAIN * packed
