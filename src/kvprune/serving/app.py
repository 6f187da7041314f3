"""The routes."""

import asyncio
import hmac
import time

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from kvprune.serving.job import Job
from kvprune.serving.listening import key_digest
from kvprune.serving.metrics import CLIENT_LEFT, Metrics
from kvprune.serving.protocol import Ask, parse_ask, parse_json
from kvprune.serving.refusal import Refusal
from kvprune.serving.reply import Reply, error_response, json_response
from kvprune.serving.worker import Worker

_LEAST_BODY_LIMIT, _BODY_BYTES_PER_TOKEN = 1_000_000, 32
_BODY_SECONDS = 30
_ROUTES = "POST /v1/completions and /v1/chat/completions, and GET /v1/models, /health and /metrics"


def make_app(worker: Worker, digest: bytes | None, replica: str = "0") -> FastAPI:
    service = worker.service
    metrics = Metrics(service.engine, replica)
    body_limit = max(_LEAST_BODY_LIMIT, _BODY_BYTES_PER_TOKEN * service.max_context)
    card = {"id": service.name, "object": "model", "created": int(time.time()), "owned_by": "kvprune"}

    async def check_key(request: Request) -> None:
        scheme, _, key = request.headers.get("authorization", "").partition(" ")
        given = key_digest(key.strip()) if scheme.lower() == "bearer" else None
        if digest is not None and not hmac.compare_digest(given or b"", digest):
            message = "The API key is missing or wrong. Send the header Authorization: Bearer KEY."
            raise Refusal(message, status=401, code="invalid_api_key")

    def prepare(body: bytes, chat: bool) -> tuple[Ask, Job]:
        ask = parse_ask(parse_json(body), chat)
        return ask, service.prepare(ask)

    async def answer(request: Request, chat: bool) -> Response:
        arrived = time.monotonic()
        body = await _read_body(request, body_limit)
        ask, job = await asyncio.to_thread(prepare, body, chat)  # a long prompt takes a while to tokenize
        return Reply(worker, metrics, ask, job, arrived)

    async def refuse(request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            error = Refusal(f"{error.detail}. This server has {_ROUTES}.", status=error.status_code)
        refusal = error if isinstance(error, Refusal) else Refusal.failure()
        metrics.refused(refusal.status)
        return error_response(refusal)

    handlers: dict = dict.fromkeys((Refusal, HTTPException, Exception), refuse)
    app = FastAPI(openapi_url=None, exception_handlers=handlers)
    guarded = APIRouter(dependencies=[Depends(check_key)])

    @guarded.post("/v1/completions")
    async def completions(request: Request) -> Response:
        return await answer(request, chat=False)

    @guarded.post("/v1/chat/completions")
    async def chat_completions(request: Request) -> Response:
        return await answer(request, chat=True)

    @guarded.get("/v1/models")
    async def models() -> Response:
        return json_response({"object": "list", "data": [card]})

    @guarded.get("/v1/models/{name:path}")
    async def model(name: str) -> Response:
        service.require_model(name)
        return json_response(card)

    @guarded.get("/metrics")
    async def report() -> Response:
        return Response(metrics.render(), media_type="text/plain; version=0.0.4")

    @app.get("/health")
    async def health() -> Response:
        worker.require_alive()
        return json_response({"status": "ok"})

    app.include_router(guarded)
    return app


async def _read_body(request: Request, limit: int) -> bytes:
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
