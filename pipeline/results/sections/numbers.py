"""How many digits a figure gets: six for those who check it, and for a board what its interval supports."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

Ends: TypeAlias = Sequence[float] | None
"""Of a 95% interval, if the figure has one."""


@dataclass(frozen=True)
class AmountFormat:
    """A class, so that a table's columns of amounts can be told from its others."""

    decimals: int

    def __call__(self, value: float) -> str:
        return f"{value:z,.{min(max(self.decimals, 0), 15)}f}"


def _place(value: float) -> int:
    """The power of ten of the first digit."""
    return math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0


def formatter(scale: float, error: float = 0.0) -> Callable[[float], str]:
    """Six digits of the scale, or as many more as show two of the error."""
    decimals = 5 - _place(scale)
    if error > 1e-12 * abs(scale):
        decimals = max(decimals, 1 - _place(error))
    return AmountFormat(decimals)


def _to_place(value: float, place: int, direction: Callable[[float], int] = round) -> str:
    if not math.isfinite(value):
        return str(value)
    steps = direction(round(value / 10.0**place, 6))  # so that 199.99999999999997 is not rounded down to 199
    return f"{steps * 10**place:,}" if place >= 0 else f"{steps * 10.0**place:,.{-place}f}"


def _supported(value: float, interval: Ends, finest: int) -> int:
    """The place of the last digit: the largest that is at most half of the half-width, and leaves two digits."""
    if interval is None or interval[1] <= interval[0]:
        return finest
    return max(min(_place((interval[1] - interval[0]) / 4), _place(value) - 1 if value else finest), finest)


def _as_stated(value: float) -> int | None:
    """The place of the last digit of an amount as short as a person would type, such as 35.25. Else None."""
    places = range(_place(value), _place(value) - 5, -1)
    return next((place for place in places if math.isclose(round(value, -place), value, rel_tol=1e-13)), None)


@dataclass(frozen=True)
class Rounding:
    """The rule for amounts that a board reads. A place is the power of ten of the last digit that is shown."""

    usual: int
    """For a figure with no interval of its own. It is that of the main figure, such as the SCR."""
    finest: int

    @classmethod
    def around(cls, value: float, interval: Ends = None) -> "Rounding":
        """For the figures beside a main one, which itself gets at most four digits."""
        scale = value or max(map(abs, interval or (0.0,)))
        usual = _supported(scale, interval, _place(scale) - 3)
        return cls(usual, min(usual, _place(scale) - 2))

    def showing(self, amount: float) -> "Rounding":
        """Fine enough for two digits of this amount, if it is more than the main figure's rounding error."""
        place = _place(amount) - 1
        is_noise = not amount or place < self.finest - 6
        return self if is_noise else Rounding(min(self.usual, place), min(self.finest, place))

    def place(self, value: float, interval: Ends = None) -> int:
        if interval is not None:
            half_width = (interval[1] - interval[0]) / 2
            # The usual place keeps a column adding up, so it stays unless the half-width would then have three digits.
            coarsest = max(self.usual, _place(half_width) - 1) if half_width else self.usual
            return min(_supported(value, interval, self.finest), coarsest)
        stated = _as_stated(value) if value else None
        is_stated = stated is not None and stated >= self.finest - 3
        return min(stated, self.usual) if stated is not None and is_stated else self.usual

    def __call__(self, value: float, interval: Ends = None) -> str:
        return _to_place(value, self.place(value, interval))

    def ends(self, value: float, interval: Sequence[float]) -> tuple[str, str]:
        """Rounded outwards, so that what is shown holds the interval."""
        place = self.place(value, interval)
        return _to_place(interval[0], place, math.floor), _to_place(interval[1], place, math.ceil)


@dataclass(frozen=True)
class RatioRounding:
    """Whole per cent, or tens if the interval supports no more. A ratio under 100% is never shown as 100%."""

    finest: int = 0
    """The place of the last digit, in per cent, if the interval is narrow enough."""

    def _place(self, value: float, interval: Ends) -> int:
        ends = [100 * end for end in interval or (value, value)]
        is_whole = ends[0] == ends[1] and value in (0, 1)
        place = 0 if is_whole else _supported(100 * value or ends[1], ends, self.finest)
        while value < 1 - 1e-9 and round(100 * value, -place) >= 100:
            place -= 1
        return place

    def __call__(self, value: float, interval: Ends = None) -> str:
        return f"{_to_place(100 * value, self._place(value, interval))}%"

    def ends(self, value: float, interval: Sequence[float]) -> tuple[str, str]:
        place, (low, high) = self._place(value, interval), interval
        return f"{_to_place(100 * low, place, math.floor)}%", f"{_to_place(100 * high, place, math.ceil)}%"


per_cent, chance_rounding = RatioRounding(), RatioRounding(finest=-3)


def significant(value: float) -> str:
    """Four digits, but a large amount in full rather than with an exponent."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:z.4g}"


def percent(chance: float) -> str:
    return f"{100 * chance:.4g}%"


def chance(value: float) -> str:
    """To a tenth of a point, or finer where that would show what is possible as 0% or as 100%."""
    gap = min(abs(value), 1 - abs(value))
    decimals = min(max(1, -_place(100 * gap)), 6)
    return f"{value:z.{decimals}%}"


def ratio(value: float) -> str:
    return f"{value:z,.1%}"


def years(count: float | None) -> str:
    return "1 year" if count == 1 else f"{count:g} years"
