import pytest
import torch

import kvprune
from kvprune.evaluation.measures import perplexity
from kvprune.evaluation.sweep import smallest_within
from kvprune.evaluation.windows import windows_of
from support import ROOT, varied_profile

DOCUMENT = ROOT / "examples" / "document.txt"


@torch.no_grad()
@pytest.mark.parametrize(("last", "prefill"), [(None, "streaming"), (100, "streaming"), (100, "dense")])
def test_figures_equal_a_direct_computation(subject_for, document, last, prefill):
    subject = subject_for(prefill=[prefill])
    model, tokens = subject.model, torch.tensor([subject.encode(document)[:400]])
    cache, first = kvprune.PrunedCache(model, kvprune.H2O(0.2, prefill=prefill)), 299 if last else 400
    pruned = torch.cat([model(part, cache=cache).logits for part in tokens.split(first, 1)], 1)
    scored = slice(-(last or 399) - 1, -1)
    ours, full = pruned[0, scored].log_softmax(1), model(tokens).logits[0, scored].log_softmax(1)

    rows = perplexity.evaluate(subject, document, 1, 400, last, None)["rows"]
    for row, predicted in zip(rows, (full, ours), strict=True):
        loss = torch.nn.functional.nll_loss(predicted, tokens[0, -len(predicted) :])
        assert row["perplexity"]["value"] == pytest.approx(loss.exp().item(), rel=1e-4)
    divergence = torch.nn.functional.kl_div(ours, full, log_target=True, reduction="batchmean").item()
    assert divergence > 0.01 and rows[1]["divergence"]["value"] == pytest.approx(divergence, rel=1e-3)
    agreement = (ours.argmax(1) == full.argmax(1)).float().mean().item()
    assert rows[1]["agreement"]["value"] == pytest.approx(agreement, abs=0.011)
    assert rows[1]["bytes"] == cache.nbytes
    late = torch.nn.functional.kl_div(ours[-192:], full[-192:], log_target=True, reduction="batchmean")
    assert rows[1]["tail_divergence"]["value"] == pytest.approx(late.item(), rel=1e-3)
    at_16_bits = 399 * 2 * 2 * 2 * 16 * 2
    assert [row["factor"] for row in rows] == pytest.approx([0.5, at_16_bits / cache.nbytes])


def test_windows_are_spread_and_never_overlap(subject_for):
    subject = subject_for()
    for repeats in (10, 10_000):  # the larger text is tokenised only in part
        text = "".join(letter * repeats for letter in "abcd")
        assert [subject.tokenizer.decode(each) for each in windows_of(subject, text, 2, 4)] == [
            "aaaa",
            "cccc",
        ]
    assert len(windows_of(subject, "x" * 25, 8, 10)) == 2


def test_a_short_file_is_one_window(evaluated, tmp_path):
    (file := tmp_path / "short.txt").write_text("A few words only.")
    report = evaluated("perplexity", "-f", file, "-p", "h2o", "-b", "8")
    assert report["settings"] == {"windows": 1, "length": 17, "scored_tokens": 16}
    assert report["rows"][1]["change"]["low"] is None


def test_the_smallest_budget_within_the_tolerance_is_named():
    def row(label, size, value, high):
        change = {"value": value, "high": high}
        return {"label": label, "budget": str(size), "bytes": size, "factor": 100 / size, "change": change}

    rows = [row("a", 40, 0, 0.01), row("a", 30, 0.01, 0.03), row("a", 10, 0.2, 0.3), row("b", 20, 0, 0.01)]
    found = smallest_within([*rows, row("c", 5, 0.5, 0.6)], 0.02)
    assert [(each["label"], each["bytes"], each["interval_within"]) for each in found] == [
        ("b", 20, True),
        ("a", 30, False),
    ]


def test_text_reads_the_same_however_it_is_saved(evaluated, tmp_path):
    text, reports = "Ein Café am Fluß.\n\nZwei Wörter mehr, und noch eins.\n", []
    for encoding in ("utf-8", "utf-16"):
        (file := tmp_path / "text.txt").write_text(text, encoding, newline="\r\n" if reports else "\n")
        reports.append(evaluated("perplexity", "-f", file, "-p", "window", "-b", "9"))
    assert reports[0] == reports[1]


def test_several_profiles_share_one_baseline(evaluated, subject_for, tmp_path):
    profile, paths = (
        varied_profile(subject_for().model),
        [tmp_path / "a.json", tmp_path / "b.json"],
    )
    for path in paths:
        profile.save(path)
    given = ["--profile", paths[0], "--profile", paths[1], "--length", 64, "--windows", 2]
    rows = evaluated("perplexity", "-f", DOCUMENT, "-p", "auto", *given)["rows"]
    assert [row["options"].get("profile") for row in rows] == [None, *map(str, paths)]
    assert rows[1]["losses"] == rows[2]["losses"] != rows[0]["losses"]
