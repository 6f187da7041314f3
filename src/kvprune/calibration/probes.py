"""The sequences that a model is measured on."""

import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kvprune.cache.plan import Plan, Setting
from kvprune.cache.shape import Shape
from kvprune.cache.store import Store
from kvprune.errors import KVPruneError
from kvprune.files import read_documents
from kvprune.integration import attachment
from kvprune.integration.architecture import describe
from kvprune.integration.cache import StoreCache

_TOP_K = 50
_SPAN, _CUE = 10, 4


class Probe(NamedTuple):
    tokens: Tensor  # [length]
    repeated: Tensor | None  # [length] bool: the tokens that can be known only by looking far back


def sample(model: Any, count: int, length: int, random: torch.Generator, tick: Callable[[], None]) -> Tensor:
    """[count, length] tokens that the model writes itself."""
    found, vocabulary = describe(model), model.get_input_embeddings().weight.shape[0]
    keep_all = Plan(Shape(found.heads, found.head_dim, found.windows, model.dtype), None, Setting())
    cache = StoreCache(Store(keep_all, "auto", None), None, hide_from_generate=False)
    cache._owner = attachment.hold(model, cache)
    ends = model.generation_config.eos_token_id
    ends = [
        end for end in (ends if isinstance(ends, list) else [ends]) if end is not None and end < vocabulary
    ]

    # Low ids are the common tokens in most vocabularies.
    tokens = [torch.randint(vocabulary // 100, vocabulary // 8 + 1, (count, 1), generator=random)]
    start = model.generation_config.bos_token_id
    if start is not None and start < vocabulary:
        tokens[0][: count // 2] = start
    with torch.no_grad():
        while len(tokens) < length:
            logits = model(tokens[-1].to(model.device), cache=cache).logits[:, -1].float().cpu()
            logits[:, ends] = -torch.inf
            best = logits.topk(min(_TOP_K, logits.shape[1]))
            tokens.append(
                best.indices.gather(1, torch.multinomial(best.values.softmax(1), 1, generator=random))
            )
            tick()
    return torch.cat(tokens, 1)


def windows_of(texts: Any, tokenizer: Any, count: int, length: int) -> Tensor:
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
    tokens = torch.tensor(
        tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"], dtype=torch.long
    )
    if len(tokens) < length:
        raise KVPruneError(
            f"The calibration text has {len(tokens)} tokens, and one sequence needs {length}. "
            "Give more text or a smaller length, or leave the text out."
        )
    starts = torch.linspace(0, len(tokens) - length, min(count, len(tokens) // length)).long().tolist()
    windows = torch.stack([tokens[start : start + length] for start in starts])
    if tokenizer.bos_token_id is not None and tokenizer("a")["input_ids"][0] == tokenizer.bos_token_id:
        windows[:, 0] = tokenizer.bos_token_id
    return windows


def _documents(texts: Any) -> list[str]:
    if isinstance(texts, os.PathLike) or (isinstance(texts, str) and os.path.exists(texts)):
        return read_documents(texts)
    documents = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    if not all(isinstance(document, str) for document in documents):
        raise KVPruneError("texts must be strings, or the path of a text file, a JSONL file or a folder.")
    return documents


def with_repeats(text: Tensor, vocabulary: int, random: torch.Generator) -> Probe:
    """The text with spans from all over its first part repeated at its end, in another order.

    A span opens with a cue from the text. It goes on as the text does, or with other tokens of the text,
    or with any tokens at all: a fact may be made of common words or of rare ones.
    """
    length = len(text)
    count = max(1, length // (6 * _SPAN))
    tokens, body = text.clone(), length - count * _SPAN
    pitch = body * 9 // 10 // count
    starts = (
        1 + torch.arange(count) * pitch + torch.randint(max(1, pitch - _SPAN), (count,), generator=random)
    )
    for index, start in enumerate(starts.tolist()):
        drawn = torch.randint(length if index % 3 == 1 else vocabulary, (_SPAN - _CUE,), generator=random)
        if index % 3:
            tokens[start + _CUE : start + _SPAN] = text[drawn] if index % 3 == 1 else drawn
    shuffled = starts[torch.randperm(count, generator=random)]
    tokens[body:] = tokens[(shuffled[:, None] + torch.arange(_SPAN)).flatten()]
    offset = torch.arange(length) - body
    return Probe(tokens, (offset >= 0) & (offset % _SPAN >= _CUE))
