import json
import sys

import pytest
import torch

from kvprune.errors import KVPruneError
from kvprune.training.data import Corpus, cut_windows, dataset_documents
from kvprune.training.settings import Settings


def test_documents_run_on_with_an_end_token_between_them(gpt2_tokenizer):
    windows = cut_windows(["one two three", " \n", "four five six seven eight"], gpt2_tokenizer, 4)
    assert gpt2_tokenizer.batch_decode(windows) == ["one two three<|endoftext|>", "four five six seven"]


def test_each_window_gets_the_start_token_of_a_tokenizer_that_adds_one(gpt2_tokenizer):
    tokenizer = type(gpt2_tokenizer).from_pretrained("openai-community/gpt2", add_bos_token=True)
    windows = cut_windows(["one two three four"], tokenizer, 3)
    assert tokenizer.batch_decode(windows) == ["<|endoftext|>one two", "<|endoftext|> three four"]


def test_a_stream_is_read_only_as_far_as_needed(gpt2_tokenizer):
    documents = iter(["one two three"] * 100)
    assert cut_windows(documents, gpt2_tokenizer, 8, enough=3).shape == (3, 8)
    assert len(list(documents)) == 94


def test_each_epoch_holds_every_window_but_the_held_out_ones_in_a_new_order():
    corpus = Corpus(torch.arange(12)[:, None], Settings(validation_windows=2))
    first, second = ([corpus.window(start + n).item() for n in range(10)] for start in (0, 10))
    assert corpus.validation.flatten().tolist() == [3, 9]
    assert sorted(first) == sorted(second) == [0, 1, 2, 4, 5, 6, 7, 8, 10, 11]
    assert first != second


def test_a_data_set_is_read_by_name_and_split(tmp_path):
    pytest.importorskip("datasets")
    (tmp_path / "train.jsonl").write_text(json.dumps({"text": "to learn"}))
    (tmp_path / "test.jsonl").write_text(json.dumps({"text": "to test"}))
    assert list(dataset_documents(str(tmp_path))) == ["to learn"]
    assert list(dataset_documents(f"{tmp_path}::test")) == ["to test"]
    with pytest.raises(KVPruneError, match="Cannot load the data set"):
        list(dataset_documents(f"{tmp_path}::validation"))


def test_a_data_set_without_text_is_refused(tmp_path):
    pytest.importorskip("datasets")
    (tmp_path / "train.jsonl").write_text(json.dumps({"body": "words"}))
    with pytest.raises(KVPruneError, match="its columns: body"):
        list(dataset_documents(str(tmp_path)))


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "datasets", None)
    with pytest.raises(KVPruneError, match=r"\[train\]"):
        next(dataset_documents("any"))
