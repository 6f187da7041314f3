"""Passages and pinned instructions in the server."""

from dataclasses import replace

import pytest
import torch

from kvprune import H2O, Auto, PrunedCache
from kvprune.serving.config import Settings
from kvprune.serving.service import Service
from serving.tools import answer, byte_model, finish, submit
from support import varied_profile

LETTERS_ONLY = {str(token): 100 for token in range(64, 90)}


@pytest.fixture
def model():
    return byte_model(max_position_embeddings=2048)


@pytest.fixture(params=["default", "h2o"])
def settings(request, model):
    policy = H2O(128) if request.param == "h2o" else Auto("10x", varied_profile(model), floor=128)
    return Settings("tiny", policy, reread=True)


@pytest.fixture
def text(document):
    return document.encode("ascii", "ignore").decode()[:700]


def chat(system, *texts):
    turns = [{"role": ("user", "assistant")[turn % 2], "content": text} for turn, text in enumerate(texts)]
    return [{"role": "system", "content": system}] * bool(system) + turns


def test_rows_of_a_batch_get_what_generate_gives_each(model, tokenizer, settings, text):
    service, rules = Service(model, tokenizer, settings), "Answer in French."
    bodies = [chat(rules, text + text[100:130]), chat("", text[200:] + text[300:330]), chat("", "Hello")]
    groups = [submit(service, messages=each, max_tokens=24) for each in bodies]
    finish(service)
    for index, (sequence,) in enumerate(group.sequences for group in groups):
        pinned = len(f"[system]{rules}[user]") * (index == 0)
        cache = PrunedCache(model, settings.policy, reread=True, pin=pinned)
        cache.expect([2048])
        prompt = torch.tensor([sequence.prompt.tokens])
        output = model.generate(
            prompt, attention_mask=torch.ones_like(prompt), cache=cache, max_new_tokens=24
        )
        assert (sequence.prompt.pinned, sequence.tokens) == (pinned, output[0].tolist())
        assert bool(cache.passages()) == (index < 2)


def test_snapshots_save_reading_and_change_no_answer(model, tokenizer, settings, text):
    kept, fresh = (Service(model, tokenizer, replace(settings, reuse=reuse)) for reuse in (True, False))

    def ask(*texts):
        body = {"messages": chat("Be brief.", *texts), "max_tokens": 36, "logit_bias": LETTERS_ONLY}
        found = answer(kept, **body)
        assert found.text == answer(fresh, **body).text
        return found.text, len(found.prompt.tokens) - found.cached_tokens

    first, read = ask(question := text + text[100:130])
    assert read > 700 and ask(question)[1] == 0
    assert ask(question, first, text[400:430])[1] < 256 + 100
    assert ask(text + text[500:520])[1] < 256


# As Mistral Nemo's does, it writes the tools and the system message in the latest turn.
MOVING = (
    "{% set turns = messages | rejectattr('role', 'eq', 'system') | list %}{% for each in turns %}"
    "{% if each.role == 'user' %}"
    "{% if tools and each == turns | selectattr('role', 'eq', 'user') | list | last %}"
    "[TOOLS]{{ tools | tojson }}[/TOOLS]{% endif %}"
    "[INST]{% if loop.last and messages[0].role == 'system' %}{{ messages[0].content }}: {% endif %}"
    "{{ each.content }}[/INST]{% else %}{{ each.content }}.{% endif %}{% endfor %}"
)


@pytest.mark.parametrize("tools", [[], [{"type": "function", "function": {"name": "weather"}}]], ids=len)
def test_instructions_are_pinned_where_a_template_moves_them(model, tokenizer, tools, monkeypatch):
    monkeypatch.setattr(tokenizer, "chat_template", MOVING)
    service, texts, found = Service(model, tokenizer, Settings("tiny", H2O(800, every=8))), [], []
    for question in ("Answer me this. " * 20, "And why?", "Sure?"):
        texts += [question, "Oui"]
        group = submit(service, messages=chat("Answer in French.", *texts[:-1]), tools=tools, max_tokens=1)
        (sequence,) = group.sequences
        sequence.at_the_end = lambda cache, row: found.append(cache.pinned(row))
        finish(service)
        pinned = "|".join(tokenizer.decode(sequence.tokens[start:stop]) for start, stop in found[-1])
        assert "Answer in French." in pinned and ('"weather"' in pinned) == bool(tools)
        assert "me this" not in pinned and question not in pinned
    assert sequence.cached_tokens >= 256


def test_and_where_the_server_has_folded_the_system_message(model, tokenizer, monkeypatch):
    monkeypatch.setattr(tokenizer, "chat_template", MOVING)
    service = Service(model, tokenizer, Settings("tiny", H2O(800, every=8)))
    messages, tools = (
        chat("Answer in French.", "Who?", "Moi", "Why?", "Parce que"),
        [{"type": "function", "function": {"name": "weather"}}],
    )
    prompt = submit(service, messages=messages, tools=tools).sequences[0].prompt
    pinned = "|".join(tokenizer.decode(prompt.tokens[start:stop]) for start, stop in prompt.pins)
    assert "Answer in French." in pinned and '"weather"' in pinned and "Wh" not in pinned


def test_long_instructions_are_pinned_in_part_and_never_refused(model, tokenizer, settings, text):
    unpinned = Service(model, tokenizer, replace(settings, pin=False))
    body = {"messages": chat(text, "Hello"), "max_tokens": 2}
    assert answer(unpinned, **body).prompt.pinned == 0
    least = unpinned.budgets.default.bytes_for(2048)
    counts = [
        answer(Service(model, tokenizer, replace(settings, cache_memory=memory)), **body).prompt.pinned
        for memory in (least, int(1.25 * least), 10 * least)
    ]
    assert 0 == counts[0] < counts[1] < counts[2] < len(text)


def test_memory_keeps_its_limit_when_pinned_rows_and_others_mix(model, tokenizer, settings, text):
    least = PrunedCache(model, settings.policy, reread=True).max_nbytes(2048)
    service = Service(model, tokenizer, replace(settings, cache_memory=4 * least))
    bodies = [chat(text[: 50 * (each % 3)], text[20 * each :]) for each in range(9)]
    groups = [submit(service, messages=body, max_tokens=5 + 3 * index) for index, body in enumerate(bodies)]
    finish(service)  # which checks the limit after every step
    assert all(group.error is None and group.sequences[0].finish_reason for group in groups)
