"""Sending one answer, whole or as server-sent events, for as long as the client stays."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress

from fastapi import Response
from starlette.types import Receive, Scope, Send

from kvprune.serving.engine.sequence import SequenceGroup, Update
from kvprune.serving.http.bodies import CLIENT_LEFT, error_response, json_response, until_disconnect
from kvprune.serving.http.metrics import Metrics
from kvprune.serving.http.worker import Worker
from kvprune.serving.protocol.completions import CompletionWriter
from kvprune.serving.protocol.responses_output import ResponseWriter

Writer = CompletionWriter | ResponseWriter

_STREAM_HEADERS = [
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-cache"),
    (b"x-accel-buffering", b"no"),  # or nginx holds the events back
]


class Reply(Response):
    """Submits its request only when it is sent, so that nothing comes between that and letting go of it."""

    def __init__(
        self,
        worker: Worker,
        metrics: Metrics,
        group: SequenceGroup,
        writer: Writer,
        stream: bool,
        arrived: float,
    ) -> None:
        super().__init__()
        self._worker, self._metrics, self._group, self._arrived = worker, metrics, group, arrived
        self._writer, self._streamed = writer, stream
        self._status = CLIENT_LEFT

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._inbox = self._worker.submit(self._group)
        answering = asyncio.create_task(
            self._stream(send) if self._streamed else self._whole(scope, receive, send)
        )
        watching = asyncio.create_task(until_disconnect(receive))
        try:
            await asyncio.wait((answering, watching), return_when=asyncio.FIRST_COMPLETED)
            if answering.done():
                with suppress(OSError):  # how some servers report a client that has left
                    answering.result()
        finally:
            answering.cancel()
            watching.cancel()
            self._worker.forget(self._group)
            self._metrics.ended(self._status, self._group, self._arrived)

    async def _updates(self) -> AsyncIterator[Update]:
        """Ends with the last sequence, or at once if one fails."""
        update, unfinished = await self._inbox.get(), len(self._group.sequences)
        self._metrics.first_token(self._arrived)
        while not (update.last and update.sequence.error):
            yield update
            unfinished -= update.last
            if not unfinished:
                break
            update = await self._inbox.get()
        self._status = error.status if (error := self._group.error) else 200

    async def _whole(self, scope: Scope, receive: Receive, send: Send) -> None:
        async for _ in self._updates():
            pass
        error = self._group.error
        response = error_response(error) if error else json_response(self._writer.whole())
        await response(scope, receive, send)

    async def _stream(self, send: Send) -> None:
        async def write(events: str, more: bool = True) -> None:
            await send({"type": "http.response.body", "body": events.encode(), "more_body": more})

        await send({"type": "http.response.start", "status": 200, "headers": list(_STREAM_HEADERS)})
        await write(self._writer.opening())
        async for update in self._updates():
            if events := self._writer.piece(update):
                await write(events)
        error = self._group.error
        await write(self._writer.failure(error) if error else self._writer.closing(), more=False)
