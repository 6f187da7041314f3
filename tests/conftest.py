import io
import os
import sys
import warnings
from pathlib import Path

import pytest
import torch
from huggingface_hub import snapshot_download
from hypothesis import HealthCheck, settings
from transformers import AutoModelForCausalLM, AutoTokenizer, logging

from kvprune.cli import main
from support import POLICY_NAMES, ROOT, named_test_policy, tiny_model

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.umask(0o022)  # the usual one, under which a file that is not made private shows
logging.disable_progress_bar()  # as a command does when standard error is no terminal
# Compiled kernels are named by their source, so runs can share them.
os.environ.setdefault("KVPRUNE_KERNELS", str(ROOT / ".kernel_cache"))


def pytest_collection_modifyitems(items):
    for item in items:
        if {"gpt2", "smollm2", "distilgpt2"} & set(item.fixturenames):
            item.add_marker("trained")


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    """Tests neither read nor write the user's stored profiles."""
    os.environ["KVPRUNE_CACHE"] = str(tmp_path_factory.mktemp("kvprune-cache"))


@pytest.fixture(scope="session")
def gpt2():
    return AutoModelForCausalLM.from_pretrained("openai-community/gpt2").eval()


@pytest.fixture(scope="session")
def distilgpt2():
    return AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").eval()


@pytest.fixture(scope="session")
def gpt2_tokenizer():
    return AutoTokenizer.from_pretrained("openai-community/gpt2")


@pytest.fixture(scope="session")
def smollm2_path():
    files = ["*.json", "*.txt", "model.safetensors"]
    return Path(snapshot_download("HuggingFaceTB/SmolLM2-135M-Instruct", allow_patterns=files))


@pytest.fixture(scope="session")
def smollm2(smollm2_path):
    return AutoModelForCausalLM.from_pretrained(smollm2_path, dtype=torch.float32).eval()


@pytest.fixture(scope="session")
def smollm2_tokenizer(smollm2_path):
    return AutoTokenizer.from_pretrained(smollm2_path)


@pytest.fixture(scope="session")
def document():
    return (ROOT / "examples" / "document.txt").read_text(encoding="utf-8")


@pytest.fixture
def llama():
    """A tiny random model with rotary positions and grouped queries."""
    return tiny_model("llama")


@pytest.fixture(params=POLICY_NAMES)
def policy(request, llama, tmp_path):
    """Each kind of policy in turn, for the `llama` fixture."""
    return named_test_policy(request.param, llama, tmp_path)


@pytest.fixture(scope="session")
def tiny_chat_path(tmp_path_factory, smollm2_tokenizer):
    """A folder with a tiny random Llama and a real tokenizer with a chat template, for the commands."""
    folder = tmp_path_factory.mktemp("tiny-chat")
    tiny_model("llama", vocab_size=len(smollm2_tokenizer), max_position_embeddings=2048).save_pretrained(
        folder
    )
    smollm2_tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs the command line in this process. Returns the exit code, standard output and standard error."""

    def run(*arguments, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["kvprune", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        capsys.readouterr()
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            main()
        return (stopped.value.code, *capsys.readouterr())

    return run
