"""The processes that share a run, as `accelerate launch` or `torchrun` started them."""

from typing import Any

import accelerate
import torch
from torch import Tensor


class Processes:
    def __init__(self, model: Any) -> None:
        """Joins the others, if there are any, and then moves the model to this process's own device."""
        self._collectives = accelerate.utils
        state = accelerate.PartialState(cpu=model.device.type == "cpu")
        self.count: int = state.num_processes
        self.index: int = state.process_index
        if self.count > 1:
            model.to(state.device)

    @property
    def leads(self) -> bool:
        """Whether this is the process that writes files and reports."""
        return self.index == 0

    def share(self, items: int) -> range:
        return range(self.index, items, self.count)

    def sum(self, tensor: Tensor) -> Tensor:
        return tensor if self.count == 1 else self._collectives.reduce(tensor, "sum")

    def copy_leader(self, tensor: Tensor) -> None:
        if self.count > 1:
            self._collectives.broadcast(tensor)

    def agree(self, value: int, device: torch.device) -> bool:
        values = torch.zeros(self.count, dtype=torch.long, device=device)
        values[self.index] = value
        return bool((self.sum(values) == value).all())
