"""Running a compiled function in as many threads as torch uses."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch


@cache
def _openmp() -> Any:
    """The entry to torch's own pool. Its threads spin while they wait, so a second pool would fight them."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = (
        (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint),
        None,
    )
    return parallel


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="kvprune")


def run(function: Any, argument: Any, workers: int) -> None:
    if workers == 1:
        function(argument)
    elif (parallel := _openmp()) is not None:
        parallel(function, argument, workers, 0)
    else:
        others = [_pool().submit(function, argument) for _ in range(workers - 1)]
        function(argument)
        for other in others:
            other.result()
