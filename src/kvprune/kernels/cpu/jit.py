"""How the CPU kernel's functions are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Masks are infinities, so the flags that assume finite numbers stay off.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "nogil": True}

_FOLDER = Path(__file__).parent
_SOURCES = [*sorted(_FOLDER.glob("*.py")), _FOLDER.parent / "layout.py"]
_DIGEST = hashlib.sha256(b"".join(source.read_bytes() for source in _SOURCES)).hexdigest()[:12]


def helper(function: Callable[..., Any]) -> Any:
    """A function that only other compiled functions call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Any:
    """A threaded function that Python calls, cached on disk."""
    # numba checks only this function's own file for changes. The name covers the helpers' files too.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(parallel=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write
        return numba.njit(parallel=True, **_OPTIONS)(function)
