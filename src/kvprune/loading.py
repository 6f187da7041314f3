"""Loading a model and its tokenizer by name or path, with errors that say what to do."""

import copy
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import transformers
from accelerate import init_empty_weights
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, AutoTokenizer

from kvprune.errors import KVPruneError, require_extra
from kvprune.hf.architecture import describe
from kvprune.packing import pack_weights

_NO_CODE: dict[str, Any] = {"trust_remote_code": False}  # unless told, transformers asks on standard output
_DTYPES = {"auto": "auto", "float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}


def load_model(
    name: str, device: str = "auto", dtype: str = "auto", pack_for: int | None = None, images: bool = False
) -> tuple[Any, Any]:
    """A supported decoder in evaluation mode, and its tokenizer. `name` may be a GGUF file.

    `pack_for` is the batch size to pack the weights for, if any. With `images`, the model must take them.
    """
    asked, target = named_dtype(dtype), _device(device)
    several = device == "auto" and target.type == "cuda" and torch.cuda.device_count() > 1
    # Most CPUs compute 16-bit floats far more slowly than 32-bit ones.
    kind = torch.float32 if dtype == "auto" and target.type == "cpu" else asked
    source, extra = _source(name)
    with _explained(name):
        loader, _ = _weightless(load_config(name), name, images)
        formats: dict[str, Any] = extra or {"use_safetensors": True}  # never a pickle
        # Quantised models choose their kernels by where they are loaded, so they cannot be moved there later.
        model = loader.from_pretrained(
            source, dtype=kind, device_map="auto" if several else target, **formats, **_NO_CODE
        )
        tokenizer = _with_template(AutoTokenizer.from_pretrained(source, **extra, **_NO_CODE), source)
    if extra:
        model.name_or_path = str(Path(name).expanduser())  # transformers notes only the folder
    model.eval()
    if pack_for:
        pack_weights(model, pack_for)
    return model, tokenizer


def load_config(name: str) -> Any:
    source, extra = _source(name)
    with _explained(name):
        return AutoConfig.from_pretrained(source, **extra, **_NO_CODE)


def load_weightless(config: Any, name: str, dtype: torch.dtype) -> Any:
    """A supported decoder on the meta device, from its configuration alone."""
    with _explained(name):
        return _weightless(config, name, images=False)[1].to(dtype).eval()


def without_weights(config: Any, name: str) -> Any:
    """The same from a configuration at hand. Its buffers are real, so it knows its RoPE."""
    loader = _loader(config, name, images=False)
    with init_empty_weights(include_buffers=False), warnings.catch_warnings(action="ignore"):
        describe(model := loader.from_config(copy.deepcopy(config), **_NO_CODE))
    model.tie_weights()
    model.name_or_path = model.config.name_or_path = name
    return model.eval()


def named_dtype(name: str) -> Any:
    if name not in _DTYPES:
        raise KVPruneError(f"--dtype must be one of {', '.join(_DTYPES)}; got {name!r}.")
    return _DTYPES[name]


def _source(name: str) -> tuple[str, dict[str, Any]]:
    """The arguments of `from_pretrained`."""
    path = Path(name).expanduser()
    if not path.exists() and (path.is_absolute() or name.startswith((".", "~")) or name.endswith(".gguf")):
        raise KVPruneError(
            f"The model {name} does not exist. Give a folder, a GGUF file or a Hugging Face name."
        )
    return (str(path.parent), {"gguf_file": path.name}) if path.is_file() else (name, {})


def load_processor(name: str) -> Any:
    """What turns text and pictures into the input of a model that was loaded with `images`."""
    require_extra("images", "PIL")
    with _explained(name):
        processor = transformers.AutoProcessor.from_pretrained(source := os.path.expanduser(name), **_NO_CODE)
        if hasattr(processor, "tokenizer"):
            processor.tokenizer = _with_template(processor.tokenizer, source)
        return processor


def _with_template(tokenizer: Any, source: str) -> Any:
    """Where mistral-common is installed, transformers prefers a tokenizer without a chat template."""
    if type(tokenizer).__name__ != "MistralCommonBackend":
        return tokenizer
    if (own := transformers.TokenizersBackend.from_pretrained(source)).bos_token is not None:
        return own
    # With only a tekken.json, that one knows neither its special tokens nor a template.
    from transformers.integrations.mistral import convert_tekken_tokenizer

    converted = convert_tekken_tokenizer(transformers.utils.cached_file(source, "tekken.json"))
    converted.add_bos_token = True
    return converted


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except KVPruneError:
        raise
    except (OSError, ValueError, ImportError) as error:
        if "trust_remote_code" in str(error):
            raise KVPruneError(
                f"{name} needs code of its own, which kvprune does not run. "
                "Use a model that transformers has built in, or upgrade transformers."
            ) from None
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise KVPruneError(
            f"Cannot load the model {name}: {reason}. "
            "Check the name or path; a gated model needs `hf auth login`."
        ) from None


def _weightless(config: Any, name: str, images: bool) -> tuple[Any, Any]:
    """Its loader and a copy without weights, so that nobody downloads gigabytes only to be refused."""
    loader = _loader(config, name, images)
    with torch.device("meta"), warnings.catch_warnings(action="ignore"):
        describe(model := loader.from_config(config, **_NO_CODE))
    return loader, model


def _loader(config: Any, name: str, images: bool) -> Any:
    if config.is_encoder_decoder:
        raise KVPruneError(
            f"{name} is an encoder-decoder, which is not supported. Use a decoder, such as GPT-2 or Llama."
        )
    writes = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    sees = type(config) in transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING
    if images and not sees:
        raise KVPruneError(f"{name} takes no images. Use a model such as SmolVLM, Gemma 3 or Qwen3-VL.")
    if not writes and not sees:
        raise KVPruneError(
            f"{name} is an encoder or another model that writes no text. Use a decoder, such as GPT-2."
        )
    return AutoModelForCausalLM if writes and not images else AutoModelForImageTextToText


def one_device(name: str) -> str:
    """For work that cannot follow a model over several GPUs."""
    return _device(name).type if name == "auto" else name


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError):
        raise KVPruneError(
            f"The device {name!r} is not available here. Use cpu, or cuda or mps if you have one."
        ) from None
