"""The routes."""

import asyncio
import secrets
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware

from kvprune.serving.config import Access
from kvprune.serving.engine.sequence import SequenceGroup
from kvprune.serving.http.bodies import error_response, json_response, read_body
from kvprune.serving.http.metrics import Metrics
from kvprune.serving.http.reply import Reply, Writer
from kvprune.serving.http.worker import Worker
from kvprune.serving.protocol.completions import CompletionWriter
from kvprune.serving.protocol.fields import parse_json
from kvprune.serving.protocol.request import Request as Asked
from kvprune.serving.protocol.request import parse_request
from kvprune.serving.protocol.responses_input import parse_response_request, renamed
from kvprune.serving.protocol.responses_output import ResponseWriter
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service

_LEAST_BODY_LIMIT, _BODY_BYTES_PER_TOKEN, _BODY_BYTES_PER_PIXEL = 1_000_000, 32, 2
_ROUTES = (
    "POST /v1/completions, /v1/chat/completions and /v1/responses, and GET /v1/models, /health, /metrics"
)

Prepared = tuple[SequenceGroup, Writer, bool]  # the last says whether to stream
Salting = Callable[[str], str | None]  # see `Access.salt`


def body_limit(service: Service) -> int:
    images = _BODY_BYTES_PER_PIXEL * service.images.max_pixels if service.images else 0
    return max(_LEAST_BODY_LIMIT, _BODY_BYTES_PER_TOKEN * service.max_context) + images


def make_app(worker: Worker, access: Access, replica: str = "0") -> FastAPI:
    service = worker.service
    metrics = Metrics(service.engine, replica)
    card = {"id": service.name, "object": "model", "created": int(time.time()), "owned_by": "kvprune"}

    async def check_key(request: Request) -> None:
        if not access.admits(request.headers.get("authorization", "")):
            message = "The API key is missing or wrong. Send the header Authorization: Bearer KEY."
            raise Refusal(message, status=401, code="invalid_api_key")

    async def answer(request: Request, prepare: Callable[[Service, Any, Salting], Prepared]) -> Response:
        arrived, salting = time.monotonic(), partial(access.salt, request.headers.get("authorization", ""))
        body = await read_body(request, body_limit(service))
        # A long prompt takes a while to tokenize, and a schema to compile.
        prepared = await asyncio.to_thread(lambda: prepare(service, parse_json(body), salting))
        return Reply(worker, metrics, *prepared, arrived)

    async def refuse(request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            error = Refusal(f"{error.detail}. This server has {_ROUTES}.", status=error.status_code)
        refusal = error if isinstance(error, Refusal) else Refusal.failure()
        metrics.refused(refusal)
        return error_response(refusal)

    handlers: dict = dict.fromkeys((Refusal, HTTPException, Exception), refuse)
    app = FastAPI(openapi_url=None, exception_handlers=handlers)
    if access.origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=access.origins,
            allow_methods=["GET", "POST"],
            allow_headers=["*"],
            expose_headers=["Retry-After"],
        )
    guarded = APIRouter(dependencies=[Depends(check_key)])

    @guarded.post("/v1/completions")
    async def completions(request: Request) -> Response:
        return await answer(request, partial(_prepare_completion, chat=False))

    @guarded.post("/v1/chat/completions")
    async def chat_completions(request: Request) -> Response:
        return await answer(request, partial(_prepare_completion, chat=True))

    @guarded.post("/v1/responses")
    async def responses(request: Request) -> Response:
        return await answer(request, _prepare_response)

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


def _group(service: Service, request: Asked, salting: Salting) -> SequenceGroup:
    salt = salting(request.cache_salt)
    own = secrets.token_hex() if salt is None else salt  # its choices still read their prompt once
    return service.prepare(replace(request, cache_salt=own), interactive=salt is not None)


def _prepare_completion(service: Service, body: Any, salting: Salting, chat: bool) -> Prepared:
    request = parse_request(body, chat)
    group = _group(service, request, salting)
    return group, CompletionWriter(request, group, service.name), request.stream


def _prepare_response(service: Service, body: Any, salting: Salting) -> Prepared:
    request = parse_response_request(body)
    try:
        group = _group(service, request, salting)
    except Refusal as refusal:
        raise renamed(refusal) from None
    return group, ResponseWriter(body, group, service.name), request.stream
