"""Reuse is judged by the tokens that the model reads, and by the answers of a server that has none."""

import random
from dataclasses import replace

import pytest
import torch

from families import build
from kvprune import H2O, Auto, PrunedCache
from kvprune.serving.config import Settings
from kvprune.serving.service import Service
from serving.tools import answer, byte_model, count_reads, finish, submit
from support import named_test_policy, random_tokens, varied_profile

LETTERS_ONLY = {str(token): 100 for token in range(64, 90)}  # so that an answer's text has its own tokens


def said(*texts):
    return [{"role": ("user", "assistant")[turn % 2], "content": text} for turn, text in enumerate(texts)]


@pytest.mark.parametrize("name", ["h2o", "auto"])
def test_a_conversation_is_not_read_twice(tokenizer, document, tmp_path, name):
    model = byte_model(max_position_embeddings=4096)
    settings = Settings("tiny", replace(named_test_policy(name, model, tmp_path), budget=48))
    kept, fresh = (Service(model, tokenizer, replace(settings, reuse=reuse)) for reuse in (True, False))
    text, reads = document.encode("ascii", "ignore").decode()[:800], count_reads(model)

    def ask(*texts):
        """The answer, and how many tokens were read before its first."""
        body = {"messages": said(*texts), "max_tokens": 40, "logit_bias": LETTERS_ONLY}
        expected = answer(fresh, **body)
        reads.clear()
        found = answer(kept, **body)
        read = sum(reads) - 39
        assert (found.text, expected.cached_tokens) == (expected.text, 0)
        assert found.cached_tokens == len(found.prompt.tokens) - read
        return found.text, read

    first, read = ask(f"{text} Who?")
    assert read > 800
    assert ask(f"{text} Who?")[1] == 0
    assert ask(f"{text} Who?", first, "And why?")[1] == len("z[user]And why?[assistant]")
    assert ask(f"{text} Who?", first, "But how?")[1] == len("z[user]But how?[assistant]")
    assert ask(f"{text} Who?", "Another answer.", "Sure?")[1] == len("Another answer.[user]Sure?[assistant]")
    assert ask(f"{text} Tell me where.")[1] < 256


@pytest.mark.parametrize("reread", [False, True])
@pytest.mark.parametrize("chat", [False, True])
@pytest.mark.parametrize("length", [100, 300])
def test_reuse_does_not_tell_how_much_of_a_guess_was_right(tokenizer, length, chat, reread):
    model = byte_model(max_position_embeddings=1024)

    def seen_by_a_guesser(guess):
        service, found = Service(model, tokenizer, Settings("tiny", H2O(48, every=8), reread=reread)), []
        for text in ("secret-4711" + "v" * 90, guess + "a" * 90, guess + "b" * 90, guess + "c" * 70):
            body = {"messages": said("p" * length + text)} if chat else {"prompt": "p" * length + text}
            found.append(answer(service, **body, max_tokens=1).cached_tokens)
        return found

    expected = [0, *[length // 256 * 256] * 3]
    assert [seen_by_a_guesser(each) for each in ("wrong", "secret-0000", "secret-4711")] == [expected] * 3


def cached(server, key="unused", **extra):
    create = server.client.with_options(api_key=key).completions.create
    usage = create(model="tiny", prompt="x" * 50, max_tokens=1, extra_body=extra).usage
    return usage.prompt_tokens_details.cached_tokens


def test_keys_share_nothing(start_server):
    server = start_server(api_key="one", other_keys=["two"], is_local=False)
    assert [cached(server, key, cache_salt="s") for key in ("one", "two", "one", "two")] == [0, 0, 50, 50]


def test_an_open_server_shares_only_within_a_salt(start_server):
    server = start_server(is_local=False)
    assert [cached(server), cached(server), cached(server, cache_salt="")] == [0, 0, 0]
    assert [cached(server, cache_salt=each) for each in "sts"] == [0, 0, 50]


def test_other_clients_change_no_answer_under_long_blocks(tokenizer):
    model = byte_model(max_position_embeddings=4096)
    settings = Settings("tiny", Auto(1300, varied_profile(model)), reread=True)
    kept, fresh = (Service(model, tokenizer, replace(settings, reuse=reuse)) for reuse in (True, False))
    start, hits = random_tokens(1900).tolist(), []
    for seed in (1, 2):
        body = {"prompt": start + random_tokens(300, seed=seed).tolist(), "max_tokens": 3, "logprobs": 0}
        found, expected = answer(kept, **body), answer(fresh, **body)
        assert [each.logprob for each in found.logprobs] == pytest.approx(
            [each.logprob for each in expected.logprobs], abs=1e-4
        )
        hits.append(found.cached_tokens)
    cache = PrunedCache(model, settings.policy, reread=True)
    prompt = torch.tensor([body["prompt"]])
    output = model.generate(prompt, attention_mask=torch.ones_like(prompt), cache=cache, max_new_tokens=3)
    assert hits == [0, 1536] and found.tokens == output[0].tolist()


def test_an_edit_of_the_last_message_reads_only_that_message(make_service):
    service = make_service()
    answer(service, messages=said("a" * 70, "b" * 70, "c" * 50), max_tokens=1)
    edited = answer(service, messages=said("a" * 70, "b" * 70, "d"), max_tokens=1)
    assert edited.cached_tokens == len("[user][assistant]") + 140


@pytest.mark.parametrize("case", ["h2o", "auto", "learned", "four bits", "hybrid"])
def test_a_snapshot_of_one_row_of_a_batch_goes_on_as_if_alone(tokenizer, tmp_path, case):
    model = build("jamba")[0] if case == "hybrid" else byte_model()
    policy = named_test_policy({"four bits": "auto", "hybrid": "h2o"}.get(case, case), model, tmp_path)
    settings = Settings("tiny", policy, "int4" if case == "four bits" else None)
    service, fresh = (Service(model, tokenizer, replace(settings, reuse=reuse)) for reuse in (True, False))
    groups = [
        submit(service, prompt="ab" * length, max_tokens=33 + length // 3, ignore_eos=True)
        for length in (2, 30, 9)
    ]
    finish(service)
    for sequence in (group.sequences[0] for group in groups):
        more = {"prompt": [*sequence.tokens, 5, 6], "max_tokens": 4}
        found = answer(service, **more)
        assert (found.cached_tokens, found.tokens) == (len(sequence.tokens) - 1, answer(fresh, **more).tokens)


def test_the_choices_of_a_request_read_their_prompt_once(model, make_service):
    service, reads = make_service(), count_reads(model)
    answer(service, prompt="x" * 100, n=4, max_tokens=1)
    assert sum(reads) == 100


def test_a_salt_keeps_tenants_apart(make_service):
    service = make_service()
    salts = ["one", "two", None, "one", None]
    assert [answer(service, prompt="x" * 50, cache_salt=salt).cached_tokens for salt in salts] == [
        0,
        0,
        0,
        50,
        50,
    ]


def test_the_least_recently_used_snapshot_goes_first(make_service, one_request):
    measured = make_service()
    answer(measured, prompt="a" * 30)
    service = make_service(cache_memory=one_request + 2 * measured.engine.prefixes.nbytes)
    hits = [answer(service, prompt=letter * 30).cached_tokens > 0 for letter in "abacab"]
    assert hits == [False, False, True, False, True, False]


def test_under_a_thousand_mixed_requests_memory_keeps_its_limit(make_service, one_request):
    service, fresh = make_service(cache_memory=12 * one_request), make_service(reuse=False)
    engine, chance = service.engine, random.Random(0)
    prompts = [start * 40 + end for start in "abc" for end in ("", "x", "y" * 30)]
    expected = {prompt: answer(fresh, prompt=prompt, max_tokens=2).tokens for prompt in prompts}
    groups = []
    for _ in range(1000):
        prompt = chance.choice(prompts)
        groups.append((prompt, submit(service, prompt=prompt, max_tokens=chance.randint(1, 2))))
        if chance.random() < 0.3:
            engine.scheduler.cancel(chance.choice(groups[-4:])[1])
        while engine.scheduler.waiting or chance.random() < 0.2:
            engine.step()
            assert engine.cache_bytes + engine.prefixes.nbytes <= engine.scheduler.memory
    finish(service)
    for prompt, group in groups:
        tokens = group.sequences[0].tokens
        assert tokens == expected[prompt][: len(tokens)]
    assert sum(group.sequences[0].cached_tokens > 0 for _, group in groups) > 300
