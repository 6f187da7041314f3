"""kvpress's half of kvpress_quality.py. Reads the cases from standard input, and prints the answers."""

import copy
import json
import sys
from contextlib import nullcontext
from typing import Any

import torch
from kvpress import AdaKVPress, ExpectedAttentionPress, KVzipPress, SnapKVPress
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache


def presses(removed: float) -> dict[str, Any]:
    return {
        "SnapKV": SnapKVPress(removed),
        "ExpectedAttention": ExpectedAttentionPress(removed),
        "ExpectedAttention with AdaKV": AdaKVPress(ExpectedAttentionPress(removed, epsilon=1e-2)),
        "KVzip": KVzipPress(removed),
        "KVzip+": KVzipPress(removed, kvzip_plus_normalization=True),
    }


@torch.no_grad()
def answer(model: Any, press: Any, case: dict[str, Any]) -> dict[str, Any]:
    """As kvpress's pipeline does it: press the context, then read each question at its true positions."""
    cache, seen, answers = DynamicCache(), len(case["context"]), []
    with nullcontext() if press is None else press(model):
        model.model(input_ids=torch.tensor([case["context"]]), past_key_values=cache)
    # In kvpress's favour: memory behind a view is not counted.
    held = sum(layer.keys.nbytes + layer.values.nbytes for layer in cache.layers)
    for cue, wanted in case["pairs"]:
        tokens, target = torch.tensor([cue + wanted[:-1]]), torch.tensor(wanted)
        positions = seen + torch.arange(tokens.shape[1])[None]
        output = model(
            tokens, past_key_values=copy.deepcopy(cache), position_ids=positions, logits_to_keep=len(wanted)
        )
        predicted = output.logits[0].log_softmax(1)
        total = predicted.gather(1, target[:, None]).sum().item()
        answers.append((total, bool((predicted.argmax(1) == target).all())))
    return {"answers": answers, "bytes": held}


def main() -> None:
    job = json.load(sys.stdin)
    text, tokens = job["probe"]
    if AutoTokenizer.from_pretrained(job["model"]).encode(text, add_special_tokens=False) != tokens:
        sys.exit("This release of transformers reads the tokenizer differently, which would mislead KVzip.")
    model = AutoModelForCausalLM.from_pretrained(job["model"], dtype=torch.float32).eval()
    results = {"full": [answer(model, None, job["cases"][0])]}
    for name, press in presses(1 - job["budget"]).items():
        results[name] = [answer(model, press, case) for case in job["cases"]]
        print(f"{name} is done", file=sys.stderr)
    print(json.dumps(results))


if __name__ == "__main__":
    main()
