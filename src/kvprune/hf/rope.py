"""How a model rotates its keys by their positions, and how many positions it knows."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from kvprune.core.spec import Rope
from kvprune.hf.layers import globals_of

# These rotate keys in their sliding layers only, and no setting says so.
_ONLY_IN_WINDOWS = ("afmoe", "cohere2", "exaone4", "exaone_moe")


def _parameters(config: Any, kind: str = "full_attention") -> dict[str, Any]:
    rope = getattr(config, "rope_parameters", None) or {}
    return rope.get(kind) or rope


def max_positions(config: Any) -> int | None:
    declared, rope = getattr(config, "max_position_embeddings", None), _parameters(config)
    original = rope.get("original_max_position_embeddings") or declared
    kind = rope.get("rope_type")
    if kind == "longrope":
        # Past this point the model changes its frequencies and must read the whole text again.
        return original
    # Gemma 3 scales only some of its layers, and declares the scaled length.
    already_scaled = kind == "linear" and rope is not config.rope_parameters
    if kind in ("linear", "dynamic", "yarn") and declared and original and not already_scaled:
        return max(declared, int(original * (rope.get("factor") or 1)))
    return declared


def switches_frequencies(config: Any) -> bool:
    return _parameters(config).get("rope_type") == "longrope"


def stretches_from(config: Any) -> int | None:
    """The length past which the frequencies depend on the last position of each call, if there is one."""
    return config.max_position_embeddings if _parameters(config).get("rope_type") == "dynamic" else None


class Ropes:
    """Reads each layer's rotation off a decoder. `trial.check_rotation` confirms it before keys are moved."""

    def __init__(self, decoder: nn.Module, config: Any) -> None:
        self._config = config
        self._embeddings = [module for module in decoder.modules() if "rope_type" in vars(module)]
        self._by_kind: dict[str, Rope | None] = {}

    def of(self, attention: nn.Module, kind: str) -> Rope | None:
        config = self._config
        by_window = config.model_type.startswith(_ONLY_IN_WINDOWS) and config.sliding_window
        if not getattr(attention, "use_rope", True) or (by_window and kind == "full_attention"):
            return None
        if kind not in self._by_kind:
            found = self._frequencies(kind)
            known = found is not None and not found.is_meta
            self._by_kind[kind] = Rope(tuple(found.tolist()), _interleaves(attention)) if known else None
        return self._by_kind[kind]

    def _frequencies(self, kind: str) -> Any:
        config, rope = self._config, _parameters(self._config, kind)
        if rope.get("rope_type") == "dynamic":  # keys move only once the stretch has reached its end
            layer = {} if rope is config.rope_parameters else {"layer_type": kind}
            return ROPE_INIT_FUNCTIONS["dynamic"](config, "cpu", seq_len=max_positions(config), **layer)[0]
        names = (f"{kind}_original_inv_freq", "original_inv_freq")
        found = (getattr(module, name, None) for module in self._embeddings for name in names)
        return next((each for each in found if isinstance(each, Tensor) and each.ndim == 1), None)


def _interleaves(attention: nn.Module) -> bool:
    functions = globals_of(attention)
    if "rotate_half" in functions:
        return functions["rotate_half"](torch.arange(4.0, device="cpu")).tolist() == [-1, 0, -3, 2]
    return "apply_rotary_emb" in functions  # multiplies neighbours as complex numbers
