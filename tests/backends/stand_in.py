"""A device that is not the CPU and has the limits of MPS, though its tensors lie in the host's memory.

Registering it changes the process for good, so test_devices.py runs its cases in one of their own.
"""

from functools import cache, partial
from pathlib import Path

import torch
import torchgen
import yaml
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.standin.get_rng_state = lambda device: None
torch.standin.set_rng_state = lambda state, device: None
DEVICE, CPU = torch.device("standin", 0), torch.device("cpu")
aten = torch.ops.aten
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


@cache
def _declarations():
    """torch's own list of which device has a kernel for which operation."""
    listing = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(listing.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


@cache
def _runs_on_mps(operation):
    entry = _declarations().get(operation.name().removeprefix("aten::"), {})
    delegate = _declarations().get(entry.get("structured_delegate"), {})
    devices = ", ".join(entry.get("dispatch", {}) | delegate.get("dispatch", {}))
    return not devices or "MPS" in devices or "Composite" in devices


def _is_ours(value):
    return (value.device if isinstance(value, torch.Tensor) else value) in (DEVICE, torch.device("standin"))


def _alias(tensor, device):
    """The same memory, as a tensor of another device."""
    theirs = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(theirs.data_ptr(), device, theirs.nbytes())
    storage.owner = theirs
    alias = (
        torch.empty(0, dtype=tensor.dtype, device=CPU)
        if device == CPU
        else torch._C._acc.create_empty_tensor((0,), tensor.dtype)
    )
    return aten.set_.source_Storage_storage_offset.redispatch(
        _CPU_KERNEL, alias, storage, tensor.storage_offset(), tensor.shape, tensor.stride()
    )


def _require_one_device(operation, args, tensors):
    if operation in (aten.copy_.default, aten._to_copy.default):
        return
    if operation.overloadpacket in (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_):
        tensors = [args[0], *args[2:3]] if _is_ours(args[0]) else tensors  # indices may be on the host
    if len({_is_ours(each) for each in tensors if each.ndim or _is_ours(each)}) > 1:
        raise RuntimeError(f"{operation} got tensors on two devices")


def _run(operation, *args, **kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    if not _runs_on_mps(operation):
        raise NotImplementedError(f"MPS lacks {operation}")
    if operation.is_view:  # these never look at the data
        return operation.redispatch(_CPU_KERNEL, *args, **kwargs)
    _require_one_device(operation, args, tensors)
    originals = {}

    def on_host(value):
        if not isinstance(value, torch.Tensor | torch.device) or not _is_ours(value):
            return value
        if isinstance(value, torch.device):
            return CPU
        alias = _alias(value, CPU)
        originals[id(alias)] = value, alias
        return alias

    def on_device(value):
        if id(value) in originals:
            return originals[id(value)][0]
        if not isinstance(value, torch.Tensor) or any(value is each for each in tensors) or target == CPU:
            return value
        if value.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"MPS lacks {value.dtype}, which {operation} gave")
        return _alias(value, DEVICE)

    target = kwargs.get("device") or DEVICE
    args, kwargs = tree_map(on_host, (args, kwargs))
    if operation.overloadpacket in (aten.topk, aten.sort) and args[0].dtype == torch.int64:
        values, indices = operation(args[0].int(), *args[1:], **kwargs)  # as in torch 2.6 to 2.12
        return on_device(values.long()), on_device(indices)
    return tree_map(on_device, operation(*args, **kwargs))


class Running(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        given = [
            each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor | torch.device)
        ]
        return (_run if any(map(_is_ours, given)) else type(operation).__call__)(
            operation, *args, **kwargs or {}
        )


# These are also called where modes are off: by torch.tensor(), tolist() and the kernels of other views.
_library = torch.library.Library("aten", "IMPL")
for _name in ("_to_copy", "copy_", "empty_strided", "as_strided", "view", "_reshape_alias"):
    _library.impl(_name, partial(_run, getattr(aten, _name).default), "PrivateUse1")
_library.impl("empty.memory_format", partial(_run, aten.empty.memory_format), "PrivateUse1")
