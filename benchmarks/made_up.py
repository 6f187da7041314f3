"""A real model's shape with random weights, and what a server needs beside it. Nothing is downloaded."""

import time
from dataclasses import replace
from importlib.resources import files

import numpy as np
import torch
from tokenizers import Tokenizer, decoders, models
from transformers import AutoModelForCausalLM, LlamaConfig, PreTrainedTokenizerFast

from kvprune import Profile
from kvprune.hf.fingerprint import fingerprint_of

SIZES = "vocab_size", "hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads"


def random_model(sizes, device, **others):
    config = LlamaConfig(
        **dict(zip(SIZES, sizes, strict=True)),
        num_key_value_heads=sizes[-1] // 4,
        max_position_embeddings=2**18,
        rope_parameters={"rope_type": "default", "rope_theta": 5e5},
        eos_token_id=None,
        pad_token_id=0,
        **others,
    )
    torch.manual_seed(0)
    with device:
        return AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()


def borrowed_profile(model):
    """Random weights would make all heads alike. So each takes after a head of a trained model."""
    trained = Profile.load(files("kvprune") / "data" / "profiles" / "smollm2-1.7b-instruct.json")
    heads = (model.config.num_key_value_heads,) * model.config.num_hidden_layers
    chosen = np.linspace(0, len(trained.settings) - 1, sum(heads)).astype(int)
    curves = replace(trained.curves, text=trained.curves.text[chosen], recall=trained.curves.recall[chosen])
    probes = np.random.default_rng(0).normal(0, 0.05, (sum(heads), 1 + model.config.head_dim)).tolist()
    settings = (replace(trained.settings[head], probe=tuple(probes[at])) for at, head in enumerate(chosen))
    return Profile(fingerprint_of(model), curves, tuple(settings), heads)


def now():
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def numbered_words(count):
    """A tokenizer."""
    inner = Tokenizer(models.WordLevel({f"Ġw{number}": number for number in range(count)}, "Ġw0"))
    inner.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=inner)
