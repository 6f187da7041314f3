import math
from pathlib import Path
from typing import Annotated, Any

from typer import Option, Typer

from kvprune.cli import options as o
from kvprune.cli.eval_shared import Shared, listed, with_shared_options
from kvprune.errors import KVPruneError, require_int
from kvprune.files import read_documents

app = Typer(help="Measure what pruning costs, beside the full cache.", no_args_is_help=True)

_BUDGETS_TO_SEARCH = ("5%", "10%", "20%", "40%", "80%")

Text = Annotated[Path, Option("--file", "-f", help='A text file, JSONL with a "text" field, or a folder.')]
Windows = Annotated[int, Option(min=1, help="Evenly spaced windows of the text, if it has that many.")]
Length = Annotated[int | None, Option(min=2, help="Tokens in a window. By default 1,024, if the model can.")]


def _read(file: Path) -> str:
    return "\n\n".join(read_documents(file))


@app.command()
@with_shared_options
def perplexity(
    shared: Shared,
    file: Text,
    windows: Windows = 8,
    length: Length = None,
    last: Annotated[
        int | None, Option(min=1, help="Score only this many tokens of a window. The rest is the prompt.")
    ] = None,
    tolerance: Annotated[
        str | None,
        Option(help="Name the smallest budget whose perplexity is at most this much higher, such as 2%."),
    ] = None,
) -> dict[str, Any]:
    """Perplexity, divergence from the full cache, top-1 agreement and bytes held."""
    allowed = None if tolerance is None else _share(tolerance)
    candidates = shared.candidates() if allowed is None else shared.candidates(_BUDGETS_TO_SEARCH)
    if last is None and any(each.options.get("prefill") == "dense" for each in candidates):
        raise KVPruneError("--prefill dense prunes only after the prompt. Say where that ends, with --last.")
    text = _read(file)

    from kvprune.evaluation.perplexity import evaluate

    return evaluate(shared.load(candidates), text, windows, length, last, allowed)


def _share(tolerance: str) -> float:
    number = tolerance.strip().removesuffix("%")
    try:
        share = float(number) / (100 if "%" in tolerance else 1)
    except ValueError:
        share = math.nan
    if not 0 <= share < (math.inf if "%" in tolerance else 1):
        raise KVPruneError(f"--tolerance must be a share such as 2% or 0.02; got {tolerance!r}.")
    return share


@app.command()
@with_shared_options
def recall(
    shared: Shared,
    file: Text,
    contexts: Annotated[int, Option(min=1, help="Contexts of each length. Each hides five facts.")] = 8,
    length: Annotated[
        list[str] | None, Option(help="Tokens in a context with its question, such as 512,1024.")
    ] = None,
    seed: o.Seed = 0,
) -> dict[str, Any]:
    """Recall of made-up numbers and names, hidden in the text at every depth."""
    candidates, lengths = shared.candidates(), listed("length", length, int)
    for each in lengths:
        require_int("--length", each, 2)
    text = _read(file)

    from kvprune.evaluation.recall import evaluate

    return evaluate(shared.load(candidates), text, contexts, lengths or [None], seed)
