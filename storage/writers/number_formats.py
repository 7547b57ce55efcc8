"""How a spreadsheet shows a number that it holds in full."""

import functools
import math
import re
from typing import NamedTuple

_MOST_DECIMALS = 15
_SMALLEST_PLAIN_EXPONENT, _LARGEST_PLAIN_EXPONENT = -8, 14
_SHOWN = re.compile(
    r"(?P<sign>[-+\N{MINUS SIGN}]?)(?P<whole>\d[\d,]*)(\.(?P<decimals>\d+))?(e(?P<exponent>[-+]\d+))?"
    r"(?P<percent>%| points)?"
)


class NumberFormat(NamedTuple):
    decimals: int = 0
    is_percent: bool = False
    is_scientific: bool = False
    is_grouped: bool = True
    """With thousands separators."""
    is_signed: bool = False
    """With a plus sign."""
    is_points: bool = False
    """A change in a percentage."""

    @property
    def code(self) -> str:
        digits = "#,##0" if self.is_grouped and not self.is_scientific else "0"
        digits += f".{'0' * self.decimals}" if self.decimals else ""
        digits += "E+00" if self.is_scientific else "%" if self.is_percent else ""
        digits += '" points"' if self.is_points else ""
        return f"+{digits};-{digits};{digits}" if self.is_signed else digits

    def text(self, value: float) -> str:
        """What a spreadsheet shows in English."""
        kind = "E" if self.is_scientific else "%" if self.is_percent else "f"
        digits = f"{value:{'+' if self.is_signed else ''}{',' if self.is_grouped else ''}.{self.decimals}{kind}}"
        return f"{digits} points" if self.is_points else digits


def format_like(shown: str, value: float) -> NumberFormat | None:
    """The format that shows `value` much as `shown` does, or None if that is more than a number.

    A large amount or a small percentage loses its exponent, if it can be read without.
    """
    if not (found := _SHOWN.fullmatch(shown)):
        return None
    decimals, exponent = len(found["decimals"] or ""), int(found["exponent"] or 0)
    is_signed = found["sign"] == "+"
    smallest = _SMALLEST_PLAIN_EXPONENT if found["percent"] else 0
    if not smallest <= exponent <= _LARGEST_PLAIN_EXPONENT:
        return NumberFormat(min(decimals, _MOST_DECIMALS), is_scientific=True, is_signed=is_signed)
    is_label = isinstance(value, int) and len(found["whole"]) > 3 and "," not in found["whole"]  # a seed, or a year
    decimals = min(max(decimals - exponent, 0), _MOST_DECIMALS)
    is_under_full = bool(found["percent"]) and found["whole"] == "99" and 100 * value < 100
    while is_under_full and round(100 * value, decimals) >= 100:  # the end of an interval, which was rounded down
        decimals += 1
    return NumberFormat(
        decimals,
        bool(found["percent"]),
        is_grouped=not is_label,
        is_signed=is_signed,
        is_points=found["percent"] == " points",
    )


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value))) if 0 < abs(value) < math.inf else 0


@functools.cache
def _format_of_size(exponent: int, scale_exponent: int, is_percent: bool) -> NumberFormat:
    if not _SMALLEST_PLAIN_EXPONENT <= exponent <= _LARGEST_PLAIN_EXPONENT:
        return NumberFormat(3, is_scientific=True)
    if is_percent:
        return NumberFormat(max(2, -exponent), is_percent=True)
    return NumberFormat(max(5 - scale_exponent, 1 - exponent, 0))


def amount_format(value: float, scale: float) -> NumberFormat:
    """Six digits of `scale`, the largest in the column, so that points line up; but at least two digits of `value`."""
    return _format_of_size(_exponent(value or scale), _exponent(scale), False)


def chance_format(value: float) -> NumberFormat:
    """Per cent, with at least three digits."""
    return _format_of_size(_exponent(value), 0, True)
