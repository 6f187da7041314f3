"""What a model's keys and attention depend on beside its weights, for a saved cache to remember."""

import re
from typing import Any

import numpy as np

from kvprune.errors import KVPruneError
from kvprune.hf import layers
from kvprune.hf.architecture import describe

# Of a configuration's plain values. The rest of it cannot change a key, or shows in the layers' shapes.
_COUNTED = re.compile("scal|softcap|multiplier|eps|clip|temperature|norm|_act|activation|per_tok|residual")
_IGNORED = re.compile("^final_|logits?_scal|output_mult|dropout|loss|init")
_ROUNDING = 0.01  # casting a model rounds its frequencies


def settings_of(model: Any, tokens: int) -> dict[str, Any]:
    """By the names that a message gives them, for a cache whose longest row has so many tokens."""
    found, config = describe(model), layers.text_config(model)
    ropes = list(dict.fromkeys(shape.rope for shape in found.shapes))
    scales = (vars(each).items() for each in layers.decoder_of(model).modules() if "rope_type" in vars(each))
    settings = {
        "RoPE frequencies": [each for rope in ropes if rope for each in rope.frequencies],
        "RoPE layout": str(
            [shape.rope and (ropes.index(shape.rope), shape.rope.interleaved) for shape in found.shapes]
        ),
        "RoPE scale": sorted(
            {float(value) for own in scales for name, value in own if "attention_scaling" in name}
        ),
        "attention windows": str([(shape.window, shape.chunk) for shape in found.shapes]),
        "shared keys": str(found.sources),
        "trained length": min(tokens, found.max_positions or tokens),  # past it, keys have been moved
    }
    plain = (each for each in config.to_dict().items() if not isinstance(each[1], dict | list | tuple))
    return settings | {
        name: value for name, value in plain if _COUNTED.search(name) and not _IGNORED.search(name)
    }


def require_same(saved: dict[str, Any], now: dict[str, Any], what: str) -> None:
    """Only what both know, as releases of transformers add and rename settings."""
    for name in sorted(saved.keys() & now.keys()):
        then, other = saved[name], now[name]
        if isinstance(other, list):
            same, detail = len(then) == len(other) and np.allclose(then, other, _ROUNDING, 1e-7), ""
        else:
            same, detail = then == other, "" if isinstance(other, str) else f" ({then}, not {other})"
        if not same:
            raise KVPruneError(
                f"{what} was filled by these weights under other settings: {name}{detail}. "
                "Load the model with the configuration that it had then, or read the text again."
            )
