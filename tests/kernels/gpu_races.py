"""Makes Triton's interpreter, which runs one thing at a time, refuse what would go wrong in parallel."""

import numpy as np
import torch
from triton.runtime import interpreter


class RaceError(AssertionError):
    pass


class _Launch:
    """Who has touched each element of a launch's tensors: which program, and between which barriers."""

    NOBODY, SEVERAL = -1, -2

    def __init__(self, arguments):
        self.tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
        self.records = [np.full((4, each.numel()), self.NOBODY) for each in self.tensors]
        self.program = self.phase = 0

    def touch(self, addresses, storing):
        if not addresses.size:
            return
        for tensor, record in zip(self.tensors, self.records, strict=True):
            index = (addresses.astype(np.int64) - tensor.data_ptr()) // tensor.itemsize
            if index.min() >= 0 and index.max() < tensor.numel():
                return self._note(record, index, storing)
        raise RaceError("an access lies outside the kernel's tensors")

    def _note(self, record, index, storing):
        reader, read_in, writer, written_in = record
        for who, when in ((writer, written_in), (reader, read_in))[: 1 + storing]:
            if ((who[index] != self.NOBODY) & (who[index] != self.program)).any():
                raise RaceError("another program uses an address that is stored to")
            if (when[index] == self.phase).any():
                raise RaceError("no barrier lies between a store and another access to its address")
        if storing:
            writer[index], written_in[index] = self.program, self.phase
        else:
            alone = (reader[index] == self.NOBODY) | (reader[index] == self.program)
            reader[index], read_in[index] = np.where(alone, self.program, self.SEVERAL), self.phase


def watch(monkeypatch):
    """Also fills new tensors with rubbish, as a device's allocator may."""
    launch = None

    def before(owner, name, action):
        original = getattr(owner, name)

        def wrapped(self, *arguments, **options):
            action(*arguments)
            return original(self, *arguments, **options)

        monkeypatch.setattr(owner, name, wrapped)

    def start(*arguments):
        nonlocal launch
        launch = _Launch(arguments)

    def barrier():
        launch.phase += 1

    def next_program(*_):
        launch.program += 1
        barrier()

    def touch(pointers, mask, storing):
        launch.touch(pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)], storing)

    def rubbish(tensor, size, **options):
        filling = torch.nan if tensor.is_floating_point() else 99
        return tensor.new_full(np.atleast_1d(size).tolist(), filling, **options)

    builder = interpreter.InterpreterBuilder
    before(interpreter.GridExecutor, "__call__", start)
    before(builder, "set_grid_idx", next_program)
    before(builder, "create_barrier", barrier)
    before(builder, "create_masked_load", lambda pointers, mask, *_: touch(pointers, mask, False))
    before(builder, "create_masked_store", lambda pointers, _, mask, *__: touch(pointers, mask, True))
    monkeypatch.setattr(torch.Tensor, "new_empty", rubbish)
