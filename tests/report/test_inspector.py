import re

import pytest
import torch
from transformers import AutoModelForCausalLM

import kvprune
from families import build
from report.looks import ARABIC, assert_legible, fits_a_phone, leave_and_return, starts_on_the_right
from support import random_gates


@pytest.fixture
def opened(page, command, tiny_chat_path, tmp_path):
    """Inspects a text and opens its page."""

    def run(text, *arguments):
        (file := tmp_path / "text.txt").write_text(text, encoding="utf-8")
        code, _, errors = command(
            "inspect", "-f", file, "-o", tmp_path / "page.html", "-m", tiny_chat_path, *arguments
        )
        assert code == 0, errors
        page.goto((tmp_path / "page.html").as_uri())
        return page

    return run


def shown_as_kept(page):
    return page.evaluate(
        "spans.flatMap((span, position) => span.classList.contains('kept') ? [position] : [])"
    )


def test_markup_stays_text(opened, markup):
    page = opened(markup * 2, "-p", "h2o", "-b", "8")
    assert page.text_content("#text") == markup * 2
    assert page.evaluate("window.ran") is None and page.locator("img").count() == 0


@torch.no_grad()
def test_the_controls_show_what_the_real_cache_holds(opened, tiny_chat_path, smollm2_tokenizer, document):
    page = opened(document, "-p", "h2o", "-b", "16", "--length", 120)
    model = AutoModelForCausalLM.from_pretrained(tiny_chat_path)
    cache = kvprune.PrunedCache(model, kvprune.H2O(16))
    model(torch.tensor([smollm2_tokenizer(document)["input_ids"][:80]]), cache=cache)
    page.fill("#time", "79")
    page.select_option("#layer", "0")
    page.select_option("#head", "1")
    assert shown_as_kept(page) == cache.positions(0, 1) and page.locator("#text .unread").count() == 40
    maps = "[...document.querySelectorAll('canvas')].map((canvas) => canvas.toDataURL())"
    before = page.evaluate(maps)
    page.locator("#budgets td").nth(2).click()
    assert shown_as_kept(page) == cache.positions(1, 0) != cache.positions(0, 1)
    assert all(old != new for old, new in zip(before, page.evaluate(maps), strict=True))
    assert page.locator("#budgets td").all_text_contents() == ["16"] * 4
    assert not page.is_visible("#triggers")


def test_learned_names_the_token_that_set_off_a_drop(opened, tiny_chat_path, document, tmp_path):
    gates = random_gates(AutoModelForCausalLM.from_pretrained(tiny_chat_path), tmp_path / "gates.safetensors")
    page = opened(document, "-p", "learned", "--gates", gates, "--length", 120)
    dropped = min(set(range(120)) - set(shown_as_kept(page)))
    page.locator("#text span").nth(dropped).dispatch_event("pointermove")
    culprit = int(page.text_content("#detail").partition("dropped by token ")[2].split()[0])
    for time, held in ((culprit - 1, True), (culprit, False)):
        page.fill("#time", str(time))
        assert (dropped in shown_as_kept(page)) == held
    assert page.is_visible("#triggers")


def test_layers_may_differ_in_their_heads(opened, smollm2_tokenizer, document, tmp_path):
    size = len(smollm2_tokenizer)
    model, _ = build("gemma4_text:unshared", vocab_size=size, vocab_size_per_layer_input=size)
    for part in (model, smollm2_tokenizer):
        part.save_pretrained(tmp_path / "model")
    page = opened(document, "-p", "h2o", "-b", "8", "--length", 40, "-m", tmp_path / "model")
    cache = kvprune.PrunedCache(model, kvprune.H2O(8))
    with torch.no_grad():
        model(torch.tensor([smollm2_tokenizer(document)["input_ids"][:40]]), cache=cache)
    assert page.locator("#budgets td").count() == 2 + 1 + 2 + 1
    page.select_option("#head", "1")
    assert shown_as_kept(page) == cache.positions(2, 1)
    page.select_option("#layer", "3")
    assert shown_as_kept(page) == cache.positions(3, 0)


def test_the_slider_touches_only_the_tokens_that_change(opened, document):
    page = opened(document * 5, "-p", "window")
    assert page.locator("#text span").count() == 2048
    touched = page.evaluate("""() => {
        const observer = new MutationObserver(() => {}), slider = byId("time");
        observer.observe(byId("text"), { attributes: true, subtree: true });
        slider.value -= 1;
        slider.dispatchEvent(new Event("input"));
        return observer.takeRecords().length;
    }""")
    assert 0 < touched < 100


def test_the_controls_and_the_data_agree_after_going_back(opened, document):
    page = opened(document, "-p", "h2o", "-b", "16", "--length", 120)
    usual = shown_as_kept(page)
    page.select_option("#layer", "0")
    page.select_option("#head", "1")
    page.fill("#time", "79")
    chosen = shown_as_kept(page)
    leave_and_return(page)
    assert [page.input_value(each) for each in ("#layer", "#head", "#time")] == ["0", "1", "79"]
    assert shown_as_kept(page) == chosen != usual


def test_the_keyboard_reaches_a_token_whose_line_follows_the_head(opened, document):
    page = opened(document, "-p", "h2o", "-b", "16", "--length", 120)
    before = shown_as_kept(page)
    page.select_option("#head", "1")
    token = min(set(shown_as_kept(page)) - set(before))
    page.focus("#time")
    for key in ("Tab", *["ArrowDown"] * (token // 10), *["ArrowRight"] * (token % 10)):
        page.keyboard.press(key)
    assert re.fullmatch(f"Token {token} .*: kept to the end", page.text_content("#detail"))
    page.select_option("#head", "0")
    dropper = re.match(rf"Token {token} .*: evicted for token (\d+)", page.text_content("#detail"))[1]
    outlined = "['.current', '.culprit'].map((name) => spans.indexOf(document.querySelector(name)))"
    assert page.evaluate(outlined) == [token, int(dropper)]
    page.press("#text", "End")
    assert page.text_content("#detail").startswith("Token 119 ")


def test_arabic_runs_from_the_right_and_shades_show_in_every_scheme(opened):
    page = opened(f"<|im_start|>{ARABIC}", "-p", "h2o", "-b", "4")
    assert starts_on_the_right(page.locator("#text"))
    assert_legible(page, ".legend .kept", *(f".legend .age{each}" for each in range(5)))
    assert_legible(page, "#text .kept", "#budgets td", "aside")
    assert fits_a_phone(page, "select, input, canvas, #text, #budgets td")


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (" \n", ["-o", "page.html"], "holds no text"),
        ("Some text.", ["-o", "page.html", "-p", "none"], "nothing to show"),
        ("Some text.", ["-o", "text.txt"], "would overwrite"),
        ("Some text.", ["-o", "."], "is a folder"),
    ],
)
def test_mistakes_are_refused_before_the_model_loads(
    command, monkeypatch, tmp_path, text, arguments, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.txt").write_text(text)
    code, _, errors = command("inspect", "-f", "text.txt", "-m", "./missing", *arguments)
    assert code == 1 and message in errors
