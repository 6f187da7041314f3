"""Loading a model and its tokenizer by name or path, with errors that say what to do."""

import warnings
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from kvprune.errors import KVPruneError
from kvprune.integration.architecture import describe
from kvprune.integration.packing import pack_weights

_DTYPES = {"auto": "auto", "float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}


def load_model(
    name: str, device: str = "auto", dtype: str = "auto", pack_for: int | None = None
) -> tuple[Any, Any]:
    """A supported decoder in evaluation mode, and its tokenizer. `name` may be a GGUF file.

    `pack_for` is the batch size to pack the weights for, if any.
    """
    if dtype not in _DTYPES:
        raise KVPruneError(f"--dtype must be one of {', '.join(_DTYPES)}; got {dtype!r}.")
    target = _device(device)
    # Most CPUs compute 16-bit floats far more slowly than 32-bit ones.
    kind = torch.float32 if dtype == "auto" and target.type == "cpu" else _DTYPES[dtype]
    path = Path(name).expanduser()
    if not path.exists() and (path.is_absolute() or name.startswith((".", "~")) or name.endswith(".gguf")):
        raise KVPruneError(
            f"The model {name} does not exist. Give a folder, a GGUF file or a Hugging Face name."
        )
    source, extra = (str(path.parent), {"gguf_file": path.name}) if path.is_file() else (name, {})
    try:
        _refuse_early(AutoConfig.from_pretrained(source, **extra), name)
        formats: dict[str, Any] = extra or {"use_safetensors": True}  # never a pickle
        model = AutoModelForCausalLM.from_pretrained(source, dtype=kind, **formats)
        tokenizer = AutoTokenizer.from_pretrained(source, **extra)
    except KVPruneError:
        raise
    except (OSError, ValueError, ImportError) as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise KVPruneError(
            f"Cannot load the model {name}: {reason}. "
            "Check the name or path; a gated model needs `hf auth login`."
        ) from None
    model.to(target).eval()
    if pack_for:
        pack_weights(model, pack_for)
    return model, tokenizer


def _refuse_early(config: Any, name: str) -> None:
    """Checks a weightless copy, so that nobody downloads gigabytes only to be refused."""
    if config.is_encoder_decoder:
        raise KVPruneError(
            f"{name} is an encoder-decoder, which is not supported. Use a decoder, such as GPT-2 or Llama."
        )
    if type(config) not in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
        raise KVPruneError(
            f"{name} is an encoder or another model that writes no text. Use a decoder, such as GPT-2."
        )
    with torch.device("meta"), warnings.catch_warnings(action="ignore"):
        describe(AutoModelForCausalLM.from_config(config))


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError):
        raise KVPruneError(
            f"The device {name!r} is not available here. Use cpu, or cuda or mps if you have one."
        ) from None
