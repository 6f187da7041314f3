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


def test_generate_writes_the_same_with_compiled_steps(command, tiny_chat_path, runs):
    options = (
        "generate",
        "Some words. " * 9,
        "-m",
        tiny_chat_path,
        "--no-pack",
        "-p",
        "h2o",
        "-b",
        9,
        "-n",
        6,
    )
    _, text, errors = command(*options, "--compile")
    assert text == command(*options)[1] and "Compiling" in errors
    assert runs == [True] * (3 + 5)
    assert "needs a policy" in command(*options, "--compile", "-p", "none")[2]


def test_bench_compiles_the_static_cache_too(command, tiny_chat_path, runs):
    options = (
        "-m",
        tiny_chat_path,
        "--no-pack",
        "-p",
        "h2o",
        "-b",
        9,
        "--prompt-tokens",
        20,
        "--new-tokens",
        2,
    )
    report = json.loads(command("bench", *options, "--compile", "--no-peak-memory", "--json")[1])
    assert report["compiled"] and runs.count(True) == 4 <= runs.count(False)
