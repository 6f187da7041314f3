from functools import partial

import nltk
import pytest
import torch
import wonderwords

from kvprune import KVPruneError
from kvprune.evaluation.tasks import ruler
from kvprune.evaluation.tasks.haystacks import TASKS, make_haystacks


@pytest.fixture(autouse=True)
def quick_and_offline(monkeypatch):
    monkeypatch.setattr(nltk, "download", lambda *_: pytest.fail("NLTK was asked for data."))
    # On import the harness pairs every adjective with every noun, which takes twenty seconds.
    lists = {name: wonderwords.Defaults[f"{name.upper()}S"] for name in ("noun", "adjective", "verb")}
    few = {name: [f"{name}{index}" for index in range(40)] for name in ("nouns", "adjectives", "verbs")}
    monkeypatch.setattr(wonderwords, "RandomWord", partial(wonderwords.RandomWord, **lists, **few))


@pytest.mark.parametrize("task", TASKS)
def test_answers_are_in_the_context_and_the_question_is_not(task, gpt2_tokenizer, document):
    first, second = make_haystacks(task, gpt2_tokenizer, document * 2, 2, 1200, seed=0)
    assert first.answers != second.answers
    assert [first] == make_haystacks(task, gpt2_tokenizer, document * 2, 1, 1200, seed=0)
    assert first.question.startswith(("\nWhat ", "\nQuestion: "))
    assert first.question not in first.context[len(first.context) // 2 :]
    assert all(answer in first.context and answer not in first.question for answer in first.answers)
    assert 600 < len(gpt2_tokenizer.encode(first.context + first.question)) < 1200


@pytest.mark.parametrize(
    ("task", "length", "message"),
    [
        ("niah_single_2", 2000, "longer --file"),
        ("niah_single_2", 400, "Raise --length"),
        ("ruler_vt", 600, "Raise --length"),
        ("ruler_cwe", 256, "Raise --length"),
    ],
)
def test_what_does_not_fit_is_refused(task, length, message, gpt2_tokenizer, document):
    with pytest.raises(KVPruneError, match=message):
        make_haystacks(task, gpt2_tokenizer, document, 1, length, seed=0)


@torch.no_grad()
def test_an_answer_is_what_generate_writes_after_the_context_alone_was_pruned(subject_for):
    subject = subject_for()
    context, question = subject.encode("Some words. " * 20), subject.encode("\nWhich? " * 9)
    cache = subject.new_cache(subject.candidates[1])
    subject.model(torch.tensor([context]), cache=cache)
    output = subject.model.generate(torch.tensor([context + question]), cache=cache, max_new_tokens=12)
    text = subject.tokenizer.decode(output[0, -12:], skip_special_tokens=True)
    sample = ruler.Sample("test", 640, context, question, [text[2:6], "no such answer"], 12)
    record = ruler.answer(subject, sample, subject.candidates[1])
    assert (record["text"], record["found"]) == (text, [True, False])


def test_the_command_needs_no_corpus_for_some_tasks(command, tiny_chat_path, tmp_path):
    options = ("eval", "ruler", "-m", tiny_chat_path, "-p", "h2o", "--length", 512, "--samples", 1, "-n", 2)
    code, output, errors = command(*options, "--plot", tmp_path / "ruler.svg")
    assert code == 0, errors
    tasks = [line.split()[-4] for line in output.splitlines() if line.startswith("full")]
    assert tasks == ["niah_single_1", "niah_multikey_2", "niah_multikey_3", "all"]
    code, _, errors = command(*options, "--task", "niah_single_2")
    assert code == 1 and "--file" in errors
