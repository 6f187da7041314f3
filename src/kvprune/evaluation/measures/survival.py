"""How long each head keeps each token, and what the heads would attend to unpruned."""

from collections.abc import Sequence

import numpy as np
import torch

from kvprune.errors import KVPruneError
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.subject import Subject
from kvprune.hf import routing
from kvprune.hf.dense import dense_attention, run


@torch.no_grad()
def survival(subject: Subject, candidate: Candidate, tokens: Sequence[int]) -> tuple[list[np.ndarray], int]:
    """For each layer [heads, tokens]: the last position that attends to a token. Also the bytes held."""
    if subject.architecture.recurrent:
        raise KVPruneError(
            f"{type(subject.model).__name__} has recurrent layers, so its cache cannot record its drops. "
            "Measure it with `kvprune eval perplexity` or `kvprune eval recall`."
        )
    cache = subject.new_cache(candidate)
    cache.activate_past_recording()
    subject.read(cache, tokens, last=1)
    lifetimes = cache.lifetimes()
    cache.crop(0)  # drops the recording, whose bytes are not the policy's
    return lifetimes, cache.nbytes


@torch.no_grad()
def dense_calls(subject: Subject, tokens: Sequence[int]) -> list[routing.AttentionCall]:
    """Each layer's queries and keys in the unpruned model, which are far smaller than its attention."""
    model, calls = subject.model, []

    def attend(call: routing.AttentionCall) -> torch.Tensor:
        calls.append(call)
        return dense_attention(call)

    with routing.routable(model):
        run(model.base_model, torch.tensor([tokens], device=model.device), attend)
    return calls


def of_head(call: routing.AttentionCall, head: int) -> routing.AttentionCall:
    """One key-value head with its query heads, so that only their weights need memory."""
    group = call.query.shape[1] // call.key.shape[1]
    own = slice(head * group, (head + 1) * group)
    sinks = None if call.sinks is None else call.sinks[own]
    return call._replace(query=call.query[:, own], key=call.key[:, head : head + 1], sinks=sinks)
