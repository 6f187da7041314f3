"""Sending one answer, whole or as server-sent events, for as long as the client stays."""

import asyncio
import json
from contextlib import suppress
from typing import Any

from fastapi import Response
from starlette.types import Receive, Scope, Send

from kvprune.serving.job import Job, Update
from kvprune.serving.metrics import CLIENT_LEFT, Metrics
from kvprune.serving.protocol import Ask
from kvprune.serving.refusal import Refusal
from kvprune.serving.shapes import Shapes
from kvprune.serving.worker import Worker

_ERROR_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}
_STREAM_HEADERS = [
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-cache"),
    (b"x-accel-buffering", b"no"),  # or nginx holds the events back
]


def json_response(body: Any, status: int = 200) -> Response:
    # As ASCII, since the name of a refused field may not be valid Unicode.
    return Response(json.dumps(body), status, _ERROR_HEADERS.get(status), "application/json")


def error_response(refusal: Refusal) -> Response:
    return json_response({"error": refusal.to_json()}, refusal.status)


class Reply(Response):
    """Submits its job only when it is sent, so that nothing can come between that and letting go of it."""

    def __init__(self, worker: Worker, metrics: Metrics, ask: Ask, job: Job, arrived: float) -> None:
        super().__init__()
        self._worker, self._metrics, self._job, self._arrived = worker, metrics, job, arrived
        self._streamed, self._shapes = ask.stream, Shapes(ask, worker.service.name)
        self._started = False
        self._status = CLIENT_LEFT

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._inbox = self._worker.submit(self._job)
        answering = asyncio.create_task(
            self._stream(send) if self._streamed else self._whole(scope, receive, send)
        )
        watching = asyncio.create_task(_until_disconnect(receive))
        try:
            await asyncio.wait((answering, watching), return_when=asyncio.FIRST_COMPLETED)
            if answering.done():
                with suppress(OSError):  # how some servers report a client that has left
                    answering.result()
        finally:
            answering.cancel()
            watching.cancel()
            self._worker.forget(self._job)
            self._metrics.ended(self._status, self._job, self._arrived)

    async def _next(self) -> Update:
        update = await self._inbox.get()
        if not self._started:
            self._started = True
            self._metrics.first_token(self._arrived)
        if update.last:
            self._status = self._job.error.status if self._job.error else 200
        return update

    async def _whole(self, scope: Scope, receive: Receive, send: Send) -> None:
        while not (await self._next()).last:
            pass
        job = self._job
        response = error_response(job.error) if job.error else json_response(self._shapes.whole(job))
        await response(scope, receive, send)

    async def _stream(self, send: Send) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": _STREAM_HEADERS})
        await _send_events(send, self._shapes.opening())
        while True:
            update = await self._next()
            if update.text:
                await _send_events(send, [self._shapes.piece(update.text)])
            if update.last:
                break
        job = self._job
        await _send_events(send, [{"error": job.error.to_json()}] if job.error else self._shapes.closing(job))
        await send({"type": "http.response.body", "body": b"data: [DONE]\n\n"})


async def _send_events(send: Send, events: list[dict[str, Any]]) -> None:
    body = "".join(f"data: {json.dumps(event)}\n\n" for event in events)
    await send({"type": "http.response.body", "body": body.encode(), "more_body": True})


async def _until_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
