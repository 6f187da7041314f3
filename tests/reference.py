"""The definition of pruning as a mask over dense attention. Slow, and shares no code with the package."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import eager_mask


@dataclass
class Rule:
    slots: int
    alpha: float = 1.0
    recent: float = 0.0
    sinks: int = 0
    dense: int = 0  # the length of a prompt that is read unpruned and cut once
    every: int = 1
    summary: float = 0.0
    novelty: float = 0.0
    salience: Callable | None = None  # from a head's keys to the steady attention that each is credited with
    observed: int | None = None  # scores count only this many queries before a review
    rank: Callable | None = None  # (positions, keys, values, scores) of a head's tokens, oldest first
    # For Auto: from a position to None, or to what a review there leaves: (tokens, the newest, the first).
    reviews: Callable | None = None
    seal: Callable | None = None  # (head, queries, position): rounds the tokens before a review

    def review_at(self, position):
        if self.reviews is not None:
            return self.reviews(position)
        left = self.slots - self.every
        newest = max(0, min(math.floor(self.slots * self.recent + 1e-9) - 1, left - self.sinks))
        return (left, newest, self.sinks) if position % self.every == 0 else None


def _novelty(keys):
    mean = variance = torch.zeros(keys.shape[1], dtype=torch.float64)
    distances = []
    for p, key in enumerate(keys.double()):
        rate, offset = 1 / min(p + 1, 256), key - mean
        mean, variance = mean + rate * offset, (1 - rate) * (variance + rate * offset**2)
        distances.append(((key - mean) ** 2 / (variance + 1e-8)).mean())
    return torch.stack(distances).float()


class _Head:
    def __init__(self, rule, keys, values):
        self.rule, self.keys, self.values = rule, keys, values
        self.kept, self.scores = torch.zeros(len(keys), dtype=torch.bool), torch.zeros(len(keys))
        self.evicted = torch.zeros_like(self.kept)
        self.bonus = rule.novelty / (1 - rule.alpha) * _novelty(keys) if rule.novelty else 0 * self.scores
        self.bonus += rule.salience(keys) / (1 - rule.alpha) if rule.salience else 0

    def cut(self, position, left, newest, sinks, opened):
        """Before `opened`, the lowest unprotected tokens go, the oldest on a tie, until `left` remain."""
        held = self.kept.nonzero()[:, 0]
        if (excess := int((held < opened).sum()) - left) <= 0:
            return
        worth = (self.scores + self.bonus)[held]
        if self.rule.rank is not None:
            worth = self.rule.rank(held, self.keys[held], self.values[held], worth)
        exposed = [(w, p) for w, p in zip(worth.tolist(), held.tolist(), strict=True)]
        exposed = [(w, p) for w, p in exposed if sinks <= p < min(position - newest, opened)]
        for _, victim in sorted(exposed)[:excess]:
            self.kept[victim], self.evicted[victim] = False, True


def in_eight_bits(frequencies, first):
    """A `Rule.seal` that learns from the `first` tokens, for keys whose two halves are turned together."""

    def turned(keys, sign):
        angles = sign * torch.arange(len(keys))[:, None] * frequencies
        pairs = torch.complex(*keys.chunk(2, 1)) * torch.exp(1j * angles)
        return torch.cat((pairs.real, pairs.imag), 1)

    def rounded(vectors, weights, is_key):
        mean = vectors[:first].mean(0)
        variance = ((vectors[:first] - mean) ** 4).mean(0).sqrt()
        variance, weights = variance + 0.02 * variance.mean(), weights + 0.2 * weights.mean()
        spread = (variance / weights) ** 0.25
        spread = spread * (variance / spread**2) ** 0.25 if is_key else spread
        step = spread * ((vectors - mean) / spread).abs().amax(1, keepdim=True) / 127
        return mean + step * ((vectors - mean) / step).round()

    def seal(head, queries, position):
        keys, values = vars(head).setdefault("exact", (head.keys, head.values))
        if position >= first:
            squares = queries[:, 1:first].square().sum((0, 1))
            coarse = turned(rounded(turned(keys, -1), squares + squares.roll(len(frequencies)), True), 1)
            head.keys = torch.cat((coarse[:position], keys[position:]))
            coarse = rounded(values, torch.ones_like(squares), False)
            head.values = torch.cat((coarse[:position], values[position:]))

    return seal


def _softmax(logits, sinks):
    """[group, keys]. What the sinks take is lost."""
    if sinks is None:
        return logits.softmax(-1)
    return torch.cat((logits, sinks[..., None].expand(*logits.shape[:-1], 1)), -1).softmax(-1)[..., :-1]


def _prune(head, queries, cap, visible, sinks, borrowed):
    """One key-value head and its [group, tokens, dim] queries. Returns outputs, and what each query saw."""
    rule, length = head.rule, len(head.keys)
    ends = [int(row.nonzero().max()) for row in visible]
    outputs, masks, opened, due = [], [], 0, None
    for p in range(length):
        head.kept[:p] &= visible[p, :p]
        due = rule.review_at(p) or due
        if due and (p == 0 or ends[p - 1] < p):  # a review inside an image waits for its end
            if p >= rule.dense:
                head.cut(p, *(rule.reviews(p, late=True) if rule.reviews else due), p)
            opened, due = p, None
            if rule.seal is not None:
                rule.seal(head, queries, p)
        if rule.observed is not None:
            ahead = rule.dense - p if p < rule.dense else rule.every - p % rule.every
            if ahead == (rule.observed if p < rule.dense else min(rule.observed, rule.every)):
                head.scores.zero_()
        head.kept[p] = True
        masks.append((head.kept | (torch.arange(length) > p)) & visible[p])
        keys, values, bias = head.keys, head.values, torch.where(masks[-1], 0, -math.inf)
        if rule.summary and head.evicted.any():
            keys, values = (
                torch.cat((each, each[head.evicted].mean(0, keepdim=True))) for each in (keys, values)
            )
            bias = torch.cat((bias, (rule.summary * head.evicted.sum()).log()[None]))
        weights = _softmax(cap(queries[:, p] @ keys.T) + bias, sinks)
        head.scores = rule.alpha * head.scores + weights[:, :length].sum(0)
        for query, own_sinks in borrowed:
            head.scores += _softmax(cap(query[:, p] @ keys.T) + bias, own_sinks)[:, :length].sum(0)
        outputs.append(weights @ values)
        masks[-1] = keys, values, bias
        if p == rule.dense - 1:
            head.cut(p, *(rule.reviews(p, late=True) if rule.reviews else rule.review_at(0)), opened)
    return torch.stack(outputs), masks


def _capping(softcap):
    return lambda logits: softcap * torch.tanh(logits / softcap) if softcap else logits


def _grouped(query, heads, scaling, sinks):
    """For each key-value head, its queries and their sinks."""
    own = [None] * heads if sinks is None else sinks.float().view(heads, -1)
    return list(zip(query.unflatten(0, (heads, -1)).float() * scaling, own, strict=True))


def _layer(query, key, value, rules, scaling, softcap, visible, sinks=None, borrowers=()):
    outputs, kept, masks = [], [], []
    for index, (queries, own_sinks) in enumerate(_grouped(query, len(key), scaling, sinks)):
        head = _Head(rules(index), key[index].float(), value[index].float())
        output, seen = _prune(
            head, queries, _capping(softcap), visible, own_sinks, [b[index] for b in borrowers]
        )
        outputs.append(output)
        kept.append(head.kept.nonzero()[:, 0].tolist())
        masks.append(seen)
    return torch.cat(outputs, 1).to(query.dtype), kept, masks


def masked_attention(query, key, value, rule, scaling, softcap=None, window=None):
    """One sequence. Returns [tokens, query heads, dim] and each head's kept positions at the end."""
    distance = torch.arange(key.shape[1])[:, None] - torch.arange(key.shape[1])
    visible = (distance >= 0) & (distance < (window or math.inf))
    return _layer(query, key, value, lambda _: rule, scaling, softcap, visible)[:2]


@torch.no_grad()
def run(model, tokens, rule, store=lambda tensor: tensor, **inputs):
    """Logits [tokens, vocabulary] for one sequence, and the kept positions by layer and head.

    `rule` may be a function of the layer and the head. What a query can see comes from the model's own mask.
    """
    rules = rule if callable(rule) else lambda layer, head: rule
    borrowers = {}  # for each layer, the queries of later layers that read its keys

    def attention(module, query, key, value, mask, scaling=None, softcap=None, s_aux=None, **_):
        by_layer = getattr(module, "scale_attn_by_inverse_layer_idx", False)
        scaling = scaling or query.shape[-1] ** -0.5 / (module.layer_idx + 1 if by_layer else 1)
        for index, (lent, masks) in enumerate(layers):
            if lent.shape == key.shape and torch.equal(lent, key):
                grouped = _grouped(query[0], key.shape[1], scaling, s_aux)
                asked.setdefault(index, []).append(grouped)
                outputs = [
                    torch.stack(
                        [
                            _softmax(_capping(softcap)(q[:, p] @ k.T) + b, s) @ v
                            for p, (k, v, b) in enumerate(m)
                        ]
                    )
                    for (q, s), m in zip(grouped, masks, strict=True)
                ]
                return torch.cat(outputs, 1)[None], None
        index, visible = len(layers), mask[0, 0] == 0
        output, positions, masks = _layer(
            query[0],
            store(key[0]),
            store(value[0]),
            lambda head: rules(index, head),
            scaling,
            softcap,
            visible,
            s_aux,
            borrowers.get(index, ()),
        )
        layers.append((key, masks))
        kept.append(positions)
        return output[None].contiguous(), None

    AttentionInterface.register("reference", attention)
    AttentionMaskInterface.register("reference", eager_mask)
    config = model.config.get_text_config(decoder=True)
    stock, config._attn_implementation_internal = config._attn_implementation, "reference"
    try:
        logits = None
        # Later layers' attention changes what an earlier one keeps. Each round gets more tokens right.
        while True:
            layers, kept, asked, before = [], [], {}, logits
            logits = model(input_ids=tokens[None], use_cache=False, **inputs).logits[0]
            if not asked or (before is not None and torch.equal(before, logits)):
                return logits, kept
            borrowers = asked
    finally:
        config._attn_implementation_internal = stock
