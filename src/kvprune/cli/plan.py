import json
from typing import Annotated

from typer import Option

from kvprune.cli import options as o
from kvprune.cli.comparison import USUAL_FACTORS, listed, several, with_rereading
from kvprune.errors import KVPruneError
from kvprune.evaluation.candidates import combine
from kvprune.serving.config import parse_memory

_LONGEST = 2**30


def plan(
    tokens: Annotated[list[str], Option(help="Of a prompt and its answer, such as 32768 or 4096,32768.")],
    model: o.Model = o.DEFAULT_MODEL,
    memory: Annotated[str | None, Option(help="Count the sequences that fit in this, such as 8GB.")] = None,
    dtype: Annotated[str, Option(help="float32, bfloat16 or float16; auto is the model's own.")] = "auto",
    policy: Annotated[list[str] | None, several("policy", "-p", more="By default auto.")] = None,
    budget: Annotated[
        list[str] | None, several("budget", "-b", more=f"By default {', '.join(USUAL_FACTORS)}.")
    ] = None,
    storage: Annotated[list[str] | None, several("storage")] = None,
    reread: o.Reread = None,
    as_json: o.Json = False,
) -> None:
    """The cache's bytes for one sequence, stock and with each budget. It downloads no weights."""
    lengths, limit = listed("tokens", tokens, int), parse_memory(memory, "--memory")
    if not all(1 <= each <= _LONGEST for each in lengths):
        raise KVPruneError(f"--tokens must be from 1 to {_LONGEST:,}.")
    names = listed("policy", policy, str) or ["auto"]
    if "learned" in map(str.lower, names):
        raise KVPruneError("What learned holds depends on the text. Measure it with `kvprune eval prompts`.")
    found = combine(
        names, listed("budget", budget, str), USUAL_FACTORS, storage=listed("storage", storage, str)
    )

    from kvprune.evaluation.planning import sizes
    from kvprune.evaluation.weights import as_published
    from kvprune.report.tables import print_sizes

    weightless, described = as_published(model, dtype)
    report = {"model": model} | described | sizes(weightless, with_rereading(found, reread), lengths, limit)
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        print_sizes(report)
