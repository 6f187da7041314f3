"""The options that the commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

DEFAULT_MODEL = "openai-community/gpt2"

_MODEL, _PRUNING = "Model", "Pruning"

Model = Annotated[
    str, Option("--model", "-m", help="A Hugging Face name, a folder or a GGUF file.", rich_help_panel=_MODEL)
]
Device = Annotated[
    str,
    Option(
        "--device", help="cpu, cuda, cuda:1, mps; auto takes CUDA if there is one.", rich_help_panel=_MODEL
    ),
]
Dtype = Annotated[
    str,
    Option(
        "--dtype",
        help="float32, bfloat16 or float16; auto is float32 on a CPU, else the model's own.",
        rich_help_panel=_MODEL,
    ),
]
Pack = Annotated[
    bool,
    Option(
        "--pack/--no-pack",
        help="On a CPU, use oneDNN's packed weights where they are faster. Holds a second copy of them.",
        rich_help_panel=_MODEL,
    ),
]

Policy = Annotated[
    str, Option("--policy", "-p", help="auto, h2o, a2sf, window, learned or none.", rich_help_panel=_PRUNING)
]
Budget = Annotated[
    str | None,
    Option(
        "--budget",
        "-b",
        help="What is kept: slots per head (256), a share of the prompt (20%) or bytes per sequence (64MB).",
        rich_help_panel=_PRUNING,
    ),
]
Storage = Annotated[
    str | None,
    Option(
        "--storage",
        help="bfloat16, float16 or int8. The default is the model's type.",
        rich_help_panel=_PRUNING,
    ),
]
Profile = Annotated[
    Path | None, Option("--profile", help="auto: a file from `kvprune calibrate`.", rich_help_panel=_PRUNING)
]
Gates = Annotated[
    Path | None, Option("--gates", help="learned: a file from `kvprune train`.", rich_help_panel=_PRUNING)
]
Alpha = Annotated[
    float | None, Option("--alpha", help="a2sf: the decay of scores, 0 to 1.", rich_help_panel=_PRUNING)
]
Recent = Annotated[
    float | None,
    Option("--recent", help="h2o, a2sf: the newest tokens' share of the budget.", rich_help_panel=_PRUNING),
]
Sinks = Annotated[
    int | None, Option("--sinks", help="window: first tokens that always stay.", rich_help_panel=_PRUNING)
]
Prefill = Annotated[
    str | None,
    Option("--prefill", help="dense reads the prompt unpruned and then cuts once.", rich_help_panel=_PRUNING),
]

MaxNewTokens = Annotated[int, Option("--max-new-tokens", "-n", min=1, help="The most tokens to write.")]
Temperature = Annotated[float, Option("--temperature", min=0, help="0 always takes the likeliest token.")]
Seed = Annotated[int, Option("--seed", min=0, max=2**63 - 1, help="For everything random.")]
Json = Annotated[bool, Option("--json", help="Report as JSON on standard output.")]
