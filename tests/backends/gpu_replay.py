"""A stand-in for CUDA graphs, as a torch.compile backend for the Triton interpreter.

Like inductor's, it records a graph's operations and launches once for each set of sizes and static addresses.
After that it copies the other inputs into its own buffers and repeats the recording, with none of our Python.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from kvprune.backends.triton import decode, evict, gate, prefill, recorded, tiles, traced
from kvprune.hf import recording


def _is_static(tensor):
    return isinstance(tensor, torch.nn.Parameter) or hasattr(tensor, "_dynamo_static_input_type")


class _Recording(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.work = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is torch.ops.kvprune.triton_step.default:
            with self:
                return traced._step(*args)
        assert function.namespace == "aten" and torch.Tag.data_dependent_output not in function.tags
        assert function is not torch.ops.aten.lift_fresh.default  # an upload
        result = function(*args, **kwargs or {})

        def again():
            for old, new in zip(
                tree_leaves(result), tree_leaves(function(*args, **kwargs or {})), strict=True
            ):
                if old.data_ptr() != new.data_ptr():
                    old.copy_(new)

        self.work.append(again)
        return result


class _Kernel:
    def __init__(self, kernel, graphs):
        self.kernel, self.graphs = kernel, graphs

    def __getitem__(self, grid):
        def run(*arguments, **options):
            if self.graphs.recording is not None:
                self.graphs.recording.work.append(lambda: self.kernel[grid](*arguments, **options))
            with _disable_current_modes():
                self.kernel[grid](*arguments, **options)

        return run


class Graphs:
    def __init__(self, monkeypatch):
        self.compiled = self.recorded = self.replayed = 0
        self.recording = None
        monkeypatch.setattr(
            traced, "rounded_up", lambda parts: -(-parts // 4) * 4
        )  # idle ones take time here
        kernels = {decode: "prepare attend join credit", prefill: "unpack flash score"}
        for module, names in (kernels | {evict: "choose move close", gate: "gate note"}).items():
            for name in names.split():
                monkeypatch.setattr(module, name, _Kernel(getattr(module, name), self))

    def backend(self, graph, _):
        self.compiled += 1
        known = {}

        def run(*inputs):
            key = tuple(
                (each.shape, _is_static(each) and each.data_ptr()) if torch.is_tensor(each) else each
                for each in inputs
            )
            if key not in known:
                known[key] = self._record(graph, inputs)
            else:
                self._replay(*known[key][:2], inputs)
            return tree_map_only(torch.Tensor, torch.clone, known[key][2])

        return run

    def _record(self, graph, inputs):
        buffers = tree_map_only(torch.Tensor, lambda each: each if _is_static(each) else each.clone(), inputs)
        with _Recording() as self.recording:
            outputs = graph(*buffers)
        work, self.recording = self.recording.work, None
        self.recorded += 1
        return buffers, work, outputs

    def _replay(self, buffers, work, inputs):
        for buffer, given in zip(buffers, inputs, strict=True):
            if torch.is_tensor(given) and not _is_static(given):
                buffer.copy_(given)
        for each in work:
            each()
        self.replayed += 1


class Capturer:
    """The same for `kvprune.hf.recording`. Unlike a real capture, it also executes what it records."""

    is_current = True

    def __init__(self, device):
        pass

    @classmethod
    def patched(cls, monkeypatch):
        monkeypatch.setattr(cls, "kernels", Graphs(monkeypatch), raising=False)
        monkeypatch.setattr(recorded, "_FEWEST", 2)
        monkeypatch.setattr(tiles, "GATE_PROGRAMS", 2)
        monkeypatch.setattr(recording, "_Capturer", cls)
        return cls

    @staticmethod
    def serves(device):
        return True

    def capture(self, rehearse, run):
        rehearse()
        with _Recording() as self.kernels.recording:
            output = run()
        work, self.kernels.recording = self.kernels.recording.work, None
        return lambda: [each() for each in work], output
