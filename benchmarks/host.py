"""The host's work for one decode step of the server, with the GPU's left out. It runs on any machine.

python benchmarks/host.py --file BOOK.txt

The engine runs the default as on a GPU, but its kernels and graphs do nothing. The model has Llama
3.1 8B's layers and key-value heads, of 32 channels, and 16 logits. What torch would only launch still runs
here, so the times are an upper bound. Answers are other parts of the text, or copies from the prompt.
"""

import argparse
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
import triton
from made_up import borrowed_profile, random_model
from transformers import AutoTokenizer

from kvprune import Auto
from kvprune.core import lasting
from kvprune.serving.config import Settings
from kvprune.serving.engine import runner
from kvprune.serving.protocol.request import Request
from kvprune.serving.service import Service


class IdleGraphs:
    is_current = True

    def __init__(self, device):
        pass

    @staticmethod
    def serves(device):
        return True

    def capture(self, rehearse, run):
        return lambda: None, run()


class Scripted(runner.Draw):
    """After the real draw, each sequence gets the next token of its script."""

    scripts, seconds = {}, [0.0]

    def __init__(self, sequences, logits):
        super().__init__(sequences, logits)
        began = time.perf_counter()
        self._chosen.result()[:] = [next(self.scripts.get(each, iter([1]))) for each in sequences]
        self.seconds[0] += time.perf_counter() - began


class FewCandidates(lasting.Candidates):
    """A passage's tokens are looked for in every head. Here that takes the same operations, on one slot."""

    def __init__(self, *given):
        super().__init__(*given)
        self.width = 1


def timed_step(engine):
    """In ms."""
    Scripted.seconds[0], began = 0.0, time.perf_counter()
    engine.step()
    return (time.perf_counter() - began - Scripted.seconds[0]) * 1e3


def measure(service, given, text, sampling, copying):
    engine, prompt, answer = service.engine, text[: given.tokens], 2 * given.rows + given.steps + 64
    request, groups = Request([prompt], max_tokens=answer, sampling=sampling, ignore_eos=True), []
    for row in range(given.rows):  # one after the other, so that they evict in different steps
        groups.append(group := service.prepare(request))
        copies = row * copying % 1 + copying >= 1
        start = (
            13 * row % (given.tokens - answer)
            if copies
            else given.tokens + 331 * row % (len(text) - 2 * given.tokens)
        )
        Scripted.scripts[group.sequences[0]] = iter(text[start:])
        engine.scheduler.submit(group)
        while not group.sequences[0].new_tokens:
            engine.step()
    times = [timed_step(engine) for _ in range(given.steps)]
    assert len(engine.decoder.sequences) == given.rows
    engine.scheduler.cancel(groups.pop())
    leaving = timed_step(engine)
    engine.scheduler.submit(group := service.prepare(request))
    joining = timed_step(engine)
    for each in (*groups, group):
        engine.scheduler.cancel(each)
    engine.step()
    print(
        f"median {np.median(times):.2f} ms, mean {np.mean(times):.2f}; a row leaves in {leaving:.0f}, ",
        end="",
    )
    print(f"and joins from a snapshot in {joining:.0f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--file", type=Path, required=True)
    parser.add_argument("--rows", type=int, default=256)
    parser.add_argument("--tokens", type=int, default=4096)
    parser.add_argument("--steps", type=int, default=256)
    given = parser.parse_args()
    torch.set_num_threads(1)
    tokenizer = AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    text = tokenizer(given.file.read_text(), verbose=False).input_ids
    model = random_model((len(tokenizer), 32, 32, 32, 32), torch.device("cpu"), head_dim=32)
    model.lm_head = torch.nn.Linear(32, 16, dtype=torch.bfloat16)
    limits = {"max_context": given.tokens + 1024, "max_running": given.rows}
    settings = Settings("stub", Auto(profile=borrowed_profile(model)), None, "triton", reread=None, **limits)
    with (
        patch.object(triton.JITFunction, "run", lambda *_, **__: None),
        patch("kvprune.backends.triton.interpreting", lambda: True),
        patch("kvprune.hf.recording._Capturer", IdleGraphs),
        patch.object(lasting, "Candidates", FewCandidates),
        patch.object(runner, "Draw", Scripted),
    ):
        (service := Service(model, tokenizer, settings)).engine.overlaps = True
        shuffled = np.random.default_rng(0).permutation(text).tolist()
        cases = {
            "Greedy answers that repeat nothing": (shuffled, {"temperature": 0.0}, 0),
            "Sampled answers of real text": (text, {"temperature": 0.8, "top_p": 0.9}, 0),
            "The same, and an eighth of them copy": (text, {"temperature": 0.8, "top_p": 0.9}, 1 / 8),
        }
        for name, case in cases.items():
            print(f"{name}: ", end="")
            measure(service, given, *case)


if __name__ == "__main__":
    main()
