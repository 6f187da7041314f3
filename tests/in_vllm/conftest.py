import os
from unittest import mock

import pytest

# Every listener stays on loopback, and vLLM reports nothing.
os.environ.update(
    VLLM_HOST_IP="127.0.0.1",
    VLLM_LOOPBACK_IP="127.0.0.1",
    GLOO_SOCKET_IFNAME="lo",
    VLLM_NO_USAGE_STATS="1",
    DO_NOT_TRACK="1",
    VLLM_CPU_OMP_THREADS_BIND="nobind",
    VLLM_ENABLE_V1_MULTIPROCESSING="0",
    VLLM_WORKER_MULTIPROC_METHOD="spawn",
)


@pytest.fixture(scope="session", autouse=True)
def without_long_blocks():
    """The plugin reads none, so neither may the caches that it is compared with."""
    with mock.patch("kvprune.policies.auto.plan.AutoPlan.block_size", return_value=0):
        yield
