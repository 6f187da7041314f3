"""One self-contained page that shows which tokens of a text each head kept, and for how long."""

import base64
import math
import warnings
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from kvprune.budget import format_bytes
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.measures.survival import dense_calls, of_head, survival
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.windows import CHARACTERS_PER_TOKEN
from kvprune.hf.dense import dense_weights
from kvprune.policies.learned import Learned
from kvprune.progress import progress_bar
from kvprune.report.pages import short_name

_USUAL_LENGTH = 2048
_MOST_CELLS = 128  # along one side of an attention map
_MAP_BYTES = 4_000_000  # of all maps together, so that a large model's page stays small
_DECADES = 3  # a map's shades run from a weight of 0.001 to 1


def inspect_text(subject: Subject, candidate: Candidate, text: str, length: int | None) -> dict[str, Any]:
    """What the page shows."""
    tokens, spellings = _tokenise(subject, text, subject.fit_length(length, _USUAL_LENGTH))
    heads = [shape.heads for shape in subject.architecture.shapes]
    side = max(8, min(_MOST_CELLS, math.isqrt(_MAP_BYTES // sum(heads))))
    cell = -(-len(tokens) // side)
    with progress_bar() as bar:
        task = bar.add_task("Following the cache", total=None)
        last, held = survival(subject, candidate, tokens)
        bar.update(task, description="Reading unpruned")
        maps = [
            _shades(dense_weights(of_head(call, head))[0].mean(0), cell)
            for call in dense_calls(subject, tokens)
            if not call.shared
            for head in range(heads[call.layer])
        ]
    full = subject.full_bytes(len(tokens))
    return {
        "model": short_name(subject.setup()["model"]),
        "policy": candidate.name + (f" at {candidate.budget}" if candidate.budget else ""),
        "memory": f"{format_bytes(held)} held at the end; the full cache holds {format_bytes(full)}",
        "gated": isinstance(candidate.policy, Learned),
        "heads": heads,
        "tokens": spellings,
        "last": _encoded(np.concatenate(last).astype("<u2")),
        "cell": cell,
        "maps": _encoded(np.stack(maps)),
    }


def _tokenise(subject: Subject, text: str, length: int) -> tuple[list[int], list[str]]:
    """The first tokens, and the characters of each. A character of several tokens goes to the first."""
    tokenizer, start = subject.tokenizer, subject.start
    text = text[: length * CHARACTERS_PER_TOKEN].encode(errors="replace").decode()
    encoded = tokenizer(
        text, add_special_tokens=False, return_offsets_mapping=tokenizer.is_fast, verbose=False
    )
    body = encoded["input_ids"][: length - len(start)]
    if len(start + body) < 2:
        raise KVPruneError("The text is a single token, so there is nothing to show. Give a longer one.")
    if len(body) < len(encoded["input_ids"]):
        warnings.warn(
            f"The page shows only the text's first {length:,} tokens.", KVPruneWarning, stacklevel=2
        )
    if tokenizer.is_fast:
        ends = np.maximum.accumulate([0] + [end for _, end in encoded["offset_mapping"][: len(body)]])
        spellings = [text[begin:end] for begin, end in pairwise(ends)]
    else:
        spellings = [tokenizer.decode(token) for token in body]
    return start + body, [tokenizer.decode(token) for token in start] + spellings


def _shades(weights: torch.Tensor, cell: int) -> np.ndarray:
    """The largest weight in each square of `cell` tokens, as a byte. A mean would hide thin stripes."""
    largest = torch.nn.functional.max_pool2d(weights[None], cell, ceil_mode=True)[0]
    return (255 * (1 + largest.log10() / _DECADES).clamp(0, 1)).round().byte().cpu().numpy()


def _encoded(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()
