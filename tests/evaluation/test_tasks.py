import json
import re

import pytest
import torch

import kvprune
from kvprune import KVPruneError
from kvprune.evaluation import scoring
from kvprune.evaluation.tasks.questions import Question, pose, read_articles, read_questions

GOOD = {"query": "It fell, because", "choices": ["it slipped.", "it sang."], "gold": 0}
BLANK = {
    "sentence": "The cup hid the pea as the _ was big.",
    "option1": "pea",
    "option2": "cup",
    "answer": "2",
}


@torch.no_grad()
@pytest.mark.filterwarnings("ignore:A budget of")
@pytest.mark.parametrize("family", ["gpt2", "mistral"])
@pytest.mark.parametrize("prefill", ["streaming", "dense"])
def test_batched_scores_equal_each_request_alone(subject_for, choices_file, family, prefill):
    subject = subject_for(family=family, prefill=[prefill])
    pairs = [choice for question in read_questions(choices_file)[:4] for choice in question.choices]
    batch = [scoring.encode_request(subject, *pair) for pair in [*pairs, (pairs[0][0], "!")]]
    found = [scoring.score_batch(subject, batch, each)["scores"] for each in subject.candidates]
    for (context, answer, _), full, pruned in zip(batch, *found, strict=True):
        cache = kvprune.PrunedCache(subject.model, kvprune.H2O(0.2, prefill=prefill))
        ours = torch.cat([subject.model(torch.tensor([x]), cache=cache).logits for x in (context, answer)], 1)
        for score, logits in ((full, subject.model(torch.tensor([context + answer])).logits), (pruned, ours)):
            wanted = logits[0, len(context) - 1 : -1].log_softmax(1)[range(len(answer)), list(answer)].sum()
            assert score[0] == pytest.approx(wanted.item(), abs=2e-3)


def test_a_long_context_loses_its_start(subject_for):
    subject = subject_for(family="gpt2")
    request = scoring.encode_request(subject, "a" * 700 + "z", " end")
    assert subject.tokenizer.decode(request.context) == "a" * 636 + "z"
    assert scoring.score_batch(subject, [request], subject.candidates[1])["scores"][0][0] < 0


@pytest.mark.parametrize(
    ("row", "choices", "gold"),
    [
        (GOOD, [("It fell, because", " it slipped."), ("It fell, because", " it sang.")], 0),
        (
            {"query": "Question: Why?\n", "choices": ["a", "b"], "gold": "1"},
            [("Question: Why?\nAnswer:", " a"), ("Question: Why?\nAnswer:", " b")],
            1,
        ),
        (BLANK, [(f"The cup hid the pea as the {option}", " was big.") for option in ("pea", "cup")], 1),
        ({"text": "Guess the last word"}, [("Guess the last", " word")], 0),
    ],
)
def test_each_format_is_posed_in_its_usual_way(jsonl, row, choices, gold):
    assert read_questions(jsonl([row])) == [Question(choices, gold)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (GOOD | {"gold": 2}, '"gold" must be a number from 0 to 1'),
        (GOOD | {"gold": True}, '"gold" must be'),
        (GOOD | {"choices": ["one"]}, '"choices" must be a list'),
        (GOOD | {"choices": ["one", None]}, '"choices" must hold text'),
        (BLANK | {"sentence": "No blank."}, '"sentence" needs a _'),
        (BLANK | {"answer": "0"}, '"answer" must be a number from 1 to 2'),
        ({"text": "two words"}, "its format differs"),
        ({"prompt": "?"}, "no known format"),
        ([1], "not a JSON object"),
    ],
)
def test_a_bad_row_is_reported_by_its_line(tmp_path, row, message):
    (path := tmp_path / "task.jsonl").write_text(f"{json.dumps(GOOD)}\n\n{json.dumps(row)}\n")
    with pytest.raises(KVPruneError, match=re.escape(f"line 3: {message}")):
        read_questions(path)


def test_a_bad_article_is_reported_by_its_line(jsonl):
    with pytest.raises(KVPruneError, match='line 2: "summary"'):
        read_articles(jsonl([{"article": "a", "summary": "b"}, {"article": "a"}]))


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_rows_read_the_same_however_they_are_saved(choices_file, encoding):
    plain = read_questions(choices_file)
    text = choices_file.read_text("utf-8")
    choices_file.write_text(text.replace("\n", "\n\n"), encoding, newline="\r\n")
    assert read_questions(choices_file) == plain


def test_examples_are_other_rows_with_their_right_answers():
    questions = [Question([(f"q{n}", " wrong"), (f"q{n}", f" a{n}")], 1) for n in range(4)]
    for n, posed in enumerate(pose(questions, None, 3, seed=0)):
        *examples, own = posed.choices[0][0].split("\n\n")
        assert own == f"q{n}" and sorted(examples) == [f"q{m} a{m}" for m in range(4) if m != n]
    assert all(each in pose(questions, 3, 1, seed=5) for each in pose(questions, 2, 1, seed=5))


@pytest.mark.filterwarnings("default::kvprune.KVPruneWarning")
def test_files_are_pooled_and_starvation_is_mentioned_once(command, byte_model_path, choices_file, jsonl):
    files = ["-f", choices_file, "-f", jsonl([{"text": "Guess the last word"}], "words.jsonl")]
    _, output, errors = command(
        "eval", "tasks", *files, "-m", byte_model_path, "-p", "h2o", "-b", "5%", "--json"
    )
    rows = [row for row in json.loads(output)["rows"] if row["metric"] == "acc" and row["policy"] == "full"]
    assert [(row["samples"], "calibration_error" in row) for row in rows] == [
        (12, True),
        (1, False),
        (13, False),
    ]
    assert rows[2]["score"]["value"] == pytest.approx(rows[0]["score"]["value"] * 12 / 13)
    assert errors.count("A budget of") == 1
