"""Makes Triton's interpreter, which runs one thing at a time, refuse what would go wrong in parallel."""

from dataclasses import replace

import numpy as np
import torch
from triton.runtime import interpreter

from kvprune.backends.triton import layout


class RaceError(AssertionError):
    pass


def _tensors(arguments):
    for each in arguments:
        if isinstance(each, tuple):
            yield from _tensors(each)
        elif isinstance(each, torch.Tensor):
            yield each, None


def _are_within(tensor, offsets, pages):
    """Of an arena, only these `pages` count."""
    numbers = offsets // tensor.itemsize
    if pages is not None:
        return np.isin(numbers // tensor.shape[1], pages).all()
    for stride, size in sorted(zip(tensor.stride(), tensor.shape, strict=True), reverse=True):
        if size > 1 and stride:
            if (numbers // stride >= size).any():
                return False
            numbers = np.where(numbers < 0, numbers, numbers % stride)
    return not numbers.any()


class _Launch:
    """Who has touched each byte of a launch's memory: which program, and between which barriers."""

    NOBODY, SEVERAL = 0, -1

    def __init__(self, tensors):
        self.tensors, self.records = list(tensors), {}
        self.program = self.phase = 1

    def touch(self, addresses, storing):
        if not addresses.size:
            return
        addresses = addresses.astype(np.int64)
        for tensor, pages in self.tensors:
            start, offsets = tensor.data_ptr(), addresses - tensor.data_ptr()
            if tensor.numel() and _are_within(tensor, offsets, pages):
                if start not in self.records:
                    self.records[start] = np.zeros((4, tensor.untyped_storage().nbytes()), np.int32)
                return self._note(self.records[start], offsets, storing)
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
    """Also fills new tensors with rubbish, as a device's allocator may, and takes sines as NVIDIA's do."""
    launch, patch, patched, plan, planned = None, interpreter._patch_lang, {}, layout._plan, {}

    def before(owner, name, action):
        original = getattr(owner, name)

        def wrapped(self, *arguments, **options):
            action(*arguments)
            return original(self, *arguments, **options)

        monkeypatch.setattr(owner, name, wrapped)

    def start(*arguments):
        nonlocal launch
        launch = _Launch([*_tensors(arguments), *planned.values()])
        patched.clear()

    def noted_plan(layer, *arguments):
        """A kernel reaches most of its memory through the addresses in its plan."""
        made = plan(layer, *arguments)
        pages = {id(tier.pool.pages): tier.pool.live() for tier in (layer.paged, layer.exact, layer.state)}
        for number, each in enumerate(made.tensors):
            planned[layer.indices, id(layer.exact), number, bool(arguments[1:])] = each, pages.get(id(each))
        return made

    def patch_once(function):
        """The interpreter patches its language anew for every call in a kernel, which is most of its time."""
        if function.__module__ not in patched:
            patched[function.__module__] = patch(function)
        return patched[function.__module__]

    def barrier():
        launch.phase += 1

    def next_program(*_):
        launch.program += 1
        barrier()

    def touch(pointers, mask, storing):
        launch.touch(pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)], storing)

    def rubbish(tensor, size, **options):
        filling = torch.nan if options.get("dtype", tensor.dtype).is_floating_point else 99
        return tensor.new_full(np.atleast_1d(size).tolist(), filling, **options)

    def approximately(function):
        """The angle becomes turns in float32, which loses digits of a large one."""

        def of(angles):
            turns = angles * np.float32(0.5 / np.pi)
            return function(turns.astype(np.float64) * (2 * np.pi)).astype(np.float32)

        return lambda self, angles: self.unary_op(angles, of)

    builder = interpreter.InterpreterBuilder
    monkeypatch.setattr(builder, "create_cos", approximately(np.cos))
    monkeypatch.setattr(builder, "create_sin", approximately(np.sin))
    monkeypatch.setattr(layout, "_plan", noted_plan)
    before(interpreter.GridExecutor, "__call__", start)
    before(builder, "set_grid_idx", next_program)
    before(builder, "create_barrier", barrier)
    before(builder, "create_masked_load", lambda pointers, mask, *_: touch(pointers, mask, False))
    before(builder, "create_masked_store", lambda pointers, _, mask, *__: touch(pointers, mask, True))
    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    # Outside debug mode, the checks for overflow are worked out and then ignored.
    options = replace(interpreter.interpreter_builder.options, sanitize_overflow=False)
    monkeypatch.setattr(interpreter.interpreter_builder, "options", options)
    monkeypatch.setattr(torch.Tensor, "new_empty", rubbish)
