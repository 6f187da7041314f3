"""The allocator by itself, and how rarely a cache's memory moves."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kvprune import H2O, Auto, PrunedCache
from kvprune.core.arena import Arena
from kvprune.core.fields import Field, Layout, Place, Tensors
from kvprune.core.tier import Tier
from support import address_of, random_tokens, read, tiny_model, varied_profile

CPU = torch.device("cpu")
LAYOUTS = [Layout((Field("tag", Place.PAGES, torch.int32, (width,)),), 1) for width in (4, 36, 12)]


def tags_of(tier):
    return tier.read(tier.index(np.arange(len(tier.table)))).tag


@given(
    st.sampled_from([0, 10_000]),
    st.lists(st.tuples(*[st.integers(0, 5)] * 2, st.integers(0, 30)), max_size=30),
)
def test_pages_keep_what_they_hold_whoever_comes_and_goes(size, actions):
    arena, held = Arena(CPU, size), {}
    for tag, (action, name, count) in enumerate(actions):
        if name not in held:
            held[name] = Tier.empty(arena.pool(LAYOUTS[name % 3]), 1), []
        if action <= 2:
            arena.make_room({held[name][0].pool: count})
            held[name][0].grow(np.array([count]))
            fresh = held[name][0].index(len(held[name][1]) + np.arange(count))
            assert not held[name][0].read(fresh).tag.any()
            held[name][0].write(fresh, Tensors(tag=torch.tensor(tag + 1, dtype=torch.int32)))
            held[name][1].extend([tag + 1] * count)
        elif action == 3:
            held[name][0].shrink(np.array([count]))
            del held[name][1][count:]
        elif action == 4:
            del held[name]
        else:
            arena.resize(100 * count)
        for each in held:
            held[each][0].pool.pages[:1] = -1  # a discard
        assert all((tags_of(held[each][0]) == torch.tensor(held[each][1])[:, None]).all() for each in held)


def test_with_no_room_for_two_buffers_the_pages_wait_on_the_host(monkeypatch):
    arena, empty, calls = Arena(CPU), Arena._empty, []
    tier = Tier.empty(arena.pool(LAYOUTS[0]), 1)
    arena.make_room({tier.pool: 5})
    tier.grow(np.array([5]))
    tier.write(tier.index(np.arange(5)), Tensors(tag=torch.arange(5, dtype=torch.int32)[:, None]))

    def once_out_of_memory(arena, nbytes):
        calls.append(nbytes)
        if len(calls) == 1:
            raise torch.OutOfMemoryError
        return empty(arena, nbytes)

    monkeypatch.setattr(Arena, "_empty", once_out_of_memory)
    arena.resize(4096)
    assert arena.nbytes == 4096 and tags_of(tier)[:, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.fixture
def moves(monkeypatch):
    """The sizes that arenas have moved to."""
    sizes, other_buffer = [], Arena._other_buffer
    monkeypatch.setattr(Arena, "_other_buffer", lambda *given: sizes.append(given[1]) or other_buffer(*given))
    return sizes


def model_and_cache(kind, dtype=torch.float32):
    model = tiny_model("llama", head_dim=64, max_position_embeddings=4096).to(dtype)
    if kind == "default":
        return model, PrunedCache(model, Auto(profile=varied_profile(model)), reread=True)
    return model, PrunedCache(model, H2O(4000, every=16))


def generate(model, cache, text, count, **options):
    mask = torch.ones_like(text)
    return model.generate(
        text, attention_mask=mask, cache=cache, max_new_tokens=count, do_sample=False, **options
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("kind", ["default", "generous"])
def test_a_chat_from_100_to_1100_tokens_moves_at_most_four_times(kind, dtype, moves):
    model, cache = model_and_cache(kind, dtype)
    text = generate(model, cache, random_tokens(1, 100), 30, min_new_tokens=30)
    moves.clear()
    while text.shape[1] < 1100:
        text = torch.cat((text, random_tokens(1, 67, seed=text.shape[1])), 1)
        text = generate(model, cache, text, 30, min_new_tokens=30)
        assert cache.nbytes <= cache.max_nbytes(text.shape[1], 100)
    assert 1 <= len(moves) <= 4


@pytest.mark.parametrize("prompt", [100, 1500])
@pytest.mark.parametrize("kind", ["default", "generous"])
def test_within_one_generate_it_does_not_move_after_the_first_step(kind, prompt):
    (model, cache), addresses = model_and_cache(kind), set()
    note = [lambda _, scores: (addresses.add(address_of(cache)), scores)[1]]
    generate(model, cache, random_tokens(1, prompt), 500, min_new_tokens=500, logits_processor=note)
    assert len(addresses) == 1


def test_an_answer_that_ends_early_gives_its_room_back():
    model, cache = model_and_cache("generous")
    generate(
        model, cache, random_tokens(1, 50), 3000, stopping_criteria=[lambda tokens, _: torch.tensor([True])]
    )
    assert cache.nbytes <= cache.max_nbytes(50)


def test_a_row_pays_only_for_its_own_pins_and_passages():
    model, plain = model_and_cache("default")
    laden, tokens = copy.deepcopy(plain), random_tokens(1, 700)
    laden.pin(0, 60)
    for cache in (plain, laden):
        read(model, cache, tokens)
    assert laden.reread(tokens[0, 100:116])
    alone = [stack.nbytes_of(0) for cache in (plain, laden) for stack in cache._core.stacks]
    plain.extend(laden)
    assert [plain._core.stacks[0].nbytes_of(row) for row in (0, 1)] == alone and alone[1] > 1.2 * alone[0]
