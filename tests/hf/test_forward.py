"""Calling the model directly."""

import copy

import pytest
import torch
from transformers import DynamicCache

import reference
from kvprune import H2O, KVPruneError, PrunedCache
from reference import Rule
from support import ROOT, assert_close, kept, random_tokens, read, tiny_model


def test_autograd_may_be_on_but_backward_is_refused(llama):
    tokens = random_tokens(1, 30)
    output = llama(tokens, labels=tokens, cache=PrunedCache(llama, H2O(9)))
    expected = reference.run(llama, tokens[0], Rule(9, recent=0.5))[0]
    assert_close(output.loss, torch.nn.functional.cross_entropy(expected[:-1], tokens[0, 1:]))
    with pytest.raises(KVPruneError, match="Gradients"):
        output.loss.backward()


def test_a_cache_filled_in_inference_mode_continues_outside_it(llama):
    tokens, cache = random_tokens(1, 30), PrunedCache(llama, H2O(9), backend="torch")
    with torch.inference_mode():
        llama(tokens[:, :20], cache=cache)
    assert_close(
        read(llama, cache, tokens[:, 20:])[0], reference.run(llama, tokens[0], Rule(9, recent=0.5))[0][20:]
    )


def test_outputs_of_a_chunked_call_are_whole():
    model, tokens = tiny_model("llama", max_position_embeddings=1024), random_tokens(1, 600)
    with torch.no_grad():
        stock = model(tokens, output_hidden_states=True)
        ours = model(
            tokens, cache=PrunedCache(model, H2O(600)), output_hidden_states=True, logits_to_keep=100
        )
        inner = model.model(tokens, cache=PrunedCache(model, H2O(600)), return_dict=False)
    assert_close(ours.logits, stock.logits[:, -100:], 1e-3)
    assert_close(ours.hidden_states, stock.hidden_states, 1e-3)
    assert_close(inner[0], stock.hidden_states[-1], 1e-3)


def test_given_positions_are_honoured():
    model, tokens, positions = tiny_model("gpt2"), random_tokens(1, 10), torch.arange(50, 60)[None]
    ours = model(tokens, position_ids=positions, cache=PrunedCache(model, H2O(99))).logits
    assert_close(ours, model(tokens, position_ids=positions).logits)


def test_an_interruption_in_mid_step_ends_the_cache(llama, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    tokens, cache = random_tokens(1, 30), PrunedCache(llama, H2O(9))
    expected = read(llama, cache, tokens)
    with llama.model.layers[1].register_forward_pre_hook(interrupt), pytest.raises(KeyboardInterrupt):
        read(llama, cache, tokens)
    for use in (
        lambda: read(llama, cache, tokens),
        lambda: cache.save(tmp_path / "c"),
        lambda: copy.deepcopy(cache),
    ):
        with pytest.raises(KVPruneError, match="interrupted"):
            use()
    cache.reset()
    assert torch.equal(read(llama, cache, tokens), expected)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"input_ids": random_tokens(1, 0)}, "empty"),
        ({"input_ids": random_tokens(2, 3)}, "holds 1 rows"),
        ({"input_ids": random_tokens(1, 3), "attention_mask": torch.ones(1, 7)}, "attention_mask must"),
        (
            {"input_ids": random_tokens(1, 3), "attention_mask": torch.ones(1, 1, 3, 23)},
            "attention_mask must",
        ),
        ({"input_ids": random_tokens(1, 3), "output_attentions": True}, "output_attentions"),
    ],
)
def test_bad_input_leaves_the_cache_as_it_was(llama, inputs, message):
    cache = PrunedCache(llama, H2O(9))
    read(llama, cache, random_tokens(1, 20))
    before = kept(cache)
    with pytest.raises(KVPruneError, match=message):
        llama(**inputs, cache=cache)
    assert (cache.get_seq_length(), kept(cache)) == (20, before)


def test_a_cache_serves_only_its_own_model(llama):
    cache, other = PrunedCache(llama, H2O(9)), tiny_model("llama", seed=1)
    with pytest.raises(KVPruneError, match="another model"):
        other(random_tokens(1, 5), past_key_values=cache)
    attached = PrunedCache(other, H2O(9))
    with pytest.raises(KVPruneError, match="another model"):
        other(random_tokens(1, 5), past_key_values=cache)
    assert cache.get_seq_length() == attached.get_seq_length() == 0


def test_a_batch_that_cannot_fit_is_refused_before_it_allocates(llama, monkeypatch):
    monkeypatch.setattr("kvprune.memory.free_bytes", lambda device: 20_000_000)
    cache = PrunedCache(llama, H2O(200))
    with pytest.raises(MemoryError, match=r"20\.0 MB is free"):
        llama(random_tokens(1, 200).expand(1000, -1), cache=cache)
    assert cache.nbytes == 0


def test_the_example_rule(llama, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from custom_policy import PeakAttention

    tokens, policy = random_tokens(1, 40), PeakAttention(9, alpha=0.0)
    # With no memory, the peak is the latest weight, which is A2SF's rule with alpha 0.
    logits, positions = reference.run(llama, tokens[0], Rule(9, alpha=0, recent=policy.recent))
    cache = PrunedCache(llama, policy)
    read(llama, cache, tokens[:, :30])
    cache.save(tmp_path / "cache")
    with pytest.raises(KVPruneError, match="policy=PeakAttention"):
        PrunedCache.load(tmp_path / "cache", llama)
    cache = PrunedCache.load(tmp_path / "cache", llama, policy=policy)
    assert_close(read(llama, cache, tokens[:, 30:])[0], logits[30:])
    assert kept(cache) == positions

    remembering = PrunedCache(llama, PeakAttention(9, alpha=1.0))
    read(llama, remembering, tokens)
    assert kept(remembering) != reference.run(llama, tokens[0], Rule(9, recent=policy.recent))[1]


@pytest.mark.parametrize("kind", ["linear", "dynamic"])
def test_a_rotary_factor_lengthens_what_equals_stock(kind):
    rope = {"rope_type": kind, "factor": 4.0, "rope_theta": 1e4}
    model, tokens = (
        tiny_model("llama", max_position_embeddings=160, rope_parameters=rope),
        random_tokens(1, 700),
    )
    full, parts = DynamicCache(), tokens[:, :602].split([600, 1, 1], 1)
    stock = torch.cat([model(part, past_key_values=full).logits for part in parts], 1)
    read(model, None, tokens[:, :2])  # a short call makes a dynamic embedding forget its length
    cache, told = PrunedCache(model, H2O(700)), []
    assert_close(read(model, cache, tokens[:, :602], [600, 1, 1]), stock, 2e-3)
    model.model.rotary_emb.register_forward_pre_hook(
        lambda _, args, kwargs: told.append(int(kwargs.get("position_ids", args[-1]).max())), with_kwargs=True
    )
    assert read(model, cache, tokens[:, 602:]).isfinite().all()
    assert max(told) == 639


def test_layers_have_no_tensors_and_say_so(llama):
    cache = PrunedCache(llama, H2O(9))
    read(llama, cache, random_tokens(1, 20))
    for look in (lambda: cache.layers[0], lambda: [layer.keys for layer in cache.layers], lambda: cache[0]):
        with pytest.raises(KVPruneError, match=r"See positions\(\)"):
            look()


@pytest.mark.parametrize("rows", [[], torch.zeros(2, dtype=torch.bool), [2], [0.5], [[0]], 0])
def test_rows_that_cannot_be_selected_leave_the_cache_as_it_was(llama, rows):
    cache = PrunedCache(llama, H2O(8))
    read(llama, cache, random_tokens(2, 12))
    with pytest.raises(KVPruneError, match="row"):
        cache.batch_select_indices(rows)
    with pytest.raises(KVPruneError, match="repeats"):
        cache.batch_repeat_interleave(0)
    assert read(llama, cache, random_tokens(2, 1)).isfinite().all()
