"""Why a model cannot be pruned."""

import sys
from typing import Any

from transformers import GenerationMixin

from kvprune.hf import layers, versions


def find_obstacle(model: Any, modules: list[Any]) -> str | None:
    """The reason, for a model with these attention modules."""
    config = layers.text_config(model)
    if model.config.is_encoder_decoder or getattr(config, "add_cross_attention", False):
        return "it is an encoder-decoder"
    if getattr(config, "cross_attention_layers", None):
        return "it has layers of cross-attention"
    if getattr(config, "alibi", False) or config.model_type in ("bloom", "mpt"):
        return "it uses ALiBi position biases"
    if any(getattr(each, "kv_lora_rank", None) for each in layers.layer_configs(config)):
        return "it uses latent attention, whose stock cache is far smaller than its heads' keys and values"
    kinds = layers.layer_kinds(config)
    if unknown := set(kinds) - layers.ATTENDING - layers.RECURRENT - layers.STATELESS:
        return f"it has layers of the kind {', '.join(sorted(unknown))}"
    if reason := _in_recurrence(model, set(kinds)):
        return reason
    if (
        not all(getattr(module, "is_causal", True) for module in modules)
        or getattr(config, "use_bidirectional_attention", None) not in (None, False, "vision")
        or not getattr(config, "is_causal", True)
    ):
        return "it is an encoder, whose attention looks both ways"
    if not isinstance(model, GenerationMixin):
        return "it is an encoder, or a decoder loaded without its head (use AutoModelForCausalLM)"
    attending = [index for index, kind in enumerate(kinds) if kind in layers.ATTENDING]
    if not modules or [module.layer_idx for module in modules] != attending:
        return "its layers do not each call transformers' attention interface"
    return _in_sharing(config, kinds) or _in_windows(config, kinds, modules[0])


def _in_recurrence(model: Any, kinds: set[str]) -> str | None:
    if not (kinds & layers.RECURRENT or getattr(model, "_is_stateful", False)):
        return None
    if not versions.CACHES_RECURRENT_STATE:
        return "it has recurrent layers, which need a newer transformers"
    if not kinds & layers.ATTENDING:
        return "it has only recurrent layers, so there is nothing to prune"
    if not kinds & layers.RECURRENT or not model._supports_default_dynamic_cache():
        return "it has recurrent layers that keep their state in a way of their own"
    return None


def _in_sharing(config: Any, kinds: list[str]) -> str | None:
    borrowers = layers.borrowers(config)
    if getattr(config, "num_kv_shared_layers", 0) and not borrowers:
        return "its layers share keys and values, which needs a newer transformers"
    if any(kinds.index(kinds[index]) in borrowers for index in borrowers):
        return "its layers read keys and values that no layer of their kind makes"
    return None


def _in_windows(config: Any, kinds: list[str], attention: Any) -> str | None:
    """With such a window, stock sees all of a prompt, and then only the window's worth that it caches."""
    known = (*layers.globals_of(attention), *layers.names_used(attention))
    if not layers.SLIDING & set(kinds) or any("sliding" in name or "masks_for" in name for name in known):
        return None
    if (config.sliding_window or sys.maxsize) >= getattr(config, "max_position_embeddings", sys.maxsize):
        return None
    return "its configuration has a sliding_window that its attention ignores (set it to None)"
