"""What a model's attention looks like, layer by layer."""

import shlex
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedModel

from kvprune.core.spec import LayerSpec, ModelSpec, Rope
from kvprune.errors import KVPruneError
from kvprune.hf import layers, rope
from kvprune.hf.layers import attention_modules, text_config
from kvprune.hf.obstacles import find_obstacle


@dataclass(frozen=True)
class Architecture:
    """A stored layer is an attention layer with keys of its own. Only those are counted and numbered."""

    name: str
    query_heads: int
    hidden: int
    shapes: tuple[LayerSpec, ...]  # one for each stored layer
    sources: tuple[int, ...]  # for each attention module, the stored layer that it reads
    recurrent: bool  # whether any layer carries a recurrent state
    scans_from_zero: bool  # whether its scan of several tokens forgets that state, as Mamba 1's does
    max_positions: int | None
    endless: bool  # whether kept keys can be moved, so that a stream may pass `max_positions`
    stretches_from: int | None  # see `rope.stretches_from`

    @property
    def layers(self) -> int:
        return len(self.shapes)

    @property
    def heads(self) -> int:
        """The most key-value heads in a layer."""
        return max(shape.heads for shape in self.shapes)

    @property
    def head_dim(self) -> int:
        """The size of the largest head."""
        return max(shape.dim for shape in self.shapes)

    @property
    def windows(self) -> tuple[int | None, ...]:
        return tuple(shape.window for shape in self.shapes)

    @property
    def shares_keys(self) -> bool:
        return len(self.sources) > len(self.shapes)

    def dense_bytes(self, tokens: int, dtype: torch.dtype) -> int:
        """The keys and values that the stock cache holds for one sequence."""
        numbers = (
            min(tokens, s.window or s.chunk or tokens) * s.heads * (s.dim + (s.value_dim or s.dim))
            for s in self.shapes
        )
        return sum(numbers) * dtype.itemsize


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


def source_of(model: Any) -> str:
    """What `--model` takes for it, in a command that a message suggests."""
    name = str(unwrap(model).name_or_path or "MODEL")
    with suppress(OSError):
        # Of a GGUF file, transformers keeps only the folder.
        if Path(name).is_dir() and not Path(name, "config.json").exists():
            files = list(Path(name).glob("*.gguf"))
            name = str(files[0]) if len(files) == 1 else "MODEL"
    return shlex.quote(name)


def unsupported(model: Any, reason: str) -> KVPruneError:
    return KVPruneError(
        f"{type(model).__name__} is not supported: {reason}. "
        "Run it with its stock cache, or use a family such as Llama, Mistral, Qwen or Gemma."
    )


def describe(model: Any) -> Architecture:
    """Describe a model, or refuse it by name."""
    model = unwrap(model)
    config, modules = text_config(model), attention_modules(model)
    if reason := find_obstacle(model, modules):
        raise unsupported(model, reason)
    kinds, configs = layers.layer_kinds(config), layers.layer_configs(config)
    borrowers, ropes = layers.borrowers(config), rope.Ropes(layers.decoder_of(model), config)
    shapes: list[LayerSpec] = []
    sources, latest = [], {}
    for module in modules:
        index, kind = module.layer_idx, kinds[module.layer_idx]
        if index not in borrowers:
            latest[kind] = len(shapes)
            shapes.append(_shape(module, configs[index], kind, ropes.of(module, kind)))
        sources.append(latest[kind])
    # Without any positions, as in Jamba, there is nothing to move and no telling what a longer text does.
    rotated = any(shape.rope for shape in shapes)
    return Architecture(
        name=config.model_type,
        query_heads=max(configs[module.layer_idx].num_attention_heads for module in modules),
        hidden=config.hidden_size,
        shapes=tuple(shapes),
        sources=tuple(sources),
        recurrent=bool(layers.RECURRENT & set(kinds)),
        scans_from_zero="mamba_selective_scan" in layers.globals_of(modules[0]),
        max_positions=rope.max_positions(config),
        endless=rotated and not rope.switches_frequencies(config),
        stretches_from=rope.stretches_from(config),
    )


def spec_of(model: PreTrainedModel) -> ModelSpec:
    found = describe(model)
    limits = found.max_positions, found.endless, found.shares_keys
    return ModelSpec(found.shapes, model.dtype, *limits, type(model).__name__)


def _shape(module: nn.Module, config: Any, kind: str, rotation: Rope | None) -> LayerSpec:
    dim = getattr(module, "head_dim", None) or config.hidden_size // config.num_attention_heads
    declared = getattr(config, "num_key_value_heads", None) or config.num_attention_heads
    return LayerSpec(
        heads=getattr(getattr(module, "k_proj", None), "out_features", 0) // dim or declared,
        dim=dim,
        window=(config.sliding_window or None) if kind in layers.SLIDING else None,
        chunk=config.attention_chunk_size if kind == "chunked_attention" else None,
        rope=rotation,
        value_dim=own if (own := getattr(module, "v_head_dim", None) or dim) < dim else None,
    )


def layer_devices(model: nn.Module) -> list[torch.device]:
    """Where each stored layer's attention runs."""
    borrowers = layers.borrowers(text_config(model))
    return [
        layers.device_of(module) for module in attention_modules(model) if module.layer_idx not in borrowers
    ]
