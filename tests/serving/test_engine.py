from dataclasses import replace

import pytest
import torch

from kvprune import H2O, KVPruneError
from kvprune.serving.protocol import Ask
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service
from kvprune.serving.settings import Settings
from serving.tools import greedy
from support import named_test_policy, random_tokens, tiny_model

POLICY = H2O(16)


def submit(service, length, count, seed=0, **options):
    prompt = random_tokens(length, seed=seed).tolist()
    job = service.prepare(Ask(prompt, max_tokens=count, **{"temperature": 0} | options))
    service.engine.admission.submit(job)
    return job


def finish(service):
    engine = service.engine
    while engine.busy:
        engine.step()
        assert engine.cache_bytes <= engine.admission.reserved <= engine.admission.memory
    assert (engine.cache_bytes, engine.admission.reserved, engine.admission.waiting) == (0, 0, 0)


def assert_as_alone(model, policy, jobs):
    for job in jobs:
        prompt, written = job.tokens[: job.prompt_tokens], job.tokens[job.prompt_tokens :]
        assert written == greedy(model, policy, prompt, job.max_tokens)


def come_and_go(service):
    service.engine.chunk = 24
    jobs = []
    for seed, (length, count) in enumerate([(70, 30), (1, 40), (9, 1), (120, 8), (20, 25), (3, 12)]):
        jobs.append(submit(service, length, count, seed))
        for _ in range(seed % 3 * 2):
            service.engine.step()
    finish(service)
    return jobs


@pytest.mark.parametrize("name", ["h2o", "window", "auto", "learned"])
def test_each_policy_answers_in_a_changing_batch_as_it_does_alone(llama, tokenizer, tmp_path, name):
    policy = named_test_policy(name, llama, tmp_path)
    if isinstance(policy.budget, float):  # a share means something else to a server
        policy = replace(policy, budget=14)
    jobs = come_and_go(Service(llama, tokenizer, Settings("tiny", policy)))
    assert_as_alone(llama, policy, jobs)


@pytest.mark.parametrize("family", ["gpt2", "gemma2"])
def test_without_a_policy_the_answers_are_the_stock_caches(family, tokenizer):
    model = tiny_model(family)
    assert_as_alone(model, None, come_and_go(Service(model, tokenizer, Settings("tiny", None))))


def test_a_pruned_rotary_model_serves_beyond_its_trained_length(model, make_service):
    service = make_service(max_context=400)
    jobs = [submit(service, 240, 40), submit(service, 5, 50, seed=1)]
    finish(service)
    assert_as_alone(model, POLICY, jobs)


def test_a_share_is_of_the_context_and_not_of_the_prompt(model, make_service):
    service = make_service(policy=H2O(0.2), max_context=100)
    job = submit(service, 10, 50)
    finish(service)
    assert_as_alone(model, H2O(20), [job])


def test_answers_go_on_and_short_prompts_start_while_a_long_prompt_is_read(make_service):
    service = make_service()
    service.engine.chunk = 20
    running = submit(service, 4, 100)
    service.engine.step()
    long, short = submit(service, 200, 5), submit(service, 6, 5)
    while not long.new_tokens:
        service.engine.step()
    assert running.new_tokens > 200 // 20
    assert short.finish_reason == "length"


def test_a_fifth_of_the_context_admits_four_times_the_requests_and_the_rest_wait(make_service):
    admitted = []
    for policy in (None, H2O(0.2)):
        service = make_service(policy=policy, cache_memory=300_000)
        jobs = [submit(service, 250, 3) for _ in range(12)]
        admitted.append(service.engine.admission.running)
        finish(service)
        assert all(job.finish_reason == "length" for job in jobs)
    assert 0 < 4 * admitted[0] <= admitted[1] < 12


def test_a_full_queue_refuses_and_a_cancelled_job_makes_room(make_service):
    service = make_service(cache_memory=10_000, max_queue=1)
    first, second = submit(service, 30, 50), submit(service, 30, 5)
    with pytest.raises(Refusal, match="1 requests run and 1 wait"):
        submit(service, 30, 5)
    service.engine.admission.cancel(second)
    third = submit(service, 30, 5)
    service.engine.step()
    service.engine.admission.cancel(first)
    finish(service)
    assert [job.new_tokens for job in (first, second, third)] == [1, 0, 5]


@pytest.mark.parametrize("fault", ["raises", "not finite"])
def test_a_request_that_breaks_the_model_in_mid_batch_fails_alone(model, make_service, fault):
    service, seen = make_service(), []
    victim, *others = [submit(service, 20 + seed, 12, seed) for seed in range(3)]
    harmless = {token for job in others for token in greedy(model, POLICY, job.tokens, 12)}
    poison = max(set(range(256)) - harmless)

    def last_layer(module, inputs, output):
        if fault == "raises" and seen[-1].any():
            raise RuntimeError("out of memory")
        output[seen[-1]] = torch.nan

    hooks = [
        model.model.embed_tokens.register_forward_pre_hook(lambda _, given: seen.append(given[0] == poison)),
        model.model.layers[-1].mlp.register_forward_hook(last_layer),
    ]
    for _ in range(4):
        service.engine.step()
    victim.tokens[-1] = poison
    finish(service)
    for hook in hooks:
        hook.remove()
    assert victim.error.status == 500
    assert_as_alone(model, POLICY, others)


def test_a_seed_gives_the_same_sample_whatever_else_runs(make_service):
    def sample(seed, others):
        service = make_service()
        for _ in range(others):
            submit(service, 7, 9, temperature=1)
        job = service.prepare(Ask([5, 6, 7], max_tokens=20, top_p=0.9, seed=seed))
        service.engine.admission.submit(job)
        finish(service)
        return job.tokens

    assert sample(1, others=0) == sample(1, others=3) != sample(-1, others=0)


def test_the_end_token_stops_an_answer_and_is_not_shown(model, tokenizer, make_service):
    written = greedy(model, POLICY, random_tokens(8).tolist(), 6)
    model.generation_config.eos_token_id = [written[5]]
    service = make_service()
    job = submit(service, 8, 30)
    finish(service)
    assert (job.finish_reason, job.text) == ("stop", tokenizer.decode(written[: written.index(written[5])]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cache_memory": 1000}, "Raise --cache-memory"),
        ({"cache_memory": 10**18}, "is free"),
        ({"policy": None, "max_context": 300}, "has 256 positions"),
    ],
)
def test_limits_that_cannot_be_kept_are_refused_at_the_start(make_service, settings, message):
    with pytest.raises(KVPruneError, match=message):
        make_service(**settings)
