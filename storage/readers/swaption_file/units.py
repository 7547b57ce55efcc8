"""Tells the unit of a file's volatilities, and whether they are normal ones.

Markets have seen normal volatilities of about 10 to 250 basis points, and lognormal ones of 10% to over 100%. So
0.007 can only be normal, but 0.45 and 25 could be either.
"""

import re
from dataclasses import dataclass

import numpy as np

from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.wording import stated_scale, words
from scrflow.tasks.actuarial.swaptions import CONVERSION_ADVICE, HIGHEST_VOLATILITY
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

SCALES = {"fraction": 1, "percent": 100, "basis-points": 10_000}

_HIGHEST_PER_CENT = 3.0  # of a normal volatility in per cent, and of a lognormal one as a fraction
_LOWEST_BASIS_POINTS = 50.0  # lognormal per cents are above this only where rates are low, which the curve shows

_LOGNORMAL = re.compile(r"\b(black(?! ?rock)|log ?norm|log ?vol|shifted|displaced|s?ln ?vol|(sln|ln|b76|shift)\b)")
_NORMAL = re.compile(r"(?<!log )\b(normal|norm\b|bachelier|n ?vol|bp ?vol)")
_PRICE = re.compile(r"\b(premiums?|premia|prices?)\b")
_DAILY = re.compile(r"\b(per day|bps? day|daily (bp|basis))")


def says_lognormal(text: str) -> bool:
    return bool(_LOGNORMAL.search(words(text)))


def says_normal(text: str) -> bool:
    return bool(_NORMAL.search(words(text)))


@dataclass(frozen=True)
class Wording:
    """What a file says of its numbers."""

    statements: list[str]
    """The heading first, then what other columns say of every row, the titles and the notes."""
    names: list[str]
    """Of the sheet and the file, which may be about something else, as "shifted_up.csv" is."""

    @property
    def scale(self) -> int | None:
        found = (stated_scale(text) or stated_scale(words(text)) for text in (*self.statements, *self.names))
        return next((scale for scale in found if scale in SCALES.values()), None)

    @property
    def mentions_lognormal(self) -> bool:
        heading = self.statements[0]
        is_headed_normal = says_normal(heading) and not says_lognormal(heading)
        return not is_headed_normal and any(map(says_lognormal, (*self.statements, *self.names)))

    @property
    def mentions_normal(self) -> bool:
        return any(map(says_normal, (*self.statements, *self.names)))


def refuse_other_quotes(name: str, wording: Wording) -> None:
    """The statement nearest to the numbers decides."""
    for text in wording.statements:
        is_price = _PRICE.search(words(text)) and "vol" not in words(text)
        if is_price or _DAILY.search(words(text)):
            raise InputError(
                f"{name} says {quoted(text)}, and normal volatilities over a year are needed. Export those, or "
                "correct these words."
            )
        if says_normal(text):
            return
        if says_lognormal(text):
            raise InputError(
                f"{name} says {quoted(text)}, so its volatilities are lognormal (Black), and normal ones are needed. "
                f"{CONVERSION_ADVICE} If they are normal already, correct those words."
            )


def scale_by_size(name: str, written: Floats, wording: Wording) -> int:
    """Of numbers for which neither the job nor the file states a unit."""
    typical = float(np.median(written))
    if typical <= HIGHEST_VOLATILITY:
        return SCALES["fraction"]
    if typical >= _LOWEST_BASIS_POINTS and not wording.mentions_lognormal:
        return SCALES["basis-points"]
    is_small = typical <= _HIGHEST_PER_CENT
    lognormal, normal, unit = (100 * typical, "%", "percent") if is_small else (typical, " bp", "basis-points")
    raise InputError(
        f"{name}: the volatilities may be lognormal (Black), and normal ones are needed. A typical one is "
        f"{typical:.3g}, which could be a lognormal {lognormal:.3g}% or a normal {typical:.3g}{normal}. If they are "
        f'normal, set `unit` to "{unit}". If they are lognormal: {CONVERSION_ADVICE}'
    )
