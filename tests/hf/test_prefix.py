"""A cache goes on only with the text, and under the adapter, that filled it."""

import copy

import pytest
import torch
from transformers import AutoModelForCausalLM

from families import IS_RECENT
from kvprune import H2O, KVPruneError, KVPruneWarning, PrunedCache
from support import ROOT, assert_close, random_tokens, read, tiny_model

GREEDY = {"max_new_tokens": 3, "do_sample": False}


def changed(tokens, column=3):
    return tokens.index_add(1, torch.tensor([column]), -torch.ones(len(tokens), 1, dtype=torch.long))


def assert_knows(model, cache, tokens, column=3):
    with pytest.raises(KVPruneError, match="text has changed"):
        model.generate(changed(tokens, column), cache=cache, **GREEDY)
    return model.generate(tokens, cache=cache, attention_mask=torch.ones_like(tokens), **GREEDY)


def test_a_changed_prefix_is_refused_and_the_cache_goes_on(llama, tmp_path):
    tokens, cache = random_tokens(1, 40), PrunedCache(llama, H2O(9))
    read(llama, cache, tokens[:, :35], [20, 1, 14])
    cache.save(tmp_path / "cache")
    expected = llama.generate(tokens, cache=PrunedCache(llama, H2O(9)), **GREEDY)
    for each in (copy.deepcopy(cache), PrunedCache.load(tmp_path / "cache", llama), cache):
        assert torch.equal(assert_knows(llama, each, tokens), expected)
    assert_knows(llama, cache, torch.cat((expected, tokens), 1), column=41)

    fresh = tiny_model("llama")
    with pytest.raises(KVPruneError, match="text has changed"):
        fresh.generate(changed(tokens), past_key_values=PrunedCache.load(tmp_path / "cache", fresh), **GREEDY)


def test_swapped_tokens_are_noticed(llama):
    tokens, cache = random_tokens(1, 40), PrunedCache(llama, H2O(9))
    read(llama, cache, tokens[:, :35])
    with pytest.raises(KVPruneError, match="text has changed"):
        llama.generate(tokens[:, [1, 0, *range(2, 40)]], cache=cache, **GREEDY)


def test_the_digest_follows_rows_and_crops(llama):
    tokens, cache = random_tokens(3, 40), PrunedCache(llama, H2O(9))
    other = copy.deepcopy(cache)
    read(llama, cache, tokens[:2, :30])
    read(llama, other, tokens[2:, :30])
    cache.extend(other)
    cache.batch_select_indices([2, 0])
    cache.activate_past_recording()
    read(llama, cache, torch.cat((tokens[[2, 0], 30:33], tokens[:2, :4]), 1), [2, 1, 4])
    cache.crop(-5)
    assert_knows(llama, cache, tokens[[2, 0]], column=31)


@pytest.mark.skipif(not IS_RECENT, reason="in early releases generate() needs the whole text")
def test_only_new_tokens_may_be_passed(llama):
    tokens, cache = random_tokens(1, 60), PrunedCache(llama, H2O(9))
    expected = llama.generate(tokens, cache=copy.deepcopy(cache), **GREEDY)
    read(llama, cache, tokens[:, :20])
    written = llama.generate(tokens[:, 20:], attention_mask=torch.ones_like(tokens), cache=cache, **GREEDY)
    assert torch.equal(written, expected[:, 20:])


def test_what_came_as_embeddings_or_from_an_old_file_is_not_checked(llama):
    tokens, cache = random_tokens(1, 40), PrunedCache(llama, H2O(9))
    llama(inputs_embeds=llama.model.embed_tokens(tokens[:, :20]), cache=cache)
    read(llama, cache, tokens[:, 20:30])
    assert_knows(llama, cache, changed(tokens), column=25)

    model = AutoModelForCausalLM.from_pretrained(ROOT / "tests/fixtures/model")
    old = PrunedCache.load(ROOT / "tests/fixtures/cache-v1-h2o.safetensors", model)
    tokens = random_tokens(old.batch_size, old.get_seq_length() + 2) % model.config.vocab_size
    assert model.generate(tokens, cache=old, **GREEDY).shape[1] == tokens.shape[1] + 3


def test_masking_what_was_read_gives_a_warning(llama):
    tokens, cache = random_tokens(1, 40), PrunedCache(llama, H2O(9))
    read(llama, cache, tokens[:, :30])
    with pytest.warns(KVPruneWarning, match="attention_mask has changed"):
        llama.generate(tokens, attention_mask=(torch.arange(40) != 5)[None].long(), cache=cache, **GREEDY)


def with_lora(seed, **settings):
    from peft import LoraConfig, get_peft_model

    model = tiny_model("llama", max_position_embeddings=1024)
    torch.manual_seed(seed)
    settings |= {"task_type": "CAUSAL_LM", "target_modules": ["q_proj", "v_proj"], "init_lora_weights": False}
    return get_peft_model(model, LoraConfig(**settings)).eval()


def test_a_saved_cache_needs_its_adapter(tmp_path):
    tuned, base = with_lora(1), tiny_model("llama", max_position_embeddings=1024)
    for name, model in (("tuned", tuned), ("base", base)):
        cache = PrunedCache(model, H2O(9))
        read(model, cache, random_tokens(1, 20))
        cache.save(tmp_path / name)
    assert PrunedCache.load(tmp_path / "tuned", with_lora(1)).get_seq_length() == 20
    for name, model in (("tuned", base), ("tuned", with_lora(1, lora_alpha=16)), ("base", tuned)):
        with pytest.raises(KVPruneError, match="adapter"):
            PrunedCache.load(tmp_path / name, model)
    with pytest.raises(KVPruneError, match=r"adapter|other weights"):
        PrunedCache.load(tmp_path / "tuned", with_lora(2))
    with tuned.disable_adapter():
        assert PrunedCache.load(tmp_path / "base", tuned).get_seq_length() == 20
        with pytest.raises(KVPruneError, match="no adapter"):
            PrunedCache.load(tmp_path / "tuned", tuned)
    # Sharing the base model's cache is what an activated adapter is for.
    assert PrunedCache.load(tmp_path / "base", with_lora(1, alora_invocation_tokens=[1])).kept


@torch.no_grad()
def test_activated_lora_starts_at_its_tokens_in_any_piece():
    model, tokens = with_lora(1, alora_invocation_tokens=[1, 1]), random_tokens(2, 600)
    tokens[0, 450:452] = tokens[1, 560:562] = 1
    assert_close(model(tokens, cache=PrunedCache(model, H2O(600))).logits, model(tokens).logits, 2e-3)

    tokens, mask = tokens[:, 430:470], torch.ones(2, 40, dtype=torch.long)
    mask[0, 30:] = 0
    options = GREEDY | {"output_logits": True, "return_dict_in_generate": True}
    alone = model.generate(input_ids=tokens[:1, :30], **options).logits
    cache = PrunedCache(model, H2O(99))
    ours = model.generate(input_ids=tokens, attention_mask=mask, cache=cache, prefill_chunk_size=7, **options)
    assert_close(torch.stack(ours.logits)[:, :1], torch.stack(alone), 1e-3)
