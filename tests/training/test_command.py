"""`kvprune train` as a user runs it, also in two processes and through a kill."""

import json
import os
import socket
import subprocess
import sys

import pytest
import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from kvprune.policies.learned.gates import Gates
from support import VOCABULARY, random_tokens, tiny_model

KVPRUNE = [sys.executable, "-m", "kvprune"]


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training")
    words = Tokenizer(models.WordLevel({str(token): token for token in range(VOCABULARY)}, unk_token="0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=words, eos_token="0").save_pretrained(folder / "model")
    tiny_model("llama").save_pretrained(folder / "model")
    plain, *rows = (" ".join(map(str, row)) for row in random_tokens(4, 100).tolist())
    (folder / "plain.txt").write_text(plain)
    (folder / "rows.jsonl").write_text("\n".join(json.dumps({"text": row}) for row in rows))
    data = ["--data", str(folder / "plain.txt"), "--data", str(folder / "rows.jsonl")]
    short = ["--length", "32", "--recent", "2", "--warmup-steps", "3", "--steps", "3", "--device", "cpu"]
    return ["train", "--model", str(folder / "model"), *data, *short]


def assert_same_gates(ours, theirs, tolerance):
    ours, theirs = ([gates.query, gates.key, gates.bias] for gates in map(Gates.load, (ours, theirs)))
    torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=tolerance)


def test_it_shows_progress_and_writes_gates_that_generate_takes(command, arguments, tmp_path):
    gates = tmp_path / "gates.safetensors"
    code, out, err = command(*arguments, "-o", gates, "--save-every", 2, "--validate-every", 4, "--json")
    assert code == 0
    assert "Step 2 of 6: loss" in err
    assert "Step 4 of 6. Held-out text, hard gates" in err
    assert json.loads(out)["sparsity"] == Gates.load(gates).training["validation"]["sparsity"]
    generate = ["generate", "5 6 7", *arguments[1:3], "--policy", "learned", "-n", 3]
    assert command(*generate, "--gates", gates)[0] == 0


def test_the_papers_mode_writes_a_folder_that_generate_takes(command, arguments, tmp_path):
    code, out, _ = command(*arguments, "--all-weights", "--shared", "--gamma", 0.3, "-o", tmp_path)
    gates = tmp_path / "gates.safetensors"
    assert (code, out.splitlines()[-1]) == (0, f"Wrote {gates}.")
    assert (
        command("generate", "5 6", "--model", tmp_path, "--policy", "learned", "--gates", gates, "-n", 3)[0]
        == 0
    )


@pytest.mark.parametrize(
    ("given", "message"), [([], "--data or --dataset"), (["--data", "absent.txt"], "does not exist")]
)
def test_missing_text_is_one_clear_line(command, given, message):
    code, _, err = command("train", *given)
    assert code == 1
    assert message in err
    assert len(err.splitlines()) == 1


def test_two_processes_train_the_same_gates_as_one(command, arguments, tmp_path):
    arguments = [*arguments, "--batch", "3", "--json"]
    _, alone, _ = command(*arguments, "-o", tmp_path / "one")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    shared = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared |= {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    workers = [
        subprocess.Popen(
            [*KVPRUNE, *arguments, "-o", tmp_path / "two"],
            env=shared | {"RANK": rank, "LOCAL_RANK": rank},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        leader, other = (worker.communicate(timeout=900)[0] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    assert "perplexity" not in other
    assert json.loads(leader)["perplexity"] == pytest.approx(json.loads(alone)["perplexity"], rel=1e-4)
    assert_same_gates(tmp_path / "two", tmp_path / "one", tolerance=2e-3)


def test_a_killed_run_resumes_to_the_same_gates(command, arguments, tmp_path):
    arguments = [*arguments, "--warmup-steps", "30", "--steps", "30", "--save-every", "1"]
    command(*arguments, "-o", tmp_path / "whole")
    with subprocess.Popen(
        [*KVPRUNE, *arguments, "-o", tmp_path / "cut"], stderr=subprocess.PIPE, text=True
    ) as run:
        next(line for line in run.stderr if line.startswith("Step 5 "))
        run.kill()
    assert not (tmp_path / "cut").exists()
    code, _, err = command(*arguments, "-o", tmp_path / "cut")
    assert code == 0
    assert "Step 4 " not in err
    assert_same_gates(tmp_path / "cut", tmp_path / "whole", tolerance=0)
