"""Rows fork, join and leave by editing a table, and are none the worse for it."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.backends.test_launches import Operations

from kvprune import H2O, Auto, Learned, PrunedCache
from support import (
    address_of,
    assert_close,
    kept,
    random_gates,
    random_tokens,
    read,
    tiny_model,
    varied_profile,
)


@pytest.fixture(params=["auto", "h2o"])
def filled(request, llama):
    """Four rows, just after a review."""
    policy = Auto(64, varied_profile(llama), every=16) if request.param == "auto" else H2O(64, every=16)
    cache = PrunedCache(llama, policy)
    read(llama, cache, random_tokens(4, 130))
    return cache


def test_beams_stay_in_the_arena(llama, filled):
    before = address_of(filled)
    for step in range(20):
        filled.reorder_cache(torch.tensor([step % 4, 0, 0, 3]))
        read(llama, filled, random_tokens(4, 1, seed=step))
    assert address_of(filled) == before


def test_rows_that_change_places_or_leave_copy_nothing(filled):
    expected = [kept(filled, row) for row in (3, 0, 1)]
    with Operations() as operations:
        filled._core.select([3, 0, 1])
    assert not operations.called
    assert [kept(filled, row) for row in range(3)] == expected


def test_a_copy_is_on_its_own(llama, filled):
    twin, expected = copy.deepcopy(filled), kept(filled)
    read(llama, twin, random_tokens(4, 20))
    assert kept(filled) == expected != kept(twin)


def test_a_row_that_joins_takes_the_pages_of_one_that_left(llama, filled):
    newcomer = copy.deepcopy(filled)
    newcomer.reset()
    read(llama, newcomer, random_tokens(1, 130, seed=1))
    before, expected = address_of(filled), kept(newcomer)
    filled.batch_select_indices([0, 2, 3])
    filled.extend(newcomer)
    read(llama, filled, random_tokens(4, 1))
    assert address_of(filled) == before
    assert [[head[:-1] for head in layer] for layer in kept(filled, 3)] == expected


def test_the_memory_of_rows_that_left_comes_back(llama, filled):
    whole = filled.nbytes
    filled.batch_select_indices([0, 1, 2])
    filled.trim()
    assert filled.nbytes == pytest.approx(0.75 * whole, rel=0.01)
    filled.batch_select_indices([1])
    read(llama, filled, random_tokens(1, 1))
    assert filled.nbytes == pytest.approx(0.25 * whole, rel=0.02)


@settings(max_examples=15)
@given(data=st.data())
@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_any_history_of_forks_joins_and_leaves_equals_solo_runs(backend, data, tmp_path_factory):
    draw, model = data.draw, tiny_model("llama", num_hidden_layers=2, max_position_embeddings=96)
    policy = draw(
        st.sampled_from(
            [
                lambda: Auto(0.8, varied_profile(model)),
                lambda: Auto(34, varied_profile(model)),
                lambda: H2O(0.7),
                lambda: H2O(40, every=8),
                lambda: Learned(random_gates(model, tmp_path_factory.mktemp("gates") / "gates")),
            ]
        )
    )()
    blank, seeds = PrunedCache(model, policy, backend=backend), iter(range(99))

    def started():
        cache, prompt = copy.deepcopy(blank), random_tokens(1, draw(st.integers(3, 90)), seed=next(seeds))
        read(model, cache, prompt)
        return cache, [[prompt]]

    (cache, texts), others = started(), []
    for action in draw(st.lists(st.sampled_from(["join", "select", "copy", "read"]), min_size=3, max_size=7)):
        if action == "join":
            other, more = started()
            cache.extend(other)
            texts += more
        elif action == "select":
            rows = draw(st.lists(st.integers(0, len(texts) - 1), min_size=1, max_size=3))
            cache.batch_select_indices(rows)
            texts = [texts[row] for row in rows]
        elif action == "copy":
            others = [(copy.deepcopy(cache), list(texts))]
        else:
            tokens = random_tokens(len(texts), draw(st.integers(1, 12)), seed=next(seeds))
            read(model, cache, tokens)
            texts = [[*text, new[None]] for text, new in zip(texts, tokens, strict=True)]

    for each, own in [(cache, texts), *others]:
        ending = random_tokens(len(own), 5)
        logits = read(model, each, ending)
        for row, text in enumerate(own):
            alone = copy.deepcopy(blank)
            read(model, alone, text[0])
            expected = read(model, alone, torch.cat((*text[1:], ending[None, row]), 1))
            assert_close(logits[row], expected[0, -5:], 1e-3)
            assert kept(each, row) == kept(alone)
