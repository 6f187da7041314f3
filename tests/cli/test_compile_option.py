import json

import pytest
import torch


@pytest.fixture
def runs(monkeypatch):
    """For each run of a graph with linear layers, whether it attends with our operator."""
    found, real = [], torch.compile

    def backend(graph, _):
        targets = " ".join(str(node.target) for node in graph.graph.nodes)

        def run(*inputs):
            found.extend(["kvprune" in targets] * ("linear" in targets))
            return graph(*inputs)

        return run

    monkeypatch.setattr(torch, "compile", lambda model: real(model, backend=backend))
    yield found
    torch.compiler.reset()


@pytest.fixture
def pruning(command, tiny_chat_path):
    return lambda name, *more: command(name, "-m", tiny_chat_path, "--no-pack", "-p", "h2o", "-b", 9, *more)


def test_generate_writes_the_same_with_compiled_steps(pruning, runs):
    options = ("generate", "Some words. " * 9, "-n", 6)
    _, text, errors = pruning(*options, "--compile")
    assert text == pruning(*options)[1] and "Compiling" in errors
    assert runs == [True] * (3 + 5)
    assert "needs a policy" in pruning(*options, "--compile", "-p", "none")[2]


def test_bench_compiles_the_static_cache_too(pruning, runs):
    options = ("--prompt-tokens", 20, "--new-tokens", 2, "--no-peak-memory", "--json")
    assert json.loads(pruning("bench", *options, "--compile")[1])["compiled"]
    assert runs.count(True) == 4 <= runs.count(False)
