"""What kvprune raises and warns with."""

from importlib.util import find_spec


class KVPruneError(ValueError):
    """A request that kvprune refuses. The message names the cause and the fix."""


class KVPruneWarning(UserWarning):
    """A request that runs, but probably not as its author hopes."""


class FewSlotsWarning(KVPruneWarning):
    """A share of a short prompt leaves too few slots."""


def require_int(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise KVPruneError(f"{name} must be a whole number, at least {least}; got {value!r}.")


def require_share(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise KVPruneError(f"{name} must be a number from 0 to 1; got {value!r}.")


def require_extra(extra: str, *modules: str) -> None:
    if missing := [name for name in modules if find_spec(name) is None]:
        raise KVPruneError(f'This needs {missing[0]}, which is not installed. Run: pip install ".[{extra}]"')
