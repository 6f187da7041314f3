"""Reading a request's body within limits, and sending a JSON one."""

import asyncio
import json
from typing import Any

from fastapi import Request, Response
from starlette.requests import ClientDisconnect
from starlette.types import Receive

from kvprune.serving.refusal import Refusal

CLIENT_LEFT = 499  # nginx's status for it

_BODY_SECONDS = 30
_ERROR_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}


def json_response(body: Any, status: int = 200) -> Response:
    # As ASCII, since what is repeated of a request may not be valid Unicode.
    return Response(json.dumps(body), status, _ERROR_HEADERS.get(status), "application/json")


def error_response(refusal: Refusal) -> Response:
    return json_response({"error": refusal.to_json()}, refusal.status)


async def read_body(request: Request, limit: int) -> bytes:
    def require_within_limit(size: int) -> None:
        if size > limit:
            message = f"The body is larger than the limit of {limit:,} bytes. Shorten the prompt."
            raise Refusal(message, status=413, code="body_too_large")

    declared = request.headers.get("content-length", "")
    require_within_limit(int(declared) if declared.isdecimal() else 0)
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_SECONDS):  # or a stalled client could hold up a shutdown
            async for part in request.stream():
                body += part
                require_within_limit(len(body))
    except TimeoutError:
        raise Refusal(f"The body did not arrive within {_BODY_SECONDS} seconds.", status=408) from None
    except ClientDisconnect:
        raise Refusal("The client left.", status=CLIENT_LEFT) from None
    return bytes(body)


async def until_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
