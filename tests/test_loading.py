"""Where the commands put a model, and which tokenizer they give it."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from kvprune import loading
from kvprune.hf.architecture import source_of
from support import tiny_model


@pytest.mark.parametrize(
    ("device", "gpus", "expected"),
    [("auto", 0, "cpu"), ("auto", 1, "cuda"), ("auto", 2, "auto"), ("cpu", 2, "cpu")],
)
def test_a_model_is_loaded_where_it_will_run(tiny_chat_path, llama, monkeypatch, device, gpus, expected):
    asked = {}
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(loading, "_weightless", lambda *_: (AutoModelForCausalLM, None))
    monkeypatch.setattr(
        AutoModelForCausalLM, "from_pretrained", lambda _, **given: asked.update(given) or llama
    )
    monkeypatch.setattr(llama, "to", lambda *_: pytest.fail("It was moved afterwards."))
    loading.load_model(str(tiny_chat_path), device)
    assert str(asked["device_map"]) == expected


@pytest.fixture(scope="module")
def tekken_path(tmp_path_factory):
    """Mistral's own tokenizer, cut down to its commonest tokens."""
    source = Path(pytest.importorskip("mistral_common").__file__).parent / "data" / "tekken_240911.json"
    folder, tekken = tmp_path_factory.mktemp("tekken"), json.loads(source.read_bytes())
    tekken["config"] |= {"default_vocab_size": 2000, "num_vocab_tokens": 1000}
    (folder / "tekken.json").write_text(json.dumps(tekken | {"vocab": tekken["vocab"][:1000]}))
    tiny_model("mistral", vocab_size=2000, max_position_embeddings=512).save_pretrained(folder)
    assert type(AutoTokenizer.from_pretrained(folder)).__name__ == "MistralCommonBackend"
    return folder


def test_a_tekken_tokenizer_chats_and_answers_a_batch(command, tekken_path, tmp_path):
    messages, options = (
        [{"role": "user", "content": "Hello"}],
        ("-m", tekken_path, "-p", "h2o", "-n", 3, "--json"),
    )
    theirs = AutoTokenizer.from_pretrained(tekken_path).apply_chat_template(messages)["input_ids"]
    plain = AutoTokenizer.from_pretrained(tekken_path)("Hello")["input_ids"]
    assert loading.load_model(str(tekken_path))[1]("Hello")["input_ids"] == plain
    assert json.loads(command("chat", *options, stdin=b"Hello\n")[1])["tokens_read"] == len(theirs)

    rows = [
        {"messages": messages},
        {"messages": messages, "response_format": {"type": "json_object"}, "logprobs": True},
    ]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert (
        json.loads(command("batch", tmp_path / "in.jsonl", "-o", tmp_path / "out", *options)[1])["errors"]
        == 0
    )
    first, second = map(json.loads, (tmp_path / "out").read_text().splitlines())
    assert first["usage"]["prompt_tokens"] == len(theirs) and second["text"].startswith("{")


def test_a_gguf_file_is_named_in_a_suggested_command(tiny_chat_path, llama, tmp_path, monkeypatch):
    def from_gguf(folder, **_):
        llama.name_or_path = llama.config.name_or_path = folder  # all that transformers keeps of it
        return llama

    monkeypatch.chdir(tmp_path)
    Path("my model.gguf").touch()
    assert source_of(from_gguf(".")) == "'my model.gguf'"
    shutil.copy("my model.gguf", "another.gguf")
    assert source_of(llama) == "MODEL"

    monkeypatch.setattr(loading.AutoConfig, "from_pretrained", lambda *_, **__: llama.config)
    monkeypatch.setattr(AutoModelForCausalLM, "from_pretrained", from_gguf)
    monkeypatch.setattr(AutoTokenizer, "from_pretrained", lambda *_, **__: None)
    assert source_of(loading.load_model("another.gguf")[0]) == "another.gguf"
