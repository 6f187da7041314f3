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
    # For Auto: (position, forced) to None, or to what is left there: (tokens, the newest, the first).
    reviews: Callable | None = None
    fitted: "Fitted | None" = None
    blocks: tuple = ()  # the starts and ends of long blocks, which have no review but one at their end

    def review_at(self, position, forced=False):
        fitted, sinks = self.fitted, max(self.sinks, self.fitted.first if self.fitted else 0)
        if fitted and position < fitted.at:
            return None
        forced = forced or (fitted and position == fitted.at)
        if self.reviews is not None:
            return self.reviews(position, forced)
        left = self.slots - self.every
        newest = max(0, min(math.floor(self.slots * self.recent + 1e-9) - 1, left - sinks))
        return (left, newest, sinks) if forced or position % self.every == 0 else None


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
        self.bonus, first = 0 * self.scores, rule.fitted.first if rule.fitted else 0
        if rule.fitted:  # as they are when they move to a page
            keys = keys.half().float()
        if rule.novelty and len(keys) > first:
            self.bonus[first:] = rule.novelty / (1 - rule.alpha) * _novelty(keys[first:])
        self.bonus += rule.salience(keys) / (1 - rule.alpha) if rule.salience else 0

    def cut(self, position, left, newest, sinks, opened):
        """Before `opened`, the lowest unprotected tokens go, the oldest on a tie, until `left` remain."""
        held = self.kept.nonzero()[:, 0]
        first = self.rule.fitted.first if self.rule.fitted else 0  # its slot serves no other
        if (excess := first + int(((held >= first) & (held < opened)).sum()) - left) <= 0:
            return
        worth = (self.scores + self.bonus)[held]
        if self.rule.rank is not None:
            worth = self.rule.rank(held, self.keys[held], self.values[held], worth)
        exposed = [(w, p) for w, p in zip(worth.tolist(), held.tolist(), strict=True)]
        exposed = [(w, p) for w, p in exposed if sinks <= p < min(position - newest, opened)]
        for _, victim in sorted(exposed)[:excess]:
            self.kept[victim], self.evicted[victim] = False, True


@dataclass
class Fitted:
    """Eight or four bits under a float32 model, for keys whose two halves are rotated together."""

    bits: int
    frequencies: torch.Tensor | None
    at: int  # the position before which it is fitted
    unrounded: int = 0  # and the one before which all tokens are rounded to 16 bits

    @property
    def first(self):
        return int(self.bits == 4)

    def rotated(self, keys, sign):
        if self.frequencies is None:
            return keys
        angles = sign * torch.arange(len(keys))[:, None] * self.frequencies
        pairs = torch.complex(*keys.chunk(2, 1)) * torch.exp(1j * angles)
        return torch.cat((pairs.real, pairs.imag), 1)

    def paired(self, numbers):
        return numbers if self.frequencies is None else (numbers + numbers.roll(len(self.frequencies))) / 2

    def rounded(self, vectors, weights, is_key):
        paired, dim = self.paired if is_key else lambda each: each, vectors.shape[1]
        sample = (self.rotated(vectors, -1) if is_key else vectors)[self.first : self.at]
        mixed = 1 if self.bits == 8 else math.gcd(dim, 1024)
        mean, weights = sample.mean(0), paired(weights) + 0.2 * weights.mean()
        if is_key and self.frequencies is not None:  # 16 pairs keep their mean
            errors = [(paired(each.square().mean(0)) * weights).sqrt() for each in (sample, sample - mean)]
            gains = (errors[0] - errors[1])[: dim // 2]
            mean = mean * (gains >= gains.sort().values[-16:][0]).repeat(2)
        variance = paired(((sample - mean) ** 4).mean(0)).sqrt()
        variance = variance + 0.02 * variance.mean()
        spread = (variance / weights) ** 0.25
        if is_key:
            spread = spread * (variance / spread**2).view(mixed, -1).mean(0).repeat(mixed) ** 0.25
        spread = spread * (variance / spread**2).mean().sqrt()
        mean = self.rotated(mean.expand_as(vectors), 1) if is_key else mean
        deviations = (vectors - mean) / spread
        if self.bits == 8:
            step = deviations.abs().amax(1, keepdim=True) / 127
            return mean + spread * step * (deviations / step).round()
        signs = torch.tensor([[(-1.0) ** (a & b).bit_count() for a in range(mixed)] for b in range(mixed)])
        matrix = torch.kron(signs, torch.eye(dim // mixed))
        exact = deviations @ matrix
        levels = (8 * exact / exact.abs().amax(1, keepdim=True)).floor().clamp(-8, 7) + 0.5
        scale = (exact * exact).sum(1, keepdim=True) / (exact * levels).sum(1, keepdim=True) / mixed
        return mean + spread * (scale.half() * levels @ matrix)

    def compress(self, head, queries, start, end):
        """Rounds the tokens from `start` to `end` that the head has kept."""
        if not hasattr(head, "coarse"):
            squares = queries[:, 1 : min(self.at, 256)].square().sum((0, 1))
            keys = self.rounded(head.keys, squares, True)
            head.coarse = keys, self.rounded(head.values, torch.ones_like(squares), False)
        positions = torch.arange(len(head.keys))
        chosen = (head.kept & (positions >= max(start, self.first)) & (positions < end))[:, None]
        head.keys, head.values = map(torch.where, (chosen, chosen), head.coarse, (head.keys, head.values))


def _softmax(logits, sinks):
    """[group, keys]. What the sinks take is lost."""
    if sinks is None:
        return logits.softmax(-1)
    return torch.cat((logits, sinks[..., None].expand(*logits.shape[:-1], 1)), -1).softmax(-1)[..., :-1]


def _prune(head, queries, cap, visible, sinks, borrowed):
    """One key-value head and its [group, tokens, dim] queries. Returns outputs, and what each query saw."""
    rule, length = head.rule, len(head.keys)
    ends = [int(row.nonzero().max()) for row in visible]
    outputs, masks, opened, due, halved = [], [], 0, None, False

    def halve(position):
        nonlocal halved
        if rule.fitted and position >= rule.fitted.unrounded and not halved:
            head.keys, head.values, halved = head.keys.half().float(), head.values.half().float(), True

    for p in range(length):
        head.kept[:p] &= visible[p, :p]
        if not any(start <= p < end for start, end in rule.blocks):
            halve(p)
            due = rule.review_at(p) or due
        if due and (p == 0 or ends[p - 1] < p):  # a review inside an image waits for its end
            if p >= rule.dense:
                head.cut(p, *rule.review_at(p, True), p)
            if rule.fitted:
                rule.fitted.compress(head, queries, opened, p)
            opened, due = p, None
        if rule.observed is not None:
            ahead = rule.dense - p if p < rule.dense else rule.every - p % rule.every
            if ahead == (rule.observed if p < rule.dense else min(rule.observed, rule.every)):
                head.scores.zero_()
        head.kept[p] = True
        masks.append((head.kept | (torch.arange(length) > p)) & visible[p])
        keys, values, bias = head.keys, head.values, torch.where(masks[-1], 0, -math.inf)
        if rule.summary and head.evicted.any():
            means = (each[head.evicted].mean(0, keepdim=True) for each in (keys, values))
            means = (each.half().float() if rule.fitted else each for each in means)
            keys, values = (torch.cat(pair) for pair in zip((keys, values), means, strict=True))
            bias = torch.cat((bias, (rule.summary * head.evicted.sum()).log()[None]))
        weights = _softmax(cap(queries[:, p] @ keys.T) + bias, sinks)
        head.scores = rule.alpha * head.scores + weights[:, :length].sum(0)
        for query, own_sinks in borrowed:
            head.scores += _softmax(cap(query[:, p] @ keys.T) + bias, own_sinks)[:, :length].sum(0)
        outputs.append(weights @ values)
        masks[-1] = keys, values, bias
        if p == rule.dense - 1:
            head.cut(p, *rule.review_at(p, True), opened)
        if any(p + 1 == end for _, end in rule.blocks):
            halve(p + 1)
            head.kept &= visible[min(p + 1, length - 1)]
            head.cut(p + 1, *rule.reviews(p, True), p + 1)
            if rule.fitted:
                rule.fitted.compress(head, queries, opened, p + 1)
            opened = p + 1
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
