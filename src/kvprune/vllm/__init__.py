"""kvprune as a plugin of vLLM. `register` is its entry point.

`settings`, `plans`, `ledger` and `batch` do the work, and import nothing of vLLM. `config`, `scheduler`,
`worker` and `attention` tie them to it.
"""

from functools import wraps
from typing import Any

from kvprune.errors import KVPruneError
from kvprune.vllm.settings import Settings

RELEASE = "0.35"


def register() -> None:
    """vLLM has no hook on a new configuration, so this one method is wrapped."""
    from vllm import __version__
    from vllm.config import VllmConfig

    stock = VllmConfig.__post_init__

    @wraps(stock)
    def configured(self: Any) -> None:
        settings = Settings.of(self.additional_config)
        if settings is None or self.model_config is None:
            return stock(self)
        require_release(__version__)
        from kvprune.vllm import config

        config.configure(self, settings, stock)

    VllmConfig.__post_init__ = configured


def require_release(version: str) -> None:
    if version.split(".")[:2] != RELEASE.split("."):
        raise KVPruneError(
            f"kvprune runs inside vLLM {RELEASE}, and this is vLLM {version}. "
            f'Run: pip install "vllm=={RELEASE}.*"'
        )
