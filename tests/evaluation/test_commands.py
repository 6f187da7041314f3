import sys

import pytest

from kvprune.evaluation.candidates import combine
from support import ROOT

DOCUMENT = ROOT / "examples" / "document.txt"


def test_options_multiply_only_the_policies_that_have_them():
    found = combine(["none", "H2O", "a2sf", "learned", "h2o"], [], ["10%", "64"], alpha=[0.1, 0.9])
    assert [(each.label, each.budget) for each in found] == [
        ("full", None),
        *[(label, size) for label in ("h2o", "a2sf alpha=0.1", "a2sf alpha=0.9") for size in ("10%", "64")],
        ("learned", None),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("perplexity -p h2o,bogus", "no policy 'bogus'"),
        ("perplexity -b 10%,,20%", "commas"),
        ("perplexity -b 150%", "not valid"),
        ("perplexity -p h2o --alpha 0.5", "--alpha applies to none"),
        ("perplexity --alpha much", "--alpha takes numbers"),
        ("perplexity --tolerance 2", "2% or 0.02"),
        ("perplexity --tolerance nan%", "2% or 0.02"),
        ("perplexity --prefill dense", "--last"),
        ("perplexity --plot plot.doc", ".png"),
        ("attention --prefill dense", "Leave it out"),
        ("recall --length 0", "at least 2"),
        ("recall --kind poems", "no --kind 'poems'"),
        ("ruler --task ruler_qa_squad", "Choose from niah_single_1"),
        ("ruler --length 100", "at least 256"),
        ("perplexity --every often", "whole numbers"),
        ("tasks", "line 1: not valid JSON"),
    ],
)
def test_mistakes_are_refused_before_the_model_loads(command, arguments, message):
    code, _, errors = command("eval", *arguments.split(), "-f", DOCUMENT, "--model", "./missing")
    assert code == 1 and message in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("perplexity --length 641", "640 positions"),
        ("perplexity --length 32 --last 31", "no prompt"),
        ("recall --length 100", "no room"),
        ("attention --length 5", "too short"),
    ],
)
def test_lengths_that_cannot_work_are_refused(command, byte_model_path, arguments, message):
    code, _, errors = command("eval", *arguments.split(), "-f", DOCUMENT, "-m", byte_model_path, "-p", "h2o")
    assert code == 1 and message in errors


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [("lm_eval", ["--task", "piqa"], "tasks"), ("matplotlib", ["--plot", "plot.png"], "report")],
)
def test_a_missing_extra_is_named(command, monkeypatch, module, arguments, extra):
    monkeypatch.setitem(sys.modules, module, None)
    code, _, errors = command("eval", "tasks", *arguments)
    assert code == 1 and f'pip install ".[{extra}]"' in errors


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ("perplexity --length 64 --windows 2 --tolerance 9000%", "Smallest within 9000%: h2o at 16"),
        ("recall --contexts 1", "0/5"),
        ("attention --length 48 --windows 2", "rank correlation"),
        ("tasks --shots 1", "acc_norm"),
        ("summaries -n 4", "ROUGE-L"),
    ],
)
def test_each_measure_gives_a_table_and_a_plot(
    command, byte_model_path, choices_file, jsonl, arguments, shown
):
    articles = jsonl([{"article": "The river rose in the night. " * 3, "summary": "A flood."}], "news.jsonl")
    file = {"tasks": choices_file, "summaries": articles}.get(arguments.split()[0], DOCUMENT)
    plot = articles.with_name("plot.svg")
    shared = ["-m", byte_model_path, "--no-pack", "-p", "h2o,window", "-b", "16,32", "--plot", plot]
    code, output, errors = command("eval", *arguments.split(), "-f", file, *shared)
    assert code == 0, errors
    assert shown in output and "\nfull " in output and "transformers 5." in output
    assert all(f"<!-- {label} -->" in plot.read_text() for label in ("full cache", "h2o", "window"))
