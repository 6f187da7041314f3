"""Generating text on a candidate's cache."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import StoppingCriteriaList

from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record
from kvprune.hf.versions import cache_argument


class Prompt(NamedTuple):
    tokens: list[int]
    max_new_tokens: int
    stops: Sequence[str]
    options: dict[str, Any]  # for generate()
    seed: int = 0
    strip: bool = False  # whether white space before the text is dropped, so that it stops nothing


def write(subject: Subject, prompt: Prompt, candidate: Candidate) -> Record:
    """The text up to the first stop, and the bytes held at the end."""

    def text_of(tokens: Tensor) -> str:
        text = subject.tokenizer.decode(tokens[0, len(prompt.tokens) :], skip_special_tokens=True)
        return text.lstrip() if prompt.strip else text

    def stopped(tokens: Tensor, scores: Any, **_: Any) -> Tensor:
        text = text_of(tokens)
        return torch.tensor([any(stop in text for stop in prompt.stops)], device=tokens.device)

    tokens, cache = torch.tensor([prompt.tokens], device=subject.model.device), subject.new_cache(candidate)
    torch.manual_seed(prompt.seed)
    output = subject.model.generate(
        tokens,
        attention_mask=torch.ones_like(tokens),
        max_new_tokens=prompt.max_new_tokens,
        stopping_criteria=StoppingCriteriaList([stopped]),
        pad_token_id=subject.text_boundary,
        **{"do_sample": False, "num_beams": 1} | prompt.options,
        **cache_argument(subject.model, cache),
    )
    text = text_of(output)
    end = min((text.index(stop) for stop in prompt.stops if stop in text), default=len(text))
    return {"text": text[:end], "bytes": subject.held_bytes(cache)}
