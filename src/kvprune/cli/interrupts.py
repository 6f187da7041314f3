"""What Ctrl-C does."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

Handler = Callable[[int, FrameType | None], None]


@contextmanager
def handled_by(handler: Handler) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread() or (
        signal.getsignal(signal.SIGINT) in (signal.SIG_IGN, None)  # as in a shell's background job
    ):
        yield
        return
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def leave(number: int, frame: FrameType | None) -> None:
    """Unwinds, so that work can be saved, except while loading: there an exception can abort the process."""
    if frame is not None and any(_is_loading(each) for each, _ in traceback.walk_stack(frame)):
        sys.stdout.flush()
        os._exit(128 + number)
    raise KeyboardInterrupt


def _is_loading(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    imports = frame.f_code.co_name == "<module>" and module.partition(".")[0] in ("torch", "transformers")
    return imports or module == "kvprune.loading"


class Stop:
    """A handler that only notes the first Ctrl-C, so that a cache is not left halfway through a step."""

    _asked = False

    def is_asked(self) -> bool:
        return self._asked

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self._asked:
            raise KeyboardInterrupt
        self._asked = True
