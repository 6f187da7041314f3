"""Giving freed memory back to the system.

Autograd leaves small objects between each layer's freed activations, so glibc can neither reuse nor release
them. On a model of 1.7 billion parameters the heap would grow by about 90 MB a layer.
"""

import ctypes
import sys

import psutil

_SLACK = 250_000_000  # touching the pages again takes time, which small models are spared


class Heap:
    def __init__(self) -> None:
        self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
        self._process = psutil.Process()
        self._trimmed = self._process.memory_info().rss

    def trim_if_grown(self) -> None:
        if self._trim and self._process.memory_info().rss > self._trimmed + _SLACK:
            self._trim(ctypes.c_size_t(0))
            self._trimmed = self._process.memory_info().rss
