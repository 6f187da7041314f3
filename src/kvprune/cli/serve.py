import re
from typing import Annotated

from typer import Option

from kvprune.cli import options as o
from kvprune.cli.capacity import CapacityOptions, ContextPruningOptions, capacity_option
from kvprune.cli.groups import with_groups
from kvprune.errors import KVPruneError, require_extra
from kvprune.serving.config import Access, key_digest

_HTTP = "HTTP"


@with_groups
def serve(
    host: Annotated[str, Option(help="The address to listen on.", rich_help_panel=_HTTP)] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes a free one.", rich_help_panel=_HTTP)] = 8000,
    api_key: Annotated[
        list[str] | None,
        Option(
            envvar="KVPRUNE_API_KEY",
            help="A key that clients must send. Repeatable; different keys share no snapshots.",
            rich_help_panel=_HTTP,
        ),
    ] = None,
    cors_origin: Annotated[
        list[str] | None,
        Option(
            help="Lets pages from here call it, such as http://localhost:3000. Repeatable.",
            rich_help_panel=_HTTP,
        ),
    ] = None,
    generation_config: Annotated[
        bool,
        Option("--generation-config", help="Sample by default as the model's generation_config.json says."),
    ] = False,
    max_new_tokens: Annotated[
        int | None,
        capacity_option(
            "--max-new-tokens", "-n", min=1, help="Cut every answer off here, whatever was asked."
        ),
    ] = None,
    max_queue: Annotated[int, capacity_option(min=0, help="Requests that may wait. Others get 429.")] = 128,
    *,
    capacity: CapacityOptions,
    model: o.PackedModelOptions,
    pruning: ContextPruningOptions,
) -> None:
    """Serve OpenAI's completions, chat and responses API. The default budget is 10x of the context."""
    settings = capacity.settings(
        model,
        pruning,
        max_new_tokens=max_new_tokens,
        max_queue=max_queue,
        generation_config=generation_config,
    )
    if not all(re.fullmatch("[!-~]+", key) for key in api_key or ()):
        raise KVPruneError("The API key must be ASCII letters, digits or punctuation, without spaces.")
    digests, origins = tuple(map(key_digest, api_key or ())), tuple(map(_origin, cors_origin or ()))
    require_extra("serve", "fastapi", "uvicorn", "prometheus_client")

    from kvprune.serving.http import listening, server

    access = Access(digests, origins, listening.is_loopback(host))
    listening.warn_if_open(host, access)
    if capacity.on_ray:
        require_extra("ray", "ray")
        from kvprune.serving.ray import deployment

        deployment.run(settings, host, port, access, capacity.ray_address)
    else:
        server.run(settings, host, port, access)


def _origin(given: str) -> str:
    origin = given.lower().removesuffix("/")
    if not re.fullmatch(r"\*|[a-z][a-z\d+.-]*://[^/\s*,]+", origin):
        raise KVPruneError(f"--cors-origin must be like https://chat.example.com, or *; got {given!r}.")
    return origin
