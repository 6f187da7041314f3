"""Decode steps under torch.compile."""

import pytest
import torch
from transformers import CompileConfig

import kvprune
import reference
from families import IS_RECENT, build, run
from kvprune import H2O, Auto, PrunedCache
from reference import Rule
from support import assert_close, random_tokens, read, varied_profile


@pytest.fixture
def backend():
    """Runs graphs as they are. `graphs` holds, for each one, how many of our attention operators it has."""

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
    assert len(backend.graphs) == (1 if IS_RECENT else 2)
