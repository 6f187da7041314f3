"""The state of a hybrid model's recurrent layers, which stays in transformers' own cache layers."""

import copy
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache

from kvprune.errors import KVPruneError
from kvprune.hf import layers, versions

_KINDS = ("conv_states", "recurrent_states")
_samples: "weakref.WeakKeyDictionary[Any, dict[Any, dict[str, Tensor]]]" = weakref.WeakKeyDictionary()


def no_tensors() -> KVPruneError:
    return KVPruneError(
        "A pruned cache has no per-layer tensors, as each head keeps other tokens. See positions()."
    )


class _PrunedLayer:
    """Takes an attention layer's place where transformers goes through all of a cache's layers."""

    is_compileable = False

    @property
    def keys(self) -> Tensor:
        raise no_tensors()

    values = keys


class CacheLayers(list[Any]):
    """`cache.layers`: one entry for each of the model's layers. Only the recurrent ones can be looked up."""

    @classmethod
    def of(cls, config: Any) -> "CacheLayers":
        recurs = [kind in layers.RECURRENT for kind in layers.layer_kinds(config)]
        stock = DynamicCache(config=config).layers if any(recurs) else []
        return cls(stock[index] if own else _PrunedLayer() for index, own in enumerate(recurs))

    def __getitem__(self, index: Any) -> Any:
        layer = super().__getitem__(index)
        if isinstance(layer, _PrunedLayer):
            raise no_tensors()
        return layer

    def recurrent(self) -> dict[int, Any]:
        return {index: layer for index, layer in enumerate(self) if hasattr(layer, "conv_states")}

    def tensors(self) -> dict[str, Tensor]:
        """Each has the batch's rows as its first dimension."""
        return {
            f"{index}.{kind}.{number}": state
            for index, layer in self.recurrent().items()
            for kind in _KINDS
            for number, state in getattr(layer, kind).items()
            if state is not None
        }

    def replace(self, change: Callable[[str, Tensor], Tensor]) -> None:
        for name, state in self.tensors().items():
            index, kind, number = name.split(".")
            getattr(self[int(index)], kind)[int(number)] = change(name, state)

    def all_tensors(self) -> dict[str, Tensor]:
        """Whatever a step may change in place, counters too."""
        return {
            f"{index}.{kind}.{key}": each
            for index, layer in self.recurrent().items()
            for kind, own in vars(layer).items()
            for key, each in (own.items() if isinstance(own, dict) else [("", own)])
            if isinstance(each, Tensor)
        }

    @contextmanager
    def holding(self, tensors: dict[str, Tensor]) -> Iterator[None]:
        """Meanwhile its layers are copies, with these in the place of `all_tensors`."""
        layers, memo = list(self), {id(own): tensors[name] for name, own in self.all_tensors().items()}
        self[:] = copy.deepcopy(layers, memo)
        try:
            yield
        finally:
            self[:] = layers

    def clone(self) -> "CacheLayers":
        self.replace(lambda _, state: state.detach())  # what autograd has tracked cannot be copied
        return CacheLayers(copy.deepcopy(layer) if hasattr(layer, "conv_states") else layer for layer in self)

    def restore(self, saved: dict[str, Tensor], rows: int, like: dict[str, Tensor]) -> None:
        """Fills blank layers. Raises KeyError or ValueError unless `saved` is `rows` times `like`."""
        for name, sample in like.items():
            if saved[name].shape != (rows, *sample.shape[1:]):
                raise ValueError(f"the recurrent state {name} has another shape")
            index, kind, number = name.split(".")
            layer, state = self[int(index)], saved[name].to(sample)
            layer.lazy_initialization(**{kind: state}, state_idx=int(number))
            getattr(layer, kind)[int(number)] = state
            layer.has_previous_state[int(number)] = True


def sample_state(model: Any) -> dict[str, Tensor]:
    """One row's state. Only running the model tells its size, so that is done once, for one token."""
    config = layers.text_config(model)
    if not layers.RECURRENT & set(layers.layer_kinds(config)):
        return {}
    known, form = _samples.setdefault(model, {}), (model.dtype, model.device)
    if form not in known:
        cache = DynamicCache(config=config)
        token = torch.zeros((1, 1), dtype=torch.long, device=layers.input_device(model))
        with torch.no_grad():
            model(input_ids=token, use_cache=True, **versions.cache_argument(model, cache))
        known[form] = CacheLayers(cache.layers).tensors()
    return known[form]


def state_bytes(model: Any) -> int:
    """What one row's recurrent state takes, in the stock cache and in ours. 0 unless it is a hybrid."""
    return sum(state.nbytes for state in sample_state(model).values())
