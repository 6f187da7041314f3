"""Progress, on standard error."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

_PATIENCE_SECONDS = 1.5


def progress_bar() -> Progress:
    """Shown while its `with` block runs, in a terminal or a notebook only."""
    console = Console(stderr=True)
    return Progress(
        *Progress.get_default_columns(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (console.is_terminal or console.is_jupyter),
    )


@contextmanager
def announced(activity: str) -> Iterator[None]:
    """Says in one line what is going on, if the block takes long enough for anyone to wonder."""
    say = partial(print, f"{activity}...", file=sys.stderr, flush=True)  # the block may redirect the stream
    timer = threading.Timer(_PATIENCE_SECONDS, say)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
