"""`kvprune eval prompts`."""

import json
import shutil

import pytest
import torch

from kvprune import H2O, Auto, PrunedCache
from kvprune.evaluation import sweep
from kvprune.serving.batch import comparing
from kvprune.serving.engine.prefill import Prefill
from kvprune.serving.engine.sampling import Sampler, Wish
from serving.real_templates import QUESTION, model_for, tokenizer_for
from serving.tools import byte_model, read_records, write_rows
from support import ROOT, random_tokens, varied_profile


@pytest.fixture(scope="module")
def model():
    return byte_model(max_position_embeddings=2048)


@pytest.fixture(scope="module")
def folder(model, tokenizer, tmp_path_factory):
    model.save_pretrained(path := tmp_path_factory.mktemp("long-byte-model"))
    tokenizer.save_pretrained(path)
    varied_profile(model).save(path / "profile.json")
    return path


@pytest.fixture
def compare(command, folder, tmp_path):
    def run(rows, *options):
        file = write_rows(tmp_path / "rows.jsonl", rows)
        profile = () if "-p" in options else ("--profile", folder / "profile.json")
        code, output, errors = command("eval", "prompts", file, "-m", folder, "-n", 8, *profile, *options)
        assert code == 0, errors
        return json.loads(output) if "--json" in options else output + errors

    return run


@torch.no_grad()
@pytest.mark.parametrize("name", ["auto", "h2o"])
def test_answers_and_divergences_are_those_of_generate(compare, model, tokenizer, name):
    prompts = [random_tokens(1, length, seed=length) for length in (700, 30, 400)]
    options = ("-b", "6x") if name == "auto" else ("-p", "h2o", "-b", "40")
    report = compare([{"prompt": each[0].tolist()} for each in prompts], *options, "--no-reread", "--json")
    policy, (full, pruned) = Auto("6x", varied_profile(model)) if name == "auto" else H2O(40), report["rows"]
    for prompt, theirs, ours in zip(prompts, full["answers"], pruned["answers"], strict=True):
        options, length = {"attention_mask": torch.ones_like(prompt), "max_new_tokens": 8}, prompt.shape[1]
        stock = model.generate(prompt, **options)
        own = model.generate(prompt, cache=PrunedCache(model, policy), **options)
        assert [theirs["text"], ours["text"]] == [tokenizer.decode(each[0, length:]) for each in (stock, own)]
        assert ours["same"] == (theirs["text"] == ours["text"])
        (cache := PrunedCache(model, policy)).expect([length])
        exact, rough = (
            model(stock[:, :-1], **given).logits[0, -8:].log_softmax(-1) for given in ({}, {"cache": cache})
        )
        nats = (exact.exp() * (exact - rough)).sum(-1).mean().item()
        assert ours["divergence"] == pytest.approx(nats, rel=0.05, abs=1e-5)
    assert [each["same"] for each in pruned["answers"]] == [False, True, False]
    assert pruned["same"]["low"] < pruned["same"]["value"] == 1 / 3 < pruned["same"]["high"]
    assert pruned["held"]["low"] < pruned["bytes"] < full["bytes"]


def test_a_chosen_budget_carries_over_to_a_batch_job(compare, command, folder, tmp_path, document):
    text = document.encode("ascii", "ignore").decode()[:900]
    chat = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": text + text[100:130]}]
    rows = [{"messages": chat, "kv_budget": "7x"}, {"prompt": text[300:], "kv_budget": "7x", "stop": "zz"}]
    found = compare(rows, "-b", "7x", "--json")["rows"][1]["answers"]
    options = "-m", folder, "--profile", folder / "profile.json", "-n", 8
    command("batch", tmp_path / "rows.jsonl", "-o", tmp_path / "out.jsonl", *options)
    for ours, record in zip(found, read_records(tmp_path / "out.jsonl"), strict=True):
        assert (ours["text"], ours["bytes"]) == (record["text"], record["usage"]["kv_cache"]["bytes"])
    assert found[0]["pinned"] and found[0]["reread"]


@pytest.mark.parametrize("options", [("-b", "8x"), ("-p", "h2o", "-b", "20%")])
def test_a_shared_prefix_is_read_once(compare, monkeypatch, options):
    counts, has_read = [], Prefill.has_read
    monkeypatch.setattr(
        Prefill, "has_read", lambda own, *given: counts.append(len(own.tokens)) or has_read(own, *given)
    )
    documents = [random_tokens(1000, seed=seed).tolist() for seed in (1, 2)]
    rows = [
        {"prompt": documents[each % 2] + random_tokens(5 + 7 * each, seed=each + 3).tolist()}
        for each in range(10)
    ]
    report = compare(rows, *options, "--json")
    assert [each["row"] for each in report["prompts"]] == list(range(1, 11))
    assert 2 * 2000 < sum(counts) < 2 * (2000 + 10 * 130)  # by the full cache and by the pruned one


def test_the_tolerance_names_the_smallest_budget_that_holds(compare):
    rows = [{"prompt": random_tokens(length, seed=length).tolist()} for length in (20, 50, 100, 200)]
    options = "-p", "h2o", "-b", "8,64,128,256", "--tolerance"
    assert "Smallest that changes at most 0% of the answers: h2o at 256" in compare(rows, *options, "0%")
    (found,) = compare(rows, *options, "50%", "--json")["smallest"]
    assert found["budget"] == "64" and not found["interval_within"]
    assert "No budget tried" in compare(rows, "-p", "h2o", "-b", "8", "--tolerance", "10%")


@pytest.fixture
def thinker(compare, tmp_path, monkeypatch):
    """Compares on a reasoning model that always writes a thought of 100 tokens, and then an answer of 12."""
    tokenizer, folder = tokenizer_for("qwen3", tags_are_tokens=False), tmp_path / "thinker"
    tokenizer.add_tokens(["<think>", "</think>"], special_tokens=True)
    for part in (tokenizer, model_for(tokenizer)):
        part.save_pretrained(folder)
    reply, written = tokenizer.encode(f"<think>{'hm' * 49}</think>It will rain</s>"), {}
    monkeypatch.setattr(
        Sampler, "wish", lambda own, *_: Wish(forced=next(written.setdefault(own, iter(reply))))
    )
    return lambda row, *options: compare(
        [row], "-m", folder, "-p", "h2o", "-b", "50x", "--tolerance", "5%", *options
    )


@pytest.mark.parametrize(
    "row",
    [{"messages": QUESTION}, {"messages": QUESTION, "include_reasoning": False}, {"prompt": "Rain?"}],
    ids=["chat", "hidden", "completion"],
)
@pytest.mark.parametrize(("most", "text", "cut"), [(60, "It will rain", None), (7, "It will", "answer")])
def test_a_thought_may_finish_and_the_limit_is_on_the_answer(thinker, row, most, text, cut):
    report = thinker(row, "-n", most, "--json")
    for each in report["rows"]:
        (found,) = each["answers"]
        assert (found["reasoning_content"], found["text"], found["cut"]) == ("hm" * 49, text, cut)
        assert (each["unchanged"], each["unanswered"], each["cut_short"]) == (1, 0, cut is not None)
    assert report["smallest"]


@pytest.mark.parametrize(("limit", "options"), [({"max_tokens": 60}, ()), ({}, ("--max-thought-tokens", 20))])
def test_an_answer_that_never_began_is_not_the_same(thinker, limit, options):
    report = thinker({"messages": QUESTION} | limit, *options, "--json")
    assert [(each["unchanged"], each["unanswered"]) for each in report["rows"]] == [(0, 1)] * 2
    assert report["smallest"] == []
    text = thinker({"messages": QUESTION} | limit, *options)
    assert "For 1 of 1 prompts a reply ended before its answer" in text and "No budget can be judged" in text


def test_a_long_reply_keeps_few_predictions(monkeypatch):
    monkeypatch.setattr(comparing, "_MOST_PREDICTIONS", 4)
    recording = comparing._Recording()
    for _ in range(30):
        recording(torch.zeros(2))
    assert list(recording.predictions) == [0, 8, 16, 24]


@pytest.mark.parametrize("template", [None, "{{ messages[0].content }}!"])
def test_a_run_resumes_only_under_the_same_template(compare, folder, tmp_path, monkeypatch, template):
    model, add = shutil.copytree(folder, tmp_path / "model"), sweep._State.add
    rows = [{"messages": [{"role": "user", "content": each}]} for each in ("One", "Two")]
    options = "-m", model, "-p", "h2o", "-b", "8"
    with monkeypatch.context() as patch, pytest.raises(AssertionError, match="Stopped"):
        patch.setattr(sweep._State, "add", lambda own, new: stop() if own.records[1:] else add(own, new))
        compare(rows, *options)
    if template:
        (model / "chat_template.jinja").write_text(template)
    text = compare(rows, *options)
    assert ("Resuming" in text, "chat_template.jinja has changed" in text) == (not template, bool(template))


def stop():
    raise OSError("Stopped")


@pytest.mark.parametrize("changed", [False, True])
def test_a_run_that_an_earlier_release_began_resumes_if_it_still_holds(
    command, tmp_path, monkeypatch, changed
):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "fixtures", tmp_path / "fixtures"))
    monkeypatch.setenv("KVPRUNE_CACHE", str(tmp_path))
    monkeypatch.setattr("kvprune.evaluation.subject.version", lambda name: "0")
    shutil.copytree("sweeps-prompts", tmp_path / "sweeps")
    shutil.copytree("tokenizer", "model", dirs_exist_ok=True)
    if changed:
        file = tmp_path / "fixtures" / "model" / "tokenizer.json"
        file.write_text(file.read_text().replace('"normalizer": null', '"normalizer": {"type": "Lowercase"}'))
    options = "-m", "model", "-n", 8, "--no-pack", "-p", "h2o", "-b", "16", "--json"
    _, output, errors = command("eval", "prompts", "batch-v1-prompts.jsonl", *options)
    assert ("4 of 8 runs are done" in errors) != changed
    assert json.loads(output)["rows"][1]["cut_short"] == 4 and not list(tmp_path.glob("sweeps/*"))


def test_it_takes_what_a_batch_job_takes(compare):
    schema = {"type": "json_schema", "json_schema": {"name": "it", "schema": {"type": "boolean"}}}
    rows = [
        {"prompt": "Plain", "kv_budget": "none"},
        {"custom_id": "a", "url": "/v1/completions", "body": {"model": "other", "prompt": ["One", "Two"]}},
        {"id": 7, "prompt": "Sampled", "temperature": 1.5, "n": 3, "echo": True, "logprobs": 2},
        {"messages": [{"role": "user", "content": "Is it?"}], "response_format": schema},
        {"prompt": "x" * 3000},
        {"nothing": 1},
    ]
    report = compare(rows, "-b", "10x", "--json")
    assert [each["id"] for each in report["prompts"]] == [None, "a", "a", "7", None]
    assert [each["row"] for each in report["skipped"]] == [5, 6]
    assert report["rows"][1]["unchanged"] == 5 and report["rows"][1]["answers"][4]["text"] in (
        "true",
        "false",
    )
    assert "2 of 6 rows are left out. Line 5: The prompt is too long" in compare(rows, "-b", "10x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--html", "rows.jsonl"), "would overwrite"),
        (("--html", "no/folder/page.html"), "no"),
        (("--tolerance", "few"), "--tolerance"),
        (("-p", "none"), "Name another policy"),
    ],
)
def test_mistakes_show_before_a_model_is_loaded(command, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    write_rows(tmp_path / "rows.jsonl", ["Hello"])
    code, _, errors = command("eval", "prompts", "rows.jsonl", "-m", "./missing", *options)
    assert code == 1 and message in errors and "Loading" not in errors
