"""What an image changes for the decoder: which tokens see each other both ways, and their positions."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import AttentionMaskInterface

from kvprune.errors import KVPruneError
from kvprune.hf import columns, layers
from kvprune.hf.architecture import Architecture

_RULE_ONLY = "kvprune_rule"
_NOT_MEDIA = columns.PER_TOKEN | {"labels", "logits_to_keep", "num_items_in_batch", "shift_labels"}


@dataclass(frozen=True)
class TwoWay:
    ends: np.ndarray  # [rows, columns]: the last column that each token sees
    layers: frozenset[int]  # the stored layers in which that holds


def carries_media(model: Any, arguments: dict[str, Any]) -> bool:
    """Whether the call brings pixels or sound, raw or encoded, for the model to put among its tokens."""
    return model.config is not layers.text_config(model) and bool(columns.indivisible(arguments, _NOT_MEDIA))


def _mask_rule(mask_function: Callable[..., Tensor], **_: Any) -> Callable[..., Tensor]:
    return mask_function


def two_way(
    model: Any, architecture: Architecture, arguments: dict[str, Any], real: np.ndarray
) -> TwoWay | None:
    """Asks the model for the rule of its masks, and the rule whether each token sees the next one."""
    types = {name: arguments[name].cpu() for name in columns.TOKEN_TYPES if name in arguments}
    if not hasattr(model, "create_masks_for_generate"):
        if "block_sequence_ids" in layers.names_used(model.base_model) and carries_media(model, arguments):
            raise KVPruneError(
                f"{type(model).__name__} masks its images in a way that kvprune cannot read. "
                "Leave the images out, or run this model with its stock cache."
            )
        return None
    if not types:
        return None
    AttentionMaskInterface.register(_RULE_ONLY, _mask_rule)
    config, (rows, width) = copy.deepcopy(model.config), real.shape
    config.get_text_config()._attn_implementation = config._attn_implementation = _RULE_ONLY
    no_embeddings = torch.empty((rows, width, 0), device="cpu")
    # By position, since early releases name these otherwise, and take the cache's positions as well.
    early = "cache_position" in inspect.signature(model.create_masks_for_generate).parameters
    between = (torch.arange(width, device="cpu"),) if early else ()
    rules = model.create_masks_for_generate(
        config, no_embeddings, None, *between, None, None, **types, is_first_iteration=True
    )
    row, column = torch.arange(rows, device="cpu")[:, None], torch.arange(width - 1, device="cpu")[None]
    found = {}
    for index, shape in enumerate(architecture.shapes):
        kind = (
            "sliding_attention" if shape.window else "chunked_attention" if shape.chunk else "full_attention"
        )
        rule = rules[kind] if isinstance(rules, dict) else rules
        sees_next = rule(row, 0, column, column + 1).numpy() & real[:, :-1] & real[:, 1:]
        if sees_next.any():
            found[index] = sees_next
    if not found:
        return None
    closes = np.pad(~next(iter(found.values())), ((0, 0), (0, 1)), constant_values=True)
    ends = np.minimum.accumulate(np.where(closes, np.arange(width), width)[:, ::-1], axis=1)[:, ::-1]
    return TwoWay(np.ascontiguousarray(ends), frozenset(found))


def positions(model: Any, arguments: dict[str, Any], real: np.ndarray) -> Tensor:
    """The new tokens' positions, counted from 0. Qwen-VL gives three to a token, from the images' grids."""
    place = getattr(model.base_model, "get_rope_index", None)
    if place is None or not any(name.endswith("grid_thw") for name in arguments):
        return torch.from_numpy((real.cumsum(1) - 1).clip(min=0))
    if "input_ids" not in arguments:
        raise KVPruneError("An image's positions follow from its tokens. Pass input_ids, or position_ids.")
    taken = {name: arguments[name] for name in inspect.signature(place).parameters if name in arguments}
    return place(**taken, attention_mask=torch.tensor(real, device=arguments["input_ids"].device).long())[0]


def offsets_after(given: Tensor, real: np.ndarray, seen: np.ndarray, before: np.ndarray) -> np.ndarray:
    """By how much the text after these [axes, rows, columns] positions is off its rows' token counts."""
    highest = np.where(real, given[-3:].amax(0).cpu().numpy(), np.iinfo(np.int32).min).max(1)
    return np.where(real.any(1), highest + 1 - seen, before)
