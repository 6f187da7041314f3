"""The commands on hybrids, and on layers that differ or share their keys."""

import json

import pytest

from families import build
from support import ROOT

DOCUMENT = ROOT / "examples" / "document.txt"
HYBRID, SHARING, UNEVEN = "qwen3_5_text", "gemma4_text", "gemma4_text:unshared"


@pytest.fixture(scope="module", params=[HYBRID, SHARING, UNEVEN])
def family(request):
    return request.param


@pytest.fixture(scope="module")
def folder(family, tmp_path_factory, byte_tokenizer):
    folder, size = tmp_path_factory.mktemp("model"), len(byte_tokenizer)
    own = {"vocab_size_per_layer_input": size} if family != HYBRID else {}
    build(family, vocab_size=size, **own)[0].save_pretrained(folder)
    byte_tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture
def reported(command, folder):
    def run(*arguments):
        code, output, errors = command(*arguments, "-m", folder, "-p", "h2o", "--no-pack", "--json")
        assert code == 0, errors
        return json.loads(output)

    return run


def test_perplexity_leaves_recurrent_state_outside_the_factor(reported, family):
    report = reported("eval", "perplexity", "-f", DOCUMENT, "--length", 100, "--windows", 1, "-b", "10,100")
    full, small, whole = report["rows"]
    assert (report["recurrent_bytes"] > 0) == (family == HYBRID)
    assert full["factor"] == 0.5
    assert small["factor"] == full["full_16_bit_bytes"] / (small["bytes"] - report["recurrent_bytes"])
    assert whole["tail_divergence"]["value"] < 1e-6 < small["tail_divergence"]["value"]


def test_padded_choices_score_as_with_the_full_cache(reported, choices_file):
    full, whole = reported("eval", "tasks", "-f", choices_file, "-b", 200, "--limit", 4)["rows"][:2]
    assert whole["confidence"]["value"] == pytest.approx(full["confidence"]["value"], abs=1e-3)


def test_the_summary_names_recurrent_state(command, folder, family):
    _, _, summary = command("generate", "Some words. " * 9, "-m", folder, "-p", "h2o", "-b", 200, "-n", 2)
    assert "nothing was evicted" in summary
    assert ("recurrent state outside the factor" in summary) == (family == HYBRID)


def test_bench_counts_every_layers_bytes(reported):
    caches = reported(
        "bench", "--batch-size", 1, "--prompt-tokens", 200, "--new-tokens", 2, "--no-peak-memory"
    )["caches"]
    assert 0 < caches["pruned"]["cache_bytes"] < caches["default"]["cache_bytes"]


def test_lifetimes_are_shown_or_refused_by_name(command, folder, family, tmp_path):
    options = ("-f", DOCUMENT, "--length", 40, "-m", folder, "-p", "h2o", "-b", 10)
    for name in (("inspect", "-o", tmp_path / "page.html"), ("eval", "attention", "--windows", 1)):
        code, _, errors = command(*name, *options)
        assert (code, "Qwen3_5ForCausalLM has recurrent" in errors) == (
            (1, True) if family == HYBRID else (0, False)
        )
