"""Importing what only an extra installs."""

from importlib.util import find_spec

from kvprune.errors import KVPruneError


def require_extra(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise KVPruneError(f'{purpose} needs {module}, which is not installed. Run: pip install ".[{extra}]"')
