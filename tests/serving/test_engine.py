from dataclasses import replace

import pytest
import torch

from kvprune import H2O, Auto, KVPruneError
from kvprune.serving.config import Settings
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service
from serving import tools
from serving.tools import answer, finish, greedy
from support import assert_close, named_test_policy, random_tokens, read, tiny_model, varied_profile

POLICY = H2O(16)


def submit(service, length, count, seed=0, **options):
    prompt = random_tokens(length, seed=seed).tolist()
    return tools.submit(service, prompt=prompt, max_tokens=count, **options).sequences[0]


def assert_as_alone(model, policy, sequences):
    for each in sequences:
        prompt, written = each.prompt.tokens, each.tokens[len(each.prompt.tokens) :]
        assert written == greedy(model, policy, prompt, each.max_tokens)


def watched(sequence):
    """A list that gets the logits of each of its tokens."""
    found = []
    sequence.observers += (lambda logits: found.append(logits.clone()),)
    return found


def come_and_go(service):
    service.engine.chunk = 24
    sequences = []
    for seed, (length, count) in enumerate([(70, 30), (1, 40), (9, 1), (120, 8), (20, 25), (3, 12)]):
        sequences.append(submit(service, length, count, seed))
        for _ in range(seed % 3 * 2):
            service.engine.step()
    finish(service)
    return sequences


@pytest.mark.parametrize("name", ["h2o", "window", "auto", "learned"])
def test_each_policy_answers_in_a_changing_batch_as_it_does_alone(llama, tokenizer, tmp_path, name):
    policy = named_test_policy(name, llama, tmp_path)
    if isinstance(policy.budget, float):  # a share means something else to a server
        policy = replace(policy, budget=14)
    sequences = come_and_go(Service(llama, tokenizer, Settings("tiny", policy)))
    assert_as_alone(llama, policy, sequences)


@pytest.mark.parametrize("family", ["gpt2", "gemma2"])
def test_without_a_policy_the_answers_are_the_stock_caches(family, tokenizer):
    model = tiny_model(family)
    assert_as_alone(model, None, come_and_go(Service(model, tokenizer, Settings("tiny", None))))


def test_the_default_rounds_nothing_of_a_short_request_and_keeps_its_reservations(tokenizer):
    model = tiny_model("llama", head_dim=64, max_position_embeddings=8192)
    service = Service(model, tokenizer, Settings("tiny", Auto(profile=varied_profile(model)), reuse=False))
    sequences = [submit(service, length, 40, length) for length in (1200, 380, 9, 240, 30, 760)]
    seen = {each: watched(each) for each in sequences}
    while service.engine.busy:
        service.engine.step()
        for batch in service.engine.decoder.batches.values():
            batch.cache.trim()
            assert batch.cache.nbytes <= sum(each.reservation.nbytes for each in batch.rows)
    for each in sequences[2:5]:
        stock = read(model, None, torch.tensor([each.tokens[:-1]]))[0, -40:]
        assert_close(torch.stack(seen[each]), stock)


def test_a_pruned_rotary_model_serves_beyond_its_trained_length(model, make_service):
    service = make_service(max_context=400)
    sequences = [submit(service, 240, 40), submit(service, 5, 50, seed=1)]
    finish(service)
    assert_as_alone(model, POLICY, sequences)


def test_a_share_is_of_the_context_and_not_of_the_prompt(model, make_service):
    service = make_service(policy=H2O(0.2), max_context=100)
    sequence = submit(service, 10, 50)
    finish(service)
    assert_as_alone(model, H2O(20), [sequence])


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
        sequences = [submit(service, 250, 3) for _ in range(12)]
        admitted.append(service.engine.scheduler.running)
        finish(service)
        assert all(each.finish_reason == "length" for each in sequences)
    assert 0 < 4 * admitted[0] <= admitted[1] < 12


def test_a_full_queue_refuses_and_a_cancelled_request_makes_room(make_service, one_request):
    service = make_service(cache_memory=one_request, max_queue=1)
    first, second = (tools.submit(service, prompt="x" * 30, max_tokens=50) for _ in range(2))
    with pytest.raises(Refusal, match="1 requests run and 1 wait"):
        submit(service, 30, 5)
    service.engine.scheduler.cancel(second)
    third = tools.submit(service, prompt="x" * 30, max_tokens=5, n=3)  # one request, though three sequences
    service.engine.step()
    service.engine.scheduler.cancel(first)
    finish(service)
    assert [each.usage["completion_tokens"] for each in (first, second, third)] == [1, 0, 15]


@pytest.mark.parametrize("fault", ["raises", "not finite"])
def test_a_request_that_breaks_the_model_in_mid_batch_fails_alone(model, make_service, fault):
    service, seen = make_service(), []
    victim, *others = [submit(service, 20 + seed, 12, seed) for seed in range(3)]
    harmless = {token for each in others for token in greedy(model, POLICY, each.tokens, 12)}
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
        return answer(service, prompt=[5, 6, 7], max_tokens=20, temperature=1, top_p=0.9, seed=seed).tokens

    assert sample(1, others=0) == sample(1, others=3) != sample(-1, others=0)


def test_the_end_token_stops_an_answer_and_is_not_shown(model, tokenizer, make_service):
    written = greedy(model, POLICY, random_tokens(8).tolist(), 6)
    model.generation_config.eos_token_id = [written[5]]
    service = make_service()
    sequence = submit(service, 8, 30)
    finish(service)
    assert (sequence.finish_reason, sequence.text) == (
        "stop",
        tokenizer.decode(written[: written.index(written[5])]),
    )
    assert answer(service, prompt=sequence.prompt.tokens, max_tokens=30, ignore_eos=True).new_tokens == 30


def test_repetition_penalty_equals_generates(model, make_service):
    prompt = random_tokens(1, 12)
    options = {"max_new_tokens": 30, "do_sample": False, "attention_mask": torch.ones_like(prompt)}
    stock = [model.generate(prompt, repetition_penalty=by, **options)[0].tolist() for by in (1.0, 1.8)]
    ours = answer(make_service(policy=None), prompt=prompt.tolist(), max_tokens=30, repetition_penalty=1.8)
    assert ours.tokens == stock[1] != stock[0]


def test_the_models_sampling_settings_are_defaults_only_on_request(model, make_service):
    model.generation_config.update(do_sample=True, top_k=1)

    def written(service, **options):
        return answer(service, prompt="x", temperature=None, seed=0, **options).tokens[1:]

    plain, configured = make_service(), make_service(generation_config=True)
    assert written(configured) == greedy(model, POLICY, [87], 16) != written(plain)
    assert written(configured, top_k=0) == written(plain)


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
