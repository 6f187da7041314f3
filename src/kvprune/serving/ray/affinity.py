"""Sending a conversation back to the replica that holds its snapshots."""

import asyncio
import hashlib
import json
from collections import Counter
from collections.abc import AsyncGenerator
from typing import Any

from fastapi import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kvprune.serving.config import Access
from kvprune.serving.http.bodies import error_response, read_body, until_disconnect
from kvprune.serving.protocol.fields import parse_json
from kvprune.serving.refusal import Refusal

_OPENING = 2048  # characters of a message or a prompt that name its conversation
_MOST_TOGETHER = 8  # running requests that begin alike, before the next ones go to another replica
_RELAYED = ("type", "http_version", "method", "scheme", "path", "query_string", "headers")


def conversation_of(body: bytes) -> str:
    """A name that later turns, and other questions about the same document, have too. It may be empty."""
    try:
        given = parse_json(body)
        opening = (
            given.get("prompt_cache_key") or given.get("messages") or given.get("input") or given["prompt"]
        )
        if isinstance(opening, str):
            opening = [{"role": "user", "content": opening}]
        roles = [each.get("role") if isinstance(each, dict) else None for each in opening]
        parts = (
            [each.get("content") for each in opening[: roles.index("user") + 1]]
            if "user" in roles
            else [opening]
        )
        starts = [json.dumps(part)[:_OPENING] for part in (given.get("cache_salt"), *parts)]
    except (Refusal, AttributeError, LookupError, TypeError, RecursionError):
        return ""  # the replica says what is wrong with it
    return hashlib.sha256("\n".join(starts).encode()).hexdigest()


class Relay:
    """An ASGI app before the replicas. Ray's proxy routes by headers, but a conversation is in the body."""

    def __init__(self, replicas: Any, access: Access) -> None:
        """`replicas` is a handle whose router hashes `session_id`."""
        self._replicas, self._access = replicas, access
        self._body_limit = 0
        self._running: Counter[str] = Counter()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        request, body = Request(scope, receive), b""
        try:
            if request.method == "POST" and self._access.admits(request.headers.get("authorization", "")):
                self._body_limit = self._body_limit or await self._replicas.body_limit.remote()
                body = await read_body(request, self._body_limit)
        except Refusal as refusal:
            return await error_response(refusal)(scope, receive, send)
        name = request.headers.get("x-session-id") or conversation_of(body)
        session = name and f"{name}:{self._running[name] // _MOST_TOGETHER}"
        self._running[name] += 1
        relaying = asyncio.create_task(self._relay(session, scope, body, receive, send))
        watching = asyncio.create_task(until_disconnect(receive))
        try:
            await asyncio.wait((relaying, watching), return_when=asyncio.FIRST_COMPLETED)
            if relaying.done():
                relaying.result()
        finally:
            relaying.cancel()
            watching.cancel()
            self._running -= Counter([name])

    async def _relay(self, session: str, scope: Scope, body: bytes, receive: Receive, send: Send) -> None:
        handle = self._replicas.options(stream=True, **({"session_id": session} if session else {}))
        messages = handle.respond.remote({key: scope[key] for key in _RELAYED}, body)
        started = False
        try:
            async for message in messages:
                started = True
                await send(message)
        except asyncio.CancelledError:
            messages.cancel()
            raise
        except Exception:
            if started:
                raise  # breaks the connection, so that the answer does not pass for whole
            await error_response(Refusal("The replica has stopped. Try again.", status=503))(
                scope, receive, send
            )


async def responded(app: ASGIApp, scope: Scope, body: bytes) -> AsyncGenerator[Message, None]:
    """The other end of a relay: what `app` sends. To close this iterator is to disconnect."""
    incoming: asyncio.Queue[Message] = asyncio.Queue()
    outgoing: asyncio.Queue[Message | None] = asyncio.Queue()
    incoming.put_nowait({"type": "http.request", "body": body})

    async def run() -> None:
        try:
            await app(scope, incoming.get, outgoing.put)
        finally:
            outgoing.put_nowait(None)

    task = asyncio.create_task(run())
    try:
        while (message := await outgoing.get()) is not None:
            yield message
    finally:
        incoming.put_nowait({"type": "http.disconnect"})
        await task
