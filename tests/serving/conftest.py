from contextlib import ExitStack

import pytest

from kvprune import H2O, PrunedCache
from kvprune.serving.config import Access, Settings, key_digest
from kvprune.serving.service import Service
from serving.tools import byte_model, byte_tokenizer, serving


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
def one_request(model):
    """Bytes of cache memory that let one request run at a time."""
    return PrunedCache(model, H2O(16)).max_nbytes(256)


@pytest.fixture
def start_server(model, make_service):
    def start(api_key=None, origins=(), other_keys=(), is_local=True, **settings):
        access = Access(tuple(map(key_digest, filter(None, (api_key, *other_keys)))), origins, is_local)
        return stack.enter_context(serving(model, lambda: make_service(**settings), access, api_key))

    with ExitStack() as stack:
        yield start


@pytest.fixture
def server(start_server):
    return start_server()
