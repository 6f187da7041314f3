import json

import pytest
from transformers import AutoModelForCausalLM

from kvprune.report import answers
from kvprune.serving.batch import comparing
from report.looks import ARABIC, assert_legible, fits_a_phone, leave_and_return, starts_on_the_right
from serving.tools import dictate, write_rows
from support import mode_of, varied_profile


@pytest.fixture
def opened(page, command, tiny_chat_path, tmp_path):
    """Compares on some rows, opens the page, and returns the report."""

    def run(rows, *options):
        file, html = write_rows(tmp_path / "rows.jsonl", rows), tmp_path / "page.html"
        code, output, errors = command(
            "eval", "prompts", file, "-m", tiny_chat_path, "--html", html, "--json", *options
        )
        assert code == 0, errors
        assert mode_of(html) == 0o600
        page.goto(html.as_uri())
        return json.loads(output)

    return run


def prompt_of(article):
    article.locator("summary").click()
    article.page.wait_for_function(
        "(prompt) => prompt.textContent", arg=article.locator(".prompt").element_handle()
    )
    return article.locator(".prompt")


def test_prompts_ids_and_answers_stay_text(opened, page, markup, smollm2_tokenizer, monkeypatch):
    tokens = smollm2_tokenizer(markup)["input_ids"]
    dictate(monkeypatch, tokens * 2)
    opened([{"id": markup, "prompt": markup * 2}], "-p", "h2o", "-b", "8", "-n", len(tokens))
    assert page.locator(".answer").all_text_contents() == [markup] * 2
    assert page.text_content(".name") == f"Row 1: {markup}"
    assert page.text_content(".question") == (markup * 2).strip()
    assert prompt_of(page.locator("article")).text_content() == markup * 2
    assert page.evaluate("window.ran") is None and page.locator("img").count() == 0


def test_the_worst_come_first_with_their_differences_marked(opened, page, document):
    rows = [{"prompt": document[:length]} for length in (40, 900, 20, 500, 1500)]
    report = opened(rows, "-p", "h2o", "-b", "16,1000", "-n", 6, "--tolerance", "0%")
    assert page.text_content("#chosen") == "h2o 1000: 0 of 5 answers changed"
    assert page.locator("article ins, article del").count() == 0
    page.get_by_label("h2o 16").check()
    full, pruned = (row["answers"] for row in report["rows"][:2])
    order = sorted(range(5), key=lambda index: (pruned[index]["same"], -pruned[index]["divergence"]))
    assert page.locator(".name").all_text_contents() == [f"Row {index + 1}" for index in order]
    assert page.locator(".verdict").all_text_contents() == ["changed"] * 3 + ["same so far"] * 2
    for side, shown in ((".full", full), (".pruned", pruned)):
        assert page.locator(f"{side} .answer").all_text_contents() == [
            shown[index]["text"] for index in order
        ]
    first = page.locator("article").first
    assert first.locator(".full del").count() and first.locator(".pruned ins").count()
    left, right = (first.locator(side).bounding_box() for side in (".full", ".pruned"))
    assert left["y"] == right["y"] and left["x"] + left["width"] <= right["x"]


def test_a_prompt_is_shaded_by_what_was_held(opened, page, tiny_chat_path, document, tmp_path):
    varied_profile(AutoModelForCausalLM.from_pretrained(tiny_chat_path)).save(
        profile := tmp_path / "profile.json"
    )
    quote = document[1000:1080].partition(" ")[2].rpartition(" ")[0]
    chat = [
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": f"{document[:5000]} {quote}"},
    ]
    opened([{"messages": chat}], "--profile", profile, "-b", "8x", "-n", 4)
    prompt = prompt_of(page.locator("article"))
    assert "Be brief." in prompt.locator(".pinned").text_content()
    assert quote[-20:] in "".join(prompt.locator(".reread").all_text_contents())
    assert prompt.locator(".kept0").count() and prompt.locator("span").last.get_attribute("class") == "kept4"


def test_a_long_list_comes_in_parts_and_only_the_worst_show_their_prompts(opened, page, monkeypatch):
    monkeypatch.setattr(answers, "_MOST_TOKENS", 20)
    opened([f"Row {number}" for number in range(52)], "-p", "h2o", "-b", "2", "-n", 1)
    assert page.locator("article").count() == 50
    page.click("#more")
    assert page.locator("article").count() == 52 and not page.is_visible("#more")
    assert prompt_of(page.locator("article").first).text_content().startswith("Row")
    assert "only the worst" in prompt_of(page.locator("article").last).text_content()


def test_the_top_says_what_was_found_and_what_was_left_out(opened, page, document):
    chat = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": f"{document[:900]} Who?"}]
    rows = [{"messages": chat}, {"prompt": 5}, {"prompt": document[:700]}, "Beyond the limit"]
    opened(rows, "-p", "h2o", "-b", "3x,10x", "-n", 6, "--tolerance", "5%", "--limit", 3)
    conclusion = page.locator("#conclusion p")
    assert conclusion.text_content() == (
        "No budget tried changes at most 5% of the answers. Try one that keeps more, such as --budget 1.5x."
    )
    assert conclusion.evaluate("(line) => parseInt(getComputedStyle(line).fontSize)") > 14
    assert page.locator("td[data-heading=changed]").last.text_content().startswith("100% [")
    caveats = page.inner_text("#caveats")
    assert "first 3 of 4 rows" in caveats and "1 of 3 rows were left out" in caveats
    assert page.text_content("#skipped li").startswith("Row 2, in line 2: prompt must be")
    card = page.locator("article", has_text="Row 1")
    assert card.locator(".question").inner_text().endswith(" Who?")
    assert card.locator(".cut").all_inner_texts() == ["cut short by the token limit"] * 2
    legend = card.locator(".legend").text_content()
    assert all(each in legend for each in ("Never dropped", "Computed again", "A head is"))

    prompt_of(card)
    assert_legible(page, ".pinned", ".reread", *(f".kept{each}" for each in range(5)))
    assert_legible(page, "del", "ins", ".answer")
    assert fits_a_phone(page, "#budgets td, #budgets input, article, dd")

    page.get_by_label("h2o 10x").check()
    leave_and_return(page)
    assert page.get_by_label("h2o 10x").is_checked() and page.text_content("#chosen").startswith("h2o 10x")


@pytest.fixture
def written(monkeypatch):
    """Sets the replies of the full cache and of the pruned one."""

    def run(*replies):
        given = [{"reasoning_content": "", "tokens": 1, "cut": None} | each for each in replies]
        monkeypatch.setattr(comparing, "_answer", lambda sequence: given[sequence.at_the_end is not None])

    return run


def test_a_difference_without_ink_gets_a_sign(opened, page, written):
    written({"text": "One two\nthree four"}, {"text": "One\ntwo\nthree\u200b four"})
    opened(["Count"], "-p", "h2o", "-b", "8", "-n", 1)
    signs = "(all) => all.map((each) => getComputedStyle(each, '::before').content[1])"
    assert page.locator("del span").evaluate_all(signs) == ["·"]
    assert page.locator("ins span").evaluate_all(signs) == ["↵", "\u2039"]
    assert page.locator(".cut:visible").count() == 0


def test_an_answer_that_never_began_is_labelled(opened, page, written):
    written(*[{"text": "", "reasoning_content": "Well", "cut": "thought"}] * 2)
    opened(["Count"], "-p", "h2o", "-b", "8", "-n", 1)
    assert page.text_content(".verdict") == "no answer" and "1 never began" in page.text_content("#chosen")
    assert page.locator(".cut").all_inner_texts() == ["ended before its answer began"] * 2


def test_arabic_runs_from_the_right(opened, page, written):
    written({"text": ARABIC, "reasoning_content": ARABIC}, {"text": ARABIC[:-3]})
    opened([ARABIC], "-p", "h2o", "-b", "8", "-n", 1)
    prompt_of(page.locator("article"))
    for place in (".question", ".full .thought", ".full .answer", ".pruned .answer", ".prompt"):
        assert starts_on_the_right(page.locator(place)), place


def test_only_the_words_that_differ_are_marked():
    one, other = answers.marked("return a + b  # sum of both", "return a - b  # their difference")
    assert [text for text, differs in one if differs] == ["+", "sum of both"]
    assert [text for text, differs in other if differs] == ["-", "their difference"]
