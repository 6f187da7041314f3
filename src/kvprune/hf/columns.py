"""The arguments and outputs of a forward call that are tied to the input's columns."""

from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

TOKEN_TYPES = ("token_type_ids", "mm_token_type_ids", "moe_mm_token_type_ids")
PER_TOKEN = frozenset({"input_ids", "inputs_embeds", "per_layer_inputs", "position_ids", *TOKEN_TYPES})
# Qwen3-VL adds more of an image to the first layers: one row of each tensor for each marked token.
_MARKS, _MARKED = "visual_pos_masks", "deepstack_visual_embeds"


def select(
    arguments: dict[str, Any],
    columns: slice | np.ndarray,
    names: Collection[str] = PER_TOKEN,
    rows: slice = slice(None),
) -> None:
    """Keeps a run of columns, or puts each row's columns in the given order."""
    if isinstance(columns, slice) and _MARKS in names and _MARKED in arguments:
        marks = arguments[_MARKS]
        index = (marks.flatten().cumsum(0).view_as(marks) - 1)[rows, columns][marks[rows, columns]]
        arguments[_MARKED] = [embeds[index.to(embeds.device)] for embeds in arguments[_MARKED]]
    for name in arguments.keys() & names:
        given = arguments[name]
        by_axis = name == "position_ids" and given.ndim == 3  # [axes, rows, columns]
        given = given.movedim(0, 2) if by_axis else given
        given = given[rows] if len(given) > 1 else given  # one row may stand for all
        given = given[:, columns] if isinstance(columns, slice) else reordered(given, columns)
        arguments[name] = (given.movedim(2, 0) if by_axis else given).contiguous()


def reordered(tensor: Tensor, order: np.ndarray) -> Tensor:
    rows = torch.arange(len(order), device=tensor.device)[:, None]
    return tensor.expand(len(order), *tensor.shape[1:])[rows, torch.from_numpy(order).to(tensor.device)]


def left_padded(real: np.ndarray) -> np.ndarray | None:
    """The order of columns that puts each row's padding first; None if it is there already."""
    return None if (real[:, :-1] <= real[:, 1:]).all() else np.argsort(real, axis=1, kind="stable")


def per_token(arguments: dict[str, Any], shape: tuple[int, ...]) -> set[str]:
    """The names of the arguments that hold something for each of the [rows, columns]."""
    fitting = (
        name for name, given in arguments.items() if isinstance(given, Tensor) and given.shape[:2] == shape
    )
    return {*fitting, *PER_TOKEN}


def indivisible(arguments: dict[str, Any], names: Collection[str]) -> list[str]:
    """The arguments with tensors in them that `select` cannot share out among chunks."""
    known = {*names, _MARKED} if _MARKS in names else names
    return [name for name, given in arguments.items() if name not in known and holds_tensors(given)]


def holds_tensors(given: Any) -> bool:
    if isinstance(given, dict | list | tuple):
        return any(map(holds_tensors, given.values() if isinstance(given, dict) else given))
    return isinstance(given, Tensor)


def merged(outputs: list[Any], order: np.ndarray | None = None, by_row: bool = False) -> Any:
    """The outputs of chunks, or of groups of rows, as one. Hidden states go back to the columns that `order`
    took them from.
    """
    last = outputs[-1]
    if len(outputs) == 1 and order is None:
        return last
    for name in ("logits", "last_hidden_state"):
        if name in last:
            last[name] = torch.cat([output[name] for output in outputs], dim=int(not by_row))
    if "hidden_states" in last:
        by_layer = zip(*(output["hidden_states"] for output in outputs), strict=True)
        last["hidden_states"] = tuple(
            None if parts[0] is None else _joined(parts, order, by_row) for parts in by_layer
        )
    return last


def _joined(parts: tuple[Tensor, ...], order: np.ndarray | None, by_row: bool) -> Tensor:
    states = torch.cat(parts, dim=-3 if by_row else -2)  # Gemma 3n's have one more dimension, in front
    if order is None:
        return states
    back = torch.from_numpy(order.argsort(1)).to(states.device)
    return states.gather(-2, back[..., None].expand_as(states))
