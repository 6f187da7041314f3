"""The Python examples of the README and the docs run, on a tiny model that stands in for any named one."""

import copy
import re
import shutil
import socket
from functools import partial

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import kvprune
from kvprune.calibration import library
from kvprune.hf.fingerprint import fingerprint_of
from support import ROOT, random_gates, tiny_model, varied_profile

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
_NOT_RUN = "<!-- not run: needs a server -->"
_EXAMPLE = re.compile(r"(<!-- not run: .+ -->\n+)?^```python\n((?s:.*?))^```", re.MULTILINE)


@pytest.fixture(scope="module")
def stand_in(smollm2_tokenizer, document):
    """SmolLM2's chat template over a small vocabulary, so that logits cost little."""
    tokenizer = smollm2_tokenizer.train_new_from_iterator([document], 1000, show_progress=False)
    model = tiny_model("llama", vocab_size=len(tokenizer), max_position_embeddings=8192)
    varied_profile(model).save(
        library.stored_path(fingerprint_of(model), "thorough")
    )  # which Auto then finds
    return model, tokenizer


@pytest.mark.filterwarnings("ignore::kvprune.KVPruneWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_a_pages_examples_run_in_order(page, stand_in, document, tmp_path, monkeypatch):
    model, tokenizer = copy.deepcopy(stand_in)
    monkeypatch.setattr(AutoModelForCausalLM, "from_pretrained", lambda *_, **__: model)
    monkeypatch.setattr(AutoTokenizer, "from_pretrained", lambda *_, **__: tokenizer)
    monkeypatch.setattr(kvprune, "calibrate", partial(kvprune.calibrate, length=32, effort="quick"))
    for owner, name in ((socket, "getaddrinfo"), (socket.socket, "connect")):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail(f"Mark this example: {_NOT_RUN}"))
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    random_gates(model, "gates.safetensors")
    inputs = tokenizer(document[:1500], return_tensors="pt")
    names = {"copy": copy, "torch": torch, "kvprune": kvprune, "model": model, "tokenizer": tokenizer}
    names |= {"document": document, "inputs": inputs, "input_ids": inputs.input_ids}
    names |= {"document_ids": inputs.input_ids, "questions": [inputs.input_ids[:, :9]]}
    text = page.read_text("utf-8")
    examples = list(_EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python")
    for example in examples:
        lines_before = "\n" * text.count("\n", 0, example.start(2))
        code = compile(lines_before + example[2], str(page), "exec")
        if not example[1]:
            exec(code, names)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: kvprune\.(\w+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(kvprune.__all__)
