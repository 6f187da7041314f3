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
from tests.core.test_tensors import assert_passages_are_attended_to
from tests.plugin.engine import mixed_run

import kvprune
import reference
from kvprune.backends import triton as gpu
from kvprune.backends.torch import TorchBackend
from kvprune.backends.triton import TritonBackend, check, launch
from kvprune.core.codecs import Codec, Int4, Int8, Scaled
from kvprune.core.schema import EXPIRY, PRIOR
from kvprune.core.spec import Rope
from kvprune.hf.architecture import spec_of
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.policies.learned.gates import Gates
from kvprune.policies.planning import make_plan
from support import (
    assert_close,
    auto_rules,
    kept,
    random_tokens,
    read,
    tiny_model,
    variant,
    varied_profile,
)

CPU = torch.device("cpu")
DEVICE = CPU if gpu.interpreting() else torch.device("cuda")
FLOATS, BRAIN_FLOATS = Codec(torch.float32), Codec(torch.bfloat16)
SCALED16, SCALED8 = Scaled(torch.float16), Scaled(torch.int8)
PLAIN = variant(DEVICE, FLOATS, FLOATS, group=2, dim=16, page=4)

pytestmark = pytest.mark.filterwarnings("error::kvprune.errors.KVPruneWarning")


@pytest.fixture(autouse=True)
def watched(monkeypatch):
    if gpu.interpreting():
        watch(monkeypatch)


@pytest.fixture
def small_tiles(monkeypatch):
    """So that a few tokens cross the edge of every tile and part."""
    for name in ("MANY_QUERIES", "SLOTS", "SCORED", "SHORTEST_SPAN"):
        monkeypatch.setattr(launch, name, 16)


def run(backend, kind, counts, done, lengths, ends=None, change=lambda tokens: tokens, **settings):
    """The output and the layer's state after one step. Another's token holds NaN, and its output stays 7."""
    kind = kind._replace(
        schema=replace(kind.schema, spec=replace(kind.schema.spec, heads=len(counts) // len(done)))
    )
    layer, tokens = (
        check.made_up_layer(kind, counts, max(lengths) + 3),
        check.made_up_tokens(kind, sum(lengths) + 1),
    )
    tokens.query[-1] = tokens.vectors[-1] = torch.nan
    if settings.pop("sinks", False):
        settings["sinks"] = torch.linspace(-1, 4, tokens.query.shape[1], device=kind.device).bfloat16()
    output, step = (
        torch.full(tokens.query.shape, 7.0, device=kind.device),
        check.made_up_step(layer, done, lengths, ends),
    )
    output = backend.attend(layer, step, change(tokens._replace(**settings)), output)
    return {"output": output.cpu()} | check.state(layer)


def assert_equals_the_torch_path(kind, *arguments, **settings):
    ours = run(TritonBackend(), kind, *arguments, **settings)
    theirs = run(TorchBackend(), kind._replace(device=CPU), *arguments, **settings)
    torch.testing.assert_close(ours, theirs, atol=5e-5, rtol=2e-5)


@pytest.mark.parametrize(
    ("storage", "group", "dim", "page", "layer", "settings"),
    [
        (FLOATS, 1, 7, 1, {}, {"sinks": True}),
        (BRAIN_FLOATS, 3, 80, 2, {"window": 3}, {"softcap": 2.0}),
        (Codec(torch.float16), 5, 96, 32, {"chunk": 61}, {"vectors": None, "sinks": True}),
        (SCALED8, 2, 24, 8, {"window": 900}, {}),
        (SCALED16, 1, 16, 4, {}, {}),
    ],
)
def test_a_ragged_batch(small_tiles, storage, group, dim, page, layer, settings):
    kind = variant(DEVICE, storage, storage, group, dim, page, group % 3 * 9, (PRIOR,) * (group < 3), **layer)
    assert_equals_the_torch_path(kind, [37, 5, 0], [2, 1, 0], [6, 0, 2], **settings)


@pytest.mark.parametrize(("storage", "dim"), [(BRAIN_FLOATS, 256), (SCALED8, 512)])
def test_large_heads_decode(storage, dim):
    assert_equals_the_torch_path(variant(DEVICE, storage, storage, 4, dim, 16), [9], [3], [1])


@pytest.mark.parametrize(
    ("codec", "dim", "pairs", "interleaved"),
    [
        *(
            (Int4(), *each)
            for each in ((64, 32, False), (80, 10, False), (96, 24, True), (20, 10, True), (128, 0, False))
        ),
        (Int8(), 64, 32, False),
        (Int8(), 15, 4, True),
    ],
)
def test_fitted_codecs(codec, dim, pairs, interleaved):
    rope = Rope(tuple(1e4 ** (-np.arange(pairs) / pairs)), interleaved) if pairs else None
    assert_equals_the_torch_path(
        variant(DEVICE, codec, SCALED16, 2, dim, 4, 2, (PRIOR,), rope=rope), [30, 6], [1], [2]
    )


def test_expiry():
    assert_equals_the_torch_path(variant(DEVICE, FLOATS, FLOATS, 2, 16, 4, 0, (EXPIRY,)), [20, 3], [0], [12])


@pytest.mark.parametrize("two_way", [True, False])
def test_an_image_is_seen_both_ways_across_passes(monkeypatch, two_way):
    monkeypatch.setattr(launch, "MOST_QUERIES", 4)
    ends = check.RESIDUAL + np.array([1, 5, 5, 5, 5, 6], np.int32)
    assert_equals_the_torch_path(PLAIN, [5], [1], [6], ends, two_way=two_way)


@pytest.mark.parametrize("settings", [{}, {"vectors": None}], ids=["own keys", "shared keys"])
def test_a_long_block_is_read_in_passes_within_the_scratch_memory(small_tiles, monkeypatch, settings):
    monkeypatch.setattr(launch, "SCRATCH_BYTES", 16_000)
    sizes, empty = [], torch.Tensor.new_empty

    def counted(tensor, size, **options):
        sizes.append(4 * int(np.prod(size)))
        return empty(tensor, size, **options)

    monkeypatch.setattr(torch.Tensor, "new_empty", counted)
    assert_equals_the_torch_path(PLAIN, [18, 2], [3, 0], [19, 9], **settings)
    assert 8_000 < sum(sizes) <= 16_000


def test_a_head_is_never_split_into_more_parts_than_are_joined(small_tiles, monkeypatch):
    monkeypatch.setattr(launch, "MOST_PARTS", 4)
    assert_equals_the_torch_path(PLAIN, [100], [0], [1])


def test_no_pages_yet():
    assert_equals_the_torch_path(PLAIN, [0, 0], [0], [3])


def test_logits_in_the_thousands():
    assert_equals_the_torch_path(PLAIN, [9], [2], [2], scaling=500.0)


def test_strided_tensors():
    def spread(tokens):
        query, vectors = (each.repeat_interleave(2, -1)[..., ::2] for each in tokens[:2])
        return tokens._replace(query=query, vectors=vectors)

    ours, plain = (run(TritonBackend(), PLAIN, [9], [2], [3], **own) for own in ({"change": spread}, {}))
    torch.testing.assert_close(ours, plain, atol=1e-6, rtol=0)


class LongValues(kvprune.Policy):
    def rank(self, review):
        return review.scores * review.values.norm(dim=-1)


def long_values(positions, keys, values, scores):
    return scores * values.norm(dim=-1)


def read_on_triton(model, policy, tokens, splits, **options):
    cache = kvprune.PrunedCache(model.to(DEVICE), policy, backend="triton", **options)
    logits = read(model, cache, tokens.to(DEVICE), splits).cpu()
    assert {layer.backend.name for layer in cache._core.parts} == {"triton"}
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
    assert_close(logits[0], expected, 2e-3 if gpu.interpreting() else 0.1)  # a GPU may round a key otherwise
    assert kept(cache) == positions
    assert min(map(len, positions[0])) < 50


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
            loose = storage is not None and not gpu.interpreting()
            assert_close(read(compiled, ours, part), read(model, theirs, part), 0.1 if loose else 2e-4)
        assert kept(ours) == kept(theirs)
    torch.compiler.reset()


@pytest.mark.skipif(not gpu.interpreting(), reason="a GPU has the real ones")
@pytest.mark.parametrize("storage", [None, "int4"])
def test_recorded_steps_go_on_rightly_across_reviews(monkeypatch, storage):
    """One graph serves a full budget, a cache with no page yet, and pages of another size."""
    graphs, model = Graphs(monkeypatch), tiny_model("llama", num_hidden_layers=1)
    cases = (12, 1, 23, 9), (70, 1, 2, 5)
    compiled_beside_torch(model, cases, storage, backend=graphs.backend)
    assert graphs.compiled == 1
    assert graphs.recorded <= 4 and graphs.recorded + graphs.replayed == 14


@pytest.mark.skipif(not gpu.interpreting(), reason="a GPU has the real ones")
def test_recorded_steps_go_on_rightly_across_phases(monkeypatch):
    graphs, model = Graphs(monkeypatch), tiny_model("llama", num_hidden_layers=1)
    policy, tokens = kvprune.Auto("10x", varied_profile(model), floor=28), random_tokens(1, 20)
    ours, theirs = (kvprune.PrunedCache(model, policy, backend=name) for name in ("triton", "torch"))
    compiled, splits = torch.compile(model, fullgraph=True, backend=graphs.backend), [4] + [1] * 16
    assert_close(read(compiled, ours, tokens, splits), read(model, theirs, tokens, splits))
    torch.compiler.reset()
    assert graphs.compiled == 3 and graphs.replayed > 0


def test_inductor_lets_the_operator_write_to_the_cache():
    """Two layers, one with a window. On a GPU these are real CUDA graphs."""
    model = tiny_model("gemma2", sliding_window=6, num_key_value_heads=1)
    mode = None if gpu.interpreting() else "reduce-overhead"
    compiled_beside_torch(model, [(8, 1, 9, 6)], None, mode=mode)


def test_the_kernels_pass_their_own_check(small_tiles):
    assert check.passes(variant(DEVICE, Int8(), SCALED16, 4, 8, 2, 1, (PRIOR, EXPIRY)))


def test_the_check_passes_on_the_defaults_own_layers(small_tiles):
    model, mask = tiny_model("llama", num_hidden_layers=1), torch.ones(3, 120)
    cache = kvprune.PrunedCache(model, kvprune.Auto("10x", varied_profile(model)), reread=8)
    mask[1, :65] = mask[2, :100] = 0
    read(model, cache, random_tokens(3, 120), mask=mask)
    assert len(cache._core.parts) == 3  # one for each phase
    for layer in cache._core.parts:
        assert check.passes(check.Variant.of(layer)._replace(device=DEVICE))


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
    model = tiny_model("llama", num_hidden_layers=1)
    plan = make_plan(spec_of(model), kvprune.Auto("10x", varied_profile(model), floor=24, every=8))
    wanted = mixed_run(model, plan, "torch")
    assert_close(mixed_run(model.to(DEVICE), plan, "triton"), wanted, 2e-3)
