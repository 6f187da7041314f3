"""The relay that fronts the replicas on Ray, with a stand-in for Ray's handle."""

import json
from contextlib import closing
from types import SimpleNamespace

import pytest
from fastapi import FastAPI

from kvprune.serving.config import Access
from kvprune.serving.http.app import make_app
from kvprune.serving.http.worker import Worker
from kvprune.serving.ray.affinity import Relay, conversation_of, responded
from serving.tools import Server, running, wait_until

pytestmark = pytest.mark.filterwarnings("ignore:deprecated")


def test_a_conversation_keeps_its_name_and_others_have_their_own():
    def name(*texts, **fields):
        roles = ["system", "user", "assistant", "user"]
        messages = [{"role": role, "content": text} for role, text in zip(roles, texts, strict=False)]
        return conversation_of(json.dumps({"messages": messages} | fields).encode())

    document = "word " * 1000
    assert name("Be brief.", "Hi") == name("Be brief.", "Hi", "Hello", "More") != name("Be brief.", "Ho")
    assert name("", f"{document} Who?") == name("", f"{document} Why?") != name("", document, cache_salt="a")
    assert name("a", prompt_cache_key="k") == name("b", prompt_cache_key="k")
    assert conversation_of(b'{"prompt": [1, 2]}') != conversation_of(b'{"prompt": [1, 3]}')
    assert {conversation_of(each) for each in (b"", b"[]", b"{}", b'{"messages": 5}')} == {""}


class Handle:
    def __init__(self, app):
        self.app, self.sessions = app, []
        self.body_limit, self.respond = (
            SimpleNamespace(remote=self._limit),
            SimpleNamespace(remote=self._call),
        )

    async def _limit(self):
        return 1000

    def options(self, stream, session_id=None):
        self.sessions.append(session_id)
        return self

    def _call(self, scope, body):
        return Call(responded(self.app, scope, body))


class Call:
    def __init__(self, messages):
        self.messages = messages

    def __aiter__(self):
        return self.messages

    def cancel(self):
        pass  # in one process, the relay's own cancellation reaches the generator


@pytest.fixture
def relayed(make_service):
    with closing(Worker(make_service)) as worker:
        handle, front = Handle(make_app(worker, Access())), FastAPI()
        front.mount("", Relay(handle, Access()))
        with running(front) as port:
            yield Server(port), handle


def test_the_relay_passes_on_answers_refusals_and_disconnects(relayed):
    server, handle = relayed
    whole = server.client.completions.create(model="tiny", prompt="x", seed=0).choices[0].text
    chunks = server.client.completions.create(model="tiny", prompt="x", seed=0, stream=True)
    assert "".join(each.choices[0].text for each in chunks) == whole
    assert handle.sessions[0] == handle.sessions[1] is not None
    assert [server.post(body)[0] for body in (b"{", b" " * 1001)] == [400, 413]
    with closing(server.send({"prompt": "x", "max_tokens": 250, "n": 200, "stream": True})) as connection:
        connection.getresponse().close()
    wait_until(lambda: server.metric("requests_total", status="499") == 1)
    wait_until(lambda: server.metric("cache_reserved_bytes") == 0)
    handle.app = None
    assert server.get("/health")[0] == 503
