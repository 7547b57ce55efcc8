"""Whether a file was cut off within its last value, which would still read as a number.

Many programs write no line end after the last row, so that alone says little. An answer can be asked for again, and is
doubted as soon as it `may_be_cut`. A file cannot, so it stops a run only if its last value `looks_cut`.
"""

import re

import numpy as np

from scrflow.storage.readers.tables import is_workbook
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.text import decode

_COMPARED = 1000  # cells above the last
_NEARLY_ALL = 0.95
_PRECISE_DIGITS = 13  # what could follow so many does not matter
_NUMBER_END = re.compile(r"(?:[.,](?P<decimals>\d*))?(?P<exponent>[ed][-+]?\d*|(?<=\d)[-+]\d*)?$", re.IGNORECASE)


def open_line(data: bytes) -> str:
    """The file's last line, if no line end follows it."""
    return "" if is_workbook(data) else decode(data).rstrip("\0").rpartition("\n")[2]


def ends_whole(data: bytes) -> bool:
    return not open_line(data).strip()


def _shape(number: str) -> tuple[int, int, int]:
    """How many digits it has before any exponent, how many of them are decimals, and the exponent's length."""
    end = _NUMBER_END.search(number)
    assert end is not None
    exponent = len(end["exponent"] or "")
    return sum(map(str.isdigit, number[: len(number) - exponent])), len(end["decimals"] or ""), exponent


def may_be_cut(cells: list[str]) -> bool:
    """Whether the last could be the start of a number like the others."""
    digits, decimals, exponent = _shape(cells[-1])
    others = np.array([_shape(cell) for cell in cells[-_COMPARED:-1] if looks_numeric(cell)]).reshape(-1, 3)
    if exponent < np.median(others[:, 2] if len(others) else 0) or 0 < exponent < others[:, 2].max(initial=4):
        return True
    if digits >= _PRECISE_DIGITS and decimals:
        return False
    if len(others) < 2:
        return True
    has_fixed_decimals = np.ptp(others[:, 1]) == 0 < others[0, 1]
    return bool(decimals != others[0, 1] if has_fixed_decimals else digits < others[:, 0].max())


def looks_cut(cells: list[str]) -> bool:
    """Whether the last lacks the decimals or the exponent that nearly all the others have."""
    *others, last = cells[-_COMPARED - 1 :]
    if len(others) < 3 or last in others:  # a value that is repeated, as a payoff of 0 is, is whole
        return False
    for part in (r"[.,]\d", r"[eEdD][-+]?\d\d", r"[eEdD][-+]?\d"):
        is_usual = sum(bool(re.search(part, cell)) for cell in others) >= _NEARLY_ALL * len(others)
        if is_usual and not re.search(part, last):
            return True
    return False
