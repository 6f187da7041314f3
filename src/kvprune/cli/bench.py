import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from kvprune.budget import format_bytes
from kvprune.cli import options as o
from kvprune.cli.groups import with_groups
from kvprune.errors import KVPruneError
from kvprune.files import read_text
from kvprune.progress import announced

_TIMES = ("step", "mean_step", "prompt")


@with_groups
def bench(
    batch_size: Annotated[int, Option(min=1, help="Sequences decoded at once.")] = 4,
    prompt_tokens: Annotated[int, Option(min=1, help="Tokens in each prompt.")] = 960,
    new_tokens: Annotated[int, Option(min=1, help="Decode steps to time.")] = 24,
    repeats: Annotated[int, Option(min=1, help="Times that each cache reads the prompt.")] = 1,
    file: Annotated[
        Path | None,
        Option("--file", "-f", help="Text for the prompts, repeated as needed. By default random tokens."),
    ] = None,
    baselines: Annotated[
        bool, Option(help="Also time transformers' caches, and no attention at all.")
    ] = True,
    peak_memory: Annotated[
        bool, Option(help="Run each cache again in a fresh process, for its peak memory.")
    ] = True,
    equal_memory: Annotated[
        bool, Option(help="Also decode as many pruned sequences as fit in the default cache's memory.")
    ] = False,
    as_json: o.Json = False,
    encoding: o.Encoding = None,
    compiled: o.Compile = False,
    *,
    model: o.PackedModelOptions,
    pruning: o.PrefillPruningOptions,
) -> None:
    """Measure speed and memory beside transformers' default and static caches. The default budget is 20%."""
    chosen = pruning.chosen()
    text = None if file is None else read_text(file, encoding)
    if text is not None and not text.strip():
        raise KVPruneError(f"{file} is empty. Name a file with text.")

    with announced("Starting"):
        from kvprune.evaluation.speed.benchmark import Bench, run

    setup = Bench(
        model.model,
        model.device,
        model.dtype,
        model.pack,
        chosen,
        pruning.storage,
        batch_size,
        prompt_tokens,
        new_tokens,
        text,
        pruning.backend,
        compiled,
    )
    report = run(setup, baselines, repeats, peak_memory, equal_memory)
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        _print_table(report)


def _print_table(report: dict[str, Any]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    from kvprune.evaluation.speed.timing import DEFAULT, PRUNED, STATIC, WIDER

    headings = ("prompt s", "step ms", "mean ms", "attention ms", "tokens/s", "cache", "peak memory")
    table = Table("cache", *(Column(heading, justify="right") for heading in headings), box=None)
    for kind, row in report["caches"].items():
        table.add_row(
            kind,
            "-" if row["prompt_seconds"] is None else f"{row['prompt_seconds']:.2f}",
            f"{row['step_seconds'] * 1000:.1f}",
            f"{row['mean_step_seconds'] * 1000:.1f}",
            f"{row['attention_seconds'] * 1000:.1f}",
            f"{row['tokens_per_second']:.1f}",
            format_bytes(row["cache_bytes"]),
            format_bytes(row["peak_memory_bytes"]) if "peak_memory_bytes" in row else "-",
        )
    print("{model}, {dtype}, batch {batch_size}, {prompt_tokens} tokens".format(**report))
    if report["compiled"]:
        print("Static and pruned steps are compiled. Attention and peak memory are measured uncompiled.")
    Console(width=1000).print(table)
    if pruned := report["caches"].get(PRUNED):
        for kind, row in report["caches"].items():
            if kind not in (PRUNED, WIDER):
                median, mean, prompt = (row[f"{name}_seconds"] / pruned[f"{name}_seconds"] for name in _TIMES)
                decode = f"{median:.2f}x (by the mean {mean:.2f}x)"
                print(f"Speed of pruned over {kind}: decode {decode}, prompt {prompt:.2f}x")
        read, copied = pruned["cache_bytes"] / pruned["attention_seconds"], report["copy_bytes_per_second"]
        print(f"Pruned attention reads {format_bytes(read)}/s; a plain copy moves {format_bytes(copied)}/s")
    if wider := report["caches"].get(WIDER):
        for kind in (DEFAULT, STATIC):
            gain = wider["tokens_per_second"] / report["caches"][kind]["tokens_per_second"]
            print(f"At equal memory, batch {wider['batch_size']}: {gain:.2f}x the tokens/s of {kind}")
