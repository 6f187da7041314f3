"""A linear layer's weights, laid out for `linear.c`."""

import ctypes
from pathlib import Path

import torch
from torch import Tensor

from kvprune.native import build, threads
from kvprune.native.structures import declared_in

SOURCE = Path(__file__).with_name("linear.c")
(_Product,) = declared_in(SOURCE, "Product")
_PLAIN = (Tensor, torch.nn.Parameter)


class Panels:
    """Weights that were trained in bfloat16 are held so, which loses nothing and halves what is read."""

    def __init__(self, weight: Tensor) -> None:
        """`weight` is [outputs, inputs] float32. May raise `build.BuildError`."""
        self.width, self.depth = weight.shape
        narrow = torch.equal(weight, short := weight.bfloat16())
        library = build.library(SOURCE, f"-DNARROW={narrow:d}")
        lanes = ctypes.c_int64.in_dll(library, "lanes").value
        padded = torch.nn.functional.pad(short if narrow else weight, (0, 0, 0, -self.width % (2 * lanes)))
        panels = padded.unflatten(0, (-1, 2, lanes))
        # Narrow, a lane holds one number of each of the panel's two vectors.
        self._weights = (panels.permute(0, 3, 2, 1) if narrow else panels.permute(0, 3, 1, 2)).contiguous()
        self.nbytes = self._weights.nbytes
        self._address, self._function = self._weights.data_ptr(), library.linear

    def takes(self, inputs: Tensor, bias: Tensor | None) -> bool:
        """The kernel gets bare addresses, and checks nothing."""
        if bias is not None and not (
            _is_plain(bias) and bias.shape == (self.width,) and bias.is_contiguous()
        ):
            return False
        return _is_plain(inputs) and inputs.ndim > 0 and inputs.shape[-1] == self.depth

    def times(self, inputs: Tensor, bias: Tensor | None) -> Tensor:
        inputs, workers = inputs.contiguous(), torch.get_num_threads()
        output, rows = inputs.new_empty((*inputs.shape[:-1], self.width)), inputs.numel() // self.depth
        addresses = (
            self._address,
            inputs.data_ptr(),
            0 if bias is None else bias.data_ptr(),
            output.data_ptr(),
        )
        product = _Product(*addresses, rows, self.depth, self.width, workers)
        threads.run(self._function, ctypes.byref(product), workers)
        return output


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) in _PLAIN and tensor.dtype is torch.float32 and tensor.is_cpu
