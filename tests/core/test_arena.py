"""The allocator by itself, and how rarely a cache's memory moves."""

import copy
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kvprune import H2O, Auto, PrunedCache
from kvprune.core import tier as tiers
from kvprune.core.arena import Arena
from kvprune.core.fields import Field, Layout, Place, Tensors
from kvprune.core.table import Table
from kvprune.core.tier import Tier
from kvprune.hf.cache import in_arenas
from support import address_of, random_tokens, read, tiny_model, varied_profile

CPU, HEAD = torch.device("cpu"), np.zeros(1, int)
LAYOUTS = [Layout((Field("tag", Place.PAGES, torch.int32, (width,)),), 1) for width in (4, 36, 12)]


def tags_of(tier):
    return tier.read(tier.leading(HEAD, tier.owned)).tag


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
            held[name][0].grow(HEAD, np.array([count]))
            fresh = held[name][0].index(held[name][0].starts + len(held[name][1]) + np.arange(count))
            assert not held[name][0].read(fresh).tag.any()
            held[name][0].write(fresh, Tensors(tag=torch.tensor(tag + 1, dtype=torch.int32)))
            held[name][1].extend([tag + 1] * count)
        elif action == 3:
            held[name][0].shrink(HEAD, np.array([count]))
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
    tier.grow(HEAD, np.array([5]))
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


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 99), st.integers(0, 6)), max_size=25))
def test_an_engines_heads_keep_their_pages_through_any_edit(actions):
    """Its table has gaps, and on a device only what is new is uploaded."""
    arena = Arena(CPU, 20_000)
    tier, held = Tier.empty(pool := arena.pool(LAYOUTS[0]), 2), [[], []]
    for tag, (action, head, count) in enumerate(actions, 1):
        heads = np.array([head := head % len(held)])
        arena.make_room({pool: count + len(held[head])})
        if action == 0:
            tier.grow(heads, np.array([count]), at := np.array([len(held[head]) // 2]))
            slots = tier.index(tier.first_slots(heads) + at + np.arange(count))
            tier.write(slots, Tensors(tag=torch.tensor(tag, dtype=torch.int32)))
            held[head][at[0] : at[0]] = [tag] * count
        elif action == 1:
            tier.shrink(heads, np.array([count]))
            del held[head][count:]
        elif action == 2:
            tier.absorb(tier.copy(heads, pool))
            held.append(list(held[head]))
        elif len(held) > 1:
            tier.keep(order := np.delete(np.arange(len(held)), head)[::-1])
            held = [held[each] for each in order]
        with (
            patch.object(tier, "device", SimpleNamespace(type="cuda")),
            patch.object(tiers, "upload", copied),
        ):
            table, starts = tier.on_device.table, tier.on_device.starts
        pages = [table[start : start + len(own)] for start, own in zip(starts, held, strict=True)]
        assert [pool.fields.tag[own, 0, 0].tolist() for own in pages] == held
        assert pool.used == len(pool.live()) == sum(map(len, held))


def copied(array, _):
    return torch.tensor(array)


def test_a_step_of_an_engine_lays_out_no_table_of_its_batch(llama, monkeypatch):
    """Not as a row grows, joins or leaves."""
    blank = in_arenas(PrunedCache(llama, H2O(200, every=8)), [Arena(CPU, 10**7)] * 2)
    batch, new = copy.deepcopy(blank), copy.deepcopy(blank)
    read(llama, batch, random_tokens(40, 100))
    read(llama, new, random_tokens(1, 9))
    batch.extend(copy.deepcopy(new))  # its table now has room to spare
    sizes, lay_out = [], Table.lay_out
    monkeypatch.setattr(Table, "lay_out", lambda *given: sizes.append(len(given[1])) or lay_out(*given))
    batch.extend(new)
    batch.batch_select_indices(range(1, 42))
    read(llama, batch, random_tokens(41, 8), 1)
    assert not any(sizes)
