"""What a cache really holds."""

import gc
import types

import numpy as np
import pytest
import torch

from kvprune import A2SF, H2O, Auto, KVPruneError, KVPruneWarning, PrunedCache, Window
from support import address_of, random_tokens, read, tiny_model


def reachable(root):
    """The storage of all tensors and arrays that something keeps alive, by its address."""
    found, seen, todo = {}, set(), [root]
    while todo:
        item = todo.pop()
        if id(item) in seen or isinstance(item, type | types.FunctionType | types.ModuleType):
            continue
        seen.add(id(item))
        if isinstance(item, torch.Tensor):
            found[item.untyped_storage().data_ptr()] = item.untyped_storage().nbytes()
        elif isinstance(item, np.ndarray):
            found.setdefault(item.ctypes.data, item.nbytes) if item.size else None
        else:
            todo += gc.get_referents(item)
    return found


def reachable_bytes(cache):
    shared = reachable(cache._core.plan)  # by all caches of a policy
    return sum(size for address, size in reachable(cache._core.stacks).items() if address not in shared)


@pytest.mark.parametrize(
    ("policy", "storage", "most"),
    [
        (H2O(0.2), None, 0.22),
        (H2O(0.2, prefill="dense"), None, 0.22),
        (Auto(0.2), None, 0.22),
        (Auto(0.2), "int8", 0.066),
    ],
)
def test_a_fifth_of_the_tokens_is_a_fifth_of_the_bytes(distilgpt2, policy, storage, most):
    cache, tokens = PrunedCache(distilgpt2, policy, storage=storage), random_tokens(1, 1000)
    with torch.no_grad():
        distilgpt2(tokens, cache=cache, logits_to_keep=1)
    held = cache.nbytes
    assert held <= most * 1000 * 6 * 2 * 768 * 4
    assert held == pytest.approx(reachable_bytes(cache), rel=0.005)
    address = address_of(cache)
    read(distilgpt2, cache, tokens[:, :8], 1)
    assert cache.nbytes == held
    assert address_of(cache) == address


def test_the_budget_holds_while_the_prompt_is_read():
    model, sizes = tiny_model("llama", max_position_embeddings=4096), []
    cache = PrunedCache(model, H2O(0.01))
    model.model.layers[1].register_forward_hook(lambda *_: sizes.append(cache._core.nbytes))
    read(model, cache, random_tokens(1, 2000))
    assert sizes == [cache._core.nbytes] * 4
    assert len(cache.positions(0, 0)) == 20


def test_a_generous_budget_is_no_up_front_cost(llama):
    cache = PrunedCache(llama, H2O("10GB"))
    read(llama, cache, random_tokens(1, 100), [20] + [1] * 80)
    assert cache.nbytes < 1.6 * 100 * 2 * 2 * 2 * 16 * 4


@pytest.mark.parametrize("storage", [None, "int8"])
def test_a_byte_budget_is_kept_and_used(distilgpt2, storage):
    for policy in (A2SF("1MB"), Auto("1MB")):
        cache = PrunedCache(distilgpt2, policy, storage=storage)
        with torch.no_grad():
            distilgpt2(random_tokens(1, 150), cache=cache, logits_to_keep=1)
        assert 950_000 < cache.nbytes <= 1_000_000


def test_too_few_bytes_are_refused(llama):
    with pytest.raises(KVPruneError, match="protects 5 slots"):
        PrunedCache(llama, Window("1kB"))


def test_a_share_is_of_each_rows_own_prompt(llama):
    mask = torch.ones(2, 100)
    mask[1, :50] = 0
    cache = PrunedCache(llama, H2O(0.29))
    read(llama, cache, random_tokens(2, 100), mask=mask)
    assert [len(cache.positions(0, 0, row)) for row in range(2)] == [29, 14]


@pytest.mark.parametrize(("policy", "slots"), [(H2O(0.1), 1), (Window(0.1), 5)])
def test_a_share_of_very_few_slots_warns(llama, policy, slots):
    cache = PrunedCache(llama, policy)
    with pytest.warns(KVPruneWarning, match=f"only {slots} slots"):
        read(llama, cache, random_tokens(1, 8))
    assert len(cache.positions(0, 0)) == slots
