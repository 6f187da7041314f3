"""Runs the Triton kernels: on a GPU, or on the CPU under TRITON_INTERPRET=1.

Triton reads that variable when it is imported, so test_gpu.py runs this file in a process of its own.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from tests.kernels.gpu_races import RaceError, watch
from tests.kernels.gpu_replay import Graphs

import kvprune
import reference
from kvprune.cache.gates import Gates
from kvprune.integration.fingerprint import fingerprint_of
from kvprune.kernels import backends, gpu, portable
from kvprune.kernels.codecs import INT4, Codec
from kvprune.kernels.contract import Block
from kvprune.kernels.gpu import check, launch, samples
from kvprune.kernels.gpu.samples import OPENED, Variant
from kvprune.kernels.turning import Rotary
from support import (
    assert_close,
    auto_rules,
    kept,
    random_tokens,
    read,
    tiny_model,
    varied_profile,
)

CPU = torch.device("cpu")
DEVICE = CPU if gpu.interpreting() else torch.device("cuda")
FLOATS, BRAIN_FLOATS = Codec(torch.float32), Codec(torch.bfloat16)
SCALED16, SCALED8 = (Codec(kind, scaled=True) for kind in (torch.float16, torch.int8))
PLAIN = Variant(DEVICE, FLOATS, FLOATS, group=2, dim=16, page=4)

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


def run(attend, variant, counts, block, layer=None, **settings):
    """The output and the layer's state after one block. Padding holds NaN, and its output starts as 7."""
    rows, count = block.columns.shape
    stored = replace(samples.layer(variant, counts, count + 3), **layer or {})
    tokens = samples.tokens(variant, rows, len(counts) // rows, count)
    for row, columns in enumerate(block.columns):
        for tensor in tokens[:3]:
            tensor[row, :, np.setdiff1d(np.arange(count), columns)] = torch.nan if attend is gpu.attend else 0
    if settings.pop("sinks", False):
        settings["sinks"] = torch.linspace(-1, 4, tokens.query.shape[1], device=variant.device).bfloat16()
    output = torch.full(tokens.query.transpose(1, 2).shape, 7.0, device=variant.device)
    output = attend(stored, block, tokens._replace(**settings), output if (block.columns < 0).any() else None)
    return {"output": output.cpu()} | samples.state(stored)


def assert_equals_the_torch_path(variant, *arguments, **settings):
    ours = run(gpu.attend, variant, *arguments, **settings)
    theirs = run(portable.attend, variant._replace(device=CPU), *arguments, **settings)
    torch.testing.assert_close(ours, theirs, atol=5e-5, rtol=2e-5)


@pytest.mark.parametrize(
    ("storage", "group", "dim", "page", "layer", "settings"),
    [
        (FLOATS, 1, 7, 1, {}, {"sinks": True}),
        (BRAIN_FLOATS, 3, 80, 2, {"window": 3}, {"softcap": 2.0}),
        (Codec(torch.float16), 5, 96, 32, {"chunk": 61}, {"shared": True, "sinks": True}),
        (SCALED8, 2, 24, 8, {"window": 900}, {}),
        (SCALED16, 1, 16, 4, {}, {}),
    ],
)
def test_ragged_padded_rows(small_tiles, storage, group, dim, page, layer, settings):
    variant = Variant(DEVICE, storage, storage, group, dim, page, lead=group % 3, prior=group < 3)
    block = samples.block([2, 1, 0], [6, 0, 2])
    assert_equals_the_torch_path(variant, [37, 5, 0], block, layer, **settings)


@pytest.mark.parametrize(("storage", "dim"), [(BRAIN_FLOATS, 256), (SCALED8, 512)])
def test_large_heads_decode(storage, dim):
    variant = Variant(DEVICE, storage, storage, 4, dim, 16)
    assert_equals_the_torch_path(variant, [9], samples.block([3], [1]))


@pytest.mark.parametrize(
    ("kind", "dim", "pairs", "interleaved"),
    [
        *(
            (INT4, *each)
            for each in ((64, 32, False), (80, 10, False), (96, 24, True), (20, 10, True), (128, 0, False))
        ),
        (torch.int8, 64, 32, False),
        (torch.int8, 15, 4, True),
    ],
)
def test_fitted_codecs(kind, dim, pairs, interleaved):
    rotary = Rotary(tuple(1e4 ** (-np.arange(pairs) / pairs)), interleaved) if pairs else None
    variant = Variant(
        DEVICE, Codec.of(kind, torch.float32), SCALED16, 2, dim, 4, lead=2, prior=True, rotary=rotary
    )
    assert_equals_the_torch_path(variant, [30, 6], samples.block([1], [2]))


def test_expiry():
    assert_equals_the_torch_path(PLAIN._replace(expiry=True), [20, 3], samples.block([0], [12]))


@pytest.mark.parametrize("two_way", [True, False])
def test_an_image_is_seen_both_ways_across_passes(monkeypatch, two_way):
    monkeypatch.setattr(launch, "MOST_QUERIES", 4)
    block = samples.block([1], [6])
    ends = OPENED + np.array([[1, 5, 5, 5, 5, 6]], np.int32)
    assert_equals_the_torch_path(PLAIN, [5], Block(block.rows, block.columns, ends), two_way=two_way)


@pytest.mark.parametrize("shared", [False, True])
def test_a_long_block_is_read_in_passes_within_the_scratch_memory(small_tiles, monkeypatch, shared):
    monkeypatch.setattr(launch, "SCRATCH_BYTES", 16_000)
    sizes, empty = [], torch.Tensor.new_empty

    def counted(tensor, size, **options):
        sizes.append(4 * int(np.prod(size)))
        return empty(tensor, size, **options)

    monkeypatch.setattr(torch.Tensor, "new_empty", counted)
    assert_equals_the_torch_path(PLAIN, [18, 2], samples.block([3, 0], [19, 9]), shared=shared)
    assert 8_000 < sum(sizes) <= 16_000


def test_a_head_is_never_split_into_more_parts_than_are_joined(small_tiles, monkeypatch):
    monkeypatch.setattr(launch, "MOST_PARTS", 4)
    assert_equals_the_torch_path(PLAIN, [100], samples.block([0], [1]))


def test_nothing_sealed_yet():
    assert_equals_the_torch_path(PLAIN, [0, 0], samples.block([0], [3]))


def test_logits_in_the_thousands():
    assert_equals_the_torch_path(PLAIN, [9], samples.block([2], [2]), scaling=500.0)


def test_strided_tensors():
    def spread(tensor):
        return tensor.repeat_interleave(2, -1)[..., ::2]

    def strided(stored, block, tokens, _):
        output = tokens.query.contiguous().transpose(1, 2) * 0
        query, key, value = map(spread, tokens[:3])
        return gpu.attend(stored, block, tokens._replace(query=query, key=key, value=value), output)

    ours, plain = (run(each, PLAIN, [9], samples.block([2], [3])) for each in (strided, gpu.attend))
    torch.testing.assert_close(ours, plain, atol=1e-6, rtol=0)


class LongValues(kvprune.Policy):
    def rank(self, review):
        return review.scores * review.values.norm(dim=-1)


def long_values(positions, keys, values, scores):
    return scores * values.norm(dim=-1)


def read_on_triton(model, policy, tokens, splits, **options):
    cache = kvprune.PrunedCache(model.to(DEVICE), policy, backend="triton", **options)
    logits = read(model, cache, tokens.to(DEVICE), splits).cpu()
    assert {layer.backend for layer in cache._store.layers} == {backends.TRITON}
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
    cache, logits = read_on_triton(llama, kvprune.Auto(12, varied_profile(llama), every=4), tokens, [23, 1])
    expected, positions = reference.run(llama, tokens[0], auto_rules(cache, 23))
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


@pytest.mark.parametrize("storage", ["int4", "int8"])
def test_a_fitted_codec_in_a_model_equals_the_torch_path(storage):
    llama, tokens = tiny_model("llama", num_hidden_layers=1), random_tokens(1, 40)
    policy = kvprune.Auto(24, varied_profile(llama), every=12)
    theirs = kvprune.PrunedCache(llama, policy, storage=storage, backend="torch")
    expected = read(llama, theirs, tokens, [39, 1])
    ours, logits = read_on_triton(llama, policy, tokens, [39, 1], storage=storage)
    assert_close(logits, expected, 2e-4 if gpu.interpreting() else 0.1)  # a GPU may round a key otherwise
    assert kept(ours) == kept(theirs)
    assert min(map(len, kept(ours)[0])) < 30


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


def test_inductor_lets_the_operator_write_to_the_cache():
    """Two layers, one with a window. On a GPU these are real CUDA graphs."""
    model = tiny_model("gemma2", sliding_window=6, num_key_value_heads=1)
    mode = None if gpu.interpreting() else "reduce-overhead"
    compiled_beside_torch(model, [(8, 1, 9, 6)], None, mode=mode)


def test_the_kernels_pass_their_own_check(small_tiles):
    assert check.passes(
        Variant(
            DEVICE, Codec.of(torch.int8, torch.float32), SCALED16, 4, 8, 2, lead=1, prior=True, expiry=True
        )
    )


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
