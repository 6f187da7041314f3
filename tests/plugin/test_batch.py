"""The plugin's batch and ledger, driven as vLLM drives them."""

import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.plugin.engine import CONTEXT, Engine, prepared, prompt_of

from kvprune import A2SF, H2O, KeyDiff, SnapKV, Window
from kvprune.vllm.ledger import Ledger, largest_request

CASES = [
    ("llama", "10x", None, True, 0),
    ("gemma2", "4x", None, True, 9),
    ("llama", 96, "int4", False, 0),
    ("mistral", H2O(16), "float16", False, 3),
    ("llama", A2SF(0.3, every=8), "int8", True, 0),
    ("gpt2", Window(40), None, False, 0),
    ("llama", SnapKV(100, prefill="dense"), None, True, 0),
    ("qwen2", KeyDiff("40kB"), "bfloat16", False, 0),
]


SIZED = [
    ("llama", H2O(700), None, False, 0),
    ("llama", A2SF(0.7, prefill="dense"), "int4", True, 0),  # passages come back before the cut
    ("gemma2", "50kB", None, True, 0),  # at first its pages have the passages' room
]


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0]}-{case[1]}")
def test_mixed_aborted_and_preempted_requests_answer_as_generate_does(case, backend):
    (model, plan, new_cache), chance, new = prepared(*case), random.Random(0), 16
    engine, waiting = Engine(model, plan, backend), [300, 5, 140, 1, 260, 70]
    prompts, steps, brought_back = {str(length): prompt_of(length) for length in waiting}, 0, False
    while waiting or engine.read:
        if waiting and steps % 2 == 0:
            engine.add(name := str(waiting.pop(0)), prompts[name])
        if (steps := steps + 1) == 6:
            engine.remove("140")
        for name in list(engine.read) if steps == 17 else ():
            engine.preempt(name)
        engine.step({name: chance.choice([40, 200]) for name in engine.read if chance.random() < 0.9})
        brought_back |= bool((engine.batch.cache.sequences.passages >= 0).any())
        for name in [name for name in engine.read if len(engine.ids[name]) == int(name) + new]:
            engine.remove(name)
    engine.step({})
    assert engine.batch.cache.nbytes == engine.ledger.total == 0 and brought_back == case[3]
    for name in prompts.keys() - {"140"}:
        output = model.generate(
            torch.tensor([prompts[name]]), cache=new_cache(), max_new_tokens=new, do_sample=False
        )
        assert engine.ids[name] == output[0].tolist()


@pytest.mark.parametrize("case", [*CASES, *SIZED], ids=lambda case: f"{case[0]}-{case[1]}")
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_the_cache_never_holds_more_than_is_charged(case, seed):
    (model, plan, _), chance = prepared(*case), random.Random(seed)
    engine, largest = Engine(model, plan), largest_request(plan, CONTEXT)
    for step in range(30):
        if len(engine.read) < 4:
            engine.add(str(step), prompt_of(int(np.exp(chance.uniform(1.5, 6.3)))))
        name = chance.choice(list(engine.read))
        if (draw := chance.random()) < 0.15 or len(engine.ids[name]) > 800:
            engine.remove(name)
        elif draw < 0.4:  # a long answer, and its replay
            engine.ids[name] += prompt_of(chance.randrange(1, 150))
        engine.step({name: chance.choice([1, 30, 500]) for name in engine.read if chance.random() < 0.8})
        assert len(engine.batch.requests) <= engine.batch.cache.nbytes <= engine.ledger.total
        assert len(engine.batch.requests) != 1 or engine.ledger.total <= 1.1 * largest


def test_requests_come_and_go_in_one_arena_that_has_room_for_no_more_than_is_charged():
    model, plan, _ = prepared("llama", "10x")
    ledger, addresses = Ledger(plan, CONTEXT), set()
    ledger.expect("one", 320)
    engine = Engine(model, plan, memory=3 * ledger.peak("one", 340))
    for length in (300, 310, 320, 305, 315):
        if len(engine.read) == 3:
            engine.remove(next(iter(engine.read)))
        engine.add(str(length), prompt_of(length))
        for _ in range(3):
            engine.step(dict.fromkeys(engine.read, 150))
            addresses |= {each.buffer.data_ptr() for each in engine.batch.cache.arenas.values()}
    assert len(addresses) == 1


def test_a_step_that_does_not_fit_the_cache_is_an_error():
    model, plan, _ = prepared("llama", H2O(16))
    engine = Engine(model, plan)
    engine.add("a", prompt_of(30))
    engine.step({"a": 10})
    engine.read["a"] = 12
    with pytest.raises(RuntimeError, match="not where"):
        engine.step({"a": 10})
