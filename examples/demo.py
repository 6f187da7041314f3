"""SmolLM2 reads a handbook once, then answers questions and ends quotes, with four caches side by side."""

import copy
import time
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

import kvprune

MODEL, NEW_TOKENS, PLACE = "HuggingFaceTB/SmolLM2-135M-Instruct", 24, "<question>"
QUESTIONS = (
    "In which year was the station built?",
    "What is the supply boat called?",
    "What is the code for the front door?",
    "Where is the key to the generator shed kept?",
)
QUOTES = (
    "Terns defend their ground by diving at the highest point of an intruder,",
    "Write the figures in pencil, since ink runs in the rain,",
    "Use a red torch at night, because",
)
BUDGET = "14x"  # a shorter text leaves less to save


class Stopwatch:
    """A streamer that notes when the prompt and each new token arrive."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def put(self, tokens) -> None:
        self.times.append(time.perf_counter())

    def end(self) -> None:
        pass


def column_for(model, tokenizer, cache, document: str) -> list[str]:
    """The answers, then the cache's size and speed. It reads the document before any question is known."""
    message = [{"role": "user", "content": f"{document}\n\n{PLACE}"}]
    chat = tokenizer.apply_chat_template(message, tokenize=False, add_generation_prompt=True)
    start = time.perf_counter()
    known = tokenizer(chat.partition(f"\n\n{PLACE}")[0], return_tensors="pt")
    model.generate(**known, cache=cache, max_new_tokens=1)
    reading = time.perf_counter() - start

    prompts = [chat.replace(PLACE, question) for question in QUESTIONS]
    prompts += [chat.replace(PLACE, "Quote one sentence of the handbook.") + start for start in QUOTES]
    answers, steps, seconds = [], 0, 0.0
    for prompt in prompts:
        inputs, watch, own = tokenizer(prompt, return_tensors="pt"), Stopwatch(), copy.deepcopy(cache)
        output = model.generate(**inputs, cache=own, max_new_tokens=NEW_TOKENS, streamer=watch)
        answer = tokenizer.decode(output[0, inputs.input_ids.shape[1] :], skip_special_tokens=True)
        answers.append(answer.strip().partition(". ")[0].partition("\n")[0])
        steps, seconds = steps + len(watch.times) - 2, seconds + watch.times[-1] - watch.times[1]

    if isinstance(cache, kvprune.PrunedCache):
        size = f"{own.nbytes / 1e6:.1f} MB"
    else:
        numbers = sum(layer.keys.numel() + layer.values.numel() for layer in own.layers)
        size = f"{numbers * model.dtype.itemsize / 1e6:.1f} MB; {numbers * 2 / 1e6:.1f} MB at 16 bits"
    read = f"{known.input_ids.shape[1]:,} tokens in {reading:.1f} s"
    return [*answers, size, read, f"{steps / seconds:.0f} tokens/s"]


def main() -> None:
    console = Console()
    console.print(f"Loading {MODEL}, which is a download of 270 MB the first time...")
    from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache, logging

    logging.set_verbosity_error()
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype="float32")
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    kvprune.pack_weights(model)
    document = Path(__file__).with_name("handbook.txt").read_text(encoding="utf-8").strip()
    whole = kvprune.Window(len(tokenizer(document).input_ids) + 128, every=32)
    caches = {
        "full cache": DynamicCache(config=model.config),
        "four bits, no eviction": kvprune.PrunedCache(model, whole, storage="int4"),
        BUDGET: kvprune.PrunedCache(model, kvprune.Auto(BUDGET)),
        f"{BUDGET}, re-reading": kvprune.PrunedCache(model, kvprune.Auto(BUDGET), reread=True),
    }
    columns, warm_up = [], tokenizer("The first call compiles a kernel, untimed.", return_tensors="pt")
    for name, cache in caches.items():
        console.print(f"Reading examples/handbook.txt and answering: {name}...", highlight=False)
        model.generate(**warm_up, cache=copy.deepcopy(cache), max_new_tokens=2)
        columns.append(column_for(model, tokenizer, cache, document))

    table = Table("", *caches, show_lines=True)
    asked = [*QUESTIONS, *(f"{start} ..." for start in QUOTES)]
    for cells in zip([*asked, "Memory", "Reading", "Writing"], *columns, strict=True):
        table.add_row(*map(Text, cells))
    console.print(table)
    console.print("Your own document: kvprune chat --file DOCUMENT", highlight=False)


if __name__ == "__main__":
    main()
