import json

import pytest
import torch

from families import IS_RECENT


@pytest.fixture
def runs(monkeypatch):
    """For each run of a graph with linear layers, whether it attends with our operator."""
    found, real = [], torch.compile

    def backend(graph, _):
        targets = " ".join(str(node.target) for node in graph.graph.nodes)

        torch.compile.before += [len(found)] * ("linear" in targets)

        def run(*inputs):
            found.extend(["kvprune" in targets] * ("linear" in targets))
            return graph(*inputs)

        return run

    monkeypatch.setattr(torch, "compile", lambda model, mode=None: real(model, backend=backend))
    torch.compile.before = []  # for each graph, how many runs came before it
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


def test_batch_compiles_before_it_answers_and_never_again(pruning, runs, tmp_path):
    rows = [{"id": row, "prompt": "Some words. " * (2 + row), "max_tokens": 3 + 2 * row} for row in range(4)]
    (tmp_path / "in.json").write_text(json.dumps(rows))
    for name, *more in (["plain"], ["compiled", "--compile"]):
        assert pruning("batch", tmp_path / "in.json", "-o", tmp_path / name, *more)[0] == 0
    assert (tmp_path / "compiled").read_text() == (tmp_path / "plain").read_text()
    assert len(runs) >= 3 + 8 and all(runs)
    assert torch.compile.before == ([0, 2] if IS_RECENT else [0, 1, 2])  # within the three trial steps
