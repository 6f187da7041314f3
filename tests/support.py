"""Small helpers that the tests share."""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM

import kvprune
from kvprune.backends.triton.check import Variant
from kvprune.core.evict import Candidates, Heads
from kvprune.core.fields import PRIOR
from kvprune.core.schema import Schema
from kvprune.core.spec import LayerSpec
from kvprune.hf.architecture import describe
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.policies.auto.curves import Curves
from kvprune.policies.auto.profile import Setting
from kvprune.policies.learned.gates import Gates
from reference import Fitted, Rule
from reference_auto import Budgeting

ROOT = Path(__file__).parent.parent
VOCABULARY = 97

_COMMON = {
    "vocab_size": VOCABULARY,
    "hidden_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "max_position_embeddings": 256,
    "initializer_range": 0.2,  # sharp enough attention that a wrong eviction shows in the logits
    "bos_token_id": 1,
    "eos_token_id": None,
    "pad_token_id": 0,
}
_GROUPED = {"intermediate_size": 64, "num_key_value_heads": 2, "head_dim": 16}
_MIXED = {"sliding_window": 20, "layer_types": ["sliding_attention", "full_attention"]}
FAMILIES = {
    "gpt2": {"scale_attn_by_inverse_layer_idx": True},
    "opt": {"ffn_dim": 64, "word_embed_proj_dim": 64, "init_std": 0.2},
    "gpt_neox": {"intermediate_size": 64},
    "llama": _GROUPED,
    "mistral": _GROUPED | {"sliding_window": 20},
    "mixtral": _GROUPED | {"num_local_experts": 3, "sliding_window": 20},
    "qwen2": _GROUPED | _MIXED | {"use_sliding_window": True},
    "qwen3": _GROUPED | {"head_dim": 32},
    "phi3": _GROUPED | {"sliding_window": 20, "original_max_position_embeddings": 256},
    "gemma2": _GROUPED | _MIXED | {"attn_logit_softcapping": 2.0, "query_pre_attn_scalar": 9},
    "gemma3_text": _GROUPED | _MIXED | {"query_pre_attn_scalar": 9},
}


def tiny_model(family, seed=0, **overrides):
    torch.manual_seed(seed)
    config = AutoConfig.for_model(family, **_COMMON | FAMILIES.get(family, _GROUPED) | overrides)
    return AutoModelForCausalLM.from_config(config, attn_implementation="eager").eval()


def mode_of(path):
    return path.stat().st_mode & 0o777


def random_tokens(*shape, seed=0):
    return torch.randint(2, VOCABULARY, shape, generator=torch.Generator().manual_seed(seed))


@torch.no_grad()
def read(model, cache, tokens, splits=None, mask=None):
    """Logits for [rows, columns] tokens, fed in calls of the given sizes."""
    logits, done = [], 0
    for part in tokens.split(splits or tokens.shape[1], dim=1):
        done += part.shape[1]
        seen_so_far = {} if mask is None else {"attention_mask": mask[:, :done]}
        logits.append(model(part, cache=cache, **seen_so_far).logits)
    return torch.cat(logits, dim=1)


def kept(cache, row=0):
    shapes = enumerate(cache._core.plan.spec.layers)
    return [[cache.positions(layer, head, row) for head in range(shape.heads)] for layer, shape in shapes]


def backends_of(cache):
    return {each.name for each in cache._core.backends.chosen.values()}


def address_of(cache):
    """Of its arena's memory."""
    (arena,) = cache._core.arenas.values()
    return arena.buffer.data_ptr()


def paged_vectors(cache):
    """[tokens, 2, dim]: layer 0's pages in the first rounded row, head by head, oldest first."""
    core, layer, first = (
        cache._core,
        cache._core.stacks[0].layer(0),
        cache._core.sequences.rounded.argmax()[None],
    )
    place = core.sequences.residual[first], core.sequences.seen[first], np.array([core.shift(first[0])])
    held = Candidates(layer, Heads.at_rest(layer, first, *place))
    heads = zip(held.paged_vectors(held.slots), held.positions, held.count, strict=True)
    return torch.cat([vectors[positions[:count].argsort()] for vectors, positions, count in heads])


def _salience(setting, rope, keys):
    if not setting.probe:
        return 0
    if rope is not None:
        pairs, keys = torch.arange(len(rope.frequencies)), keys.clone()
        first, second = (2 * pairs, 2 * pairs + 1) if rope.interleaved else (pairs, pairs + len(pairs))
        angles = torch.arange(len(keys))[:, None] * torch.tensor(rope.frequencies)
        plain = torch.complex(keys[:, first], keys[:, second]) * torch.exp(-1j * angles)
        keys[:, first], keys[:, second] = plain.real, plain.imag
    return setting.salience * (keys @ torch.tensor(setting.probe[1:]) + setting.probe[0]).clamp(0, 1)


def auto_rules(model, policy, prompt, bits=32, calls=()):
    """The reference's rule for each layer and head. Below 32 bits, Auto has picked them.

    Without the lengths of the `calls`, none makes a long block.
    """
    found, dense = describe(model), prompt if policy.prefill == "dense" else 0
    layers = [(each.heads, each.dim, each.reach) for each in found.shapes]
    given = (
        policy.profile,
        policy.budget,
        prompt,
        found.max_positions,
        bits,
        policy.every,
        policy.floor or 100,
    )
    budgeting = Budgeting(layers, *given)
    blocks = tuple(budgeting.long_blocks(calls))

    def rule(layer, head):
        number, shape = sum(each[0] for each in layers[:layer]) + head, found.shapes[layer]

        def reviews(position, forced):
            falls, limits = budgeting.at(max(position, dense - 1))
            if position < dense - 1:  # a dense prompt moves to pages in the rhythm of its last token
                falls = (budgeting.last_eviction(dense - 1) - position) % budgeting.size(dense - 1)[1] == 0
            return limits[number] if falls or forced else None

        own, fitted = policy.profile.settings[number], None
        if bits < 32:
            ends = (budgeting.exact_until(False), budgeting.exact_until(True))
            ends = [blocks[0][1] if blocks and blocks[0][0] <= each else each for each in ends]
            fitted = Fitted(bits, shape.rope and torch.tensor(shape.rope.frequencies), *ends)
        summary = 0 if shape.reach else own.summary  # it would outlive the window
        bonus = {"novelty": own.novelty, "salience": partial(_salience, own, shape.rope)}
        return Rule(
            0, own.alpha, dense=dense, summary=summary, reviews=reviews, fitted=fitted, blocks=blocks, **bonus
        )

    return rule


def varied_profile(model, seed=0):
    """A profile whose heads differ in every way, made up without calibrating."""
    random, heads = np.random.default_rng(seed), tuple(shape.heads for shape in describe(model).shapes)
    fields = ([0.85, 0.98], [0.12, 0.8], [0, 1, 4], [0.0, 1.0, 2.5], [0.0, 0.015])
    settings = tuple(Setting(*(random.choice(each).item() for each in fields)) for _ in range(sum(heads)))
    grid = np.array([4, 8, 16, 24])
    text, recall = np.exp(random.normal(0, 2, (2, sum(heads), 1))) / grid
    dims = np.repeat([shape.dim for shape in describe(model).shapes], heads)
    settings = tuple(
        replace(
            own,
            salience=random.choice([0, 0.02]).item(),
            probe=tuple(random.normal(0, 0.1, 1 + dim).tolist()),
        )
        for own, dim in zip(settings, dims, strict=True)
    )
    return kvprune.Profile(fingerprint_of(model), Curves(32, grid, text, recall), settings, heads)


def variant(device, codec, exact, group, dim, page, lasting=0, extra=(), **layer):
    """A kind of layer with two heads, for the Triton kernels."""
    spec = LayerSpec(2, dim, **layer)
    schema = Schema(
        spec, replace(codec, runs=spec.runs), replace(exact, runs=spec.runs), extra, int(PRIOR in extra)
    )
    return Variant(device, schema, group, page, lasting)


def assert_close(ours, theirs, tolerance=2e-4):
    torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=0)


def assert_close_but_for_rounding(ours, theirs, worst=0.05):
    """For [tokens, vocabulary]. A number that lies between two levels may round either way."""
    errors = (ours - theirs).abs().amax(1)
    assert errors.quantile(0.95) < 2e-4 and errors.max() < worst


def assert_mostly_close(ours, theirs):
    """For long runs at four or eight bits, where a number that rounds the other way moves many tokens."""
    errors = (ours - theirs).abs().amax(-1)
    assert errors.median() < 5e-5 and errors.max() < 0.3


def divergence(logits, stock):
    """The mean KL from the stock cache's prediction."""
    ours, theirs = logits.float().log_softmax(-1), stock.float().log_softmax(-1)
    return float((theirs.exp() * (theirs - ours)).sum(-1).mean())


def random_gates(model, path, sets=2, bias=2.2):
    """Writes gates that drop a fair part of a tiny model's tokens."""
    random = torch.Generator().manual_seed(0)
    layers = describe(model).layers
    query, key = torch.randn(2, layers, sets, 64, 4, generator=random) / 8
    Gates(
        query, key, torch.full((layers, sets), bias), first=1, recent=3, fingerprint=fingerprint_of(model)
    ).save(path)
    return path


POLICY_NAMES = ("h2o", "window", "dense", "auto", "learned")


def named_test_policy(name, model, folder):
    """One policy of each kind for a tiny model, most of them with a share as their budget."""
    if name == "auto":
        return kvprune.Auto(0.2, varied_profile(model))
    if name == "learned":
        return kvprune.Learned(random_gates(model, folder / "gates.safetensors"))
    return {
        "h2o": kvprune.H2O(0.2),
        "window": kvprune.Window(12),
        "dense": kvprune.A2SF(0.2, prefill="dense"),
    }[name]


def assert_passes_in_its_own_process(file, **environment):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", file]
    result = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
