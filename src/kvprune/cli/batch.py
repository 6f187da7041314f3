import json
import sys
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kvprune.cli import options as o
from kvprune.cli.capacity import CapacityOptions, ContextPruningOptions
from kvprune.cli.groups import with_groups
from kvprune.errors import KVPruneError, require_extra


@with_groups
def batch(
    prompts: Annotated[
        Path,
        Argument(help='JSONL or a JSON array, with rows such as {"id": 1, "prompt": "Hello"}, or OpenAI\'s.'),
    ],
    output: Annotated[Path, Option("--output", "-o", help="The JSONL file of answers to write.")],
    max_new_tokens: o.MaxNewTokens = 60,
    temperature: Annotated[float, Option(min=0, max=2, help="0 always takes the likeliest token.")] = 0.0,
    seed: o.Seed = 0,
    as_json: o.Json = False,
    encoding: o.Encoding = None,
    *,
    capacity: CapacityOptions,
    model: o.PackedModelOptions,
    pruning: ContextPruningOptions,
) -> None:
    """Answer a file of prompts. Run it again to resume. The default budget is 10x of the context."""
    settings = capacity.settings(model, pruning)

    from kvprune.serving.batch.job import Answerer, answer_here, run
    from kvprune.serving.batch.rows import Defaults, read_rows
    from kvprune.serving.ray.dataset import answer_on_ray

    answer: Answerer = answer_here
    if capacity.on_ray:
        require_extra("ray", "ray", "pyarrow")
        answer = partial(answer_on_ray, capacity.ray_address)
    defaults = Defaults(max_new_tokens, temperature, seed)
    rows = read_rows(prompts, defaults, encoding)
    # A job that began under an earlier release's defaults goes on under them.
    former = replace(settings, reread=bool(pruning.reread), pin=bool(pruning.pin))
    summary = run(
        rows, output, settings, defaults, answer, former, replace(former, policy=pruning.chosen("20%"))
    )
    if as_json:
        print(json.dumps(asdict(summary)))
    else:
        print(summary, file=sys.stderr)
    if summary.errors == summary.rows:
        raise KVPruneError(f"No row got an answer. Each record in {output} says why.")
