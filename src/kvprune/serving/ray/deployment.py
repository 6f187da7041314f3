"""The same server, as replicas behind Ray Serve's proxy."""

import time
from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Any

from fastapi import FastAPI

from kvprune.serving.config import Access, Settings
from kvprune.serving.http import listening
from kvprune.serving.ray import cluster
from kvprune.serving.ray.affinity import Relay, responded

_NAME = "kvprune"
_SECONDS_TO_FINISH = 600
_REPLICAS_PER_RELAY = 4
_ROUTER = "ray.serve.experimental.consistent_hash_router.ConsistentHashRouter"


class Replica:
    def __init__(self, settings: Settings, access: Access) -> None:
        from ray import serve

        from kvprune.serving.http.app import body_limit, make_app
        from kvprune.serving.http.worker import Worker
        from kvprune.serving.service import Service

        _stay_on_loopback()
        self._worker = Worker(lambda: Service.load(settings))
        self._app = make_app(self._worker, access, serve.get_replica_context().replica_id.unique_id)
        self._body_limit = body_limit(self._worker.service)

    async def body_limit(self) -> int:
        return self._body_limit

    async def respond(self, scope: dict[str, Any], body: bytes) -> AsyncIterator[Any]:
        async with aclosing(responded(self._app, scope, body)) as messages:
            async for message in messages:
                yield message

    def check_health(self) -> None:
        self._worker.require_alive()


class Ingress:
    def __init__(self, replicas: Any, access: Access) -> None:
        _stay_on_loopback()
        self._relay = Relay(replicas, access)

    def __serve_build_asgi_app__(self) -> Any:
        app = FastAPI(openapi_url=None)
        app.mount("", self._relay)
        return app


def _stay_on_loopback() -> None:
    """Ray Serve opens a gRPC port of each replica on every interface, even if its node is on loopback."""
    import ray
    from ray.serve._private import replica

    if ray.util.get_node_ip_address() == "127.0.0.1":
        add_port = replica.add_port_to_grpc_server
        replica.add_port_to_grpc_server = lambda server, address: add_port(
            server, address.replace("[::]", "127.0.0.1")
        )


def run(settings: Settings, host: str, port: int, access: Access, address: str | None) -> None:
    if address is None or port == 0:
        with listening.bind(host, port) as trial:
            port = trial.getsockname()[1]
    with cluster.connected(address, settings.replicas):
        from ray import serve
        from ray.exceptions import RayError
        from ray.serve.exceptions import RayServeException

        failures = (RuntimeError, TimeoutError, RayError, RayServeException)
        logs = {"enable_access_log": False, "log_level": "WARNING"}
        application = _application(settings, access)
        listening.exit_cleanly_on_sigterm()
        try:
            serve.start(http_options={"host": host, "port": port}, logging_config=logs)
        except failures as error:
            raise cluster.explained(error) from None
        try:
            serve.run(application, name=_NAME, logging_config=logs)
            listening.announce(f"{settings.model}: {settings.replicas} replicas on Ray", host, port)
            while True:
                time.sleep(1)
        except failures as error:
            raise cluster.explained(error) from None
        finally:
            _withdraw()


def _application(settings: Settings, access: Access) -> Any:
    from ray import serve

    # More than a replica takes, so that its own 429 answers before Ray's queue fills.
    ongoing = 2 * (settings.max_running + settings.max_queue)
    replicas = serve.deployment(
        Replica,
        name=_NAME,
        num_replicas=settings.replicas,
        ray_actor_options=cluster.replica_resources(settings),
        request_router_config={"request_router_class": _ROUTER},
        max_ongoing_requests=ongoing,
        max_constructor_retry_count=settings.replicas,
        graceful_shutdown_timeout_s=_SECONDS_TO_FINISH,
    )
    ingress = serve.deployment(
        serve.ingress()(Ingress),
        name=f"{_NAME}-relay",
        num_replicas=1 + settings.replicas // _REPLICAS_PER_RELAY,
        ray_actor_options={"num_cpus": 0},
        max_ongoing_requests=ongoing * _REPLICAS_PER_RELAY,
        graceful_shutdown_timeout_s=_SECONDS_TO_FINISH,
    )
    return ingress.bind(replicas.bind(settings, access), access)


def _withdraw() -> None:
    """Waits for the running requests, and leaves the cluster's other applications alone."""
    from ray import serve

    serve.delete(_NAME, _blocking=False)  # blocking gives up after a minute
    deadline = time.monotonic() + _SECONDS_TO_FINISH
    while _NAME in serve.status().applications and time.monotonic() < deadline:
        time.sleep(0.2)
    if not serve.status().applications:
        serve.shutdown()
