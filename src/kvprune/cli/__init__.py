"""The command line. Nothing here imports torch until a command runs, so that --help answers at once."""

import os
import sys
import warnings
from typing import Annotated, Any

import typer

from kvprune.cli import evaluate, interrupts
from kvprune.cli.batch import batch
from kvprune.cli.bench import bench
from kvprune.cli.calibrate import calibrate
from kvprune.cli.chat import chat
from kvprune.cli.check import check
from kvprune.cli.generate import generate
from kvprune.cli.inspect import inspect
from kvprune.cli.plan import plan
from kvprune.cli.serve import serve
from kvprune.cli.train import train
from kvprune.errors import KVPruneError, KVPruneWarning

app = typer.Typer(
    help="A small, bounded key-value cache for Hugging Face decoders.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"kvprune {version('kvprune')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


app.command()(generate)
app.command()(chat)
app.command()(plan)
app.command()(calibrate)
app.command()(check)
app.command()(train)
app.add_typer(evaluate.app, name="eval")
app.command()(inspect)
app.command()(bench)
app.command()(serve)
app.command()(batch)


def main() -> None:
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    if not sys.stderr.isatty():
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, KVPruneWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            show_others(message, category, *args, **kwargs)

    warnings.showwarning = show
    try:
        with interrupts.handled_by(interrupts.leave):
            app()
    except (KVPruneError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
