import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kvprune.cli import options as o
from kvprune.cli.groups import with_groups
from kvprune.cli.pictures import prompt_with_pictures, read_picture
from kvprune.errors import KVPruneError
from kvprune.files import decode_text, read_text
from kvprune.policies.named import rereads
from kvprune.progress import announced

# For the papers' policies, so that a short prompt is not starved: a fifth of ten tokens would be two slots.
_LEAST_DEFAULT_SLOTS = 128


@with_groups
def generate(
    prompt: Annotated[
        str | None, Argument(help="The text to continue. Or use --file or standard input.")
    ] = None,
    file: Annotated[Path | None, Option("--file", "-f", help="A text file that holds the prompt.")] = None,
    image: Annotated[
        list[Path] | None, Option(help="A picture that the prompt asks about. May be repeated.")
    ] = None,
    max_new_tokens: o.MaxNewTokens = 60,
    temperature: o.Temperature = 0.0,
    seed: o.Seed = 0,
    as_json: o.Json = False,
    encoding: o.Encoding = None,
    compiled: o.Compile = False,
    graphs: o.Graphs = True,
    reread: o.Reread = None,
    pin: Annotated[int, Option(min=0, help=o.PRUNING_HELP["pin"], rich_help_panel="Pruning")] = 0,
    no_pin: Annotated[bool, Option("--no-pin", hidden=True)] = False,  # as in the other commands
    *,
    model: o.PackedModelOptions,
    pruning: o.PrefillPruningOptions,
) -> None:
    """Continue a prompt. The default budget is 10x, and at least the bytes of 512 tokens."""
    pruning.chosen()  # refuse bad options before the slow imports
    text = _prompt(prompt, file, encoding)
    pictures = [read_picture(path) for path in image or ()]
    decoder, tokenizer = model.load(images=bool(pictures))

    import torch

    from kvprune.cli.session import Session
    from kvprune.loading import load_processor

    inputs = {}
    if pictures:
        with announced("Preparing the images"):
            inputs = prompt_with_pictures(load_processor(model.model), text, pictures)
        inputs.pop("attention_mask", None)
    tokens = inputs.pop("input_ids")[0].tolist() if pictures else tokenizer(text, verbose=False)["input_ids"]
    default = "20%" if len(tokens) >= 5 * _LEAST_DEFAULT_SLOTS else str(_LEAST_DEFAULT_SLOTS)
    policy = pruning.for_writing(default)
    session = Session(
        decoder, tokenizer, policy, pruning.storage, pruning.backend, rereads(policy, reread), graphs
    )
    session.pin(0 if no_pin else pin)
    if compiled:
        session.compile_step()
    torch.manual_seed(seed)
    summary = session.write(tokens, max_new_tokens, temperature, show=not as_json, inputs=inputs)
    if as_json:
        print(json.dumps(asdict(summary)))
    else:
        print(summary, file=sys.stderr)


def _prompt(prompt: str | None, file: Path | None, encoding: str | None) -> str:
    if prompt is not None and file is not None:
        raise KVPruneError("There is both a prompt and --file. Give one of them.")
    # Editors and `echo` end a text with a newline that is no part of it.
    if file is not None:
        prompt = read_text(file, encoding).removesuffix("\n")
    elif prompt in (None, "-") and not sys.stdin.isatty():
        prompt = decode_text(sys.stdin.buffer.read(), "Standard input", encoding).removesuffix("\n")
    elif prompt is not None:
        prompt = decode_text(prompt.encode(errors="surrogateescape"), "The prompt")
    if not prompt or not prompt.strip():
        raise KVPruneError("The prompt is empty. Give it as an argument, with --file or on standard input.")
    return prompt
