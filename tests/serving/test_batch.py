import json
import shutil
from pathlib import Path

import huggingface_hub
import pytest
from openai.types.chat import ChatCompletion
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from kvprune import H2O, loading
from kvprune.serving.batch.partial_output import PartialOutput
from serving.tools import byte_model, greedy_text, launched, read_records, while_running, write_rows
from support import ROOT, mode_of, random_gates

ROWS = [{"id": f"é{number}", "prompt": "Café " * (1 + number * 7 % 11)} for number in range(6)]
PRUNING = ("--policy", "h2o", "--budget", "16", "--no-pack")


@pytest.fixture
def output(tmp_path):
    return tmp_path / "answers.jsonl"


@pytest.fixture
def partial(tmp_path):
    return tmp_path / "answers.jsonl.partial"


@pytest.fixture
def prompts(tmp_path):
    return write_rows(tmp_path / "prompts.jsonl", ROWS)


@pytest.fixture
def batch(command, model_path, prompts, output):
    def run(*options):
        return command("batch", prompts, "-o", output, "--model", model_path, *PRUNING, "-n", 10, *options)

    return run


@pytest.fixture
def interrupt(batch, monkeypatch):
    """Runs the job until it has three answers."""

    def run(*options):
        add = PartialOutput.add

        def add_three(ledger, record):
            if len(ledger.records) == 3:
                raise OSError("No space left on device")
            add(ledger, record)

        with monkeypatch.context() as patch:
            patch.setattr(PartialOutput, "add", add_three)
            assert batch(*options)[0] == 1

    return run


def test_answers_come_in_the_inputs_order_and_a_bad_row_gets_a_record(
    batch, prompts, output, partial, model, tokenizer
):
    lines = [
        '{"id": {"a": 1}, "prompt": "Long", "max_tokens": 30.0}',
        "",
        '{"prompt": "cut',
        '{"id": 7, "prompt": "x", "suffix": "y"}',
        json.dumps({"prompt": "x" * 300}),
        '{"id": NaN, "prompt": "x"}',
        '{"messages": [{"role": "user", "content": "Hi"}], "prompt": null, "max_tokens": 2}',
        '"Bare"',
    ]
    prompts.write_text("\n".join(lines))
    code, summary, _ = batch("--json")
    assert (code, partial.exists()) == (0, False)
    assert json.loads(summary).items() >= {"rows": 7, "errors": 4, "new_tokens": 42}.items()
    records = read_records(output)
    assert [record["row"] for record in records] == [1, 2, 3, 4, 5, 6, 7]
    assert [record["id"] for record in records[:3]] == [{"a": 1}, None, 7]
    assert [(each["error"]["line"], each["error"]["param"]) for each in records[1:5]] == [
        (3, None),
        (4, "suffix"),
        (5, "prompt"),
        (6, "id"),
    ]
    for index, prompt, count in ((0, "Long", 30), (5, "[user]Hi[assistant]", 2), (6, "Bare", 10)):
        assert records[index]["text"] == greedy_text(model, tokenizer, H2O(16), prompt, count)


@pytest.mark.filterwarnings("ignore::kvprune.KVPruneWarning")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "windows-1252"])
def test_a_file_from_windows_reads_like_a_clean_one(batch, prompts, output, encoding):
    batch("--temperature", 1)
    clean = output.read_bytes()
    output.unlink()
    lines = [json.dumps(row, ensure_ascii=False) for row in ROWS]
    prompts.write_bytes("\r\n\r\n".join(lines).encode(encoding))
    assert batch("--temperature", 1)[0] == 0
    assert output.read_bytes() == clean


@pytest.mark.parametrize(
    "spell",
    [
        json.dumps,
        lambda rows: "\ufeff" + json.dumps(rows, indent=2).replace("\n", "\r\n"),
        lambda rows: "\n".join(json.dumps(row, indent=2) for row in rows),
    ],
    ids=["array", "indented array", "indented objects"],
)
def test_json_reads_like_jsonl(batch, prompts, output, model, tokenizer, spell):
    prompts.write_bytes(spell([{"prompt": "The harbour", "stop": ["END"]}, {"prompt": 5}]).encode())
    assert batch()[0] == 0
    good, bad = read_records(output)
    assert good["text"] == greedy_text(model, tokenizer, H2O(16), "The harbour", 10)
    assert bad["error"]["line"] == {1: 1, 11: 8, 9: 7}[prompts.read_text().count("\n") + 1]


def test_other_columns_are_passed_through(batch, prompts, output):
    extra = {"label": None, "user": "me", "body": {"a": [1]}}
    row = extra | {"score": float("nan"), "text": "theirs", "row": 9}
    write_rows(prompts, [row | {"prompt": "x", "n": 2, "logprobs": 0}, row | {"prompt": 5}])
    batch()
    good, bad = read_records(output)
    for record in (good, bad):
        assert record.items() >= (extra | {"score": None, "input_text": "theirs", "input_row": 9}).items()
    assert [each["text"] for each in good["choices"]] == [good["text"]] * 2
    assert len(good["logprobs"]["tokens"]) == 10


def test_openais_rows_are_answered_in_openais_format(batch, prompts, output, model, tokenizer):
    chat = {"model": "gpt-4o-mini", "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 4}
    bodies = {"chat/completions": chat, "completions": {"prompt": "x"}, "embeddings": {"input": "x"}}
    rows = [
        {"custom_id": url, "method": "POST", "url": f"/v1/{url}", "body": body}
        for url, body in bodies.items()
    ]
    write_rows(prompts, rows)
    prompts.write_text(prompts.read_text() + '{"custom_id": "cut')
    _, summary, warnings = batch("--json")
    assert (
        json.loads(summary).items() >= {"errors": 2, "new_tokens": 14}.items() and "another model" in warnings
    )
    records = read_records(output)
    assert all(list(each) == ["id", "custom_id", "response", "error"] for each in records)
    assert [
        (each["custom_id"], each["response"]["status_code"], bool(each["error"])) for each in records
    ] == [*zip([*bodies, None], [200, 200, 400, 400], [False, False, True, True], strict=True)]
    message = ChatCompletion.model_validate(records[0]["response"]["body"]).choices[0].message
    assert message.content == greedy_text(model, tokenizer, H2O(16), "[user]Hi[assistant]", 4)


def test_a_shared_prefix_is_read_once_even_in_little_memory(batch, prompts, output, one_request):
    write_rows(prompts, [f"{'Shared. ' * 15}{letter} differs" for letter in "abcdefghij"])
    outputs = []
    # When rows run one by one, only the second shows what they share.
    for options, reused in (((), 9), (("--cache-memory", f"{3 * one_request}B"), 8), (("--no-reuse",), 0)):
        assert json.loads(batch("--json", *options)[1])["cached_tokens"] == reused * 120
        outputs.append(output.read_bytes())
        output.unlink()
    assert len(set(outputs)) == 1


@pytest.mark.filterwarnings("ignore::kvprune.KVPruneWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [("h2o", PRUNING), ("auto", ("--profile", "profile-v1.json")), ("none", ("--policy", "none"))],
)
def test_output_that_the_first_release_left_unfinished_resumes(command, tmp_path, monkeypatch, name, options):
    fixtures, output = ROOT / "tests" / "fixtures", f"batch-v1-{name}.jsonl"
    monkeypatch.chdir(shutil.copytree(fixtures, tmp_path / "fixtures"))
    inner = Tokenizer(models.BPE({chr(32 + token): token for token in range(97)}, []))
    inner.decoder = decoders.Fuse()
    PreTrainedTokenizerFast(tokenizer_object=inner).save_pretrained("model")
    options = ("-o", output, "-m", "model", "-n", 8, "--no-pack", "--json", *options)
    assert json.loads(command("batch", "batch-v1-prompts.jsonl", *options)[1])["resumed"] == 3
    records = read_records(tmp_path / "fixtures" / output)
    assert records[:3] == sorted(
        read_records(fixtures / f"{output}.partial")[1:], key=lambda each: each["row"]
    )
    assert [each["usage"]["completion_tokens"] for each in records[3:]] == [8, 8]
    assert all(each["usage"].pop("kv_cache")["bytes"] for each in records[3:])  # which that release lacked
    if name == "h2o":
        assert records == read_records(fixtures / "batch-v1-h2o-answers.jsonl")


@pytest.mark.filterwarnings("ignore::kvprune.KVPruneWarning")
def test_unfinished_output_of_format_2_resumes(command, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "fixtures", tmp_path / "fixtures"))
    shutil.copytree("tokenizer", "model", dirs_exist_ok=True)
    before = sorted(read_records(Path("batch-v2-auto.jsonl.partial"))[1:], key=lambda each: each["row"])
    options = "-o", "batch-v2-auto.jsonl", "-m", "model", "-n", 8, "--profile", "profile-v3.json", "--json"
    assert json.loads(command("batch", "batch-v1-prompts.jsonl", *options)[1])["resumed"] == 3
    records = read_records(Path("batch-v2-auto.jsonl"))
    assert [each.get("text") for each in records[:4]] == [each.get("text") for each in (*before, before[0])]


def test_answers_are_private(batch, interrupt, output, partial):
    interrupt()
    assert mode_of(partial) == 0o600
    partial.chmod(0o644)  # as earlier releases left it
    interrupt()
    assert mode_of(partial) == 0o600
    batch()
    assert mode_of(output) == 0o600


@pytest.mark.parametrize("where", ["folder", "hub"])
@pytest.mark.parametrize(
    "file", ["chat_template.jinja", "additional_chat_templates/tool_use.jinja", "config.json"]
)
def test_a_job_is_not_resumed_under_another_template(
    batch, interrupt, model_path, tmp_path, monkeypatch, where, file
):
    repository, revision = tmp_path / "models--someone--tiny", "0" * 40
    folder = shutil.copytree(model_path, repository / "snapshots" / revision)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(revision)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(loading, "_source", lambda _: (str(folder), {}))
    monkeypatch.setattr("kvprune.serving.service.processor_of", lambda _: None)
    options = "--model", folder if where == "folder" else "someone/tiny"
    interrupt(*options)
    (folder / file).parent.mkdir(exist_ok=True)
    with (folder / file).open("a") as opened:
        opened.write(" ")
    code, _, errors = batch(*options)
    assert code == 1 and "its files have changed" in errors


def test_equal_prompts_get_different_samples(batch, prompts, output):
    write_rows(prompts, ["Same"] * 3)
    batch("--temperature", 1)
    assert len({record["text"] for record in read_records(output)}) == 3


def test_a_record_cut_short_is_answered_again(batch, interrupt, output, partial, one_request):
    batch("--temperature", 1)
    whole = output.read_bytes()
    output.unlink()
    interrupt("--temperature", 1)
    partial.write_bytes(partial.read_bytes()[:-9])
    interrupt("--temperature", 1)
    assert not output.exists()
    assert (
        json.loads(batch("--temperature", 1, "--json", "--cache-memory", f"{2 * one_request}B")[1])["resumed"]
        == 3
    )
    assert output.read_bytes() == whole


def test_another_jobs_progress_is_neither_used_nor_lost(batch, interrupt, prompts, partial):
    interrupt()
    kept = partial.read_bytes()
    assert "another policy or budget" in batch("--budget", 32)[2]
    assert "another policy or budget" in batch("--every", 4)[2]
    write_rows(prompts, ROWS[::-1])
    assert "another input" in batch()[2]
    assert partial.read_bytes() == kept
    partial.write_bytes(kept.replace(b'"format_version": 2', b'"format_version": 3'))
    assert "Upgrade kvprune" in batch()[2]


def test_a_killed_job_resumes_with_no_row_lost_or_doubled(
    batch, prompts, output, partial, model_path, tmp_path, model, tokenizer, one_request
):
    write_rows(prompts, [ROWS[number % 6] | {"id": number} for number in range(120)])
    log, slowly = tmp_path / "log", ("--cache-memory", f"{one_request}B")
    with launched(log, "batch", prompts, "-o", output, "-m", model_path, *PRUNING, "-n", 10, *slowly) as job:
        while_running(job, log, lambda: partial.exists() and partial.read_text().count("\n") > 5)
        job.kill()
    assert not output.exists()
    assert 5 <= json.loads(batch("--json")[1])["resumed"] < 120
    texts = [greedy_text(model, tokenizer, H2O(16), row["prompt"], 10) for row in ROWS]
    assert [(each["id"], each["text"]) for each in read_records(output)] == list(enumerate(texts * 20))


def test_an_existing_output_is_not_overwritten(batch, output):
    output.write_text("yesterday's")
    assert "exists already" in batch()[2]
    assert output.read_text() == "yesterday's"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n", "It is empty"),
        ("id,prompt\n1,a", "Line 1: This is not valid JSON"),
        ('{"text": "a"}', "a prompt"),
        ('[{"prompt": "a", "stop": [\n"END"\n]}', "is not valid JSON"),
        ('{"prompt": "a"}\n{"prompt": "b", "stop": [\n"END"\n', "is not valid JSON"),
    ],
)
def test_a_file_without_a_good_row_is_refused_before_a_model_loads(batch, prompts, content, message):
    prompts.write_text(content)
    code, _, errors = batch("--model", "./missing")
    assert code == 1 and message in errors


def test_learned_gates_answer_a_job(command, prompts, output, model_path, model, tmp_path):
    options = (
        "--policy",
        "learned",
        "--gates",
        random_gates(model, tmp_path / "gates"),
        "--no-pack",
        "-n",
        2,
    )
    assert command("batch", prompts, "-o", output, "-m", model_path, *options)[0] == 0
    assert [each["usage"]["completion_tokens"] for each in read_records(output)] == [2] * 6


def test_a_job_without_one_answer_fails(batch, prompts):
    write_rows(prompts, ["x" * 300])
    code, _, errors = batch()
    assert code == 1 and "No row got an answer" in errors


@pytest.mark.parametrize("replaced", ["model", "gates"])
def test_a_job_whose_files_were_replaced_is_not_resumed(
    command, interrupt, batch, model_path, model, partial, tmp_path, replaced
):
    folder, gates = shutil.copytree(model_path, tmp_path / "model"), random_gates(model, tmp_path / "gates")
    options = ("--model", folder, "--policy", "learned", "--gates", gates, "--json")
    interrupt(*options)
    kept, file = partial.read_bytes(), gates if replaced == "gates" else folder / "model.safetensors"
    original = file.read_bytes()
    if replaced == "gates":
        random_gates(model, gates, bias=1.0)
    else:
        (tuned := byte_model()).model.norm.weight.data[17] += 1
        tuned.save_pretrained(folder)
    code, _, errors = batch(*options)
    assert (code, partial.read_bytes()) == (
        1,
        kept,
    ) and f"another {replaced}: its files have changed" in errors
    file.write_bytes(original)
    (folder / "notes.txt").write_text("No part of the model")
    assert json.loads(batch(*options)[1])["resumed"] == 3


@pytest.mark.parametrize("depth", [501, 970, 5000])
@pytest.mark.parametrize("spell", ["{}\n{}\n{}", "[{},\n{},\n{}]"], ids=["lines", "array"])
def test_a_column_that_is_nested_too_deep_is_one_bad_row(batch, prompts, output, spell, depth):
    rows = [f'{{"prompt": "[", "notes": {"[" * levels}{"]" * levels}}}' for levels in (500, depth, 1)]
    prompts.write_text(spell.format(*rows))
    assert batch()[0] == 0
    first, bad, last = read_records(output)
    assert first["text"] == last["text"] and str(first["notes"]).count("[") == 500
    assert bad["error"]["line"] == 2 and "deep" in bad["error"]["message"]


def test_a_url_may_lack_its_version(batch, prompts, output):
    chat, plain = {"messages": [{"role": "user", "content": "Hi"}]}, {"prompt": "x"}
    bodies = {"/chat/completions": chat, "v1/chat/completions/": chat, "/completions": plain}
    write_rows(prompts, [{"custom_id": url, "url": url, "body": body} for url, body in bodies.items()])
    batch()
    kinds = [each["response"]["body"]["object"] for each in read_records(output)]
    assert kinds == ["chat.completion", "chat.completion", "text_completion"]
