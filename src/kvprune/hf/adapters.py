"""What PEFT's adapters need from a cache: to be recognised again, and to be told where a chunk lies."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import numpy as np
from torch import nn

from kvprune.errors import KVPruneError

# For each adapter in use, its name and a few values of each of its weights.
Adapters = dict[str, list[float]]


def _tuned_layers(model: nn.Module) -> list[Any]:
    found = model.modules() if "peft_config" in vars(model) else ()
    return [module for module in found if hasattr(type(module), "merged") and module.adapter_layer_names]


def _is_activated(model: Any, name: str) -> bool:
    """Activated LoRA starts at its invocation tokens, and reads what came before as the base model does."""
    return bool(getattr(model.peft_config.get(name), "alora_invocation_tokens", None))


def in_use(model: nn.Module) -> Adapters:
    found: Adapters = {}
    for layer in _tuned_layers(model):
        names = () if layer.disable_adapters else (*layer.merged_adapters, *layer.active_adapters)
        for name in dict.fromkeys(names):
            kinds = (getattr(layer, kind) for kind in layer.adapter_layer_names)
            parts = [kind[name] for kind in kinds if name in kind]
            weights = [
                w for own in parts for w in (own.parameters() if isinstance(own, nn.Module) else [own])
            ]
            values = [w.detach().flatten()[w.numel() // 2 :][:2].tolist() for w in weights if not w.is_meta]
            scaling = getattr(layer, "scaling", None)
            if isinstance(scaling, dict) and name in scaling:
                values.append([float(scaling[name])])
            if parts:
                found.setdefault(name, []).extend(value for few in values for value in few)
    return found


def require_same(saved: Adapters, model: nn.Module, what: str) -> None:
    """Adapters are told apart by their weights, as their names are the user's choice."""
    now = in_use(model)
    if not saved and all(_is_activated(model, name) for name in now):
        return
    ours, theirs = ([value for values in each.values() for value in values] for each in (saved, now))
    if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=0.01, atol=1e-6):
        then, other = (f"the adapter {', '.join(each)}" if each else "no adapter" for each in (saved, now))
        raise KVPruneError(
            f"{what} was filled with {then}, and this model runs with {other}"
            f"{', whose weights differ' if saved and now else ''}. Load it under the adapter that filled it."
        )


def offsets_mapped(model: Any, mapped: Callable[[int, int], int]) -> AbstractContextManager[None]:
    """Activated LoRA counts back from a call's last column. `mapped(row, count)` counts from a chunk's."""

    def change(arguments: dict[str, Any]) -> None:
        if offsets := arguments.get("alora_offsets"):
            arguments["alora_offsets"] = [
                count and mapped(row, int(count)) for row, count in enumerate(offsets)
            ]

    activated = any(_is_activated(model, name) for name in vars(model).get("peft_config", ()))
    return _arguments_changed(_tuned_layers(model) if activated else [], change)


def of_rows(model: Any, rows: Sequence[int], invoked: bool = True) -> AbstractContextManager[None]:
    """For a pass over some of the rows, each with its own adapter. Passages lie before any invocation."""

    def change(arguments: dict[str, Any]) -> None:
        if names := arguments.get("adapter_names"):
            arguments["adapter_names"] = [names[row] for row in rows]
        if offsets := arguments.get("alora_offsets"):
            arguments["alora_offsets"] = [offsets[row] if invoked else None for row in rows]

    return _arguments_changed(_tuned_layers(model), change)


@contextmanager
def _arguments_changed(layers: list[Any], change: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    thread = threading.get_ident()

    def hook(_: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
        if threading.get_ident() == thread:
            change(kwargs)
        return args, kwargs

    with ExitStack() as hooks:
        for layer in layers:  # these run after PEFT's own hooks, which give the arguments
            hooks.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
        yield
