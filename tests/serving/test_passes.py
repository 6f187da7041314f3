"""What shares a pass of the model in the engine, and that sharing changes no answer."""

import random

import pytest
import torch
from tests.backends.test_launches import Operations, Reads

from families import HYBRIDS, SUPPORTED, build
from kvprune import H2O, Auto, PrunedCache
from kvprune.hf import packed, versions
from kvprune.serving.config import Settings
from kvprune.serving.engine.following import Follower
from kvprune.serving.service import Service
from serving.test_engine import watched
from serving.tools import byte_model, copying, count_reads, finish, greedy, submit
from support import assert_close, random_tokens, varied_profile

pytestmark = pytest.mark.skipif(not versions.CACHES_RECURRENT_STATE, reason="early models ask for a length")


def copied(model, policy, prompt, answer, **options):
    """generate()'s logits while it is made to write this answer."""
    script, inputs, found = iter(answer), torch.tensor([prompt]), []

    def forcing(_, scores):
        found.append(scores[0].clone())
        return scores.index_fill(1, torch.tensor(next(script)), 1e9)

    cache, mask = PrunedCache(model, policy, **options), torch.ones_like(inputs)
    given = {"max_new_tokens": len(answer), "logits_processor": [forcing], "eos_token_id": None}
    model.generate(inputs, attention_mask=mask, **versions.cache_argument(model, cache), **given)
    return torch.stack(found)


def submit_copy(service, prompt, answer, **body):
    (sequence,) = submit(service, prompt=prompt, max_tokens=len(answer), ignore_eos=True, **body).sequences
    sequence.sampler = copying(answer)
    return sequence, watched(sequence)


@pytest.mark.parametrize("name", [each for each in SUPPORTED if not each.endswith(":text")])
def test_each_family_answers_in_the_engine_as_in_generate(name, tokenizer):
    """The first prompt ends in a quote, and its answer copies another part."""
    model, policy, text = build(name)[0], H2O(40, every=8), random_tokens(140).tolist()
    service = Service(model, tokenizer, Settings("tiny", policy, backend="torch", reread=True))
    assert (service.engine.packer is None) == (name in (*HYBRIDS, "llama4_text", "opt", "falcon"))
    cases = [(text + text[20:30], text[50:60]), (text[:5], text[:3])]
    running = [submit_copy(service, *each) for each in cases]
    finish(service)
    for case, (_, logits) in zip(cases, running, strict=True):
        assert_close(torch.stack(logits), copied(model, policy, *case, backend="torch", reread=True), 2e-3)


@pytest.fixture
def long_model():
    return byte_model(max_position_embeddings=2048, head_dim=32)


@pytest.mark.parametrize("overlaps", [False, True])
def test_passages_are_read_within_a_step_that_no_other_row_misses(
    long_model, tokenizer, monkeypatch, overlaps
):
    """Two rows want them at once, and only one's fit a step."""
    monkeypatch.setattr("kvprune.serving.engine.decoding.PASSAGE_TOKENS", 80)
    policy, text = H2O(100, every=8), random_tokens(400).tolist()
    service = Service(long_model, tokenizer, Settings("tiny", policy, reread=True, reuse=False))
    service.engine.overlaps, cases = overlaps, [(text, text[100:200]), (text[::-1], text[250:150:-1])]
    running = [submit_copy(service, *each) for each in cases]
    while service.engine.prefiller.waiting or not running[0][0].new_tokens:
        service.engine.step()
    bystander, reads = submit(service, prompt=[5], max_tokens=200).sequences[0], count_reads(long_model)
    while not all(each.over for each, _ in running):
        service.engine.step()
    assert bystander.new_tokens == len(reads) - 1 - overlaps and 24 < max(reads) <= 83
    finish(service)
    for case, (sequence, logits) in zip(cases, running, strict=True):
        assert_close(torch.stack(logits), copied(long_model, policy, *case, reread=True))
        assert sum(stop - start for start, stop in sequence.passages) > 48


def test_a_follower_skips_only_searches_that_find_nothing(long_model, tokenizer, monkeypatch):
    chance, text, answer = random.Random(0), random_tokens(600).tolist(), []
    while len(answer) < 300:
        start = chance.randrange(550)
        answer += [*text[start : start + chance.choice([2, 5, 9, 40])], chance.randrange(2, 97)]
    search, counts, passages = Follower.search, [], []
    monkeypatch.setattr(Follower, "search", lambda *given: counts.append(len(passages)) or search(*given))
    for _ in range(2):
        service = Service(long_model, tokenizer, Settings("tiny", H2O(100, every=8), reread=True))
        sequence, logits = submit_copy(service, text, answer)
        finish(service)
        passages.append((sequence.passages, torch.stack(logits).tolist()))
        looked = set()
        monkeypatch.setattr(
            Follower, "is_due", lambda _, read, seen=looked: read not in seen and not seen.add(read)
        )
    assert passages[0] == passages[1] and len(passages[0][0]) > 3
    assert counts.count(0) < counts.count(1) / 2


def test_short_prompts_share_a_pass_and_different_budgets_a_step(long_model, tokenizer):
    policy = Auto(profile=varied_profile(long_model))
    service, reads = Service(long_model, tokenizer, Settings("tiny", policy)), count_reads(long_model)
    for seed, budget in enumerate([None, "none", 30, "4x", None]):
        submit(service, prompt=random_tokens(20 + seed, seed=seed).tolist(), kv_budget=budget, max_tokens=4)
    finish(service)
    assert reads == [110, 5, 5, 5]


def test_a_prompt_that_breaks_a_shared_pass_fails_alone(model, make_service):
    def fragile(_, given):
        if (given[0] == 200).any():
            raise RuntimeError("out of memory")

    service = make_service()
    sequences = [submit(service, prompt=[5, each], max_tokens=1).sequences[0] for each in (7, 200, 9)]
    with model.get_input_embeddings().register_forward_pre_hook(fragile):
        finish(service)
    assert [each.error and each.error.status for each in sequences] == [None, 500, None]
    assert [each.tokens[2:] for each in sequences[::2]] == [
        greedy(model, H2O(16), [5, each], 1) for each in (7, 9)
    ]


def test_launching_ahead_changes_no_answer_and_waits_once_a_step(model, tokenizer, make_service):
    model.generation_config.eos_token_id = list(range(0, 256, 16))
    bodies = [
        {"temperature": 1, "top_p": 0.9, "frequency_penalty": 1, "repetition_penalty": 1.3, "logprobs": 2},
        {"temperature": 1, "stop": ["a", "b", "c"], "n": 3},
        {"max_tokens": 0, "echo": True},
        {"max_tokens": 1},
        {"ignore_eos": True},
    ]
    answers = []
    for overlaps in (False, True):
        service, groups = make_service(), []
        service.engine.overlaps, service.engine.chunk = overlaps, 16
        for seed, body in enumerate(bodies * 2):
            prompt = random_tokens(5 + 7 * seed, seed=seed).tolist()
            groups.append(submit(service, **{"prompt": prompt, "max_tokens": 30, "seed": seed} | body))
            service.engine.step()
        finish(service)
        sequences = [each for group in groups for each in group.sequences]
        answers.append(
            [(each.tokens, each.text, each.finish_reason, len(each.logprobs)) for each in sequences]
        )
    assert answers[0] == answers[1] and {"stop", "length"} == {each[2] for each in answers[0]}

    service = make_service(backend="torch")
    for _ in range(3):
        submit(service, prompt=[5], max_tokens=9, temperature=1, min_p=0.1, ignore_eos=True)
    service.engine.overlaps = True
    service.engine.step()
    with Reads() as reads, Operations() as operations:
        service.engine.step()
    assert reads.waits + operations.waits == 1


def test_more_than_256_answers_are_written_at_once(make_service):
    counts = []
    for settings in ({}, {"max_running": 7}):
        service = make_service(**settings)
        for _ in range(2):
            submit(service, prompt=[5], max_tokens=3, n=150 if not settings else 5)
        counts.append(service.engine.scheduler.running)
        finish(service)
    assert counts == [300, 7]


def test_padding_wastes_at_most_a_third_and_few_graphs_serve_all_rows():
    sizes = [packed.padded_rows(rows) for rows in range(1, 1025)]
    assert all(rows <= size <= min(1.5 * rows, rows + 63) for rows, size in enumerate(sizes, 1))
    assert len(set(sizes)) == 28
