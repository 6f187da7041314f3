import json

import pytest

from kvprune import KVPruneError
from kvprune.evaluation.tasks import qa
from kvprune.evaluation.tasks.squad import Paragraph, read_paragraphs, with_translations


def squad(paragraphs):
    """Each is an article of its own."""

    def article(text, questions):
        asked = [{"question": question, "answers": [{"text": answer}]} for question, answer in questions]
        return {"paragraphs": [{"context": text, "qas": asked}]}

    return {"data": [article(*each[:2]) for each in paragraphs]}


@pytest.fixture
def paragraphs(document):
    words = document.encode("ascii", "ignore").decode().split()
    return [
        Paragraph(" ".join(words[at : at + 24]), [(f"{words[at]} {words[at + 1]}?", words[at + 2])])
        for at in range(0, 144, 24)
    ]


def test_every_question_is_asked_once_on_a_context_that_holds_its_paragraph(subject_for, paragraphs):
    subject, asked = subject_for(), []
    for context in qa.make_contexts(subject, paragraphs, 500, qa.Asking()):
        text = subject.tokenizer.decode(context.tokens)
        assert len(context.tokens) == 500 - 64
        for case in context.cases:
            question, answer = map(subject.tokenizer.decode, (case.question, case.answer))
            if case.kind == "quote":
                assert (question + answer).removeprefix("\n\n") in text and len(case.answer) == 12
            else:
                asked.append(question + answer)
                assert paragraphs[len(asked) - 1].text in text and question not in text
    assert asked == [f"\n\nQuestion: {q}\nAnswer: {a}" for each in paragraphs for q, a in each.questions]


def test_translations_and_instructions_are_more_cases_of_the_same_questions(evaluated, paragraphs, tmp_path):
    other = [each._replace(questions=[(q.upper(), a) for q, a in each.questions]) for each in paragraphs]
    for name, own in (("qa", paragraphs), ("other", other), ("short", other[1:])):
        (tmp_path / name).write_text(json.dumps(squad(own)))
    (tmp_path / "rules.txt").write_text("Be brief.\n", encoding="utf-8-sig")
    options = (
        "qa",
        "-f",
        tmp_path / "qa",
        "-p",
        "h2o",
        "-b",
        640,
        "--length",
        500,
        "--reread",
        "--same-call",
    )
    report = evaluated(
        *options, "--translation", tmp_path / "other", "--instructions", tmp_path / "rules.txt"
    )
    assert report["settings"]["instruction_tokens"] == len("Be brief.") and report["settings"]["same_call"]
    for kind in ("questions", "translated", "instructed"):  # with room for every token, nothing is lost
        assert report["rows"][1][kind]["asked"] == 6
        assert report["rows"][1][kind]["nats_on_all"]["value"] == pytest.approx(0, abs=1e-3)
    with pytest.raises(KVPruneError, match="short does not hold the same questions"):
        with_translations(paragraphs, [tmp_path / "short"])


def test_each_way_of_asking_has_its_own_words(subject_for, paragraphs):
    subject, own = subject_for(), [paragraphs[0]._replace(translations=(["Wo?"],))]
    (context,) = qa.make_contexts(subject, own, 500, qa.Asking(instructions="Be brief."))
    asked = {each.kind: subject.tokenizer.decode(each.question) for each in context.cases}
    assert asked["translated"] == "\n\nQuestion: Wo?\nAnswer:"
    assert asked["instructed"] == asked["question"].replace("\nAnswer:", "\nBe brief.\nAnswer:")


def test_answers_count_among_those_that_the_full_cache_gets_right():
    cases = [qa.Case("question", shared, [], []) for shared in (0.9, 0.1, 0.5)] + [
        qa.Case("quote", 1, [], [])
    ]

    def records(*found):
        return [{"bytes": 8, "cases": [{"recalled": hit, "log_probability": log} for hit, log in found]}]

    full = records((True, -1), (True, -1), (False, -5), (True, 0))
    ours = records((True, -1.5), (False, -3), (True, -1), (True, 0))
    found = qa.summary([qa.Context([], cases)], ours, full)
    assert [found[name]["asked"] for name in ("questions", "reworded", "quotes")] == [3, 1, 1]
    assert [found[name]["kept"]["count"] for name in ("questions", "reworded", "quotes")] == [1, 0, 1]
    assert found["questions"]["nats"]["value"] == 1.25
    assert found["questions"]["nats_on_all"]["value"] == -0.5


def test_the_command_reads_passages_again_within_the_budget(evaluated, paragraphs, tmp_path):
    (path := tmp_path / "qa.json").write_text(json.dumps(squad(paragraphs)))
    options = ("qa", "-f", path, "-p", "h2o", "-b", "96,640", "--length", 500, "--skip-articles", 2)
    (full, plain, _), (_, again, roomy) = (evaluated(*options, *more)["rows"] for more in ([], ["--reread"]))
    assert full["questions"]["asked"] == 4 and again["options"] == {"reread": True}
    assert again["bytes"] <= plain["bytes"] < full["bytes"] / 3
    assert again["quotes"]["nats_on_all"] != plain["quotes"]["nats_on_all"]
    assert roomy["quotes"]["nats_on_all"]["value"] == pytest.approx(0, abs=1e-3)


def test_the_table_has_a_row_for_each_cache(command, byte_model_path, paragraphs, tmp_path):
    (path := tmp_path / "qa.json").write_text(json.dumps(squad(paragraphs)))
    options = (
        "-p",
        "window",
        "-b",
        64,
        "--contexts",
        1,
        "--translation",
        path,
        "--plot",
        tmp_path / "qa.png",
    )
    code, output, errors = command("eval", "qa", "-f", path, "-m", byte_model_path, "--no-pack", *options)
    assert code == 0, errors
    assert "window" in output and "translated" in output and "before instructions" not in output
    assert "full" in output and (tmp_path / "qa.png").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_reads_alike_however_it_was_saved(tmp_path, encoding):
    given = squad([("Zoë lives in 北京.", [("Where?", "北京"), ("Why?", "")])])
    given["data"][0]["paragraphs"][0]["qas"].append(
        {"question": "When?", "answers": [], "is_impossible": True}
    )
    (path := tmp_path / "qa.json").write_text(
        json.dumps(given, ensure_ascii=False, indent=1), encoding, newline="\r\n"
    )
    assert read_paragraphs(path) == [Paragraph("Zoë lives in 北京.", [("Where?", "北京")])]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "not valid JSON"),
        ("[]", "SQuAD's format"),
        ('{"data": [{"paragraphs": [{"context": 1}]}]}', "SQuAD's"),
        ('{"data": []}', "no paragraph"),
    ],
)
def test_another_file_is_refused(tmp_path, text, cause):
    (path := tmp_path / "qa.json").write_text(text)
    with pytest.raises(KVPruneError, match=cause):
        read_paragraphs(path)
