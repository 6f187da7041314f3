import json

import pytest
from lm_eval.api.instance import Instance
from lm_eval.api.registry import get_model

import kvprune.evaluation.harness  # noqa: F401
from kvprune.evaluation import scoring


@pytest.fixture
def task_file(tmp_path, choices_file):
    def write(**fields):
        source = {"data_files": {"test": str(choices_file)}, "cache_dir": str(tmp_path / "data")}
        task = {"task": "local", "dataset_path": "json", "dataset_kwargs": source, "test_split": "test"}
        (path := tmp_path / "local.yaml").write_text(json.dumps(task | fields))
        return path

    return write


@pytest.fixture
def choices_task(task_file):
    return task_file(
        output_type="multiple_choice",
        doc_to_text="{{query}}",
        doc_to_choice="choices",
        doc_to_target="gold",
        metric_list=[{"metric": "acc"}, {"metric": "acc_norm"}],
    )


@pytest.mark.parametrize("kind", ["loglikelihood", "loglikelihood_rolling", "generate_until"])
def test_the_registered_model_equals_the_harness_own_until_it_evicts(byte_model_path, document, kind):
    arguments = {
        "loglikelihood": [(document[:90], " and so"), (document[:50] + " ", "on"), ("", document[:40])],
        "loglikelihood_rolling": [(document[:700],), (document[:60],)],
        "generate_until": [(document[:90], {"until": ["e"], "max_gen_toks": 12})],
    }[kind]
    requests = [Instance(kind, {}, each, index) for index, each in enumerate(arguments)]

    def answers(name, options=""):
        model = get_model(name).create_from_arg_string(f"pretrained={byte_model_path},device=cpu{options}")
        return [each[0] if kind == "loglikelihood" else each for each in getattr(model, kind)(requests)]

    stock = [pytest.approx(each, abs=0.01) for each in answers("hf")]
    assert answers("kvprune", ",policy=none") == stock
    assert answers("kvprune", ",policy=h2o,budget=1000") == stock
    pruned = answers("kvprune", ",policy=a2sf,budget=0.2,alpha=0.5")
    assert all(ours != theirs for ours, theirs in zip(pruned, stock, strict=True))


def test_a_task_scores_the_same_through_the_harness_and_from_its_file(evaluated, choices_task, choices_file):
    rows = evaluated("tasks", "--task", choices_task, "-f", choices_file, "-p", "h2o", "-b", "8")["rows"]
    assert [row["task"] for row in rows[:4]] == ["local"] * 4 and len(rows) == 8
    for theirs, ours in zip(rows[:4], rows[4:], strict=True):
        for name in ("metric", "samples", "bytes", "score", "change", "calibration_error"):
            assert theirs.get(name) == pytest.approx(ours.get(name))
    assert rows[1]["bytes"] < rows[0]["bytes"] / 4 and rows[1]["confidence"] != rows[0]["confidence"]


def test_candidates_get_the_same_examples_and_are_scored_once(evaluated, choices_task, monkeypatch):
    batches, score = [], scoring.score_batch
    monkeypatch.setattr(scoring, "score_batch", lambda *given: batches.append(given[1]) or score(*given))
    evaluated("tasks", "--task", choices_task, "--shots", 2, "--limit", 2, "-p", "h2o")
    assert len(batches) == 2 and batches[0] == batches[1] and len(batches[0]) == 6
    assert all(len(request.context) > 100 for request in batches[0])


def test_a_metric_that_is_no_mean_has_no_interval(evaluated, task_file):
    task = task_file(output_type="loglikelihood_rolling", doc_to_text="", doc_to_target="{{query}}")
    rows = [
        row
        for row in evaluated("tasks", "--task", task, "-p", "h2o")["rows"]
        if row["metric"] == "bits_per_byte"
    ]
    assert rows[1]["change"] == {
        "value": rows[1]["score"]["value"] - rows[0]["score"]["value"],
        "low": None,
        "high": None,
    }
    assert rows[1]["change"]["value"] != 0 and rows[1]["bytes"] < rows[0]["bytes"] / 2


def test_a_task_without_its_data_is_a_clear_error(command, byte_model_path, choices_task, choices_file):
    choices_file.unlink()
    code, _, errors = command("eval", "tasks", "--task", choices_task, "-m", byte_model_path, "-p", "h2o")
    assert code == 1 and "Cannot load" in errors
