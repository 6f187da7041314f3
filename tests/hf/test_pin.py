"""Pinned tokens."""

import copy

import pytest
import torch

import kvprune
from kvprune import H2O, Auto, KVPruneError, PrunedCache, Window
from support import assert_close, kept, random_tokens, read, tiny_model, varied_profile

SPANS = [(0, 9), (40, 52)]
PINNED = [*range(9), *range(40, 52)]


def holds_everywhere(cache, positions, row=0):
    return all(set(positions) <= set(head) for layer in kept(cache, row) for head in layer)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("splits", [[100], [5, 40, *[1] * 10, 45]])
def test_a_window_with_pins_is_stock_attention_under_that_mask(backend, splits):
    llama = tiny_model("llama", num_hidden_layers=1, num_key_value_heads=1)  # so that one mask says it all
    tokens, at = random_tokens(1, 100), torch.arange(100)
    pinned = torch.isin(at, torch.tensor(PINNED))
    cache = PrunedCache(llama, Window(8, sinks=0), backend=backend, pin=SPANS)
    ours, seen = read(llama, cache, tokens, splits), []
    stepwise = PrunedCache(llama, Window(8, sinks=0), backend=backend, pin=SPANS)
    for position in range(100):
        read(llama, stepwise, tokens[:, position : position + 1])
        seen.append(torch.isin(at, torch.tensor(stepwise.positions(0, 0))))
        newest = (at > position - 8) & (at <= position)
        assert seen[-1][(pinned & (at <= position)) | newest].all() and (seen[-1] & ~pinned).sum() <= 8
    mask = torch.zeros(100, 100).masked_fill(~torch.stack(seen), -torch.inf)
    with torch.no_grad():
        assert_close(ours, llama(tokens, attention_mask=mask[None, None]).logits)


@pytest.mark.parametrize("storage", [None, "int8", "int4"])
def test_every_policy_keeps_them_in_every_head(llama, policy, storage):
    tokens = random_tokens(1, 200)
    cache, plain = (PrunedCache(llama, policy, storage=storage, pin=pin) for pin in (SPANS, None))
    for each in (cache, plain):
        read(llama, each, tokens, [150, *[1] * 50])
    assert holds_everywhere(cache, PINNED) and not holds_everywhere(plain, PINNED)
    assert cache.pinned() == SPANS
    assert plain.nbytes < cache.nbytes <= cache.max_nbytes(200, 150)


def test_they_come_on_top_of_the_budget(llama):
    tokens = random_tokens(1, 60)
    with torch.no_grad():
        stock = llama(tokens).logits
    assert_close(read(llama, PrunedCache(llama, H2O(40), pin=20), tokens), stock)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_the_default_keeps_them_through_its_roundings_whatever_the_chunks_and_the_batch(llama, backend):
    policy, tokens = Auto("10x", varied_profile(llama), floor=40), random_tokens(2, 160)
    mask = torch.ones_like(tokens)
    mask[1, :70] = 0
    batch, alone = (PrunedCache(llama, policy, backend=backend, pin=SPANS) for _ in range(2))
    batch.expect([160, 90])
    alone.expect([90])
    together = read(llama, batch, tokens, [75, 30, 1, 1, 53], mask)
    assert_close(together[1, 70:], read(llama, alone, tokens[1:, 70:])[0], 0.02)
    assert holds_everywhere(batch, PINNED) and holds_everywhere(batch, PINNED, 1)
    assert alone.nbytes <= alone.max_nbytes(90)


def test_pinning_later_joining_leaving_and_saving(llama, tmp_path):
    tokens, plain = random_tokens(1, 120), PrunedCache(llama, H2O(16))
    read(llama, plain, tokens[:, :30])
    cache, before = copy.deepcopy(plain), plain.nbytes
    cache.pin(40, 52)
    cache.pin(100, 104)
    read(llama, cache, tokens[:, 30:60])
    cache.save(tmp_path / "cache")
    loaded, batch = PrunedCache.load(tmp_path / "cache", llama), copy.deepcopy(plain)
    batch.extend(copy.deepcopy(cache))
    expected, rest = read(llama, cache, tokens[:, 60:]), tokens[:, 60:]
    assert_close(read(llama, loaded, rest), expected)
    assert_close(read(llama, batch, rest.repeat(2, 1)), torch.cat((read(llama, plain, rest), expected)))
    assert (batch.pinned(0), batch.pinned(1)) == ([], [(40, 52), (100, 104)])
    batch.batch_select_indices([0])
    batch.trim()
    assert batch.nbytes == before


def test_a_draft_changes_nothing(llama):
    prompt, outputs = random_tokens(1, 30).repeat(1, 2), []
    for options in ({}, {"prompt_lookup_num_tokens": 4, "eos_token_id": 999}):
        cache = PrunedCache(llama, H2O(16), pin=[(5, 10), (62, 70)])
        outputs.append(llama.generate(prompt, cache=cache, max_new_tokens=20, **options))
        assert cache.pinned() == [(5, 10), (62, 70)]
    assert torch.equal(*outputs)


def test_a_window_still_holds():
    model, tokens = tiny_model("mistral"), random_tokens(1, 80)
    with torch.no_grad():
        assert_close(read(model, PrunedCache(model, H2O(30), pin=SPANS), tokens), model(tokens).logits)


def test_enable_pins_in_every_call_and_a_span_that_never_comes_takes_no_room(llama):
    kvprune.enable(llama, H2O(16), pin=[(0, 5), (1000, 10**12)])
    for _ in range(2):
        output = llama.generate(random_tokens(1, 50), max_new_tokens=3, return_dict_in_generate=True)
        cache = output.get("cache") or output.past_key_values
        assert holds_everywhere(cache, range(5)) and cache.nbytes <= cache.max_nbytes(53) < 20_000


@pytest.mark.parametrize("pin", [-1, True, "12", [3], [(5, 2)], [(0, 1.5)], [(1, 2, 3)]])
def test_what_is_no_span_is_refused(llama, pin):
    with pytest.raises(KVPruneError, match="pin takes a number of first tokens"):
        PrunedCache(llama, H2O(16), pin=pin)


def test_tokens_that_have_been_read_are_refused(llama):
    read(llama, cache := PrunedCache(llama, H2O(16)), random_tokens(1, 30))
    with pytest.raises(KVPruneError, match="before they are read"):
        cache.pin(29, 40)
