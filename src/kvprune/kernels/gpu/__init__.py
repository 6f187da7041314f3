"""The Triton backend for CUDA. Triton itself is imported only when a kernel is about to run."""

import os
from importlib.util import find_spec

import torch
from torch import Tensor

from kvprune.kernels import portable
from kvprune.kernels.gpu import check
from kvprune.kernels.layout import Slots, Tokens

_STORAGE = (torch.float32, torch.bfloat16, torch.float16, torch.int8)


def installed() -> bool:
    return find_spec("triton") is not None


def interpreting() -> bool:
    """Whether Triton runs kernels in Python, which it can do on CPU tensors."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def supports(storage: torch.dtype) -> bool:
    return storage in _STORAGE and installed()


def attend(slots: Slots, tokens: Tokens) -> Tensor:
    """The kernels if they pass their check on this device, or else the torch path."""
    if tokens.gates is None and not check.passes(check.Variant.of(slots, tokens)):
        return portable.attend(slots, tokens)
    return attend_unchecked(slots, tokens)


def attend_unchecked(slots: Slots, tokens: Tokens) -> Tensor:
    """For the interpreter, where falling back would hide from a test the fault that it looks for."""
    if tokens.gates is not None:  # the scan drops at most one token for each that arrives
        return portable.attend(slots, tokens)
    from kvprune.kernels.gpu import launch

    return launch.attend(slots, tokens)
