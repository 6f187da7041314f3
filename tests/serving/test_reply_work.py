"""Reading a reply takes work in proportion to its length, whatever it repeats."""

import copy
import re

import pytest
import regex
from trl.chat_template_utils import add_response_schema

from kvprune.replies import calls, splitter
from kvprune.replies.detokenizer import Detokenizer
from serving.real_templates import prepared, service_for, tokenizer_for
from serving.test_replies import THINKING, TOOLS, replies

FAMILIES = ["qwen3", "qwen3_coder", "glm4moe", "gptoss", "gemma4", "lfm2_2_5_v3", "olmo3_instruct", "inkling"]
FAMILIES += ["deepseekv3_v5", "deepseekv4_1_flash", "muse_spark", "llama3_1", "mistral_large_4"]
_TAG = re.compile(r"<[^<>]+>|\[[A-Z_/]+\]")


class Counted:
    """A pattern that counts the characters that it may look at."""

    work = 0

    def __init__(self, pattern):
        self._pattern = pattern

    def __getattr__(self, name):
        return getattr(self._pattern, name)

    def __deepcopy__(self, _):
        return self

    def search(self, text, *more, **options):
        Counted.work += len(text)  # it may look behind too
        return self._pattern.search(text, *more, **options)

    def match(self, *given, **options):
        found = self._pattern.match(*given, **options)
        Counted.work += 1 + (len(found[0]) if found else 0)
        return found

    def finditer(self, text, pos=None, endpos=None, *more, **options):
        self._try_everywhere(text[pos:endpos])
        return self._pattern.finditer(text, pos, endpos, *more, **options)

    def sub(self, replacement, text, *more, **options):
        self._try_everywhere(text)
        return self._pattern.sub(replacement, text, *more, **options)

    def _try_everywhere(self, text):
        at = 0
        while at < len(text):
            found = self.match(text, at, partial=True)
            at = max(at + 1, found.end() if found and not found.partial else 0)


def floods(reply, thoughts):
    """Each thing to repeat, with the text around it: in an answer, an argument and a thought."""
    call = reply.partition(thoughts.closing)[2] or reply if thoughts else reply
    tags = list(_TAG.finditer(call))
    units = {*_TAG.findall(reply), *(call[: each.end()] for each in tags[:3]), call, call[:-3]}
    units |= {" ", "a", '\\"', "{"}
    before, _, after = reply.partition("Århus")
    places = [("So ", "."), (before, after), (before, tags[-1][0] if tags else "")]
    places += [(thoughts.opening, "")] if thoughts else []
    return [(start, unit, end) for start, end in places for unit in sorted(units)]


@pytest.mark.parametrize(
    ("name", "own"), [*((each, False) for each in FAMILIES), ("glm4moe", True), ("llama3_1", True)]
)
def test_three_times_the_text_is_about_three_times_the_work(monkeypatch, name, own):
    tokenizer = tokenizer_for(name)
    reply = next(text for text, (_, _, made) in replies(tokenizer) if made)
    if own:
        add_response_schema(tokenizer)
    service = service_for(tokenizer)
    body = {"tools": TOOLS, "chat_template_kwargs": THINKING}
    prepared(service, **body)  # learns the template's format
    for module in (splitter, calls):
        monkeypatch.setattr(module, "WINDOW", 128)
    original = regex._main._compile
    monkeypatch.setattr(regex._main, "_compile", lambda *given: Counted(original(*given)))
    blank = prepared(service, **body).reader

    def work(start, unit, end, times):
        text, reader, Counted.work = start + unit * times + end, copy.deepcopy(blank), 0
        for at in range(0, len(text), 24):
            reader.add(text[at : at + 24])
        reader.add("", True, "</s>")
        return Counted.work

    for start, unit, end in floods(reply, service.prompter.thinking.style):
        times = 4 + 400 // len(unit)
        assert 0 < work(start, unit, end, 3 * times) < 4.5 * work(start, unit, end, times), (start, unit, end)


@pytest.mark.parametrize("is_hidden", [True, False])
def test_a_run_of_tokens_without_text_is_not_decoded_again_and_again(monkeypatch, is_hidden):
    tokenizer, lengths = tokenizer_for("qwen3"), []
    run = tokenizer.encode("<s>" if is_hidden else "é")[-1:] * 300
    tokens = [*tokenizer.encode("a"), *run, *tokenizer.encode("\U0001f600 b")]
    decode, own = tokenizer.decode, Detokenizer._decode
    monkeypatch.setattr(Detokenizer, "_decode", lambda *given: lengths.append(len(given[1])) or own(*given))
    detokenizer = Detokenizer(tokenizer, ())
    text = "".join(map(detokenizer.add, tokens)) + detokenizer.flush()
    assert text == decode(tokens, skip_special_tokens=True) and max(lengths) < 20
