"""A budget for each request, and what a reply says of its cache."""

import random
from dataclasses import replace

import pytest
import torch

from kvprune import H2O, Auto, PrunedCache, SnapKV
from kvprune.calibration import library
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.serving.config import Settings
from kvprune.serving.engine.sequence import most_bytes
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service
from serving.tools import answer, byte_model, finish, greedy, read_records, submit, wait_until, write_rows
from support import random_tokens, varied_profile


@pytest.fixture
def model():
    return byte_model(max_position_embeddings=4096, head_dim=32)


@pytest.fixture
def auto(model):
    return Auto(profile=varied_profile(model))


def generated(model, sequence, policy, reread):
    cache, prompt = PrunedCache(model, policy, reread=reread), torch.tensor([sequence.prompt.tokens])
    options = {"attention_mask": torch.ones_like(prompt), "max_new_tokens": sequence.max_tokens}
    return model.generate(prompt, cache=cache, **options)[0].tolist(), cache


def quoting(length, seed=0):
    """A prompt whose end repeats an early part, which then comes back."""
    tokens = random_tokens(length, seed=seed).tolist()
    return tokens + tokens[50:70]


@pytest.mark.parametrize("name", ["auto", "h2o"])
def test_each_request_gets_what_generate_gives_with_its_budget(model, tokenizer, auto, name):
    own = auto if name == "auto" else H2O(64)
    service = Service(model, tokenizer, Settings("tiny", own, reread=None))
    asked = [("10x", 1500), ("10x", 1600), ("4x", 700), (48, 300), ("20%", 500), ("90kB", 900), ("none", 400)]
    groups = [submit(service, prompt=quoting(size), kv_budget=each, max_tokens=12) for each, size in asked]
    finish(service)
    for (budget, _), (sequence,) in zip(asked, (each.sequences for each in groups), strict=True):
        if budget == "none":
            assert sequence.tokens[-12:] == greedy(model, None, sequence.prompt.tokens, 12)
            continue
        rereads = name == "auto" and str(budget).endswith(("x", "B"))
        tokens, cache = generated(model, sequence, replace(own, budget=budget), rereads)
        assert sequence.tokens == tokens and bool(sequence.passages) == rereads
        assert 0.9 * cache.nbytes < sequence.footprint.nbytes <= cache.nbytes


def test_a_policys_default_interval_follows_the_budget(model, tokenizer):
    service = Service(model, tokenizer, Settings("tiny", SnapKV(256)))
    sequence = answer(service, prompt=quoting(100), kv_budget=20, max_tokens=8)
    assert sequence.tokens == generated(model, sequence, SnapKV(20), False)[0]


def test_usage_does_not_depend_on_the_rest_of_the_batch(model, tokenizer, auto, document):
    text = document.encode("ascii", "ignore").decode()[:2000]
    rules = [{"role": "system", "content": "Be brief."}]
    bodies = [
        {"messages": [*rules, {"role": "user", "content": text + text[100:130]}], "kv_budget": "10x"},
        {"prompt": text[:1900], "kv_budget": "10x"},
        {"prompt": text, "kv_budget": "none", "n": 2},
        {"prompt": "Hello", "max_tokens": 1},
    ]

    def usage(*chosen):
        service = Service(model, tokenizer, Settings("tiny", auto, reread=None))
        groups = [submit(service, **{"max_tokens": 9} | each) for each in chosen]
        finish(service)
        return [each.usage["kv_cache"] for each in groups]

    chat, plain, unpruned, short = together = usage(*bodies)
    assert together == [usage(each)[0] for each in bodies]
    assert chat["pinned_tokens"] == len("[system]Be brief.[user]") and chat["reread_tokens"] > 0
    assert sum(stop - start for start, stop in chat["passages"]) == chat["reread_tokens"]
    assert 8 < chat["factor"] < 10 <= plain["factor"] and plain["pinned_tokens"] == 0
    layers, heads = model.config.num_hidden_layers, model.config.num_key_value_heads
    assert unpruned["full_16_bit_bytes"] == 2 * (2000 + 8) * layers * heads * 32 * 4
    assert 0.45 < unpruned["factor"] < 0.5 and unpruned["reread_tokens"] == 0 < short["bytes"]


def test_snapshots_are_shared_only_where_the_result_is_the_same(model, tokenizer, auto):
    kept, fresh = (
        Service(model, tokenizer, Settings("tiny", auto, reread=None, reuse=reuse)) for reuse in (True, False)
    )
    start = random_tokens(1300).tolist()

    def reused(budget, *ending):
        body = {"prompt": [*start, *ending], "kv_budget": budget, "max_tokens": 10}
        found = answer(kept, **body)
        assert found.tokens == answer(fresh, **body).tokens
        return found.cached_tokens

    assert [reused(each, 1) for each in (None, "10x", "12x", "none", 200)] == [0] * 5
    assert all(reused(each, 2) > 1000 for each in (None, "10x", "none", 200))
    assert reused("10x", 1, 2, 3) == 0 and all(reused(each, 1, 2, 3) > 1000 for each in (None, "none", 200))


def test_a_chat_under_a_factor_goes_on_from_its_last_turn(model, tokenizer, auto):
    kept, fresh = (
        Service(model, tokenizer, Settings("tiny", auto, reread=None, reuse=reuse)) for reuse in (True, False)
    )
    messages, read = [], []
    for text in ("Hello", "ab" * 300, "cd" * 50, "ef" * 60, "gh" * 70):
        messages.append({"role": "user", "content": text})
        body = {"messages": messages, "kv_budget": "10x", "max_tokens": 4}
        found = answer(kept, **body)
        assert found.tokens == answer(fresh, **body).tokens
        read.append(len(found.prompt.tokens) - found.cached_tokens)
        messages.append({"role": "assistant", "content": "I see."})
    assert read[1] > 600 and max(read[2:]) < 450  # of 800 to 1,100 tokens


@pytest.mark.parametrize("seed", range(4))
def test_batches_of_mixed_budgets_and_lengths_keep_their_reservations(model, tokenizer, auto, seed):
    chance, memory = random.Random(seed), 2_400_000
    service = Service(model, tokenizer, Settings("tiny", auto, reread=None, cache_memory=memory))
    budgets, groups = [["5x", "8x"], ["2x", "20%"], [None, "none", "6x"], ["6x"]][seed], []
    for index in range(24):
        prompt, budget = quoting(int(2 ** chance.uniform(6, 10.5)), index), chance.choice(budgets)
        groups.append(submit(service, prompt=prompt, kv_budget=budget, max_tokens=chance.randint(1, 60)))
    engine, shared = service.engine, 0
    while engine.busy:
        engine.step()
        assert engine.cache_bytes + engine.prefixes.nbytes <= memory
        for batch in engine.decoder.batches.values():
            batch.cache.trim()
            assert batch.cache.nbytes <= most_bytes(batch.rows)
            shared = max(shared, len(batch.rows))
    assert shared > 1 and all(each.error is None and each.sequences[0].finish_reason for each in groups)


def test_a_request_must_fit_the_cache_memory(model, tokenizer, auto):
    service = Service(model, tokenizer, Settings("tiny", auto, cache_memory=600_000))
    with pytest.raises(Refusal, match=r"--cache-memory is 600\.0 kB") as refused:
        submit(service, prompt=quoting(2000), kv_budget="none")
    assert (refused.value.status, refused.value.param) == (400, "kv_budget")
    chat = {"messages": [{"role": "user", "content": "x" * 350}], "kv_budget": "none"}
    with pytest.raises(Refusal, match="max_tokens"):
        submit(service, **chat, max_tokens=1000)
    cut = answer(service, **chat)  # with no limit of its own, it ends where the memory does
    assert cut.finish_reason == "length" and 0 < cut.new_tokens < 300


def test_no_budget_ends_at_the_trained_length(tokenizer):
    service = Service(byte_model(), tokenizer, Settings("tiny", H2O(16), max_context=400))
    assert answer(service, prompt="x" * 250, kv_budget="none", max_tokens=50).new_tokens == 6
    with pytest.raises(Refusal, match="maximum context length is 256"):
        submit(service, prompt="x" * 300, kv_budget="none")


@pytest.mark.parametrize("budget", ["", "tenth", "0.5x", "9" * 5000, 0, -3, 1.5, True, [10], {}, 1, "1kB"])
def test_a_bad_budget_is_refused_by_name(model, tokenizer, auto, budget):
    service = Service(model, tokenizer, Settings("tiny", replace(auto, every=4)))
    with pytest.raises(Refusal, match="kv_budget") as refused:
        submit(service, prompt="x", kv_budget=budget)
    assert (refused.value.status, refused.value.param) == (400, "kv_budget")


def test_a_server_without_a_policy_prunes_with_a_profile_that_exists(model, tokenizer, tmp_path, monkeypatch):
    monkeypatch.setenv("KVPRUNE_CACHE", str(tmp_path))
    service, body = Service(model, tokenizer, Settings("tiny", None)), {"prompt": quoting(1200)}
    with pytest.raises(Refusal, match="kvprune calibrate"):
        submit(service, **body, kv_budget="10x")
    varied_profile(model).save(library.stored_path(fingerprint_of(model), "thorough"))
    sequence = answer(service, **body, kv_budget=" 10X ")
    assert sequence.tokens == generated(model, sequence, Auto("10x"), False)[0]


def test_every_route_takes_it_and_the_metrics_add_up(start_server, auto):
    server, text = start_server(policy=auto, reread=None), "Some words, and more of them. " * 50
    common = {"model": "tiny", "extra_body": {"kv_budget": "10x"}}
    messages = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": text}]
    client, streamed = server.client, {"stream": True, "stream_options": {"include_usage": True}}
    usages = [
        client.completions.create(prompt=text, max_tokens=4, **common).usage,
        list(client.chat.completions.create(messages=messages, max_tokens=4, **common, **streamed))[-1].usage,
        client.responses.create(input=text, max_output_tokens=4, **common).usage,
    ]
    held = [each.kv_cache for each in usages]
    assert [each["factor"] > 9.5 for each in held] == [True, False, True] and held[1]["pinned_tokens"]
    wait_until(lambda: server.metric("cache_factor_count") == 3)
    for field, metric in [
        ("bytes", "answer_cache_bytes"),
        ("full_16_bit_bytes", "answer_full_16_bit_bytes"),
        ("pinned_tokens", "pinned_tokens"),
        ("reread_tokens", "reread_tokens"),
    ]:
        assert server.metric(f"{metric}_total") == sum(each[field] for each in held)


def test_a_batch_job_takes_it_in_both_forms(command, model_path, tmp_path):
    rows = [{"prompt": "x" * 200, "kv_budget": each} for each in ("none", 16, "soon")]
    rows.append({"custom_id": "a", "body": rows[1]})
    output = tmp_path / "out.jsonl"
    command(
        "batch", write_rows(tmp_path / "in.jsonl", rows), "-o", output, "-m", model_path, "-p", "h2o", "-n", 3
    )
    unpruned, pruned, bad, openai = read_records(output)
    assert unpruned["usage"]["kv_cache"]["bytes"] > 10 * pruned["usage"]["kv_cache"]["bytes"]
    assert openai["response"]["body"]["usage"]["kv_cache"] == pruned["usage"]["kv_cache"]
    assert bad["error"]["param"] == "kv_budget"
