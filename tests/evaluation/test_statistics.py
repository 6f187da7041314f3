import numpy as np
import pytest
from rouge_score.rouge_scorer import RougeScorer

from kvprune.evaluation import statistics
from kvprune.evaluation.measures.accuracy import calibration_error, compare_calibration, confidence_of
from kvprune.evaluation.measures.rouge import rouge


@pytest.mark.parametrize(("degrees", "printed"), [(1, 12.706), (3, 3.182), (30, 2.042), (100_000, 1.960)])
def test_t_matches_the_printed_tables(degrees, printed):
    assert statistics.t_quantile(degrees) == pytest.approx(printed, abs=1e-3)


def test_a_mean_has_students_interval_unless_there_is_one_sample():
    assert list(statistics.mean([1, 2, 3, 6]).values()) == pytest.approx([3, -0.437, 6.437], abs=1e-3)
    assert statistics.mean([4]) == {"value": 4, "low": None, "high": None}


def test_proportions_have_a_width_when_all_samples_agree():
    assert list(statistics.proportion([1] * 10).values()) == pytest.approx([1, 0.7225, 1], abs=1e-4)
    same = statistics.proportion_change([1, 0] * 9, [1, 0] * 9)
    assert list(same.values()) == pytest.approx([0, -0.098, 0.098], abs=1e-3)


def test_paired_intervals_cover_the_true_change():
    chance, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        full = chance.random(60) < 0.5
        found = statistics.proportion_change(full & (chance.random(60) < 0.7), full)
        covered += found["low"] <= -0.15 <= found["high"]
    assert 920 <= covered <= 985


def test_calibration_error_weighs_bins_by_their_counts():
    confidences, hits = np.array([0.95, 1.0, 0.9, 0.55]), np.array([1, 0, 1, 1])
    assert calibration_error(confidences, hits) == pytest.approx((0.85 + 0.45) / 4)
    assert confidence_of([-1000, -1000 - np.log(3)]) == pytest.approx(0.75)


def test_overconfidence_shows_as_a_paired_change():
    change = compare_calibration([(0.9, 1), (0.9, 0)] * 200, [(0.5, 1), (0.5, 0)] * 200)["calibration_change"]
    assert 0.25 < change["low"] < 0.39 and change["value"] == pytest.approx(0.4)


def test_rouge_equals_the_reference_package(document):
    scorer, words = (
        RougeScorer(["rouge1", "rouge2", "rougeL"]),
        document.encode("ascii", "ignore").decode().split(),
    )
    for start in (0, 50, 100):
        text, reference = " ".join(words[start : start + 30]), " ".join(words[start + 20 : start + 70])
        theirs = {name: score.fmeasure for name, score in scorer.score(reference, text).items()}
        assert rouge(text, reference) == pytest.approx(theirs)
    assert rouge("", "Привет мир")["rougeL"] == 0
    assert rouge("привет, мир!", "Привет мир")["rouge2"] == 1
