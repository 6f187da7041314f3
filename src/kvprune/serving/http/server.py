"""Serving from this process."""

import logging
from contextlib import closing

from kvprune.progress import announced
from kvprune.serving.config import Access, Settings
from kvprune.serving.http.listening import announce, bind, exit_cleanly_on_sigterm


def run(settings: Settings, host: str, port: int, access: Access) -> None:
    with bind(host, port) as listener:
        with announced(f"Loading {settings.model}"):
            import uvicorn

            from kvprune.serving.http.app import make_app
            from kvprune.serving.http.worker import Worker
            from kvprune.serving.service import Service

            worker = Worker(lambda: Service.load(settings))

        _log_to_stderr()
        with closing(worker):
            app = make_app(worker, access)
            # No access log: it shows query strings, and ours has the token counts.
            config = uvicorn.Config(app, log_level="warning", access_log=False, ws="none", lifespan="off")
            exit_cleanly_on_sigterm()  # uvicorn takes the signal, finishes the requests and passes it on
            listener.listen()
            announce(worker.service, host, listener.getsockname()[1])
            uvicorn.Server(config).run([listener])


def _log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    log = logging.getLogger("kvprune")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
