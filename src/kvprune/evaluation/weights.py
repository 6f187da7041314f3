"""The type and the size of a model's weights as it was published, without downloading them."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import huggingface_hub
import torch
from safetensors import SafetensorError, safe_open

from kvprune.loading import load_config, load_weightless, named_dtype
from kvprune.model_files import folder_of

_COMPUTED_IN = {"BF16": torch.bfloat16, "F16": torch.float16, "F32": torch.float32}
_SKIPS = ("modules_to_not_convert", "llm_int8_skip_modules", "ignored_layers", "skip_modules", "ignore")
# With their scales.
_BITS = {"mxfp4": 4.25, "nvfp4": 4.5, "fp8": 8, "fbgemm_fp8": 8, "eetq": 8, "bitnet": 2}


def as_published(name: str, dtype: str) -> tuple[Any, dict[str, Any]]:
    """The model on the meta device, and what a plan says of its weights."""
    asked, config = named_dtype(dtype), load_config(name)
    parts = config, config.get_text_config(decoder=True)
    quantisation = next(filter(None, (getattr(each, "quantization_config", None) for each in parts)), None)
    own = next((each.dtype for each in parts if each.dtype in _COMPUTED_IN.values()), None)
    stored = _stored(name) if quantisation or (own is None and asked == "auto") else Counter()
    own = own or next((_COMPUTED_IN[each] for each, _ in stored.most_common() if each in _COMPUTED_IN), None)
    # Hardly any model large enough to plan for is published in 32 bits.
    chosen = (own or torch.bfloat16) if asked == "auto" else asked
    model = load_weightless(config, name, chosen)
    size, source = sum(each.nbytes for each in model.parameters()), "counted"
    if quantisation and stored and chosen == own:
        size = sum(count * _bits_of_type(each) for each, count in stored.items()) // 8
    elif quantisation and (bits := _bits(quantisation)):
        size -= round(sum(_quantised(model, quantisation)) * (chosen.itemsize - bits / 8))
        source = "estimated"
    elif quantisation:
        source = "unquantised"
    return model, {
        "dtype": str(chosen).removeprefix("torch."),
        "dtype_assumed": own is None and asked == "auto",
        "weight_bytes": size,
        "weights": source,
    }


def _stored(name: str) -> Counter[str]:
    """How many numbers of each type the safetensors files hold, by their headers. Empty if out of reach."""
    if folder := folder_of(name):
        with suppress(OSError, ValueError, LookupError, SafetensorError):
            return _stored_in(folder)
    if not Path(name).expanduser().exists():
        with suppress(Exception):  # the Hub's client raises those of whichever HTTP library it uses
            return Counter(huggingface_hub.get_safetensors_metadata(name).parameter_count)
    return Counter()


def _stored_in(folder: Path) -> Counter[str]:
    index, counts = folder / "model.safetensors.index.json", Counter[str]()
    files = json.loads(index.read_bytes())["weight_map"].values() if index.exists() else ["model.safetensors"]
    for file in set(files):
        with safe_open(folder / file, "pt") as opened:
            for tensor in map(opened.get_slice, opened.keys()):
                counts[tensor.get_dtype()] += math.prod(tensor.get_shape())
    return counts


def _bits_of_type(name: str) -> int:
    """Such as BF16, F8_E4M3 or BOOL."""
    return int(found[0]) if (found := re.search(r"\d+", name)) else 8


def _bits(settings: dict[str, Any]) -> float | None:
    """Of one quantised weight. None for a method that does not say."""
    if settings.get("load_in_4bit"):
        return 4.127 if settings.get("bnb_4bit_use_double_quant") else 4.5
    if settings.get("load_in_8bit"):
        return 8
    if bits := next(filter(None, map(settings.get, ("bits", "w_bit", "num_bits", "nbits"))), None):
        group = settings.get("group_size") or 0
        return bits + ((16 + bits) / group if group > 0 else 0)  # each group has a scale and a zero
    if settings.get("quant_method") in _BITS:
        return _BITS[settings["quant_method"]]
    nested = (each for key, each in settings.items() if isinstance(each, dict) and _is_of_weights(key))
    return next(filter(None, map(_bits, nested)), None)


def _is_of_weights(key: str) -> bool:
    return "activations" not in key and "kv_cache" not in key


def _quantised(model: Any, settings: dict[str, Any]) -> Iterator[int]:
    """The size of each weight that is quantised: the matrices between the embeddings."""
    skips = [_pattern(each) for key in _SKIPS for each in settings.get(key) or ()]
    rank = 3 if settings.get("quant_method") == "mxfp4" else 2  # that one is only for experts
    for path, module in model.named_modules():
        is_skipped = any(re.search(rf"(^|\.)(?:{each})(\.|$)", path) for each in skips)
        if not (
            is_skipped or isinstance(module, torch.nn.Embedding) or module is model.get_output_embeddings()
        ):
            for name, weight in module.named_parameters(recurse=False):
                if weight.ndim >= rank and not name.endswith("bias"):
                    yield weight.numel()


def _pattern(name: str) -> str:
    return name.removeprefix("re:") if name.startswith("re:") else re.escape(name).replace(r"\*", ".*")
