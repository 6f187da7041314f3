"""Refusing what cannot fit, before it is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

from kvprune.budget import format_bytes
from kvprune.errors import KVPruneError

# Asking the system takes time, so small requests are not checked.
ALWAYS_FITS = 16_000_000


class NotEnoughMemoryError(KVPruneError, MemoryError):
    pass


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + idle
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # a container's own limit, if it has one
        free = min(
            free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss
        )
    return free


def require_room(needed: int, devices: list[torch.device]) -> None:
    """`devices` holds each layer's device; the bytes are spread evenly over the layers."""
    for device in set(devices):
        part, free = needed * devices.count(device) // len(devices), free_bytes(device)
        if part > free:
            raise NotEnoughMemoryError(
                f"This request needs up to {format_bytes(part)} more cache memory on {device}, and "
                f"{format_bytes(free)} is free. Lower the budget, the batch size or max_new_tokens."
            )
