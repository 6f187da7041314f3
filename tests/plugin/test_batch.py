"""The plugin's batch and ledger, driven as vLLM drives them, with tensors in the place of a model."""

import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from kvprune import A2SF, H2O, Auto, KeyDiff, PrunedCache, SnapKV, Window
from kvprune.backends import Chooser
from kvprune.core.cache import KVCache
from kvprune.core.parts import Tokens
from kvprune.hf import dense
from kvprune.hf.architecture import spec_of
from kvprune.hf.routing import routable
from kvprune.policies.planning import make_plan, spans_of
from kvprune.vllm.batch import Batch, Request, Room, Stops
from kvprune.vllm.ledger import Ledger, largest_request
from support import random_tokens, tiny_model, varied_profile

CONTEXT = 1024


class Engine:
    """Schedules as vLLM does: ragged chunks, shortest first, with padding at the end."""

    def __init__(self, model, plan, backend="auto", limit=2**40):
        self.model, self.plan, self.limit, self.layout = model, plan, limit, {}
        self.batch = Batch(KVCache(plan, Chooser(backend)), torch.device("cpu"), self.forward)
        self.ledger, self.prompts, self.ids, self.read, self.gone = Ledger(plan, CONTEXT), {}, {}, {}, set()

    def forward(self, tokens, positions):
        def attend(call):
            query, key, value = (each[0].transpose(0, 1) for each in call[1:4])
            output = torch.full_like(query, torch.nan)
            given = Tokens(query, torch.stack((key, value), 2), call.scaling, call.softcap, call.sinks)
            self.batch.attend(call.layer, given, lambda: self.layout, output)
            return output[None]

        with routable(self.model):
            return dense.run(self.model, tokens[None].long(), attend, positions[None]).logits[0]

    def add(self, name, prompt):
        self.prompts[name], self.ids[name], self.read[name] = len(prompt), list(prompt), 0

    def preempt(self, name):
        self.gone.add(name)
        self.ledger.release(name)
        self.read[name] = 0

    def remove(self, name):
        self.preempt(name)
        del self.read[name]

    @torch.no_grad()
    def step(self, chunks):
        """Reads up to so many tokens of each of these requests. One that has no more writes one."""
        scheduled, new = {}, {}
        for name, most in chunks.items():
            read, prompt = self.read[name], self.ledger.expect(name, self.prompts[name])
            count = min(most, len(self.ids[name]) - read)
            count = Stops.of(self.plan, prompt, prompt, False).cut(read, count) if self.plan.reread else count
            self.ledger.charge(name, read + count)
            scheduled[name] = read, count
            new |= {} if read else {name: Request(list(self.ids[name]), prompt)}
        latest = {name: self.ids[name][read - 1] for name, (read, _) in scheduled.items() if read}
        room = Room(self.ledger.total, self.limit or self.ledger.total)
        self.batch.update(self.gone, new, latest, scheduled, room)
        self.gone, self.layout, tokens, positions = set(), {}, [], []
        for name, (read, count) in sorted(scheduled.items(), key=lambda each: each[1][1]):
            self.layout[name] = len(tokens)
            tokens += self.ids[name][read : read + count]
            positions += range(read, read + count)
        logits = self.forward(torch.tensor([*tokens, 0]), torch.tensor([*positions, 0])) if tokens else None
        self.batch.finish(room)
        for name, (read, count) in scheduled.items():
            self.read[name] = read + count
            if read + count == len(self.ids[name]):
                self.ids[name].append(int(logits[self.layout[name] + count - 1].argmax()))


def prepared(family, policy, storage=None, reread=False, pin=0):
    model = tiny_model(family, max_position_embeddings=CONTEXT)
    profile = varied_profile(model)
    policy = Auto(policy, profile) if isinstance(policy, str | int) else policy
    plan = make_plan(spec_of(model), policy, storage, None, reread, spans_of(pin))
    return model, plan, lambda: PrunedCache(model, policy, storage=storage, reread=reread, pin=pin)


def prompt_of(length):
    """It ends in a copy of earlier tokens, so that passages come back."""
    own = random_tokens(length, seed=length).tolist()
    return own[:-20] + own[30:50] if length > 100 else own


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


@pytest.mark.parametrize(
    "case", [*CASES, ("llama", H2O(700), None, False, 0)], ids=lambda case: f"{case[0]}-{case[1]}"
)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_the_cache_never_holds_more_than_is_charged(case, seed):
    (model, plan, _), chance = prepared(*case), random.Random(seed)
    engine, largest = Engine(model, plan, limit=0), largest_request(plan, CONTEXT)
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


def test_free_pages_stay_for_newcomers_while_there_is_room():
    model, plan, _ = prepared("llama", "10x")
    engine = Engine(model, plan)
    for length in (300, 310, 320):
        engine.add(str(length), prompt_of(length))
    engine.step(dict.fromkeys(engine.read, 500))
    engine.remove("310")
    engine.step({})
    held, spare = engine.batch.cache.nbytes, engine.batch.cache.spare_bytes
    engine.limit = 0
    engine.step({})
    assert engine.batch.cache.nbytes == pytest.approx(held - spare, abs=8) and spare > 1000


def test_a_step_that_does_not_fit_the_cache_is_an_error():
    model, plan, _ = prepared("llama", H2O(16))
    engine = Engine(model, plan)
    engine.add("a", prompt_of(30))
    engine.step({"a": 10})
    engine.read["a"] = 12
    with pytest.raises(RuntimeError, match="not where"):
        engine.step({"a": 10})
