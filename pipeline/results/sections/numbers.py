"""How many digits a figure gets."""

import math
from collections.abc import Callable


def formatter(scale: float, error: float = 0.0) -> Callable[[float], str]:
    """Six digits of the scale, or as many more as show two of the error."""
    decimals = 5 - math.floor(math.log10(abs(scale) or 1.0))
    if error > 1e-12 * abs(scale):
        decimals = max(decimals, 1 - math.floor(math.log10(error)))
    return lambda value: f"{value:,.{min(max(decimals, 0), 15)}f}"


def significant(value: float) -> str:
    """Four digits, but a large amount in full rather than with an exponent."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def percent(chance: float) -> str:
    return f"{100 * chance:.4g}%"


def ratio(value: float) -> str:
    return f"{value:,.1%}"


def years(count: float | None) -> str:
    return "1 year" if count == 1 else f"{count:g} years"
