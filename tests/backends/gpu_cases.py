"""Runs the Triton kernels: on a GPU, or on the CPU under TRITON_INTERPRET=1.

Triton reads that variable when it is imported, so test_gpu.py runs this file in a process of its own.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from tests.backends.gpu_races import RaceError, watch
from tests.backends.gpu_replay import Graphs
from tests.backends.test_walk import run_case
from tests.core.test_tensors import assert_passages_are_attended_to
from tests.plugin.engine import mixed_run

import kvprune
import reference
from kvprune.backends import Chooser
from kvprune.backends import triton as gpu
from kvprune.backends.torch import TorchBackend, walk
from kvprune.backends.triton import TritonBackend, check, launch, made_up, tiles
from kvprune.core.cache import KVCache
from kvprune.core.codecs import Codec, Int4, Int8, Scaled
from kvprune.core.fields import EXPIRY, HIDDEN, PRIOR, UNLIMITED, Field, Place, Tensors
from kvprune.core.parts import Scorer, Tokens
from kvprune.core.running import Backends
from kvprune.core.schedule import Entry
from kvprune.core.spec import ModelSpec, Rope
from kvprune.hf import dense
from kvprune.hf.architecture import spec_of
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.hf.routing import routable, side_by_side
from kvprune.policies.auto.profile import Setting
from kvprune.policies.auto.scorer import AutoScorer
from kvprune.policies.learned.gates import Gates
from kvprune.policies.planning import make_plan
from support import (
    assert_close,
    auto_rules,
    backends_of,
    kept,
    random_tokens,
    read,
    tiny_model,
    variant,
    varied_profile,
)

CPU = torch.device("cpu")
DEVICE = CPU if gpu.interpreting() else torch.device("cuda")
FLOATS, BRAIN_FLOATS, HALVES = Codec(torch.float32), Codec(torch.bfloat16), Codec(torch.float16)
SCALED16, SCALED8 = Scaled(torch.float16), Scaled(torch.int8)
PLAIN = variant(DEVICE, FLOATS, FLOATS, group=2, dim=16, page=4)
# By the type of the products: the most that an output or a score is off, absolute and relative.
ROUNDING = {torch.float32: 5e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}
# Of a tiny model's logits at eight or four bits: a step reads them in float16, and a GPU may round otherwise.
FITTED = 1e-2 if gpu.interpreting() else 0.1

pytestmark = [
    pytest.mark.filterwarnings("error::kvprune.errors.KVPruneWarning"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # numpy's, of lanes that are masked later
]


@pytest.fixture(autouse=True)
def watched(monkeypatch):
    if gpu.interpreting():
        watch(monkeypatch)


@pytest.fixture
def small_tiles(monkeypatch):
    """So that a few tokens cross the edge of every tile and part."""
    usual = tiles.tiles_for

    def small(*kind):
        sizes = {"M": 16, "N": 16, "TILE": 2}
        return tiles.Tiles(
            *({name: sizes.get(name, each) for name, each in own.items()} for own in usual(*kind))
        )

    monkeypatch.setattr(tiles, "tiles_for", small)
    monkeypatch.setattr(tiles, "SHORTEST_SPAN", 64)


def rope_of(pairs, interleaved=False):
    return Rope(tuple(1e4 ** (-np.arange(pairs) / pairs)), interleaved) if pairs else None


def with_heads(kind, heads):
    return kind._replace(schema=replace(kind.schema, spec=replace(kind.schema.spec, heads=heads)))


def on_torch(layer, scorer):
    return TorchBackend(scorer)


def run(backend, kind, counts, done, lengths, shift=0, ends=None, dtype=None, change=None, **settings):
    """The output and the layer's state after one step. Another's token holds NaN, and its output stays 7."""
    kind = with_heads(kind, len(counts) // len(done))
    layer = made_up.layer(kind, counts, done, max(done) + max(lengths) + 1)
    tokens = made_up.tokens(kind, sum(lengths) + 1, dtype)
    tokens.query[-1] = tokens.vectors[-1] = torch.nan
    if settings.pop("sinks", False):
        settings["sinks"] = torch.linspace(-1, 4, tokens.query.shape[1], device=kind.device).bfloat16()
    tokens, output = tokens._replace(**settings), torch.full(tokens.query.shape, 7.0, device=kind.device)
    tokens = change(layer, tokens) if change else tokens
    output = backend(layer, Scorer()).attend(
        layer, made_up.step(layer, done, lengths, shift, ends), tokens, output
    )
    return {"output": output.cpu()} | made_up.state(layer)


def assert_equals_the_torch_path(kind, *arguments, tolerance=None, **settings):
    ours = run(TritonBackend, kind, *arguments, **settings)
    theirs = run(on_torch, kind._replace(device=CPU), *arguments, **settings)
    products = torch.float32 if kind.schema.exact_codec == FLOATS else settings.get("dtype", kind.dtype)
    rounding = max(ROUNDING[products], ROUNDING[torch.float16] * kind.schema.codec.fitted)
    torch.testing.assert_close(ours, theirs, atol=tolerance or rounding, rtol=tolerance or rounding)


@pytest.mark.parametrize(
    ("storage", "group", "dim", "page", "layer", "settings"),
    [
        (FLOATS, 1, 7, 1, {}, {"sinks": True, "dtype": torch.bfloat16}),
        (BRAIN_FLOATS, 3, 80, 2, {"window": 3}, {"softcap": 2.0}),
        (BRAIN_FLOATS, 1, 16, 16, {}, {"softcap": 2.0, "dtype": torch.float32}),
        (HALVES, 5, 96, 32, {"chunk": 61}, {"vectors": None, "sinks": True}),
        (SCALED8, 2, 24, 8, {"window": 900}, {}),
        (SCALED16, 1, 16, 4, {}, {}),
        (HALVES, 2, 24, 4, {"value_dim": 16}, {}),
    ],
)
def test_a_ragged_batch(small_tiles, storage, group, dim, page, layer, settings):
    """Two blocks, an idle sequence and two single tokens."""
    kind = variant(DEVICE, storage, storage, group, dim, page, group % 3 * 9, (PRIOR,) * (group < 3), **layer)
    assert_equals_the_torch_path(kind, [37, 5, 0, 70, 0], [2, 1, 0, 19, 0], [6, 0, 2, 1, 1], **settings)


@pytest.mark.parametrize("layer", [{}, {"window": 20}, {"chunk": 33}], ids=["whole", "window", "chunk"])
@pytest.mark.parametrize("storage", [FLOATS, HALVES], ids=["float32", "float16"])
def test_a_block_of_many_tiles(small_tiles, storage, layer):
    """The heads' decays of 0.9 and 1 hear the whole block, and that of 0.5 only its end."""
    kind = variant(DEVICE, storage, storage, 1, 16, 8, 4, (PRIOR,), **layer)
    assert_equals_the_torch_path(kind, [3, 40, 0, 3], [17], [56])


@pytest.mark.parametrize(
    ("storage", "dim", "group"), [(BRAIN_FLOATS, 256, 4), (SCALED8, 512, 4), (HALVES, 16, 19)]
)
def test_large_heads_and_groups(storage, dim, group):
    assert_equals_the_torch_path(variant(DEVICE, storage, storage, group, dim, 16), [9, 20], [3, 0], [1, 2])


@pytest.mark.parametrize(
    ("codec", "exact", "dim", "page", "rope", "layer", "settings"),
    [
        (Int4(), BRAIN_FLOATS, 128, 32, rope_of(64), {}, {}),
        (Int4(), HALVES, 80, 4, rope_of(10), {"window": 300}, {"sinks": True}),
        (Int4(), SCALED16, 96, 16, rope_of(24, True), {"extra": (EXPIRY,)}, {"softcap": 3.0}),
        (Int4(), SCALED16, 20, 1, rope_of(10, True), {}, {"vectors": None}),
        (Int4(), SCALED16, 10, 2, rope_of(5), {}, {}),
        (Int4(), SCALED16, 64, 32, None, {}, {}),
        (Int8(), HALVES, 64, 32, rope_of(32), {}, {}),
        (Int4(), BRAIN_FLOATS, 192, 32, rope_of(32), {"value_dim": 128}, {}),
        (Int8(), SCALED16, 32, 4, rope_of(8), {"value_dim": 8}, {}),
        (Int8(), SCALED16, 15, 8, rope_of(4, True), {"chunk": 1024}, {}),
    ],
)
def test_fitted_codecs(codec, exact, dim, page, rope, layer, settings):
    """A token far on in an endless stream, a block, and a token."""
    kind = variant(DEVICE, codec, exact, 2, dim, page, 2, **{"extra": (PRIOR,)} | layer, rope=rope)
    assert_equals_the_torch_path(kind, [30, 6, 170], [1, 0, 4], [1, 2, 1], 4000, **settings)


def test_another_number_of_mixed_channels(monkeypatch):
    monkeypatch.setattr(Int4, "mixed_channels", lambda *_: 4)
    kind = variant(DEVICE, Int4(), SCALED16, 1, 160, 8, rope=rope_of(80))  # no other test has this size
    assert_equals_the_torch_path(kind, [9, 9], [0, 0], [2, 1], 900)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_queries_and_means_beyond_the_range_of_float16(factor):
    def scaled(layer, tokens):
        """The logits stay as they were, but the mixed query does not."""
        layer.paged.pool.fields.scales[layer.paged.table, :, 0] /= factor
        layer.state.pool.fields.statistics[layer.state.table, 0, 1, 0] *= factor
        return tokens

    def biased(layer, tokens):
        """A pair that barely turns has the same large mean in every key, and so changes no weight."""
        statistics, pages = layer.state.pool.fields.statistics, layer.state.table
        statistics[pages, 0, 0, 0, 7] = tokens.vectors[:, :, 0, 7] = 2.0**17
        statistics[pages, 0, 0, 0, 15] = tokens.query[..., 15] = 0
        tokens.query[..., 7] = 2
        return tokens

    kind = variant(DEVICE, Int8(), SCALED16, 2, 16, 8, rope=rope_of(8))
    assert_equals_the_torch_path(kind, [20], [0], [1], change=scaled)
    found = run(TritonBackend, kind, [20], [0], [1], change=biased)
    assert all(each.isfinite().all() for each in found.values())


def test_expiry():
    kind = variant(DEVICE, FLOATS, FLOATS, 2, 16, 4, 2, (EXPIRY,))
    assert_equals_the_torch_path(kind, [20, 3, 40, 5], [0, 9], [12, 1])


@pytest.mark.parametrize("two_way", [True, False])
def test_an_image_is_seen_both_ways_across_tiles(small_tiles, two_way):
    ends = made_up.RESIDUAL + np.array([1, *[25] * 24, 26], np.int32)
    assert_equals_the_torch_path(PLAIN, [5], [1], [26], ends=ends, two_way=two_way)


def test_sequences_are_unpacked_in_turns_within_the_scratch_memory(monkeypatch):
    monkeypatch.setattr(launch, "SCRATCH_BYTES", 10_000)
    sizes, empty = [], torch.Tensor.new_empty

    def counted(tensor, size, **options):
        sizes.append(4 * int(np.prod(size)))
        return empty(tensor, size, **options)

    monkeypatch.setattr(torch.Tensor, "new_empty", counted)
    assert_equals_the_torch_path(PLAIN, [18, 2, 9, 20, 1], [3, 0, 1, 2, 0], [9, 3, 2, 2, 4])
    assert 5_000 < sum(sizes) <= 10_000


def test_a_large_batch_has_longer_parts(monkeypatch):
    monkeypatch.setattr(tiles, "PARTS", 1)
    monkeypatch.setattr(tiles, "FEW_HEADS", 1)
    assert_equals_the_torch_path(variant(DEVICE, Int4(), HALVES, 2, 16, 32), [1100, 3], [40], [1])


def test_no_pages_yet():
    assert_equals_the_torch_path(PLAIN, [0, 0, 0, 0], [0, 0], [3, 1])


def test_logits_in_the_thousands():
    """A block works them out again for the scores, and their last digit is worth 2^-11."""
    assert_equals_the_torch_path(PLAIN, [9, 9], [2, 2], [2, 1], scaling=500.0, tolerance=2e-3)


def test_strided_tensors():
    def spread(_, tokens):
        query, vectors = (each.repeat_interleave(2, -1)[..., ::2] for each in tokens[:2])
        return tokens._replace(query=query, vectors=vectors)

    def by_head(_, tokens):
        return tokens._replace(query=tokens.query.transpose(0, 1).contiguous().transpose(0, 1))

    plain, *others = (
        run(TritonBackend, PLAIN, [9, 4], [2, 0], [3, 1], change=own) for own in (None, spread, by_head)
    )
    torch.testing.assert_close(others, [plain, plain], atol=1e-6, rtol=0)


def auto_scorer(spec):
    random = np.random.default_rng(0)
    probes = (tuple(random.normal(0, spec.dim**-0.5, 1 + spec.dim)) for _ in range(spec.heads))
    settings = [
        replace(Setting(0.9, 0.5, 0, 1.5 * (head != 1), 0.05), salience=0.1, probe=probe)
        for head, probe in enumerate(probes)
    ]
    return AutoScorer(ModelSpec((spec,)), [settings])


def assert_evicts_as_torch(kind, counts, done, limits, auto=False, shift=0, change=lambda layer, table: None):
    """`limits` are each head's slots, newest tokens and sinks."""
    kind, scorer, states = with_heads(kind, len(limits)), Scorer(), []
    if auto:
        scorer = auto_scorer(kind.schema.spec)
        kind = kind._replace(
            schema=replace(
                kind.schema, extra=(*kind.schema.extra, *scorer.fields(kind.schema.spec.dim)), reserved=1
            )
        )
    for backend, device in ((TritonBackend, DEVICE), (on_torch, CPU)):
        layer = made_up.layer(kind._replace(device=device), counts, done, max(*done, 1), room=max(done))
        schedule = made_up.eviction(layer, done, np.array(limits, np.int32).T, shift)
        change(layer, schedule.table[0])
        backend(layer, scorer).run(layer, replace(schedule), None, None)
        states.append(made_up.state(layer))
    ours, theirs = states
    if kind.schema.codec.fitted:  # a number that lies between two levels may round either way
        errors = (ours.pop("paged vectors") - theirs.pop("paged vectors")).abs().flatten(1).amax(1)
        assert errors.median() < 1e-4 and (errors > 0.01).float().mean() < 0.1
    rounding = ROUNDING[kind.dtype] if kind.schema.exact_codec != SCALED16 else ROUNDING[torch.float16]
    torch.testing.assert_close(ours.pop("exact vectors"), theirs.pop("exact vectors"), atol=rounding, rtol=0)
    torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=0, equal_nan=True)


NOTES = Field("notes", Place.PAGES | Place.EXACT, shape=(3,))


@pytest.mark.parametrize(
    ("codec", "exact", "dim", "page", "layer", "auto"),
    [
        (Int4(), BRAIN_FLOATS, 128, 32, {"rope": rope_of(64)}, True),
        (Int4(), SCALED16, 24, 4, {"rope": rope_of(5, True), "window": 700}, True),
        (Int8(), HALVES, 40, 8, {"rope": rope_of(20), "extra": (EXPIRY,)}, True),
        (FLOATS, FLOATS, 7, 1, {}, True),
        (Int4(), HALVES, 48, 8, {"rope": rope_of(8), "value_dim": 32}, True),
        (SCALED16, SCALED16, 16, 2, {"extra": (EXPIRY, NOTES), "chunk": 1024}, False),
    ],
)
def test_an_eviction_of_a_ragged_batch(small_tiles, codec, exact, dim, page, layer, auto):
    """Heads grow, stay full and shrink. One sequence is shifted, one offers nothing, and one rests."""

    def resting(_, entries):
        entries[3] = Entry(*entries[3])._replace(stage=-1, residual=made_up.RESIDUAL)

    kind, counts = variant(DEVICE, codec, exact, 1, dim, page, 2, **layer), [60, 0, 24, 30, 41, 9, 5, 5]
    assert_evicts_as_torch(kind, counts, [21, 4, 0, 3], [(24, 3, 4), (33, 0, 0)], auto, 900, resting)


@pytest.mark.parametrize("first", [100, made_up.RESIDUAL], ids=["early", "late"])
def test_an_eviction_of_a_long_block(first):
    """Early on, the running moments pass from their first span of keys to the later ones."""

    def moved(layer, entries):
        entries[0] = Entry(0, first, first + 2100, 0, 0, first + 2100, 0, first + 2100)

    kind = variant(DEVICE, Int4(), HALVES, 1, 16, 32, 2, rope=rope_of(8))
    assert_evicts_as_torch(kind, [2500 * (first > 100)], [2100], [(200, 20, 4)], True, change=moved)


def test_an_eviction_that_leaves_the_window_as_it_is():
    def staying(_, entries):
        entries[0] = Entry(*entries[0])._replace(residual=made_up.RESIDUAL, asking=made_up.RESIDUAL + 5)

    assert_evicts_as_torch(
        PLAIN._replace(lasting=1), [30, 9], [6], [(10, 8, 0), (10, 2, 0)], True, change=staying
    )


@pytest.mark.parametrize("limit", [4, 40], ids=["full", "roomy"])
def test_the_copies_of_pinned_tokens_go_first_and_always(limit):
    def pinned(layer, entries):
        entries[0] = Entry(*entries[0])._replace(copies=2, pinned=2)
        slots = layer.window_slots(np.arange(1))[:, None] + [1, 4]
        layer.exact.write(
            layer.exact.index(slots), Tensors(expiry=torch.zeros((), device=layer.device).int())
        )

    kind = variant(DEVICE, FLOATS, FLOATS, 1, 16, 4, window=900)
    assert_evicts_as_torch(kind, [20], [6], [(limit, 0, 0)], True, change=pinned)


def test_ties_go_against_the_oldest_and_odd_scores_are_ranked():
    def tied(layer, _):
        odd = torch.tensor(
            [0.0, -0.0, 1, 0, -1, torch.nan, torch.inf, -torch.inf, 0, 1e-45], device=layer.device
        )
        for tier in (layer.paged, layer.exact):
            tier.write(
                tier.index(np.arange(tier.discard)), Tensors(scores=odd.repeat(tier.discard)[: tier.discard])
            )

    limits = [(0, 0, 0), (3, 0, 0), (14, 2, 1), (26, 0, 0), (UNLIMITED, 0, 0)]
    assert_evicts_as_torch(PLAIN, [20] * 5, [9], limits, change=tied)


class LongValues(kvprune.Policy):
    def rank(self, review):
        return review.scores * review.values.norm(dim=-1)


def long_values(positions, keys, values, scores):
    return scores * values.norm(dim=-1)


def one_head(**sizes):
    """The interpreter's time goes by the number of programs."""
    return tiny_model("llama", num_hidden_layers=1, num_attention_heads=1, num_key_value_heads=1, **sizes)


def read_on_triton(model, policy, tokens, splits, **options):
    cache = kvprune.PrunedCache(model.to(DEVICE), policy, backend="triton", **options)
    logits = read(model, cache, tokens.to(DEVICE), splits).cpu()
    assert backends_of(cache) == {"triton"}
    model.cpu()
    return cache, logits


@pytest.mark.parametrize(
    ("policy", "rule", "length"),
    [
        (kvprune.H2O(4), reference.Rule(4, recent=0.5), 7),
        (kvprune.H2O(10, every=4), reference.Rule(10, recent=0.5, every=4), 17),
        (LongValues(10, every=5), reference.Rule(10, every=5, rank=long_values), 17),
    ],
    ids=["h2o", "every", "rank"],
)
def test_a_model_equals_the_reference(policy, rule, length):
    model, tokens = tiny_model("gemma2", sliding_window=12, num_key_value_heads=1), random_tokens(1, length)
    expected, positions = reference.run(model, tokens[0], rule)
    cache, logits = read_on_triton(model, policy, tokens, [length - 1, 1])
    assert_close(logits[0], expected)
    assert kept(cache) == positions


@pytest.mark.parametrize("logits", [2**15, 128], ids=["in registers", "in tiles"])
@pytest.mark.parametrize("group", [1, 3])
def test_a_walk_equals_the_torch_paths(monkeypatch, logits, group):
    """Heads with lasting keys, empty slots, expiry, a sink logit, fewer tokens, ties, and room to spare."""
    monkeypatch.setattr(tiles, "WALKED_LOGITS", logits)
    monkeypatch.setattr(check, "verdicts", {})

    def block(device):
        random, keys = torch.Generator().manual_seed(0), 37
        positions = torch.cat(
            (torch.tensor([3, 36]), torch.randperm(29, generator=random), 32 + torch.arange(6))
        )
        until, evicted = torch.full((2, 3, keys), UNLIMITED)
        until[0, 5], until[0, 1], until[0, 33], evicted[0, 33], evicted[1, 9:14] = 34, 37, 0, 0, 0
        drops, scores = torch.ones(3, 6), torch.rand(3, keys, generator=random)
        drops[1, :3], drops[2, 4:], drops[0, 3], scores[2, 4:20] = 0, 0, 0, 0
        rules = torch.tensor([[32, 6, 4, 2], [32, 6, 0, 0], [32, 4, 9, 1]])
        whole = (each.int() for each in (positions.repeat(3, 1), until, evicted, drops, rules))
        sinks = torch.tensor([[2.0], [HIDDEN], [HIDDEN]]).repeat(1, group)
        noise = 2 * torch.randn(3, 6, group, keys, generator=random)
        noise[2, :, :, 4:20] = -200
        fields = noise, scores, *whole, torch.tensor([1.0, 0.2, 0.0]), sinks
        return walk.Block(*(each.to(device) for each in fields), 2)

    ours, theirs = block(DEVICE), block(CPU)
    found, wanted = check.walked(ours).cpu(), walk.by_token(theirs)
    assert all(check.verdicts.values()) and ours.evicted.tolist() == theirs.evicted.tolist()
    assert_close(
        (found[:2], found[2, :4], ours.scores.cpu()), (wanted[:2], wanted[2, :4], theirs.scores), 1e-5
    )


@pytest.mark.parametrize("name", ["h2o", "learned"])
def test_a_prompt_that_evicts_before_every_token(name, tmp_path):
    sizes = {"rows": 2, "length": 42, "num_hidden_layers": 1, "num_key_value_heads": 1}
    ours, theirs = run_case(name, tmp_path, "triton", DEVICE, **sizes), run_case(name, tmp_path, **sizes)
    assert_close(ours[0], theirs[0])
    assert ours[1] == theirs[1]


def test_auto_equals_the_reference():
    llama, tokens = tiny_model("llama", num_hidden_layers=1), random_tokens(1, 24)
    policy = kvprune.Auto(12, varied_profile(llama), every=4)
    cache, logits = read_on_triton(llama, policy, tokens, [23, 1])
    expected, positions = reference.run(llama, tokens[0], auto_rules(llama, policy, 23))
    assert_close(logits[0], expected)
    assert kept(cache) == positions
    assert min(len(head) for layer in positions for head in layer) < 20


@torch.no_grad()
def test_learned_equals_the_reference(tmp_path):
    """With one layer and one key-value head, what the gates drop is a mask that can be worked out first."""
    llama, tokens = tiny_model("llama", num_hidden_layers=1, num_key_value_heads=1), random_tokens(1, 30)
    query, key = torch.randn(2, 1, 1, 64, 4) / 8
    gates = Gates(query, key, torch.full((1, 1), 1.5), first=1, recent=3, fingerprint=fingerprint_of(llama))
    gates.save(tmp_path / "gates")
    inputs = llama.model.layers[0].input_layernorm(llama.model.embed_tokens(tokens[0]))
    drops = (inputs @ query[0, 0] @ (inputs @ key[0, 0]).T / 2 + 1.5 <= 0).tril(-gates.recent)
    drops[:, : gates.first] = False
    visible = (drops.cumsum(0) == 0).tril()
    mask = torch.where(visible, 0, -torch.inf)[None, None]
    expected, positions = reference.run(llama, tokens[0], reference.Rule(30), attention_mask=mask)

    cache, logits = read_on_triton(llama, kvprune.Learned(tmp_path / "gates"), tokens, [20, 9, 1])
    assert_close(logits[0], expected)
    assert kept(cache) == positions
    assert 5 < len(positions[0][0]) < 25


@pytest.mark.parametrize(("factor", "bits"), [("10x", 4), ("5x", 8)])
def test_auto_with_a_factor_equals_the_reference(factor, bits):
    llama, tokens = tiny_model("llama", num_hidden_layers=1), random_tokens(1, 60)
    policy = kvprune.Auto(factor, varied_profile(llama), floor=40, every=12)
    expected, positions = reference.run(llama, tokens[0], auto_rules(llama, policy, 59, bits))
    cache, logits = read_on_triton(llama, policy, tokens, [59, 1])
    assert_close(logits[0], expected, FITTED)
    assert kept(cache) == positions
    assert min(map(len, positions[0])) < 50


def test_long_blocks_equal_the_reference():
    """The codec is fitted within the first."""
    llama, tokens = one_head(head_dim=64, max_position_embeddings=2048), random_tokens(1, 421)
    policy, calls = kvprune.Auto("10x", varied_profile(llama), floor=150), [420, 1]
    rules = auto_rules(llama, policy, 420, 4, calls)
    assert rules(0, 0).blocks == ((0, 256), (256, 420))
    expected, positions = reference.run(llama, tokens[0], rules)
    cache, logits = read_on_triton(llama, policy, tokens, calls)
    assert_close(logits[0], expected, FITTED)
    assert kept(cache) == positions


def test_the_default_on_a_trained_models_keys(smollm2, smollm2_tokenizer, document):
    """Three layers go on from the torch path's cache with either backend, in bfloat16."""
    tokens, calls = smollm2_tokenizer(document, return_tensors="pt").input_ids[:, :700], []

    def record(call):
        if call.layer in (0, 11, 29):
            vectors = side_by_side(spec_of(smollm2).layers[0], call.key, call.value)[0]
            calls.append(
                [each.to(DEVICE, torch.bfloat16) for each in (call.query[0].transpose(0, 1), vectors)]
            )
        return dense.dense_attention(call, torch.arange(700)[None])

    with routable(smollm2), torch.no_grad():
        dense.run(smollm2, tokens, record, torch.arange(700)[None])
    whole, heads = kvprune.PrunedCache(smollm2)._core.plan, [0, 1, 2, 33, 34, 35, 87, 88, 89]
    curves = replace(
        whole.profile.curves, text=whole.profile.curves.text[heads], recall=whole.profile.curves.recall[heads]
    )
    settings = tuple(whole.profile.settings[each] for each in heads)
    profile = replace(whole.profile, curves=curves, settings=settings, heads=(3, 3, 3))
    spec = replace(whole.spec, layers=whole.spec.layers[:3], dtype=torch.bfloat16)
    theirs = KVCache(make_plan(spec, kvprune.Auto(profile=profile)), Chooser("torch"), [DEVICE] * 3)

    def feed(cache, count):
        own, chunk = slice(seen := cache.sequences.seen[0], seen + count), cache.schedule([count])
        outputs = [
            cache.attend(at, chunk, Tokens(q[own], kv[own], 0.125)).float()
            for at, (q, kv) in enumerate(calls)
        ]
        cache.finish(chunk)
        return torch.stack(outputs)

    theirs.expect([560])
    feed(theirs, 560)
    feed(theirs, int(theirs.sequences.due[0]) - 560)  # so that an eviction is due
    ours = replace(theirs.clone(), choose_backend=Chooser("triton"), backends=Backends())
    assert theirs.plan.storage.paged.name == "int4" and theirs.lost(0)
    for count in (1, 9, 1):
        found, wanted = feed(ours, count), feed(theirs, count)
        assert (found - wanted).norm() < 2**-7 * wanted.norm()
    for layer in range(3):
        assert [ours.positions(layer, each, 0) for each in range(3)] == [
            theirs.positions(layer, each, 0) for each in range(3)
        ]
        found, wanted = (made_up.state(each.stacks[0].whole) for each in (ours, theirs))
        assert (found["paged scores"] - wanted["paged scores"]).norm() < 2**-7 * wanted["paged scores"].norm()
        torch.testing.assert_close(found["heads' summary"], wanted["heads' summary"], atol=1e-3, rtol=0)


def test_passages():
    assert_passages_are_attended_to("triton", DEVICE)


def test_pinned_tokens():
    model, tokens = tiny_model("llama", num_hidden_layers=1).to(DEVICE), random_tokens(1, 24).to(DEVICE)
    policy, spans = kvprune.H2O(8, every=4), [(0, 3), (9, 12), (21, 23)]
    ours, theirs = (
        kvprune.PrunedCache(model, policy, backend=name, pin=spans) for name in ("triton", "torch")
    )
    assert_close(*(read(model, cache, tokens, [20, 1, 1, 2]) for cache in (ours, theirs)))


def compiled_beside_torch(model, cases, storage, **options):
    """Each case is a budget, the rows, a prompt's length and the steps that follow."""
    profile, compiled = varied_profile(model), torch.compile(model.to(DEVICE), fullgraph=True, **options)
    for budget, rows, prompt, steps in cases:
        policy, splits = kvprune.Auto(budget, profile, every=4), [prompt] + [1] * steps
        ours, theirs = (
            kvprune.PrunedCache(model, policy, storage=storage, backend=name) for name in ("triton", "torch")
        )
        parts = random_tokens(rows, prompt + steps).to(DEVICE).split(splits, 1)
        for part in parts:  # a CUDA graph's next run overwrites its logits
            assert_close(read(compiled, ours, part), read(model, theirs, part), FITTED if storage else 2e-4)
        assert kept(ours) == kept(theirs)
    torch.compiler.reset()


@pytest.mark.skipif(not gpu.interpreting(), reason="a GPU has the real ones")
@pytest.mark.parametrize("storage", [None, "int4"])
def test_recorded_steps_go_on_rightly_across_reviews(monkeypatch, storage):
    """One graph serves a full budget and a cache with no page yet. Pages of another size get a second."""
    graphs, model = Graphs(monkeypatch), one_head()
    cases = (12, 1, 23, 9), (70, 1, 2, 5)
    compiled_beside_torch(model, cases, storage, backend=graphs.backend)
    assert graphs.compiled == 2
    assert graphs.recorded <= 4 and graphs.recorded + graphs.replayed == 14


@pytest.mark.skipif(not gpu.interpreting(), reason="a GPU has the real ones")
def test_recorded_steps_go_on_rightly_across_roundings(monkeypatch):
    graphs, model = Graphs(monkeypatch), one_head()
    policy, tokens = kvprune.Auto("10x", varied_profile(model), floor=64), random_tokens(1, 20)
    ours, theirs = (kvprune.PrunedCache(model, policy, backend=name) for name in ("triton", "torch"))
    compiled, splits = torch.compile(model, fullgraph=True, backend=graphs.backend), [4] + [1] * 16
    assert_close(read(compiled, ours, tokens, splits), read(model, theirs, tokens, splits), FITTED)
    torch.compiler.reset()
    assert graphs.compiled == 2 and graphs.replayed > 0


@pytest.mark.skipif(not gpu.interpreting(), reason="a GPU has the real ones")
def test_recorded_steps_go_on_rightly_past_the_trained_length(monkeypatch):
    """From the first shift on, a step is a block of one token."""
    graphs, model = Graphs(monkeypatch), one_head(max_position_embeddings=32)
    compiled_beside_torch(model, [(16, 1, 30, 8)], "int4", backend=graphs.backend)
    assert graphs.compiled == 2 and graphs.replayed >= 4


def test_inductor_lets_the_operator_write_to_the_cache():
    """Two layers, one with a window. On a GPU these are real CUDA graphs."""
    model = tiny_model("gemma2", sliding_window=6, num_attention_heads=1, num_key_value_heads=1)
    mode = None if gpu.interpreting() else "reduce-overhead"
    compiled_beside_torch(model, [(8, 1, 9, 6)], None, mode=mode)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_check_passes_on_the_defaults_own_layers_with_room_to_spare(monkeypatch, dtype):
    model, mask = (
        one_head().to(dtype),
        torch.ones(3, 120),
    )
    cache = kvprune.PrunedCache(model, kvprune.Auto("10x", varied_profile(model)), reread=8)
    mask[1, :75] = mask[2, :100] = 0
    read(model, cache, random_tokens(3, 120), mask=mask)
    (stack,) = cache._core.stacks
    excess = check.excess
    monkeypatch.setattr(check, "excess", lambda *given: 3 * excess(*given))
    monkeypatch.setattr(check, "verdicts", {})
    for layer in (stack.layer(0, wide) for wide in {False, dtype == torch.float32}):
        layer.device, layer.group = DEVICE, 1
        assert check.passes(layer, cache._core.plan.scorer)


@triton.jit
def _reverse(data, BARRIER: tl.constexpr, SIZE: tl.constexpr):
    numbers = tl.load(data + tl.arange(0, SIZE))
    if BARRIER:
        tl.debug_barrier()
    tl.store(data + SIZE - 1 - tl.arange(0, SIZE), numbers)


@pytest.mark.skipif(not gpu.interpreting(), reason="the watcher lives in the interpreter")
@pytest.mark.parametrize(
    ("programs", "barrier", "data", "complaint"),
    [
        (1, False, torch.zeros(4), "barrier"),
        (2, True, torch.zeros(4), "another program"),
        (1, True, torch.zeros(3), "outside"),
        (1, True, torch.zeros(8)[::2], "outside"),
    ],
)
def test_the_watcher_sees_faults(programs, barrier, data, complaint):
    _reverse[(1,)](torch.zeros(4), True, 4)
    with pytest.raises(triton.TritonError, match=complaint) as caught:
        _reverse[(programs,)](data, barrier, 4)
    assert isinstance(caught.value.__cause__, RaceError)


def test_vllms_mixed_steps_equal_the_torch_backends():
    model = one_head()
    plan = make_plan(spec_of(model), kvprune.Auto("10x", varied_profile(model), floor=24, every=8))
    wanted = mixed_run(model, plan, "torch", (34, 3, 12), 4)
    assert_close(mixed_run(model.to(DEVICE), plan, "triton", (34, 3, 12), 4), wanted, FITTED)
