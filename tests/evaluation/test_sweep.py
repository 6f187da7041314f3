import json
import shutil

import pytest
from transformers import AutoModelForCausalLM

from kvprune import KVPruneWarning
from kvprune.evaluation import subject as subject_module
from kvprune.evaluation import sweep as sweeping
from kvprune.evaluation.candidates import combine
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Sweeps, sweep
from support import ROOT, mode_of


@pytest.fixture(autouse=True)
def states(tmp_path, monkeypatch):
    monkeypatch.setenv("KVPRUNE_CACHE", str(tmp_path))
    return lambda: list(tmp_path.glob("sweeps/*"))


class Measure:
    def __init__(self, stop_after=None):
        self.runs, self.stop_after = 0, stop_after

    def __call__(self, sample):
        def measure(candidate):
            if self.runs == self.stop_after:
                raise KeyboardInterrupt
            self.runs += 1
            return {"sample": sample, "name": candidate.name}

        return measure


def interrupt(subject):
    with pytest.raises(KeyboardInterrupt):
        sweep(subject, "test", [1, 2, 3], Measure(stop_after=3))


def test_an_interrupted_run_does_only_the_rest(subject_for, states, capsys):
    interrupt(subject_for())
    results = sweep(subject_for(), "test", [1, 2, 3], rest := Measure())
    assert results == [[{"sample": n, "name": name} for n in (1, 2, 3)] for name in ("full", "h2o")]
    assert rest.runs == 3 and "3 of 6" in capsys.readouterr().err and not states()


@pytest.mark.parametrize("change", ["samples", "budget", "weights"])
def test_another_run_takes_none_of_its_records(subject_for, change):
    interrupt(subject_for())
    subject = subject_for(budgets=["30%" if change == "budget" else "20%"])
    if change == "weights":
        subject.model.lm_head.weight.data *= 2
    sweep(subject, "test", [1, 2, 4 if change == "samples" else 3], measure := Measure())
    assert measure.runs == 6


def test_unfinished_runs_are_private_even_if_an_earlier_release_left_them(subject_for, states, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "sweeps", tmp_path / "sweeps")
    interrupt(subject_for())
    assert [mode_of(each) for each in states()] == [0o600] * 2


def test_finished_sweeps_are_kept_until_the_whole_run_ends(subject_for):
    with pytest.raises(KeyboardInterrupt), Sweeps(subject_for()) as sweeps:
        sweeps.run("first", [1], Measure())
        sweeps.run("second", [1], Measure(stop_after=0))
    sweep(subject_for(), "first", [1], again := Measure())
    assert again.runs == 0


def test_records_reach_the_disk_before_any_interruption(subject_for, states, monkeypatch):
    monkeypatch.setattr(sweeping, "_SAVE_SECONDS", -1)

    def count_stored(candidate):
        return {"stored": sum(len(json.loads(path.read_text())["records"]) for path in states())}

    assert sweep(subject_for(), "test", [1, 2], lambda _: count_stored)[1] == [{"stored": 1}, {"stored": 3}]


@pytest.mark.parametrize("damage", [lambda text: text[:-9], lambda text: text.replace('n": 1', 'n": 99')])
def test_a_damaged_or_newer_state_is_not_used(subject_for, states, damage):
    interrupt(subject_for())
    states()[0].write_text(damage(states()[0].read_text()))
    with pytest.warns(KVPruneWarning, match="starts anew"):
        sweep(subject_for(), "test", [1, 2, 3], measure := Measure())
    assert measure.runs == 6


def test_an_upgrade_loses_no_unfinished_run(subject_for, monkeypatch):
    with monkeypatch.context() as earlier:
        real = subject_module.version
        earlier.setattr(subject_module, "version", lambda name: "0.1.0" if name == "kvprune" else real(name))
        interrupt(subject_for())
    monkeypatch.setattr(subject_module, "version", lambda name: "0.2.0" if name == "kvprune" else real(name))
    sweep(subject_for(), "test", [1, 2, 3], measure := Measure())
    assert measure.runs < 6


def test_a_sweep_that_an_earlier_release_left_unfinished_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "tests" / "fixtures")
    monkeypatch.setattr("kvprune.evaluation.subject.version", lambda name: "0")
    shutil.copytree("sweeps", tmp_path / "sweeps")
    candidates = combine(["h2o", "auto"], ["20%", "10x"], [], profile=["profile-v3.json"])
    subject = Subject(AutoModelForCausalLM.from_pretrained("model"), None, candidates)
    assert sweep(subject, "Fixture", [1, 2], rest := Measure())[1] == [{"run": 2}, {"run": 7}]
    assert rest.runs == 3
