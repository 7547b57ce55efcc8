"""Rows that are asked for a second time, with the same seed, to show that the software has not changed."""

import numpy as np
from scipy.special import stdtr

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.software import Software
from scrflow.tasks.outside.trend import distinct, evenly

_SAME = 0.005  # of the values' deviation: room for saving them with fewer digits
_FAR = 0.1  # the same, for software that should give the same values
_LINE = 0.02  # of the differences: what a change of units or of sign leaves unexplained
_FALSE_ALARM = 1e-5
_OTHER_SIZE, _FEWEST_FOR_SIZE = 8.0, 12  # chance gives such a ratio to the median of so many less than once in 10^4


def repeat_count(software: Software) -> int:
    """Software with paths may draw others each time, and then it takes more rows to see a change."""
    return 4 if software.deterministic else 16


def chosen(candidates: Integers, paths: Integers, values: Floats, expected: Floats, count: int) -> Integers:
    """Of the `candidates`: the cheapest, with distinct values, from the lowest expected value to the highest."""
    rows = candidates[distinct(values[candidates])]
    rows = rows[paths[rows] <= np.sort(paths[rows])[:count].max(initial=0)]
    return evenly(rows[np.argsort(expected[rows], kind="stable")], count)


def are_same(old: Floats, new: Floats) -> bool:
    """One in four may differ: a fault in a single row is no change of the software."""
    return bool(np.mean(np.abs(new - old) > _SAME * old.std() + 1e-9 * np.abs(old)) <= 0.25)


def have_changed(old: Floats, new: Floats, *, should_be_same: bool) -> bool:
    """Whether they differ by more than other random numbers would explain."""
    if len(old) < 2 or are_same(old, new):
        return False
    differences = new.clip(-1e100, 1e100) - old
    usual = float(np.median(np.abs(differences)))
    if should_be_same and usual > _FAR * old.std():
        return True
    if len(old) < 4 or not np.ptp(old):
        return False
    line = np.polynomial.Polynomial.fit(old, differences, 1)
    if np.abs(differences - line(old)).max() <= _LINE * usual:
        return True
    score = abs(differences.mean()) / differences.std(ddof=1) * np.sqrt(len(old))
    if 2 * stdtr(len(old) - 1, -score) < _FALSE_ALARM:
        return True
    before, after = np.median(np.abs(old)), np.median(np.abs(new[new != 0])) if new.any() else 0.0
    return len(old) >= _FEWEST_FOR_SIZE and not before / _OTHER_SIZE < after < before * _OTHER_SIZE


def run_against(expected: Floats, values: Floats) -> bool:
    """Whether a whole hand-off has the other sign, which a few noisy repeats can only confirm."""
    agreement = np.sign(expected) * np.sign(values)
    slope = np.sign(expected - np.median(expected)) * np.sign(values - np.median(values))
    return bool(slope.sum() < 0 and min(agreement.sum(), slope.sum()) < -5 * np.sqrt(len(values)))
