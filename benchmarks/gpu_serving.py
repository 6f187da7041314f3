"""The parts of gpu.py that time the server's engine, each beside `--policy none` on the same engine."""

import gc
import json
from contextlib import contextmanager

import numpy as np
import torch
from made_up import now, numbered_words

from kvprune.serving.batch.answering import answer_rows
from kvprune.serving.batch.rows import Defaults, Row
from kvprune.serving.config import Settings
from kvprune.serving.protocol.request import Request
from kvprune.serving.service import Service


class Served:
    def __init__(self, model, policy, memory):
        self.model, self.policy, self.memory = model, policy, int(memory)
        self.tokenizer, self.random = numbered_words(model.config.vocab_size), np.random.default_rng(0)

    def ids(self, count):
        return self.random.integers(1, self.model.config.vocab_size, count).tolist()

    @contextmanager
    def service(self, context, pruned):
        """As `kvprune serve` starts it."""
        limits = {"cache_memory": self.memory, "max_context": context, "max_queue": 10**6}
        settings = Settings("made-up", self.policy if pruned else None, reread=None, **limits)
        (service := Service(self.model, self.tokenizer, settings)).warm_up()
        yield service
        vars(service).clear()
        gc.collect()
        torch.cuda.empty_cache()

    def decoding(self, tokens, steps, pruned):
        """Tokens a second with the memory full. Rows start from one snapshot, a step apart."""
        with self.service(tokens, pruned) as service:
            engine, scheduler = service.engine, service.engine.scheduler
            most = min(scheduler.most_running, self.memory // service.budgets.default.bytes_for(tokens))
            answer = 2 * (most + steps)
            request = Request([self.ids(tokens - answer)], max_tokens=answer, sampling={"temperature": 1.0})
            for _ in range(most):
                scheduler.submit(group := service.prepare(request))
                while not group.sequences[0].new_tokens:
                    engine.step()
            began = now()
            written = sum(len(engine.step()) for _ in range(steps))
            taken, rows = now() - began, len(engine.decoder.sequences)
        print(f"{'The default' if pruned else '--policy none'}: {rows} rows of {tokens:,}, ", end="")
        print(f"{taken / steps * 1e3:.1f} ms a step, {written / taken:,.0f} tokens a second")
        return written / taken

    def job(self, prompt, answer, count):
        """What `kvprune batch` does between loading the model and writing its records."""
        texts = [json.dumps({"prompt": self.ids(prompt), "max_tokens": answer}) for _ in range(count)]
        rows, taken = [Row(number, number, text) for number, text in enumerate(texts, 1)], []
        for pruned in (True, False):
            with self.service(prompt + answer, pruned) as service:
                began = now()
                records = list(answer_rows(service, rows, Defaults(answer, 0.0, 0)))
                taken.append(now() - began)
            assert len(records) == count and not any("error" in str(each) for each in records)
        print(f"A job of {count} prompts of {prompt:,} tokens with answers of {answer:,}: ", end="")
        print(f"{taken[0]:.1f} s, --policy none {taken[1]:.1f} s, ratio {taken[0] / taken[1]:.2f}")
