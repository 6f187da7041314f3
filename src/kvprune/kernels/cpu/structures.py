"""The structures of `structures.h`."""

from ctypes import Structure, c_float, c_int64, c_void_p
from typing import Any

# The fields of `Stored` whose addresses begin a `Layer`.
STORED = (
    "pool",
    "scales",
    "table",
    "starts",
    "counts",
    "positions",
    "scores",
    "expiry",
    "open",
    "open_scales",
    "open_scores",
    "open_expiry",
    "prior",
    "decay",
    "statistics",
)


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Layer(Structure):
    _fields_ = (
        *_fields(c_void_p, " ".join((*STORED, "order finished"))),
        *_fields(c_int64, "heads page_bits columns lead window chunk"),
    )


class Strided(Structure):
    _fields_ = (("at", c_void_p), *_fields(c_int64, "row head token"))


class Eviction(Structure):
    _fields_ = (
        *_fields(c_void_p, "limits pending new_expiry gate_keys open_gate_keys new_gate_keys"),
        ("gate_rank", c_int64),
    )


class Exchange(Structure):
    _fields_ = (
        *_fields(c_void_p, "heads victims targets sums"),
        *_fields(c_int64, "count dropped width length"),
    )


class Call(Structure):
    _fields_ = (
        *_fields(c_void_p, "layer rows columns ends"),
        *_fields(Strided, "query key value"),
        *_fields(c_void_p, "output sinks turns scratch eviction exchange"),
        *_fields(c_int64, "row_heads tokens longest parts worker_scratch shared ticket workers"),
        *_fields(c_float, "scaling softcap"),
    )
