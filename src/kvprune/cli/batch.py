import json
import sys
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kvprune.cli import options as o
from kvprune.cli.serve import CacheMemory, ContextBudget, MaxContext, RayAddress, Replicas
from kvprune.errors import KVPruneError, require_extra
from kvprune.policies.named import named_policy
from kvprune.serving.settings import Settings, parse_memory


def batch(
    prompts: Annotated[Path, Argument(help='A JSONL file with rows such as {"id": 1, "prompt": "Hello"}.')],
    output: Annotated[Path, Option("--output", "-o", help="The JSONL file of answers to write.")],
    max_new_tokens: o.MaxNewTokens = 60,
    temperature: Annotated[float, Option(min=0, max=2, help="0 always takes the likeliest token.")] = 0.0,
    seed: o.Seed = 0,
    as_json: o.Json = False,
    cache_memory: CacheMemory = None,
    max_context: MaxContext = None,
    replicas: Replicas = None,
    ray_address: RayAddress = None,
    model: o.Model = o.DEFAULT_MODEL,
    device: o.Device = "auto",
    dtype: o.Dtype = "auto",
    pack: o.Pack = True,
    policy: o.Policy = "auto",
    budget: ContextBudget = None,
    storage: o.Storage = None,
    profile: o.Profile = None,
    gates: o.Gates = None,
    alpha: o.Alpha = None,
    recent: o.Recent = None,
    sinks: o.Sinks = None,
) -> None:
    """Answer a file of prompts. Run it again to resume. The default budget is 20% of the context."""
    settings = Settings(
        model,
        named_policy(policy, budget, profile=profile, gates=gates, alpha=alpha, recent=recent, sinks=sinks),
        storage=storage,
        device=device,
        dtype=dtype,
        pack=pack,
        cache_memory=parse_memory(cache_memory),
        max_context=max_context,
        replicas=replicas or 1,
    )

    from kvprune.serving.batch import Answerer, answer_here, run
    from kvprune.serving.ray_data import answer_on_ray
    from kvprune.serving.rows import Defaults

    answer: Answerer = answer_here
    if replicas is not None or ray_address is not None:
        require_extra("ray", "ray", "pyarrow")
        answer = partial(answer_on_ray, ray_address)
    summary = run(prompts, output, settings, Defaults(max_new_tokens, temperature, seed), answer)
    if as_json:
        print(json.dumps(asdict(summary)))
    else:
        print(summary, file=sys.stderr)
    if summary.errors == summary.rows:
        raise KVPruneError(f"No row got an answer. Each record in {output} says why.")
