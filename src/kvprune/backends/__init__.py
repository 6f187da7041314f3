"""The backends, and choosing one for a layer. `core.parts.Backend` says what each must do."""

import warnings
from dataclasses import dataclass

from kvprune.backends import cpu, triton
from kvprune.backends.torch import TorchBackend
from kvprune.backends.triton import check
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Scorer
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.native.build import BuildError

NAMES = ("auto", "cpu", "triton", "torch")


@dataclass(frozen=True)
class Chooser:
    """Gives each layer the backend of this name. "auto" takes the fastest that fits."""

    name: str = "auto"

    def __post_init__(self) -> None:
        if self.name not in NAMES:
            raise KVPruneError(f"backend must be one of {', '.join(NAMES)}; got {self.name!r}.")

    def __call__(self, layer: LayerCache, scorer: Scorer) -> Backend:
        name, device = self.name, layer.device.type
        if name in ("auto", "cpu") and device == "cpu" and cpu.supports(layer.schema):
            return _compiled_cpu(layer, scorer)
        if name in ("auto", "triton") and triton.supports(layer.schema):
            if device == "cuda" and triton.is_recent(layer.device):  # "cuda" is also torch's name for ROCm
                if not check.passes(layer, scorer):
                    return TorchBackend(scorer)
                return triton.TritonBackend(layer, scorer, check.walked)
            if name == "triton" and device == "cpu" and triton.interpreting():
                return triton.TritonBackend(layer, scorer)  # a fallback would hide a fault from its test
        if name in ("auto", "torch"):
            return TorchBackend(scorer)
        if name == "triton" and not triton.installed():
            raise KVPruneError('The "triton" backend needs Triton: pip install ".[gpu]" in the checkout.')
        needs = ""
        if name == "triton" and triton.supports(layer.schema):
            needs = " It needs a ROCm device, or a CUDA one of compute capability 8.0 or later."
        raise KVPruneError(
            f'The "{name}" backend cannot run this cache ({device}, {layer.schema.codec.name}, head size '
            f'{layer.spec.dim}).{needs} Use backend="auto".'
        )


def _compiled_cpu(layer: LayerCache, scorer: Scorer) -> Backend:
    try:
        return cpu.CpuBackend(layer, scorer)
    except BuildError as error:
        message = f"The CPU kernel did not compile, so the slower torch path runs: {error}"
        warnings.warn(f"{message}\nTry: pip install --force-reinstall ziglang", KVPruneWarning, stacklevel=3)
        return TorchBackend(scorer)
