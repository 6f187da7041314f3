import json
import re
import subprocess
import sys
from importlib.metadata import version

import pytest

from support import tiny_model

PROMPT = "Café prices – “dear” they said.\nThe naïve guest paid €5 and left.\n"


@pytest.fixture
def generate(command, tiny_chat_path):
    def run(*arguments, **more):
        return command(
            "generate", "--model", tiny_chat_path, "--no-pack", "-n", 6, "--policy", "h2o", *arguments, **more
        )

    return run


def test_help_does_not_import_torch():
    script = "import sys, kvprune.cli; sys.modules['torch'] = None; kvprune.cli.main()"
    for arguments in ([], ["generate"]):
        assert b"Usage" in subprocess.check_output([sys.executable, "-c", script, *arguments, "--help"])


def test_text_goes_to_standard_output_and_the_summary_to_standard_error(generate):
    code, text, summary = generate(PROMPT, "--budget", "9")
    report = json.loads(generate(PROMPT, "--budget", "9", "--json")[1])
    assert (code, text) == (0, report["text"] + "\n")
    assert f"{report['tokens_seen']} tokens seen, 9 kept per head" in summary
    assert "tokens/s" in summary
    assert report["full_cache_bytes"] == report["tokens_seen"] * 2 * 2 * 2 * 16 * 4 > report["cache_bytes"]


def test_the_summary_compares_with_the_16_bit_cache(generate, document):
    report = json.loads(generate(document, "--json")[1])
    assert report["full_16_bit_bytes"] == report["full_cache_bytes"] / 2
    assert report["factor"] == report["full_16_bit_bytes"] / report["cache_bytes"] > 1.5
    assert f"{report['factor']:.1f}x smaller than a 16-bit cache's" in generate(document)[2]


def test_it_says_when_nothing_was_evicted(generate):
    _, text, summary = generate(PROMPT)
    assert "nothing was evicted" in summary and "16-bit" not in summary
    assert generate(PROMPT, "--policy", "none")[1] == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_files_read_alike(generate, tmp_path, encoding):
    data = PROMPT.replace("\n", "\r\n").encode(encoding)
    (tmp_path / "prompt.txt").write_bytes(data)
    assert (
        generate("--file", tmp_path / "prompt.txt")[1] == generate(stdin=data)[1] == generate(PROMPT[:-1])[1]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hi", "--budget", "0"], "budget"),
        (["hi", "--budget", "-3"], "budget"),
        (["hi", "--budget", "1.5"], "budget"),
        (["hi", "--budget", "nan"], "budget"),
        (["hi", "--policy", "window", "--budget", "3"], "at least 5 slots"),
        (["hi", "--policy", "a2sf", "--alpha", "2"], "alpha"),
        (["hi", "--alpha", "0.5"], "does not apply"),
        (["hi", "--policy", "lru"], "no policy"),
        (["hi", "--device", "abacus"], "device"),
        (["hi", "--dtype", "int3"], "dtype"),
        (["hi", "--model", "./no-such-model"], "does not exist"),
        (["--file", "no-such-file.txt"], "does not exist"),
        (["hi", "--encoding", "klingon"], "no text encoding"),
        (["hi", "--backend", "abacus"], "backend"),
        ([" "], "empty"),
        ([], "empty"),
    ],
)
def test_bad_input_gets_one_line(generate, arguments, message):
    code, output, error = generate(*arguments)
    (line,) = (line for line in error.splitlines() if not line.startswith("Loading "))
    assert (code, output) == (1, "") and message in line


def test_an_encoder_is_refused(generate, tmp_path):
    tiny_model("bert").config.save_pretrained(tmp_path)
    assert "encoder" in generate("hi", "--model", tmp_path)[2]


@pytest.mark.filterwarnings("default::kvprune.KVPruneWarning")
def test_a_starving_share_warns(generate):
    assert "Warning: A budget of 10%" in generate(PROMPT, "--budget", "10%")[2]


def test_ctrl_c_while_loading_exits_quietly():
    script = """
import signal, sys, kvprune.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, given: event == "import" and given[0] == "torch._C" and signal.raise_signal(2))
kvprune.cli.main()
"""
    done = subprocess.run([sys.executable, "-c", script, "generate", "hi"], capture_output=True, text=True)
    assert done.returncode == 130 and all(line.startswith("Loading ") for line in done.stderr.splitlines())


def test_the_version_is_shown(command):
    assert command("--version")[:2] == (0, f"kvprune {version('kvprune')}\n")


def test_an_encoding_can_be_named(generate, tmp_path):
    text = "Příliš žluťoučký kůň"
    (file := tmp_path / "prompt.txt").write_bytes(data := text.encode("cp1250"))
    wanted, named = generate(text)[1], ("--encoding", "cp1250")
    assert (
        generate("-f", file, *named)[1]
        == generate(*named, stdin=data)[1]
        == wanted
        != generate("-f", file)[1]
    )


def test_calibrate_stores_what_auto_finds(command, generate, tiny_chat_path, tmp_path, monkeypatch):
    monkeypatch.setenv("KVPRUNE_CACHE", str(tmp_path))
    code, output, _ = command(
        "calibrate", "--model", tiny_chat_path, "--length", 16, "--effort", "quick", "--json"
    )
    assert (code, json.loads(output)["profile"]) == (0, str(*tmp_path.rglob("*.json")))
    code, _, error = generate(PROMPT, "--policy", "auto", "--budget", 9)
    assert code == 0
    assert "calibrating" not in error


def test_bench_reports_every_cache(command, tiny_chat_path):
    options = (
        "bench",
        "--model",
        tiny_chat_path,
        "--policy",
        "h2o",
        "--prompt-tokens",
        100,
        "--new-tokens",
        2,
    )
    caches = json.loads(command(*options, "--no-peak-memory", "--json")[1])["caches"]
    assert (
        caches["default"]["cache_bytes"] == 4 * 102 * 2 * 2 * 2 * 16 * 4 > 4 * caches["pruned"]["cache_bytes"]
    )
    assert all(caches[kind]["attention_seconds"] > 0 for kind in ("default", "static", "pruned"))
    assert all(row["mean_step_seconds"] > 0 for row in caches.values())
    code, table, _ = command(*options, "--no-baselines")
    assert code == 0
    assert table.splitlines()[2].split()[-1] in ("MB", "GB")


@pytest.mark.filterwarnings("always:A budget of")
@pytest.mark.parametrize(("tokens", "warned"), [(100, ["100"]), (130, [])])
def test_bench_warns_of_the_users_prompt_and_not_of_its_warm_up(command, tiny_chat_path, tokens, warned):
    options = ("-m", tiny_chat_path, "-b", "50%", "--prompt-tokens", tokens, "--new-tokens", 2)
    code, _, error = command("bench", *options, "--no-peak-memory", "--no-baselines")
    assert (code, re.findall(r"of a (\d+)-token prompt", error)) == (0, warned)


def test_bench_fills_the_default_caches_memory_with_pruned_rows(command, tiny_chat_path):
    options = ("bench", "-m", tiny_chat_path, "-p", "h2o", "--prompt-tokens", 100, "--new-tokens", 2)
    options += ("--no-peak-memory", "--equal-memory")
    caches = json.loads(command(*options, "--json")[1])["caches"]
    wider, room = caches["pruned, equal memory"], caches["default"]["cache_bytes"]
    assert wider["batch_size"] >= 4 * caches["default"]["batch_size"]
    assert room * (1 - 2 / wider["batch_size"]) < wider["cache_bytes"] <= room
    assert f"At equal memory, batch {wider['batch_size']}" in command(*options)[1]
    code, _, error = command(*options, "--no-baselines")
    assert code != 0 and "needs a policy and the baselines" in error
