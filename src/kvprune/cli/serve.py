from typing import Annotated

from typer import Option

from kvprune.cli import options as o
from kvprune.errors import KVPruneError, require_extra
from kvprune.policies.named import named_policy
from kvprune.serving.settings import Settings, parse_memory

_CAPACITY, _HTTP = "Capacity", "HTTP"

CacheMemory = Annotated[
    str | None,
    Option(
        "--cache-memory",
        help="For the caches of all running requests, such as 2GB. The default is half of what is free.",
        rich_help_panel=_CAPACITY,
    ),
]
MaxContext = Annotated[
    int | None,
    Option(
        "--max-context",
        min=2,
        help="The most tokens of a prompt and its answer. The default is the model's.",
        rich_help_panel=_CAPACITY,
    ),
]
ContextBudget = Annotated[
    str | None,
    Option(
        "--budget",
        "-b",
        help="What is kept: slots per head (256), a share of the context (20%) or bytes per request (64MB).",
        rich_help_panel="Pruning",
    ),
]
Replicas = Annotated[
    int | None,
    Option("--replicas", min=1, help="Run this many copies of the model on Ray.", rich_help_panel=_CAPACITY),
]
RayAddress = Annotated[
    str | None,
    Option(
        "--ray-address",
        help="A Ray cluster to run on: HOST:PORT or auto. Without it, --replicas starts Ray here.",
        rich_help_panel=_CAPACITY,
    ),
]


def serve(
    host: Annotated[str, Option(help="The address to listen on.", rich_help_panel=_HTTP)] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes a free one.", rich_help_panel=_HTTP)] = 8000,
    api_key: Annotated[
        str | None,
        Option(envvar="KVPRUNE_API_KEY", help="The key that clients must send.", rich_help_panel=_HTTP),
    ] = None,
    max_new_tokens: Annotated[
        int,
        Option(
            "--max-new-tokens", "-n", min=1, help="The most that one may ask for.", rich_help_panel=_CAPACITY
        ),
    ] = 1024,
    max_queue: Annotated[
        int, Option(min=0, help="Requests that may wait. Others get 429.", rich_help_panel=_CAPACITY)
    ] = 128,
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
    """Serve OpenAI's completions and chat API. The default budget is 20% of the context."""
    settings = Settings(
        model,
        named_policy(policy, budget, profile=profile, gates=gates, alpha=alpha, recent=recent, sinks=sinks),
        storage=storage,
        device=device,
        dtype=dtype,
        pack=pack,
        cache_memory=parse_memory(cache_memory),
        max_context=max_context,
        max_new_tokens=max_new_tokens,
        max_queue=max_queue,
        replicas=replicas or 1,
    )
    if api_key is not None and not (api_key and all("!" <= character <= "~" for character in api_key)):
        raise KVPruneError("The API key must be ASCII letters, digits or punctuation, without spaces.")
    require_extra("serve", "fastapi", "uvicorn", "prometheus_client")

    from kvprune.serving import listening, ray_serve, server

    listening.warn_if_open(host, api_key)
    if replicas is None and ray_address is None:
        server.run(settings, host, port, api_key)
    else:
        require_extra("ray", "ray")
        ray_serve.run(settings, host, port, api_key, ray_address)
