"""The text that a model is measured on: the user's, the package's, or its own."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoTokenizer, DynamicCache

from kvprune.calibration.passes import input_device
from kvprune.errors import KVPruneError
from kvprune.files import read_documents, read_text
from kvprune.hf import versions
from kvprune.hf.architecture import describe

_BUNDLED = Path(__file__).parent.parent / "data" / "calibration.txt"
_TOP_K = 50
_SAMPLING_BYTES = 600_000_000  # of stock cache at a time
_PIECE = 64  # many short samples side by side take far fewer steps than one long one


def vocabulary_of(model: Any) -> int:
    return model.get_input_embeddings().weight.shape[0]


def local_tokenizer(model: Any) -> Any:
    """The tokenizer beside the model's weights, if it is there without a download and fits the model."""
    if not (source := model.config.name_or_path):
        return None
    try:
        tokenizer = AutoTokenizer.from_pretrained(source, local_files_only=True, trust_remote_code=False)
        tokens = _encoded(tokenizer, read_text(_BUNDLED))
    except Exception:  # tokenizers fail in many ways, and we can do without one
        return None
    # From a folder without a tokenizer's files, transformers may make one that knows no words.
    return tokenizer if len(tokens.unique()) > 30 and tokens.max() < vocabulary_of(model) else None


def given_windows(texts: Any, tokenizer: Any, count: int, length: int) -> Tensor:
    """Up to `count` evenly spaced windows of the user's texts."""
    if tokenizer is None:
        raise KVPruneError(
            "Calibrating on texts needs the model's tokenizer. Pass it, or leave the texts out."
        )
    text = "\n\n".join(_documents(texts))
    reach = 16 * length  # characters; only what is used gets tokenised
    if len(text) > count * reach:
        starts = torch.linspace(0, len(text) - reach, count).long().tolist()
        text = "\n\n".join(text[start : start + reach] for start in starts)
    tokens = _encoded(tokenizer, text)
    if len(tokens) < length:
        raise KVPruneError(
            f"The calibration text has {len(tokens)} tokens, and one sequence needs {length}. "
            "Give more text or a smaller length, or leave the text out."
        )
    return _windows(tokens, tokenizer, count, length)


def bundled_window(model: Any, tokenizer: Any, length: int, random: torch.Generator) -> Tensor:
    """[1, length] from the end of the package's text. Short samples make up for what is missing.

    The end is varied prose, which predicts the heads' needs better than the table and code before it.
    """
    tokens = _encoded(tokenizer, read_text(_BUNDLED)) if tokenizer is not None else torch.empty(0).long()
    if (missing := length - len(tokens)) > 0:
        piece = min(_PIECE, missing)
        pieces = sample(model, -(-missing // piece), piece, random, lambda tokens: None)
        tokens = torch.cat((tokens, pieces.flatten()[:missing]))
    return _windows(tokens[-length:], tokenizer, 1, length)


def sample(
    model: Any, count: int, length: int, random: torch.Generator, tick: Callable[[int], None]
) -> Tensor:
    """[count, length] tokens that the model writes itself. `tick` hears of each step's new tokens."""
    vocabulary = vocabulary_of(model)
    # Low ids are the common tokens in most vocabularies.
    first = torch.randint(vocabulary // 100, vocabulary // 8 + 1, (count, 1), generator=random)
    start = model.generation_config.bos_token_id
    if start is not None and start < vocabulary:
        first[: count // 2] = start
    rows = max(1, _SAMPLING_BYTES // describe(model).dense_bytes(length, model.dtype))
    return torch.cat([_continued(model, part, length, random, tick) for part in first.split(rows)])


@torch.no_grad()
def _continued(
    model: Any, tokens: Tensor, length: int, random: torch.Generator, tick: Callable[[int], None]
) -> Tensor:
    ends, device = model.generation_config.eos_token_id, input_device(model)
    cache = versions.cache_argument(model, DynamicCache(config=model.config))
    ends = [end for end in (ends if isinstance(ends, list) else [ends]) if end is not None]
    while tokens.shape[1] < length:
        output = model(input_ids=tokens[:, -1:].to(device), use_cache=True, return_dict=True, **cache)
        logits = output.logits[:, -1, : vocabulary_of(model)].float().cpu()
        logits[:, [end for end in ends if end < logits.shape[1]]] = -torch.inf
        best = logits.topk(min(_TOP_K, logits.shape[1]))
        drawn = torch.multinomial(best.values.softmax(1), 1, generator=random)
        tokens = torch.cat((tokens, best.indices.gather(1, drawn)), 1)
        tick(len(tokens))
    return tokens


def _encoded(tokenizer: Any, text: str) -> Tensor:
    return torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]).long()


def _windows(tokens: Tensor, tokenizer: Any, count: int, length: int) -> Tensor:
    starts = torch.linspace(0, len(tokens) - length, min(count, len(tokens) // length)).long().tolist()
    windows = torch.stack([tokens[start : start + length] for start in starts])
    start = getattr(tokenizer, "bos_token_id", None)
    if start is not None and tokenizer("a")["input_ids"][0] == start:
        windows[:, 0] = start
    return windows


def _documents(texts: Any) -> list[str]:
    if isinstance(texts, os.PathLike) or (isinstance(texts, str) and os.path.exists(texts)):
        return read_documents(texts)
    documents = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    if not all(isinstance(document, str) for document in documents):
        raise KVPruneError("texts must be strings, or the path of a text file, a JSONL file or a folder.")
    return documents
