"""Joining a Ray cluster, or starting a private one, and sizing the replicas for it."""

import os
import re
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.serving.config import Settings

_MOST_CPUS = 8  # for one replica; a shared cluster should not be taken whole
_TRIES = 3  # Ray gives its agents a fixed 15 seconds to start, which a cold or busy machine can miss
LOOPBACK_ONLY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name, this is what keeps Ray on loopback on Linux too. Without it, Ray swaps
    # 127.0.0.1 for the address of the route to 8.8.8.8, and listens on every interface.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}
_FOR_A_BUSY_MACHINE = {
    "RAY_worker_niceness": "0",  # Ray lowers its workers' priority, so that any other program starves them
    "RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S": "30",  # or a proxy that is still importing is taken for dead
}


@contextmanager
def connected(address: str | None, replicas: int) -> Iterator[None]:
    """Without an address, Ray runs on this machine for as long as the block. Import Ray only inside it."""
    if address is None:
        os.environ.update(_FOR_A_BUSY_MACHINE | dict(os.environ) | LOOPBACK_ONLY)
    else:
        _require_reachable(address)
    import ray

    quiet: dict[str, Any] = {"logging_level": "error", "log_to_driver": False}
    try:
        if address is None:
            _start_private(replicas, quiet)
        else:
            ray.init(address, **quiet)
    except Exception as error:
        raise KVPruneError(f"Cannot start or join Ray: {error}") from None
    try:
        yield
    finally:
        ray.shutdown()


def _start_private(replicas: int, options: dict[str, Any]) -> None:
    import psutil
    import ray
    from ray._private import node, ray_constants

    if ray_constants.ENABLE_RAY_CLUSTER:
        raise KVPruneError("Ray was imported too early to be kept on loopback. Use a new process.")

    def skip(self: Any, **_: Any) -> None:
        self._webui_url = None

    start = partial(
        ray.init,
        "local",
        num_cpus=max(replicas, psutil.cpu_count(logical=False) or 1),
        resources={"TPU": 0},  # or Ray may ask a metadata address about them
        include_dashboard=False,
        object_store_memory=500_000_000,  # only text passes through it
        _node_ip_address="127.0.0.1",
        **options,
    )
    # With the dashboard off, Ray still starts its API server, for usage reports alone. That asks the
    # clouds' metadata addresses where it is running, even with reports off, and has no switch.
    with mock.patch.object(node.Node, "start_api_server", skip):
        for tries_left in reversed(range(_TRIES)):
            try:
                start()
                return
            except Exception as error:  # Ray raises the base class
                if not tries_left or "timed out" not in str(error):
                    raise
                ray.shutdown()


def _require_reachable(address: str) -> None:
    """Ray itself would try for minutes."""
    if address == "auto":
        return
    try:
        parts = urlsplit(f"//{address}")
        if "/" in address or not parts.hostname or parts.port is None:
            raise ValueError(address)
        socket.create_connection((parts.hostname, parts.port), timeout=10).close()
    except ValueError:
        raise KVPruneError(f"--ray-address must be HOST:PORT or auto; got {address!r}.") from None
    except OSError as error:
        raise KVPruneError(
            f"No Ray cluster answers at {address}: {error.strerror or error}. Give the address that "
            "`ray start --head` printed."
        ) from None


def replica_resources(settings: Settings) -> dict[str, Any]:
    """An even share of the free CPUs, which Ray makes the thread count, and a GPU if one is used."""
    import ray

    free = ray.available_resources()
    machines = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
    most = min(_MOST_CPUS, int(free.get("CPU", 0)) // settings.replicas)
    fitting = (n for n in range(most, 0, -1) if sum(cpus // n for cpus in machines) >= settings.replicas)
    gpus = int(settings.device.startswith("cuda") or (settings.device == "auto" and "GPU" in free))
    if not most or free.get("GPU", 0) < gpus * settings.replicas:
        message = f"Ray has no room for {settings.replicas} replicas. Waiting for it; or lower --replicas."
        warnings.warn(message, KVPruneWarning, stacklevel=2)
    return {"num_cpus": next(fitting, 1), "num_gpus": gpus}


def explained(error: Exception) -> KVPruneError:
    """A worker's failure, cut down to our own message if its traceback holds one."""
    ours = re.findall(r"KVPruneError: (.+)", str(error))
    return KVPruneError(ours[-1] if ours else f"Ray could not run the model: {error}")
