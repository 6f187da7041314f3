"""The thread that runs the engine, and its line to the event loop."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from kvprune.serving.engine.sequence import Sequence, SequenceGroup, Update
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service

_log = logging.getLogger("kvprune")


class Worker:
    def __init__(self, load: Callable[[], Service]) -> None:
        """Returns once the model is loaded.

        The thread loads it too: OpenMP keeps a pool for each thread that computes, and two pools
        slow each other down.
        """
        self.alive = True
        self._inboxes: dict[Sequence, asyncio.Queue[Update]] = {}  # for the event loop alone
        self._loop: asyncio.AbstractEventLoop | None = None
        self._wake = threading.Event()
        loaded: Future[Service] = Future()
        self._thread = threading.Thread(target=self._run, args=(load, loaded), name="engine", daemon=True)
        self._thread.start()
        self.service = loaded.result()

    def submit(self, group: SequenceGroup) -> "asyncio.Queue[Update]":
        """Where the request's updates arrive. Call `forget` afterwards, however it ends."""
        self._loop = asyncio.get_running_loop()
        self.require_alive()
        self.service.engine.scheduler.submit(group)
        inbox: asyncio.Queue[Update] = asyncio.Queue()
        self._inboxes |= dict.fromkeys(group.sequences, inbox)
        self._wake.set()
        return inbox

    def forget(self, group: SequenceGroup) -> None:
        for sequence in group.sequences:
            del self._inboxes[sequence]
        self.service.engine.scheduler.cancel(group)

    def require_alive(self) -> None:
        if not self.alive:
            raise Refusal("The engine has stopped. Restart the server; its log has the cause.", status=503)

    def close(self) -> None:
        self.alive = False
        self._wake.set()
        self._thread.join()

    def _run(self, load: Callable[[], Service], loaded: "Future[Service]") -> None:
        try:
            service = load()
        except BaseException as error:
            loaded.set_exception(error)
            return
        loaded.set_result(service)
        try:
            while self.alive:
                if not service.engine.busy:
                    self._wake.wait()
                    self._wake.clear()
                elif updates := service.engine.step():
                    self._on_loop(self._deliver, updates)
        except Exception:
            _log.exception("The engine has stopped.")
            self.alive = False
            self._on_loop(self._fail_all)

    def _on_loop(self, function: Callable[..., None], *arguments: object) -> None:
        if self._loop is not None:
            with suppress(RuntimeError):  # the loop has closed, so nobody is listening
                self._loop.call_soon_threadsafe(function, *arguments)

    def _deliver(self, updates: list[Update]) -> None:
        for update in updates:
            if inbox := self._inboxes.get(update.sequence):
                inbox.put_nowait(update)

    def _fail_all(self) -> None:
        self._deliver([sequence.fail() for sequence in self._inboxes])
