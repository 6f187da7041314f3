"""What both ways of attending share."""

import torch
from torch import Tensor

from kvprune.core.device import constant, ordinary
from kvprune.core.parts import Tokens


@ordinary
def output_for(tokens: Tokens, given: Tensor | None) -> Tensor:
    return tokens.query.new_empty(tokens.query.shape, dtype=torch.float32) if given is None else given


def capped(products: Tensor, tokens: Tokens) -> Tensor:
    """Scales and caps them in place."""
    cap = tokens.softcap
    return products.mul_(tokens.scaling / cap).tanh_().mul_(cap) if cap else products.mul_(tokens.scaling)


def logits_of(queries: Tensor, keys: Tensor, tokens: Tokens, bias: Tensor | None = None) -> Tensor:
    """[any, queries, dim] times [any, dim, keys], scaled and capped."""
    if tokens.softcap:
        logits = capped(torch.bmm(queries, keys), tokens)
        return logits if bias is None else logits.add_(bias)
    if bias is None:  # any tensor will do, as it is not read
        nothing = constant(0.0, torch.float32, queries.device)
        return torch.baddbmm(nothing, queries, keys, beta=0, alpha=tokens.scaling)
    return torch.baddbmm(bias, queries, keys, alpha=tokens.scaling)


def sinks_of(tokens: Tokens, heads: int, group: int, each: int = 1) -> Tensor:
    """[heads, group * each, 1]: the extra logit of queries that lie head by head."""
    assert tokens.sinks is not None
    own = tokens.sinks.detach().float().repeat(heads * group // len(tokens.sinks))
    return own.view(heads, group, 1).expand(-1, -1, each).reshape(heads, -1, 1)
