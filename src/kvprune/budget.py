"""The kinds of budget: slots, a share of the prompt, bytes, or a factor by which the cache is smaller."""

import math
import numbers
import re
from dataclasses import dataclass
from typing import Literal

from kvprune.errors import KVPruneError

Budget = int | float | str

_UNITS = {"b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
_QUANTITY = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(%|×|[a-z]*)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Amount:
    kind: Literal["slots", "share", "bytes", "factor"]
    value: float

    @property
    def is_valid(self) -> bool:
        if self.kind == "factor":
            return 1 <= self.value < math.inf
        most = {"slots": math.inf, "bytes": math.inf, "share": 1}.get(self.kind, 0)
        return 0 < self.value <= most


def share_of(share: float, whole: int) -> int:
    """Rounded down, as on paper: 0.29 of 100 is 29, though the floats' product is just under."""
    return math.floor(share * whole + 1e-9)


def parse_budget(budget: object) -> Amount:
    amount = _parse_text(budget) if isinstance(budget, str) else _parse_number(budget)
    if amount is None or not amount.is_valid:
        raise KVPruneError(
            f"A budget of {budget!r} is not valid. Give what is kept: slots per head (256), "
            'a share of the prompt above 0 and at most 1 (0.2 or "20%"), bytes per sequence ("64MB"), '
            'or a factor of at least 1 by which the 16-bit cache shrinks ("10x").'
        )
    return amount


def _parse_number(budget: object) -> Amount | None:
    if isinstance(budget, bool) or not isinstance(budget, numbers.Real):
        return None
    if isinstance(budget, numbers.Integral):
        return Amount("slots", int(budget))
    return Amount("share", float(budget))


def _parse_text(text: str) -> Amount | None:
    match = _QUANTITY.fullmatch(text)
    if match is None:
        return None
    number, unit = match[1], match[2].lower()
    if not unit:
        return _parse_number(float(number) if "." in number else int(number))
    if unit in ("x", "×"):
        return Amount("factor", float(number))
    if unit == "%":
        return Amount("share", float(number) / 100)
    return Amount("bytes", int(float(number) * _UNITS[unit])) if unit in _UNITS else None


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.95:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
