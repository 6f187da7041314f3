"""What a model's attention looks like, and whether kvprune can honour it."""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from transformers import GenerationMixin, PreTrainedModel

from kvprune.errors import KVPruneError

# Families whose keys are known to rotate as two halves, which is how an endless stream moves them.
_HALF_ROTARY = frozenset(
    {"gemma", "gemma2", "gemma3_text", "gpt_neox", "llama", "mistral", "mixtral", "phi3", "qwen2", "qwen3"}
)


@dataclass(frozen=True)
class Architecture:
    name: str
    layers: int
    query_heads: int
    heads: int  # key-value heads
    head_dim: int
    hidden: int
    windows: tuple[int | None, ...]  # each layer's sliding window
    max_positions: int | None
    endless: bool  # whether kept keys can be moved, so that a stream may pass `max_positions`

    def dense_bytes(self, tokens: int, dtype: torch.dtype) -> int:
        """What the stock cache holds for one sequence."""
        kept = sum(min(tokens, window or tokens) for window in self.windows)
        return kept * self.heads * 2 * self.head_dim * dtype.itemsize


def unwrap(model: Any) -> PreTrainedModel:
    """The transformers model inside PEFT, torch.compile or data-parallel wrappers."""
    if isinstance(model, nn.Module):
        if getattr(getattr(model, "active_peft_config", None), "is_prompt_learning", False):
            raise KVPruneError("PEFT prompt and prefix tuning are not supported. LoRA-style adapters are.")
        for module in model.modules():
            if isinstance(module, PreTrainedModel):
                return module
    raise KVPruneError(
        f"Expected a transformers model, got {type(model).__name__}. Load one with AutoModelForCausalLM."
    )


def text_config(model: PreTrainedModel) -> Any:
    return model.config.get_text_config(decoder=True)


def attention_modules(model: PreTrainedModel) -> list[nn.Module]:
    """The decoder's self-attention modules, first layer first."""
    config = text_config(model)
    decoder = [m for m in model.modules() if isinstance(m, PreTrainedModel) and m.config is config][-1:]
    return [
        module
        for module in (decoder[0] if decoder else model).modules()
        if isinstance(getattr(module, "layer_idx", None), int)
        and hasattr(module, "config")
        and "ALL_ATTENTION_FUNCTIONS" in _names_used(module)
    ]


def _names_used(module: nn.Module) -> tuple[str, ...]:
    code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
    return code.co_names if code else ()


def describe(model: Any) -> Architecture:
    """Describe a model, or refuse it by name."""
    model = unwrap(model)
    config = text_config(model)
    if reason := _obstacle(model, config):
        raise KVPruneError(
            f"{type(model).__name__} is not supported: {reason}. "
            "Use a decoder with ordinary attention, such as GPT-2, Llama, Mistral, Qwen or Gemma."
        )
    attention = attention_modules(model)[0]
    query_heads = config.num_attention_heads
    head_dim = getattr(attention, "head_dim", None) or config.hidden_size // query_heads
    window = getattr(config, "sliding_window", None) or None
    kinds = getattr(config, "layer_types", None) or ["sliding_attention"] * config.num_hidden_layers
    rope = _rope_parameters(config)
    return Architecture(
        name=config.model_type,
        layers=config.num_hidden_layers,
        query_heads=query_heads,
        heads=getattr(config, "num_key_value_heads", None) or query_heads,
        head_dim=head_dim,
        hidden=config.hidden_size,
        windows=tuple(window if kind == "sliding_attention" else None for kind in kinds),
        max_positions=_max_positions(config, rope),
        endless=config.model_type in _HALF_ROTARY and rope.get("rope_type") != "longrope",
    )


def _obstacle(model: PreTrainedModel, config: Any) -> str | None:
    if model.config.is_encoder_decoder or getattr(config, "add_cross_attention", False):
        return "it is an encoder-decoder"
    if getattr(config, "alibi", False) or config.model_type in ("bloom", "mpt"):
        return "it uses ALiBi position biases"
    if getattr(config, "kv_lora_rank", None):
        return "it uses latent attention"
    kinds = set(getattr(config, "layer_types", None) or ()) - {"full_attention", "sliding_attention"}
    if getattr(model, "_is_stateful", False) or kinds & {"linear_attention", "mamba", "conv", "hybrid"}:
        return "it has recurrent layers"
    if kinds:
        return f"it has layers of the kind {', '.join(sorted(kinds))}"
    modules = attention_modules(model)
    if (
        not all(getattr(module, "is_causal", True) for module in modules)
        or getattr(config, "use_bidirectional_attention", False)
        or not getattr(config, "is_causal", True)
    ):
        return "it is an encoder, whose attention looks both ways"
    if not isinstance(model, GenerationMixin):
        return "it is an encoder, or a decoder loaded without its head (use AutoModelForCausalLM)"
    if [module.layer_idx for module in modules] != list(range(getattr(config, "num_hidden_layers", -1))):
        return "its layers do not each call transformers' attention interface"
    if getattr(config, "num_kv_shared_layers", 0):
        return "its layers share keys and values"
    return None


def _rope_parameters(config: Any) -> dict[str, Any]:
    rope = getattr(config, "rope_parameters", None) or {}
    return rope.get("full_attention") or rope


def _max_positions(config: Any, rope: dict[str, Any]) -> int | None:
    declared = getattr(config, "max_position_embeddings", None)
    original = rope.get("original_max_position_embeddings") or declared
    if rope.get("rope_type") == "longrope":
        # Past this point the model changes its frequencies and must read the whole text again.
        return original
    if rope.get("rope_type") == "yarn" and declared and original:
        return max(declared, int(original * (rope.get("factor") or 1)))
    return declared


def rotary_frequencies(model: PreTrainedModel, layer: int) -> torch.Tensor:
    """The angle per position of each rotated pair of a layer's key."""
    config = text_config(model)
    kinds = getattr(config, "layer_types", None)
    names = [f"{kinds[layer]}_original_inv_freq"] if kinds else []
    for module in model.modules():
        if getattr(module, "config", None) is config:
            for name in [*names, "original_inv_freq"]:
                if hasattr(module, name):
                    return getattr(module, name)
    raise KVPruneError(f"Cannot find the rotary frequencies of {type(model).__name__}.")


def layer_devices(model: nn.Module) -> list[torch.device]:
    """Where each layer's attention runs."""
    devices = []
    for module in attention_modules(model):
        # accelerate keeps offloaded weights on the meta device, and notes the real one in its hook.
        planned = getattr(getattr(module, "_hf_hook", None), "execution_device", None)
        own = next(
            (weight.device for weight in module.parameters() if not weight.is_meta), torch.device("cpu")
        )
        devices.append(own if planned is None else torch.device(planned))
    return devices
