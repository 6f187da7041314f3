import json

import pytest

from kvprune import H2O
from kvprune.serving.ledger import Ledger
from serving.tools import greedy_text, launched, read_records, while_running, write_rows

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
        add = Ledger.add

        def add_three(ledger, record):
            if len(ledger.records) == 3:
                raise OSError("No space left on device")
            add(ledger, record)

        with monkeypatch.context() as patch:
            patch.setattr(Ledger, "add", add_three)
            assert batch(*options)[0] == 1

    return run


def test_answers_come_in_the_inputs_order_and_a_bad_row_gets_a_record(
    batch, prompts, output, partial, model, tokenizer
):
    lines = [
        '{"id": {"a": 1}, "prompt": "Long", "max_tokens": 30.0}',
        "",
        '{"prompt": "cut',
        '{"id": 7, "prompt": "x", "top_k": 3}',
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
        (4, "top_k"),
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


def test_equal_prompts_get_different_samples(batch, prompts, output):
    write_rows(prompts, ["Same"] * 3)
    batch("--temperature", 1)
    assert len({record["text"] for record in read_records(output)}) == 3


def test_a_record_cut_short_is_answered_again(batch, interrupt, output, partial):
    batch("--temperature", 1)
    whole = output.read_bytes()
    output.unlink()
    interrupt("--temperature", 1)
    partial.write_bytes(partial.read_bytes()[:-9])
    interrupt("--temperature", 1)
    assert not output.exists()
    assert json.loads(batch("--temperature", 1, "--json", "--cache-memory", "20kB")[1])["resumed"] == 3
    assert output.read_bytes() == whole


def test_another_jobs_progress_is_neither_used_nor_lost(batch, interrupt, prompts, partial):
    interrupt()
    kept = partial.read_bytes()
    assert "another policy or budget" in batch("--budget", 32)[2]
    write_rows(prompts, ROWS[::-1])
    assert "another input" in batch()[2]
    assert partial.read_bytes() == kept
    partial.write_bytes(kept.replace(b'"format_version": 1', b'"format_version": 2'))
    assert "Upgrade kvprune" in batch()[2]


def test_a_killed_job_resumes_with_no_row_lost_or_doubled(
    batch, prompts, output, partial, model_path, tmp_path, model, tokenizer
):
    write_rows(prompts, [ROWS[number % 6] | {"id": number} for number in range(300)])
    log, slowly = tmp_path / "log", ("--cache-memory", "10kB")
    with launched(log, "batch", prompts, "-o", output, "-m", model_path, *PRUNING, "-n", 10, *slowly) as job:
        while_running(job, log, lambda: partial.exists() and partial.read_text().count("\n") > 5)
        job.kill()
    assert not output.exists()
    assert 5 <= json.loads(batch("--json")[1])["resumed"] < 300
    texts = [greedy_text(model, tokenizer, H2O(16), row["prompt"], 10) for row in ROWS]
    assert [(each["id"], each["text"]) for each in read_records(output)] == list(enumerate(texts * 50))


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
    ],
)
def test_a_file_without_a_good_row_is_refused_before_a_model_loads(batch, prompts, content, message):
    prompts.write_text(content)
    code, _, errors = batch("--model", "./missing")
    assert code == 1 and message in errors


def test_a_job_without_one_answer_fails(batch, prompts):
    write_rows(prompts, ["x" * 300])
    code, _, errors = batch()
    assert code == 1 and "No row got an answer" in errors
