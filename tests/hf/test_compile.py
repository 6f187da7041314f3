"""Decode steps under torch.compile."""

import copy

import numpy as np
import pytest
import torch
from transformers import CompileConfig

import kvprune
import reference
from families import IS_RECENT, build, run
from kvprune import H2O, Auto, PrunedCache, SnapKV
from kvprune.hf import attachment, compiling
from reference import Rule
from support import assert_close, kept, random_tokens, read, varied_profile


@pytest.fixture
def backend():
    """Runs graphs as they are. `graphs` holds, for each one, how many of our attention operators it has."""

    if not compiling.IS_POSSIBLE:
        pytest.skip("this torch is too early")

    def keep(graph, _):
        keep.graphs.append(sum("kvprune" in str(node.target) for node in graph.graph.nodes))
        return graph

    keep.graphs = []
    yield keep
    torch.compiler.reset()


@pytest.mark.parametrize(("kernels", "steps"), [("cpu", 300), ("torch", 30)])
def test_one_graph_serves_every_step(llama, backend, kernels, steps):
    prompts = [({"input_ids": random_tokens(1, length)}, new) for length, new in ((40, steps), (9, 20))]
    kvprune.enable(llama, Auto(32, varied_profile(llama)), backend=kernels)
    expected = [run(llama, *prompt)[0] for prompt in prompts]
    llama.forward = torch.compile(llama.forward, fullgraph=True, backend=backend)
    assert_close([run(llama, *prompt)[0] for prompt in prompts], expected)
    assert backend.graphs == ([2] if IS_RECENT else [2, 2])  # early releases read the cache's length


def test_one_graph_serves_every_phase_of_the_default(llama, backend):
    tokens, mask, splits = random_tokens(2, 70), torch.ones(2, 70), [20] + [1] * 50
    mask[1, :12] = 0  # so that the rows are in different phases
    plain, cache = (PrunedCache(llama, Auto("10x", varied_profile(llama), floor=60)) for _ in range(2))
    compiled = torch.compile(llama, fullgraph=True, backend=backend)
    assert_close(read(compiled, cache, tokens, splits, mask), read(llama, plain, tokens, splits, mask))
    assert cache._core.sequences.rounded.tolist() == [2, 2]
    assert backend.graphs == ([2] if IS_RECENT else [2, 2])


def test_passages_and_pins_come_and_go_outside_the_one_graph(llama, backend):
    text, blank = random_tokens(1, 220), PrunedCache(llama, Auto("10x", varied_profile(llama)), reread=True)

    def copying(pinned):
        """The logits of an answer that copies the text, and the passages at its end."""
        (cache := copy.deepcopy(blank)).pin(0, pinned)
        options = {"cache": cache, "prefix_allowed_tokens_fn": lambda _, own: [int(text[0, len(own) - 200])]}
        return run(llama, {"input_ids": text}, 60, **options)[0], cache.passages()

    expected = [copying(pinned) for pinned in (0, 10)]
    llama.forward = torch.compile(llama.forward, fullgraph=True, backend=backend)
    for pinned, (logits, passages) in zip((0, 10), expected, strict=True):
        found = copying(pinned)
        assert_close(found[0], logits)
        assert found[1] == passages != []
    assert backend.graphs == ([2] if IS_RECENT else [2, 2])


def layout(cache):
    """Where each head's pages lie, and which tokens are in pages."""
    (stack,) = cache._core.stacks
    paged, tables = stack.whole.paged, [each.table.tolist() for each in stack.tiers.values()]
    return [stack.arena.buffer.data_ptr(), tables], paged.read(
        paged.leading(np.arange(len(paged.counts)), paged.counts)
    ).positions.tolist()


@pytest.mark.parametrize("kernels", ["cpu", "torch"])
@pytest.mark.parametrize("name", ["auto", "int4", "h2o", "snapkv"])
@pytest.mark.usefixtures("backend")
def test_reviews_and_growth_happen_outside_the_graph(llama, name, kernels):
    layouts = []

    def watching(graph, _):
        def step(*inputs):
            layouts.append(layout(cache))
            outputs = graph(*inputs)
            assert layout(cache) == layouts[-1]
            return outputs

        return step

    others = {"h2o": H2O(24, every=4), "snapkv": SnapKV(24, every=4)}
    policy = others.get(name) or Auto(24, varied_profile(llama), every=4)
    options = {"backend": kernels, "storage": "int4" if name == "int4" else None}
    plain, cache = (PrunedCache(llama, policy, **options) for _ in range(2))
    tokens, mask, splits = random_tokens(2, 66), torch.ones(2, 66), [6] + [1] * 60
    mask[1, :2] = 0  # so the rows take turns at being reviewed
    expected = read(llama, plain, tokens, splits, mask)
    compiled = torch.compile(llama, fullgraph=True, backend=watching)
    assert_close(read(compiled, cache, tokens, splits, mask), expected)
    torch.compiler.reset()

    assert [kept(cache, row) for row in (0, 1)] == [kept(plain, row) for row in (0, 1)]
    addresses, paged = zip(*layouts, strict=True)
    assert len(layouts) == 60 and addresses[0] != addresses[-1]
    # At a full budget, storage stays where it is across reviews, until Auto shares out its slots anew.
    plan = cache._core.plan
    stages = [(plan.stage(6, 6 + step), plan.stage(4, 4 + step)) for step in range(60)]
    settled = [step for step in range(45, 60) if stages[step] == stages[step - 1]]
    assert all(addresses[step] == addresses[step - 1] for step in settled)
    assert sum(paged[step] != paged[step - 1] for step in settled) >= 4


def test_a_first_token_and_padded_steps_add_no_graph(llama, backend):
    tokens, mask = random_tokens(2, 20), torch.ones(2, 20)
    mask[0, 11] = 0
    plain, cache = (PrunedCache(llama, Auto(12, varied_profile(llama))) for _ in range(2))
    expected, real = read(llama, plain, tokens, 1, mask), mask.bool()
    compiled = torch.compile(llama, fullgraph=True, backend=backend)
    assert_close(read(compiled, cache, tokens, 1, mask)[real], expected[real])
    assert backend.graphs == ([2] if IS_RECENT else [2, 2])


def test_a_step_that_needs_the_host_is_not_captured(llama, monkeypatch):
    cache = PrunedCache(llama, H2O(9))
    for question in ("is_initialized", "is_current_stream_capturing"):
        monkeypatch.setattr(torch.cuda, question, lambda: True)
    with pytest.raises(kvprune.KVPruneError, match="CUDA graph"):
        read(llama, cache, random_tokens(1, 1))


@pytest.mark.parametrize("compiled", ["model", "forward before", "forward after", "caller"])
def test_a_held_cache(llama, backend, compiled):
    tokens, options = random_tokens(1, 30), {"backend": backend, "fullgraph": compiled != "caller"}
    expected = reference.run(llama, tokens[0], Rule(9, recent=0.5))[0]
    if compiled == "forward before":
        llama.forward = torch.compile(llama.forward, **options)
    cache, model = PrunedCache(llama, H2O(9)), llama
    if compiled == "forward after":
        llama.forward = torch.compile(llama.forward, **options)
    if compiled == "model":
        model = torch.compile(llama, **options)
    if compiled == "caller":
        model = torch.compile(lambda tokens, cache: llama(tokens + 0, past_key_values=cache), **options)
    assert_close(read(model, cache, tokens, [27, 1, 1, 1])[0], expected)
    assert 2 in backend.graphs


@pytest.mark.parametrize("name", ["gpt_oss", "lfm2"])
def test_compile_config(name, backend):
    kinds = ["conv" if name == "lfm2" else "sliding_attention", "full_attention"]
    model, inputs = build(name, num_hidden_layers=2, layer_types=kinds)
    config = CompileConfig(fullgraph=True, backend=backend, mode=None)
    kvprune.enable(model, H2O(12))
    expected = run(model, inputs, 4, compile_config=config)[0]
    config._compile_all_devices = True  # as with a static cache, a CPU compiles only then
    run(model, inputs, 2, compile_config=config, disable_compile=True)
    assert not backend.graphs
    for _ in range(2):
        assert_close(run(model, inputs, 4, compile_config=config)[0], expected)
    assert set(backend.graphs) == {1 if name == "lfm2" else 2}
    for_each_cache = (
        name == "lfm2" and torch.__version__ < "2.10"
    )  # which guards on the recurrent state's address
    assert len(backend.graphs) == (1 if IS_RECENT and not for_each_cache else 2)


def test_without_dynamos_hooks_only_compiling_is_lost(llama, backend, monkeypatch, request):
    tokens = random_tokens(1, 12)
    expected = reference.run(llama, tokens[0], Rule(9, recent=0.5))[0]
    call = attachment._Forward.__call__  # whose code Dynamo may have been told to skip already
    monkeypatch.setattr(call, "__code__", call.__code__.replace(co_name="unmarked"))
    with monkeypatch.context() as renamed:
        renamed.delattr(torch._dynamo.eval_frame, "skip_code")
        compiling._hooks.cache_clear()
        request.addfinalizer(compiling._hooks.cache_clear)
        cache = PrunedCache(llama, H2O(9))
    assert_close(read(llama, cache, tokens[:, :10])[0], expected[:10])
    with pytest.warns(kvprune.KVPruneWarning, match="runs uncompiled"):
        assert_close(read(torch.compile(llama, backend=backend), cache, tokens[:, 10:], 1)[0], expected[10:])


@pytest.mark.parametrize("compiled", ["model", "forward", "compile_config"])
def test_an_early_torch_is_refused_by_its_version(llama, compiled, monkeypatch):
    monkeypatch.setattr(compiling, "IS_POSSIBLE", False)
    tokens, cache, config = (
        random_tokens(1, 9),
        PrunedCache(llama, H2O(8)),
        CompileConfig(backend="eager", mode=None),
    )
    config._compile_all_devices = True
    with pytest.raises(kvprune.KVPruneError, match=r"needs torch 2\.8 or later"):
        if compiled == "model":
            read(torch.compile(llama, fullgraph=True), cache, tokens)
        if compiled == "forward":
            llama.forward = torch.compile(llama.forward, fullgraph=True)
        options = {"compile_config": config} if compiled == "compile_config" else {}
        llama.generate(tokens, past_key_values=cache, max_new_tokens=3, **options)
    assert cache.get_seq_length() == 0
