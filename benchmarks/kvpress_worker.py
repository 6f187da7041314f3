"""kvpress's half of the comparisons, run by its own Python. It answers each JSON line with another."""

import copy
import json
import sys
import time
from contextlib import nullcontext

import torch
from kvpress import AdaKVPress, ExpectedAttentionPress, KVzipPress, SnapKVPress
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache

from kvprune.evaluation.scoring import judge
from kvprune.evaluation.speed.resident import peak_resident_bytes
from kvprune.packing import pack_weights

PRESSES = {
    "full": lambda removed: lambda model: nullcontext(),
    "SnapKV": SnapKVPress,
    "ExpectedAttention": ExpectedAttentionPress,
    "ExpectedAttention with AdaKV": lambda removed: AdaKVPress(ExpectedAttentionPress(removed, epsilon=1e-2)),
    "KVzip": KVzipPress,
    "KVzip+": lambda removed: KVzipPress(removed, kvzip_plus_normalization=True),
}


class Worker:
    """As in kvpress's pipeline: press the context, then read what follows at its true positions."""

    def load(self, model, pack_for, text, tokens):
        if AutoTokenizer.from_pretrained(model).encode(text, add_special_tokens=False) != tokens:
            sys.exit("This transformers reads the tokenizer differently, which would mislead KVzip.")
        self.model = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32).eval()
        pack_weights(self.model, pack_for)

    def read(self, press, budget, rows):
        tokens = torch.tensor(rows)
        self.cache, self.seen, self.latest = DynamicCache(), tokens.shape[1], tokens[:, -1:]
        start = time.perf_counter()
        with PRESSES[press](1 - budget)(self.model):
            self.model.model(input_ids=tokens, past_key_values=self.cache)
        # In kvpress's favour: memory behind a view is not counted.
        held = sum(layer.keys.nbytes + layer.values.nbytes for layer in self.cache.layers)
        return {"seconds": time.perf_counter() - start, "bytes": held}

    def _logits(self, tokens, cache, last):
        positions = self.seen + torch.arange(tokens.shape[1])[None]
        return self.model(tokens, past_key_values=cache, position_ids=positions, logits_to_keep=last).logits

    def go_on(self, tokens, path):
        """Reads more, unpressed, and saves its predictions of all but the first."""
        logits = self._logits(torch.tensor([tokens]), self.cache, 0)
        self.seen += len(tokens)
        save_file({"tail": logits[0, :-1].log_softmax(1)}, path)

    def judge(self, cue, wanted):
        logits = self._logits(torch.tensor([cue + wanted[:-1]]), copy.deepcopy(self.cache), len(wanted))
        return judge(logits[0].log_softmax(1), wanted)

    def step(self):
        start = time.perf_counter()
        self.latest = self._logits(self.latest, self.cache, 1).argmax(-1)
        self.seen += 1
        return time.perf_counter() - start

    def peak(self):
        return peak_resident_bytes()


if __name__ == "__main__":
    worker = Worker()
    with torch.no_grad():
        for line in sys.stdin:
            method, arguments = json.loads(line)
            print(json.dumps(getattr(worker, method)(*arguments)), flush=True)
