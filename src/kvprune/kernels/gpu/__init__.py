"""The Triton backend, for CUDA and ROCm. Triton itself is imported only when a kernel is about to run."""

import os
from importlib.util import find_spec

import torch
from torch import Tensor

from kvprune.kernels import codecs
from kvprune.kernels.contract import Block, Stored, Tokens
from kvprune.kernels.gpu import blocks
from kvprune.kernels.gpu.held import Held, held_by

_STORAGE = (torch.float32, torch.bfloat16, torch.float16, torch.int8, codecs.INT4)


def installed() -> bool:
    return find_spec("triton") is not None


def interpreting() -> bool:
    """Whether Triton runs kernels in Python, which it can do on CPU tensors."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def supports(stored: Stored) -> bool:
    return stored.pool.dtype in _STORAGE and stored.open.dtype in _STORAGE and installed()


def attend(stored: Stored, block: Block, tokens: Tokens, output: Tensor | None) -> Tensor:
    return attend_held(held_by(stored), *blocks.on_device(stored, block, tokens.two_way), tokens, output)


def attend_held(held: Held, table: Tensor, writes: Tensor, tokens: Tokens, output: Tensor | None) -> Tensor:
    """Queues work for the device, and does nothing else."""
    from kvprune.kernels.gpu import launch

    if output is None:
        output = empty_output(tokens.query)
    if not tokens.shared:
        blocks.store(held, tokens, writes)
    with torch.cuda.device_of(held.pool):  # Triton launches on the current device
        launch.attend(held, table, tokens, output)
    return output


def empty_output(query: Tensor) -> Tensor:
    rows, query_heads, count, dim = query.shape
    return query.new_empty((rows, count, query_heads, dim), dtype=torch.float32)
