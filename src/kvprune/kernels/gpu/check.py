"""Before the kernels touch a real cache, they must equal the torch path on a made-up one of its kind."""

import warnings
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from kvprune.errors import KVPruneWarning
from kvprune.kernels import gpu, portable
from kvprune.kernels.contract import Attend
from kvprune.kernels.gpu import samples
from kvprune.kernels.gpu.samples import Variant

_TOLERANCE = 2e-4  # rounding stays well below this, and a single TF32 product does not
_OLDEST_TRITON = (3, 5)  # torch brings its own Triton, whatever our extra asks for

failures: list[str] = []  # why kernels have given way in this process


@cache
def passes(variant: Variant) -> bool:
    try:
        problem = _outdated() or _find_difference(variant)
    except torch.OutOfMemoryError:
        raise  # no verdict on the kernels, so the next call tries again
    except Exception as error:  # Triton fails in many types: import, C compiler, assembler, driver
        problem = f"they failed to compile or run ({type(error).__name__}: {error})"
    if problem:
        storage = str(variant.sealed.dtype).removeprefix("torch.").replace("uint8", "int4")
        kind = f"{variant.device} for {storage} storage and head size {variant.dim}"
        failures.append(f"The Triton kernels are not used on {kind}: {problem}.")
        advice = 'The slower torch path runs instead; backend="torch" chooses it without this warning.'
        warnings.warn(f"{failures[-1]} {advice}", KVPruneWarning, stacklevel=2)
    return not problem


def _outdated() -> str | None:
    from triton import __version__ as version

    if tuple(map(int, version.split(".")[:2])) >= _OLDEST_TRITON:
        return None
    return f"they need Triton {'.'.join(map(str, _OLDEST_TRITON))} or later, and this is {version}"


def _find_difference(variant: Variant) -> str | None:
    ours = results(gpu.attend, variant)
    # The torch path runs on the CPU, where a device's TF32 settings cannot blur it.
    theirs = results(portable.attend, variant._replace(device=torch.device("cpu")))
    for name, tensor in ours.items():
        if not torch.allclose(tensor, theirs[name], _TOLERANCE, _TOLERANCE):
            return f"their {name} differ from the torch path's"
    return None


def results(attend: Attend, variant: Variant) -> dict[str, Tensor]:
    """A padded block and a decode step, on two rows of two heads. Both cross the edges of tiles and parts."""
    from kvprune.kernels.gpu import launch

    length = launch.MANY_QUERIES // variant.group + 2
    with torch.device("cpu"):  # whatever the caller's default is
        stored = samples.layer(variant, [launch.SHORTEST_SPAN + 3, 7, 0, 12], length + 1)
        prompt, step = (samples.tokens(variant, 2, 2, count) for count in (length, 1))
    output = prompt.query.new_zeros(prompt.query.transpose(1, 2).shape, dtype=torch.float32)
    attend(stored, samples.block([0, 0], [length, 1]), prompt, output)
    step = step._replace(softcap=5.0, sinks=step.query[0, :, 0, 0])
    last = attend(replace(stored, window=2000), samples.block([length, 1], [1, 1]), step, None)
    return {"outputs": torch.cat((output, last), 1).cpu()} | samples.state(stored)
