import threading
from contextlib import ExitStack, closing

import pytest
import uvicorn

from kvprune import H2O
from kvprune.serving.app import make_app
from kvprune.serving.listening import bind, key_digest
from kvprune.serving.service import Service
from kvprune.serving.settings import Settings
from kvprune.serving.worker import Worker
from serving.tools import Server, byte_model, byte_tokenizer, wait_until


@pytest.fixture(scope="session")
def tokenizer():
    return byte_tokenizer()


@pytest.fixture
def model():
    return byte_model()


@pytest.fixture(scope="session")
def model_path(tmp_path_factory, tokenizer):
    folder = tmp_path_factory.mktemp("byte-model")
    byte_model().save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture
def make_service(model, tokenizer):
    def make(**settings):
        return Service(model, tokenizer, Settings(**{"model": "tiny", "policy": H2O(16)} | settings))

    return make


@pytest.fixture
def start_server(model, make_service):
    """Starts the real server on a loopback port, in a thread."""

    def start(api_key=None, **settings):
        worker = stack.enter_context(closing(Worker(lambda: make_service(**settings))))
        listener = stack.enter_context(bind("127.0.0.1", 0))
        listener.listen()
        config = uvicorn.Config(
            make_app(worker, key_digest(api_key)), log_config=None, ws="none", lifespan="off"
        )
        running = uvicorn.Server(config)
        server = Server(listener.getsockname()[1], api_key)
        thread = threading.Thread(target=running.run, args=([listener],), daemon=True)
        thread.start()
        wait_until(lambda: running.started)

        # Tests hold the model still with this, in place of relying on how long it takes.
        server.worker, server.may_step = worker, threading.Event()
        server.may_step.set()
        model.register_forward_pre_hook(lambda *_: server.may_step.wait() and None)

        def stop():
            server.may_step.set()
            running.should_exit = running.force_exit = True
            thread.join()

        stack.callback(stop)
        return server

    with ExitStack() as stack:
        yield start


@pytest.fixture
def server(start_server):
    return start_server()
