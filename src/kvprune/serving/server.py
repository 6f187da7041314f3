"""Serving from this process."""

import logging
from contextlib import closing

from kvprune.serving.listening import announce, bind, exit_cleanly_on_sigterm, key_digest
from kvprune.serving.settings import Settings


def run(settings: Settings, host: str, port: int, api_key: str | None) -> None:
    with bind(host, port) as listener:
        import uvicorn

        from kvprune.serving.app import make_app
        from kvprune.serving.service import Service
        from kvprune.serving.worker import Worker

        _log_to_stderr()
        with closing(Worker(lambda: Service.load(settings))) as worker:
            app = make_app(worker, key_digest(api_key))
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
