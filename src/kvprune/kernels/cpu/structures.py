"""The structures of `structures.h`."""

from ctypes import Structure, c_int64, c_void_p
from struct import Struct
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
    "bonus",
    "summary",
    "moments",
)


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Layer(Structure):
    _fields_ = (
        *_fields(c_void_p, " ".join((*STORED, "order finished begun"))),
        *_fields(c_int64, "heads page_bits columns lead window chunk"),
    )


class Block(Structure):
    _fields_ = (*_fields(c_void_p, "rows columns ends"), ("longest", c_int64))


class Step(Structure):
    _fields_ = (*_fields(c_void_p, "reviewed stages"), ("block", Block))


class Run(Structure):
    _fields_ = (
        *_fields(c_void_p, "steps limits rules"),
        *_fields(c_int64, "count parts received worker_scratch"),
    )


class Eviction(Structure):
    _fields_ = (
        *_fields(c_void_p, "limits pending new_expiry gate_keys open_gate_keys new_gate_keys"),
        ("gate_rank", c_int64),
    )


class Exchange(Structure):
    _fields_ = (
        *_fields(c_void_p, "heads victims targets"),
        *_fields(c_int64, "count dropped width length"),
    )


# A call is made for every layer of every step, so it is packed in one go: two addresses, the address and
# strides of three tensors, five more addresses, seven sizes and two floats.
CALL = Struct("2P" + "P3q" * 3 + "5P7q2f")
