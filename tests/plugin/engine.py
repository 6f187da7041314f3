"""A stand-in for vLLM, which drives the plugin's batch and ledger with a transformers model."""

import torch

from kvprune import Auto, PrunedCache
from kvprune.backends import Chooser
from kvprune.core.cache import KVCache
from kvprune.core.parts import Tokens
from kvprune.hf import dense
from kvprune.hf.architecture import spec_of
from kvprune.hf.routing import routable
from kvprune.policies.planning import make_plan, spans_of
from kvprune.vllm.batch import Batch, Request, Stops
from kvprune.vllm.ledger import Ledger
from support import random_tokens, tiny_model, varied_profile

CONTEXT = 1024


class Engine:
    """Schedules as vLLM does: ragged chunks, shortest first, with padding at the end."""

    def __init__(self, model, plan, backend="auto", memory=2**24):
        self.model, self.plan, self.memory, self.layout, self.logits = model, plan, memory, {}, {}
        self.batch = Batch(KVCache(plan, Chooser(backend)), model.device, self.forward)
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
        self.batch.update(self.gone, new, latest, scheduled, self.memory)
        self.gone, self.layout, tokens, positions = set(), {}, [], []
        for name, (read, count) in sorted(scheduled.items(), key=lambda each: each[1][1]):
            self.layout[name] = len(tokens)
            tokens += self.ids[name][read : read + count]
            positions += range(read, read + count)
        given = torch.tensor([[*tokens, 0], [*positions, 0]], device=self.model.device)
        logits = self.forward(*given) if tokens else None
        self.batch.finish()
        for name, (read, count) in scheduled.items():
            self.read[name] = read + count
            if read + count == len(self.ids[name]):
                self.logits[name] = logits[self.layout[name] + count - 1]
                self.ids[name].append(self.choose(self.logits[name]))

    def choose(self, logits):
        return int(logits.argmax())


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


def mixed_run(model, plan, backend, lengths=(44, 3, 30), steps=6):
    """Requests join one by one, and all but one read in each step. Returns the logits that each ends with."""
    engine = Engine(model, plan, backend)
    for step in range(steps):
        if step < len(lengths):
            engine.add(str(step), prompt_of(lengths[step]))
        engine.step({name: 24 for name in engine.read if int(name) != step - 2})
    return torch.stack([engine.logits[name].cpu() for name in engine.read])
