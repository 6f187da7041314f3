"""Finding a model's decoder and attention modules, and what its configuration says of each layer."""

import inspect
import sys
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedModel

# The kinds of layer, as transformers names them.
SLIDING = frozenset({"sliding_attention", "hybrid_sliding"})
ATTENDING = SLIDING | {"full_attention", "chunked_attention", "hybrid"}
RECURRENT = frozenset({"linear_attention", "conv", "hybrid", "hybrid_sliding"})
STATELESS = frozenset({"mlp", "moe"})


def text_config(model: PreTrainedModel) -> Any:
    return model.config.get_text_config(decoder=True)


def decoder_of(model: PreTrainedModel) -> Any:
    """The innermost model that holds the layers: in a model that takes images, the part that reads text."""
    config = text_config(model)
    return [model, *(m for m in model.modules() if isinstance(m, PreTrainedModel) and m.config is config)][-1]


def attention_modules(model: PreTrainedModel) -> list[Any]:
    """The decoder's self-attention modules, first layer first."""
    return [
        module
        for module in decoder_of(model).modules()
        if isinstance(vars(module).get("layer_idx"), int)
        and hasattr(module, "config")
        and "ALL_ATTENTION_FUNCTIONS" in names_used(module)
    ]


def names_used(module: nn.Module) -> tuple[str, ...]:
    """The globals, attributes and variables that a module's forward method mentions."""
    code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
    return code.co_names + code.co_varnames if code else ()


def globals_of(module: nn.Module) -> dict[str, Any]:
    """What the file that defines a module's class has defined or imported."""
    return getattr(sys.modules.get(type(module).__module__), "__dict__", {})


def layer_configs(config: Any) -> list[Any]:
    if getattr(config, "is_heterogeneous", False):
        return list(config.per_layer_config)
    return [config] * getattr(config, "num_hidden_layers", 0)


def layer_kinds(config: Any) -> list[str]:
    if declared := getattr(config, "layer_types", None):
        return list(declared)[: config.num_hidden_layers]
    return [_implied_kind(each) for each in layer_configs(config)]


def _implied_kind(config: Any) -> str:
    if getattr(config, "sliding_window", None):
        return "sliding_attention"
    return "chunked_attention" if getattr(config, "attention_chunk_size", None) else "full_attention"


def borrowers(config: Any) -> set[int]:
    """The layers that attend to an earlier layer's keys."""
    modes = getattr(config, "kv_sharing_modes", None) or ()
    return {index for index, mode in enumerate(modes) if mode == "reuse"}


def device_of(module: nn.Module) -> torch.device:
    """Where a module computes."""
    # accelerate keeps offloaded weights on the meta device, and notes the real one in its hook.
    planned = getattr(getattr(module, "_hf_hook", None), "execution_device", None)
    own = next((weight.device for weight in module.parameters() if not weight.is_meta), torch.device("cpu"))
    return own if planned is None else torch.device(planned)


def input_device(model: PreTrainedModel) -> torch.device:
    return device_of(model.get_input_embeddings())
