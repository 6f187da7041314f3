import json

import pytest
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from kvprune.evaluation.candidates import combine
from kvprune.evaluation.subject import Subject
from support import tiny_model


@pytest.fixture(scope="session")
def byte_tokenizer():
    """One token for each byte, so that a tiny model's logits are tiny too."""
    symbols = ["<end>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    tokenizer = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(symbols)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="<end>")


@pytest.fixture(scope="session")
def byte_model_path(tmp_path_factory, byte_tokenizer):
    folder = tmp_path_factory.mktemp("byte-model")
    tiny_model("llama", vocab_size=len(byte_tokenizer), max_position_embeddings=640).save_pretrained(folder)
    byte_tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture
def subject_for(byte_tokenizer):
    def make(names=("h2o",), budgets=("20%",), family="llama", **options):
        model = tiny_model(family, vocab_size=len(byte_tokenizer), max_position_embeddings=640)
        return Subject(model, byte_tokenizer, combine(names, budgets, ("20%",), **options))

    return make


@pytest.fixture
def evaluated(command, byte_model_path):
    """Runs `kvprune eval` on the byte model, and returns its report."""

    def run(*arguments):
        code, output, errors = command("eval", *arguments, "--model", byte_model_path, "--no-pack", "--json")
        assert code == 0, errors
        return json.loads(output)

    return run


@pytest.fixture
def jsonl(tmp_path):
    def write(rows, name="task.jsonl"):
        path = tmp_path / name
        path.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows), encoding="utf-8")
        return path

    return write


@pytest.fixture
def choices_file(jsonl, document):
    """Twelve questions whose queries and choices all differ in length."""
    words = document.split()
    return jsonl(
        {
            "query": " ".join(words[20 * row : 20 * row + 6 + row]),
            "choices": [words[300 + 3 * row + choice] + "é" * choice for choice in range(3)],
            "gold": row % 3,
        }
        for row in range(12)
    )
