"""Signs of a fault that one column of numbers shows, with no fit."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers

Mask: TypeAlias = NDArray[np.bool_]

FACTORS = (-1.0, *(sign * 10.0**power for power in (3, -3, 6, -6, 2, -2, 1, -1, 9, -9) for sign in (1, -1)))
"""By which a value with the other sign, or in other units, is off."""

_SURPRISE = 7.5  # a sound tail has a gap this surprising about once in exp(7.5) = 1,800 files
_LEAST_GAP = 1.5
_TAIL_ROWS = 40
_HEAVIEST_TAIL = 2.5  # the least index of a Pareto tail that is taken for sound
_OTHER_SIZE = 30.0
_NO_AMOUNT = 1e20
_DIGITS = range(3, 16)  # of a code; a float holds no more
_NINES = [float("9" * digits + decimals) for digits in _DIGITS for decimals in ("", ".9", ".99")]
"""The codes that are known by sight, with either sign. They are enough to refuse a file."""
_ALL_NINES = [int("9" * digits) / 10**decimals for digits in _DIGITS for decimals in range(digits - 2)]
_ONE_DIGIT = [int(digit * digits) for digit in "12345678" for digits in _DIGITS]
ERROR_CODES = frozenset([0, 1, -1, -99, *_ALL_NINES, *(-code for code in _ALL_NINES + _ONE_DIGIT)])
"""All that software may write when it fails. Many are true values too, so they are only a reason to ask it again."""


@dataclass(frozen=True)
class Doubt:
    rows: Integers
    reason: str
    """It follows "these values" and "this value" alike."""


def doubts_of(wrong: Mask, reason: str) -> list[Doubt]:
    return [Doubt(np.flatnonzero(wrong), reason)] if wrong.any() else []


def spread(values: Floats) -> float:
    """The width of the middle 80% of the different values."""
    return float(np.ptp(np.quantile(np.unique(values), [0.1, 0.9], method="nearest")))


def is_round(values: Floats) -> Mask:
    """As 0, -1, 5000, 1e30 and 99999 are."""
    sizes = np.abs(values)
    leading = sizes / 10 ** np.floor(np.log10(np.maximum(sizes, 1)))
    return np.asarray(((np.abs(leading - np.round(leading)) < 1e-12) & ((sizes >= 1) | (sizes == 0))) | _nines(values))


def _nines(values: Floats) -> Mask:
    return np.isin(np.abs(values), _NINES)


def error_codes(values: Floats) -> list[Doubt]:
    """Nines, unless values with so few digits lie close by; and numbers that no amount of money reaches."""
    wrong = np.abs(values) >= _NO_AMOUNT
    others = values[~_nines(values) & ~wrong]
    for code in np.unique(values[_nines(values)]) if len(others) else ():
        nearest = others[np.argsort(np.abs(others - code))[:20]]
        digits = 0 if code == round(code) else 2
        is_usual = np.mean(nearest == np.round(nearest, digits)) > 0.5
        if not is_usual or np.abs(nearest[0] - code) > np.ptp(others) / 2:
            wrong |= values == code
    return doubts_of(wrong, "like an error code")


def codes_among(values: Floats) -> Mask:
    """Those of `error_codes` that lie beyond all other values: among millions, a true one is 999.9. NaN is none."""
    codes, known = np.zeros(len(values), bool), np.flatnonzero(~np.isnan(values))
    if _nines(values[known]).all():
        return np.asarray((values < 0) | (values > 1000))
    for doubt in error_codes(values[known]):
        codes[known[doubt.rows]] = True
    others = values[known][~codes[known]]
    return np.asarray(codes & ((values < others.min(initial=np.inf)) | (values > others.max(initial=-np.inf))))


def lone_zeros(values: Floats) -> list[Doubt]:
    """In a column whose other values keep well away from 0, as assets do."""
    others = np.abs(values[values != 0])
    is_apart = len(others) > len(values) / 2 and len(np.unique(others)) > 10 and others.min() > np.median(others) / 5
    return doubts_of((values == 0) & is_apart, "0, and no other value is near 0")


def beyond_gaps(sizes: Floats, floor: float) -> list[Integers]:
    """The groups of rows that a gap parts from all smaller `sizes`, and from each other, the largest first.

    In a Pareto tail of index a, the log of the k-th largest over the next is exponential with mean 1 / (k a). Hill's
    estimate of a comes from the sizes below the gap, so heavy noise needs a wide gap. `floor` is added to all sizes,
    so that a gap between small ones counts for nothing.
    """
    order = np.argsort(-sizes)[: len(sizes) // 2 + 1]
    logs, ends = np.log(np.maximum(sizes[order], 0) + floor), [0]
    gaps = -np.diff(logs)
    for last in np.flatnonzero(gaps > np.log(_LEAST_GAP)).tolist():
        below = logs[last + 1 : last + 1 + _TAIL_ROWS]
        index = 1 / max(float(below.mean() - below[-1]), 0.1) if len(below) > 8 else 0.0
        if (last + 1) * max(index, _HEAVIEST_TAIL) * gaps[last] > _SURPRISE:
            ends.append(last + 1)
    return [order[start:stop] for start, stop in pairwise(ends)]


def other_sizes(values: Floats) -> list[Doubt]:
    """The sizes fall into two groups, with a factor of 30 or more between them in which there is none."""
    sizes = np.abs(values)
    ranked = np.unique(sizes[sizes > 1e-10 * np.median(sizes)])
    for last in np.flatnonzero(ranked[1:] > _OTHER_SIZE * ranked[:-1])[::-1].tolist():
        small, large = ranked[: last + 1], ranked[last + 1 :]
        is_gap = len(small) > 3 and (small[-1] < _OTHER_SIZE * small[-4]) and np.median(large) > 300 * np.median(small)
        if is_gap and np.median(large) < 1e10 * np.median(small):
            is_large, is_small = sizes >= large[0], (sizes < large[0]) & (sizes > 0)
            return doubts_of(min(is_large, is_small, key=np.count_nonzero), "of another order of size than the rest")
    return []


def turned_run(values: Floats) -> list[Doubt]:
    """One run of rows has the other sign, and the sizes go on through its ends as if nothing had happened."""
    is_positive = values > 0
    ends = np.flatnonzero(is_positive[1:] != is_positive[:-1])
    if not 0 < len(ends) <= 2 or len(values) < 20 or not values.all():
        return []
    steps = np.abs(np.diff(np.abs(values)))
    usual = np.quantile(steps, 0.99)
    is_turned = (steps[ends] <= 1.5 * usual).all() and (np.abs(np.diff(values))[ends] > 2 * usual).all()
    fewer = min(is_positive, ~is_positive, key=np.count_nonzero)
    return doubts_of(fewer & is_turned & (fewer.sum() > 2), "of the other sign than the rest")


def wild_drivers(column: Floats) -> list[Doubt]:
    """A driver's error code would stretch the fitted range, and bend the fit as a wild value does."""
    if codes := error_codes(column):
        return codes
    if (width := spread(column)) == 0:
        return []
    distance = np.abs(column - np.median(column))
    groups = [rows for rows in beyond_gaps(distance, width) if distance[rows].min() > 100 * width]
    return [Doubt(np.sort(np.concatenate(groups)), "far from all others of that driver")] if groups else []


def wild_scenarios(column: Floats) -> list[Doubt]:
    """Of a driver in real-world scenarios. They are many, so nines that lie among the other values come by chance."""
    others = column[~_nines(column) & (np.abs(column) < _NO_AMOUNT)]
    is_chance = _nines(column) & (column >= others.min(initial=np.inf)) & (column <= others.max(initial=-np.inf))
    rows = np.flatnonzero(~is_chance)
    return [Doubt(rows[doubt.rows], doubt.reason) for doubt in wild_drivers(column[rows])]


def unmistakable_codes(column: Floats, *, is_loss: bool) -> list[Doubt]:
    """For real-world scenarios that no one can vouch for. A rare loss may have any size, and a limit of 999,999."""
    wrong = np.abs(column) >= _NO_AMOUNT
    if len(others := column[~_nines(column) & ~wrong]):
        is_far = column < others.min() - np.ptp(others)
        if not is_loss and np.ptp(others) > 0:
            is_far |= column > 100 * np.abs(others).max()
        wrong |= _nines(column) & is_far
    return doubts_of(wrong, "like an error code")
