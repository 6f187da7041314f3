"""Where a head that holds the whole text looks for a question's answer."""

import numpy as np
import torch
from torch import Tensor

from kvprune.core.cache import KVCache
from kvprune.core.codecs import Frame
from kvprune.core.device import counting, upload
from kvprune.core.fields import HIDDEN, pieces
from kvprune.core.reread import Question
from kvprune.core.search import BLOCK
from kvprune.core.tier import STORED

_FRONT, _NEAR = 96, 256  # the text's first tokens, and those around a query, draw attention whatever is asked
_USUAL = 4  # a block's vote is what it gets beyond this many times its mean over the cue
_MOST_LOGITS = 2**23  # at a time


def votes_of(
    cache: KVCache, question: Question, layer: int, head: int, query: Tensor, sink: Tensor
) -> Tensor:
    """[the cue's blocks, the text's].

    `query` is [query heads, the cue's tokens, dim] with its scaling, and `sink` the first token's key.
    """
    text, cue, device = question.text, question.cue, query.device
    keys, is_held = _keys(cache, question, layer, head)
    query, positions = query.float(), counting(len(keys), device)
    asking, places = upload(np.array((question.positions[1:] - text.start, cue.places))[..., None], device)
    step, parts = max(1, _MOST_LOGITS // (len(query) * len(keys))), []
    for own, at in zip(query.split(step, 1), asking.split(step), strict=True):
        logits = (own @ keys.T).masked_fill_(~is_held | (positions >= at), HIDDEN)
        weights = torch.cat((logits, own @ sink.float()[:, None]), 2).softmax(2).mean(0)[:, :-1]
        parts.append(weights.unflatten(1, (-1, BLOCK)).sum(2))
    weights, starts = torch.cat(parts), positions[::BLOCK]
    votes = (weights - _USUAL * weights.mean(0)).clamp_(min=0)
    votes.masked_fill_(((starts - places).abs() < _NEAR) | (starts < _FRONT), 0)
    totals = votes.sum(1, keepdim=True)  # a token with many votes is not much surer than one with few
    return upload(cue.blocks.astype(np.float32), device) @ (votes / (totals + totals.mean() + 1e-30))


def _keys(cache: KVCache, question: Question, index: int, number: int) -> tuple[Tensor, Tensor]:
    """[places, dim] from a head's pages, in whole blocks; and which of them it holds."""
    stack, at = cache.place_of(index)
    layer, text = stack.layer(at), question.text
    head, device = layer.heads_of(np.array([question.sequence]))[number : number + 1], layer.device
    held = layer.paged.read(layer.paged.leading(head, layer.paged.counts[head]), (*STORED, "positions"))

    def frame() -> Frame:
        shift = cache.shift(question.sequence)
        statistics = layer.state.read(layer.state_index(head), ["statistics"]).statistics
        shifts = upload(np.full((1, 1, 1), shift), device) if shift else None
        return Frame(held.positions[None, :, None], statistics, layer.spec.rope, shifts)

    found = layer.schema.codec.decode(held.map(lambda each: each[None]), frame)[0, :, 0]
    length, places = pieces(len(text.ids), BLOCK) * BLOCK, held.positions.long() - text.start
    places.masked_fill_((places < 0) | (places >= length), 0)  # the first gets no vote
    keys, is_held = found.new_zeros((length, found.shape[1])), found.new_zeros(length, dtype=torch.bool)
    is_held.index_fill_(0, places, True)[:1].fill_(False)
    return keys.index_put_((places,), found), is_held
