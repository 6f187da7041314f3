"""GPT-2 continues a document with its full cache and with a fifth of it, eight copies at once."""

import time
from pathlib import Path

import torch
from rich.console import Console
from rich.table import Table
from rich.text import Text
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache

import kvprune

MODEL, BATCH, NEW_TOKENS = "openai-community/gpt2", 8, 40


class Stopwatch:
    """A streamer that notes when the prompt and each new token arrive."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def put(self, tokens: torch.Tensor) -> None:
        self.times.append(time.perf_counter())

    def end(self) -> None:
        pass


def main() -> None:
    console = Console()
    model, tokenizer = AutoModelForCausalLM.from_pretrained(MODEL), AutoTokenizer.from_pretrained(MODEL)
    kvprune.pack_weights(model, BATCH)
    document = Path(__file__).with_name("document.txt").read_text(encoding="utf-8").strip()
    inputs = tokenizer([document] * BATCH, return_tensors="pt")
    with console.status("Compiling the kernel (on the first run only)"), torch.no_grad():
        model(inputs.input_ids[:1, :8], cache=kvprune.PrunedCache(model, kvprune.Window(8)))

    table = Table("", "continuation", "cache", "prompt", "decoding", show_lines=True)
    caches = {"full cache": DynamicCache(), "Auto, 20%": kvprune.PrunedCache(model, kvprune.Auto(budget=0.2))}
    for name, cache in caches.items():
        watch, options = Stopwatch(), {"max_new_tokens": NEW_TOKENS, "pad_token_id": tokenizer.eos_token_id}
        with console.status(f"Generating: {name}"):
            output = model.generate(**inputs, **options, cache=cache, streamer=watch)
        start, first, *rest = watch.times
        held = getattr(cache, "nbytes", None) or sum(2 * layer.keys.nbytes for layer in cache.layers)
        table.add_row(
            name,
            Text(tokenizer.decode(output[0, inputs.input_ids.shape[1] :])),
            f"{held / 1e6:.0f} MB",
            f"{first - start:.1f} s",
            f"{BATCH * len(rest) / (rest[-1] - first):.0f} tokens/s",
        )
    console.print(
        f"{inputs.input_ids.shape[1]} tokens, ending: ...{document[-110:]}", markup=False, highlight=False
    )
    console.print(table)


if __name__ == "__main__":
    main()
