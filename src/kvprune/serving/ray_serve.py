"""The same server, as replicas behind Ray Serve's proxy."""

import time
from typing import Any

from kvprune.serving import cluster, listening
from kvprune.serving.settings import MOST_RUNNING, Settings

_NAME = "kvprune"
_SECONDS_TO_FINISH = 600


class Replica:
    def __init__(self, settings: Settings, digest: bytes | None) -> None:
        from kvprune.serving.service import Service
        from kvprune.serving.worker import Worker

        _stay_on_loopback()
        self._worker, self._digest = Worker(lambda: Service.load(settings)), digest

    def __serve_build_asgi_app__(self) -> Any:
        from ray import serve

        from kvprune.serving.app import make_app

        return make_app(self._worker, self._digest, serve.get_replica_context().replica_id.unique_id)

    def check_health(self) -> None:
        self._worker.require_alive()


def _stay_on_loopback() -> None:
    """Ray Serve opens a gRPC port of each replica on every interface, even if its node is on loopback."""
    import ray
    from ray.serve._private import replica

    if ray.util.get_node_ip_address() == "127.0.0.1":
        add_port = replica.add_port_to_grpc_server
        replica.add_port_to_grpc_server = lambda server, address: add_port(
            server, address.replace("[::]", "127.0.0.1")
        )


def run(settings: Settings, host: str, port: int, api_key: str | None, address: str | None) -> None:
    if address is None or port == 0:
        with listening.bind(host, port) as trial:
            port = trial.getsockname()[1]
    with cluster.connected(address, settings.replicas):
        from ray import serve
        from ray.exceptions import RayError
        from ray.serve.exceptions import RayServeException

        failures = (RuntimeError, TimeoutError, RayError, RayServeException)
        logs = {"enable_access_log": False, "log_level": "WARNING"}
        deployment = serve.deployment(
            serve.ingress()(Replica),
            name=_NAME,
            num_replicas=settings.replicas,
            ray_actor_options=cluster.replica_resources(settings),
            # More than a replica takes, so that its own 429 answers before Ray's queue fills.
            max_ongoing_requests=2 * (MOST_RUNNING + settings.max_queue),
            max_constructor_retry_count=settings.replicas,
            graceful_shutdown_timeout_s=_SECONDS_TO_FINISH,
        )
        listening.exit_cleanly_on_sigterm()
        try:
            serve.start(http_options={"host": host, "port": port}, logging_config=logs)
        except failures as error:
            raise cluster.explained(error) from None
        try:
            serve.run(
                deployment.bind(settings, listening.key_digest(api_key)), name=_NAME, logging_config=logs
            )
            listening.announce(f"{settings.model}: {settings.replicas} replicas on Ray", host, port)
            while True:
                time.sleep(1)
        except failures as error:
            raise cluster.explained(error) from None
        finally:
            _withdraw()


def _withdraw() -> None:
    """Waits for the running requests, and leaves the cluster's other applications alone."""
    from ray import serve

    serve.delete(_NAME, _blocking=False)  # blocking gives up after a minute
    deadline = time.monotonic() + _SECONDS_TO_FINISH
    while _NAME in serve.status().applications and time.monotonic() < deadline:
        time.sleep(0.2)
    if not serve.status().applications:
        serve.shutdown()
