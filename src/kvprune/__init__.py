"""A small, bounded key-value cache for Hugging Face decoders.

The names in `__all__` are the public interface. Everything in the submodules is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.policies.a2sf import A2SF
from kvprune.policies.auto import Auto
from kvprune.policies.base import Policy, Review, Step
from kvprune.policies.h2o import H2O
from kvprune.policies.keydiff import KeyDiff
from kvprune.policies.learned import Learned
from kvprune.policies.snapkv import SnapKV
from kvprune.policies.window import Window

if TYPE_CHECKING:
    from kvprune.api import PrunedCache, disable, enable
    from kvprune.calibration.measure import calibrate
    from kvprune.packing import pack_weights
    from kvprune.policies.auto.profile import Profile

__all__ = [
    "A2SF",
    "H2O",
    "Auto",
    "KVPruneError",
    "KVPruneWarning",
    "KeyDiff",
    "Learned",
    "Policy",
    "Profile",
    "PrunedCache",
    "Review",
    "SnapKV",
    "Step",
    "Window",
    "calibrate",
    "disable",
    "enable",
    "pack_weights",
]

# Imported on first use, so that `kvprune --help` does not wait for torch.
_NEED_TORCH = {
    "Profile": "policies.auto.profile",
    "PrunedCache": "api",
    "calibrate": "calibration.measure",
    "disable": "api",
    "enable": "api",
    "pack_weights": "packing",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_TORCH:
        raise AttributeError(f"module 'kvprune' has no attribute {name!r}")
    return getattr(import_module(f"kvprune.{_NEED_TORCH[name]}"), name)


def __dir__() -> list[str]:
    return __all__
