"""The options that the commands share. A command takes a whole group through `with_groups`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from kvprune.errors import KVPruneError
from kvprune.files import check_encoding
from kvprune.policies.base import Policy
from kvprune.policies.named import POLICIES, named_policy
from kvprune.progress import announced

DEFAULT_MODEL = "openai-community/gpt2"

# Without the option's name, since `kvprune eval` takes lists of the same things.
PRUNING_HELP = {
    "policy": f"{', '.join(POLICIES)} or none.",
    "budget": "What is kept: a tenth of a 16-bit cache's bytes (10x), slots per head (256), "
    "a share of the prompt (20%) or bytes per sequence (64MB).",
    "storage": "float32, bfloat16, float16, int8 or int4. By default the model's type, or what suits 10x.",
    "every": "Tokens between two evictions. The papers' policies evict at every token.",
    "profile": "auto: a file from `kvprune calibrate`.",
    "gates": "learned: a file from `kvprune train`.",
    "alpha": "a2sf: the decay of scores, 0 to 1.",
    "recent": "h2o, a2sf: the newest tokens' share of the budget.",
    "sinks": "window: first tokens that always stay.",
    "reread": "Read evicted passages again when a question or an answer matches them.",
    "pin": "First tokens that are never evicted, on top of the budget.",
    "prefill": "streaming, or dense to read the prompt unpruned and then cut once.",
}


def _model(*names: str, help: str) -> Any:
    return Option(*names, help=help, rich_help_panel="Model")


def _pruning(name: str, *short: str) -> Any:
    return Option(f"--{name}", *short, help=PRUNING_HELP[name], rich_help_panel="Pruning")


Model = Annotated[str, _model("--model", "-m", help="A Hugging Face name, a folder or a GGUF file.")]
Backend = Annotated[
    str,
    Option(
        "--backend",
        help="The attention kernel: cpu, triton or torch; auto takes the fastest that fits.",
        rich_help_panel="Pruning",
    ),
]
MaxNewTokens = Annotated[int, Option("--max-new-tokens", "-n", min=1, help="The most tokens to write.")]
Temperature = Annotated[float, Option("--temperature", min=0, help="0 always takes the likeliest token.")]
Seed = Annotated[int, Option("--seed", min=0, max=2**63 - 1, help="For everything random.")]
Json = Annotated[bool, Option("--json", help="Report as JSON on standard output.")]
Compile = Annotated[
    bool,
    _model(
        "--compile", help="Compile the decode step with torch.compile. It takes a minute or more at first."
    ),
]
Graphs = Annotated[bool, _model(help="On a GPU, record the decode step as a CUDA graph.")]
Reread = Annotated[
    bool | None,
    Option(
        help=f"{PRUNING_HELP['reread']} On by default for auto with a factor or bytes.",
        rich_help_panel="Pruning",
    ),
]
PinInstructions = Annotated[
    bool | None,
    Option(
        help="Never evict the leading system messages and the tools, up to half a full context's budget, on "
        "top of it. On by default.",
        rich_help_panel="Pruning",
    ),
]
Encoding = Annotated[
    str | None,
    Option(
        "--encoding",
        callback=check_encoding,
        help="Of the text that is read, such as cp1250. By default it is detected.",
    ),
]


@dataclass(frozen=True)
class ModelOptions:
    model: Model = DEFAULT_MODEL
    device: Annotated[
        str, _model(help="cpu, cuda, cuda:1, mps; auto takes all GPUs with CUDA, or else the CPU.")
    ] = "auto"
    dtype: Annotated[
        str, _model(help="float32, bfloat16 or float16; auto is float32 on a CPU, else the model's own.")
    ] = "auto"

    def load(self, batch_size: int = 0, images: bool = False) -> tuple[Any, Any]:
        """The model and its tokenizer, with weights packed for `batch_size` rows unless that is 0."""
        with announced(f"Loading {self.model}"):
            from kvprune.loading import load_model

            return load_model(self.model, self.device, self.dtype, batch_size, images)


@dataclass(frozen=True)
class PackedModelOptions(ModelOptions):
    pack: Annotated[
        bool,
        _model(help="On a CPU, pack the weights where that is faster. Holds a second copy of them."),
    ] = True

    def load(self, batch_size: int = 1, images: bool = False) -> tuple[Any, Any]:
        return super().load(batch_size if self.pack else 0, images)


@dataclass(frozen=True)
class PruningOptions:
    policy: Annotated[str, _pruning("policy", "-p")] = "auto"
    budget: Annotated[str | None, _pruning("budget", "-b")] = None
    storage: Annotated[str | None, _pruning("storage")] = None
    backend: Backend = "auto"
    every: Annotated[int | None, _pruning("every")] = None
    profile: Annotated[Path | None, _pruning("profile")] = None
    gates: Annotated[Path | None, _pruning("gates")] = None
    alpha: Annotated[float | None, _pruning("alpha")] = None
    recent: Annotated[float | None, _pruning("recent")] = None
    sinks: Annotated[int | None, _pruning("sinks")] = None

    def for_writing(self, others_budget: str = "20%") -> Policy | None:
        """For a command that writes text, where Auto has its default and the papers' policies this budget."""
        return self.chosen(None if self.policy.strip().lower() == "auto" else others_budget)

    def chosen(self, default_budget: str | None = "20%") -> Policy | None:
        """None for --policy none. It needs no torch, so call it first: mistakes then show at once."""
        settings = {name: given for name, given in vars(self).items() if name not in ("reread", "pin")}
        name, budget, _, backend = map(settings.pop, ("policy", "budget", "storage", "backend"))
        policy = named_policy(name, budget, default_budget, **settings)
        if policy is None and backend != "auto":
            raise KVPruneError("--backend needs a policy. Leave it out with --policy none.")
        return policy


@dataclass(frozen=True)
class PrefillPruningOptions(PruningOptions):
    prefill: Annotated[str | None, _pruning("prefill")] = None
