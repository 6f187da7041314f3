"""The options that `serve` and `batch` share."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from kvprune.cli import options as o
from kvprune.serving.config import MOST_PIXELS, MOST_RUNNING, Settings, parse_memory


def capacity_option(*names: str, help: str, min: int | None = None) -> Any:
    return Option(*names, help=help, min=min, rich_help_panel="Capacity")


CacheMemory = Annotated[
    str | None,
    capacity_option(help="For all caches, running or kept, such as 2GB. By default half of what is free."),
]
MaxContext = Annotated[
    int | None,
    capacity_option(min=2, help="The most tokens of a prompt and its answer. By default the model's."),
]


@dataclass(frozen=True)
class ContextPruningOptions(o.PruningOptions):
    budget: Annotated[
        str | None,
        Option(
            "--budget",
            "-b",
            help="What is kept: a tenth of a full context's 16-bit cache (10x), slots per head (256), "
            "a share of the context (20%) or bytes per request (64MB).",
            rich_help_panel="Pruning",
        ),
    ] = None
    reread: o.Reread = None
    pin: o.PinInstructions = None


@dataclass(frozen=True)
class CapacityOptions:
    cache_memory: CacheMemory = None
    max_context: MaxContext = None
    max_running: Annotated[int, capacity_option(min=1, help="The most answers that are written at once.")] = (
        MOST_RUNNING
    )
    reuse: Annotated[
        bool, capacity_option(help="Keep snapshots, so that a prompt's known beginning is not read again.")
    ] = True
    max_pixels: Annotated[int, capacity_option(min=1, help="Of one request's images, together.")] = (
        MOST_PIXELS
    )
    replicas: Annotated[
        int | None, capacity_option(min=1, help="Run this many copies of the model on Ray.")
    ] = None
    ray_address: Annotated[
        str | None,
        capacity_option(
            help="A Ray cluster to run on: HOST:PORT or auto. Without it, --replicas starts Ray here."
        ),
    ] = None
    compiled: o.Compile = False
    graphs: o.Graphs = True

    @property
    def on_ray(self) -> bool:
        return self.replicas is not None or self.ray_address is not None

    def settings(
        self, model: o.PackedModelOptions, pruning: ContextPruningOptions, **others: Any
    ) -> Settings:
        return Settings(
            **vars(model),
            policy=pruning.for_writing(),
            reread=pruning.reread,
            pin=pruning.pin is not False,
            storage=pruning.storage,
            backend=pruning.backend,
            cache_memory=parse_memory(self.cache_memory),
            max_context=self.max_context,
            reuse=self.reuse,
            max_pixels=self.max_pixels,
            replicas=self.replicas or 1,
            max_running=self.max_running,
            compiled=self.compiled,
            graphs=self.graphs,
            **others,
        )
