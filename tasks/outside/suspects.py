"""Which answers look wrong. A suspect is only ever asked about, and never dropped: it may be a true rare loss."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.outside.rows import Rows
from scrflow.tasks.outside.trend import GAP, Trend, distinct, reach

Mask = NDArray[np.bool_]

_CODE = re.compile(r"0|1|9{3,}(\.9+)?")  # with either sign
_ABSURD = 1e4  # times the usual size of a value
_FEWEST_ALIKE = 32  # rows with one number of paths, to be judged among themselves
_RARE_WHOLE, _RARE_TIES = 0.002, 0.1  # shares of the ordinary values, up to which such a value is remarkable
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS, _BY_CHANCE = 8, 64, 1e-3  # values that show whether others come up to a bound
_COMMON_BOUND, _LARGE_ERROR = 0.05, 0.95  # shares of the rows
_LEAST_CODE_ERROR = 0.25  # in spreads; the base scenario's true value is often round
_FEWEST_IN_FILE, _LEAST_ERROR = 16, 0.02  # rows, and spreads
_STRAY_ERRORS, _STRAY_MEAN = 8.0, 0.7  # of a mean of signs. The errors are many, as a scenario's rows are alike


@dataclass(frozen=True)
class Suspects:
    """Each array has an entry for each row."""

    errors: Floats
    """The value less the trend's."""
    reaches: Floats
    """The largest ordinary error of such a row."""
    is_wild: Mask
    """It lies beyond a gap."""
    is_code: Mask
    """It is one of the usual error codes, where such a value is out of place."""
    is_absurd: Mask
    is_odd: Mask
    """It is a code or absurd, or it is wild and also round or shared by scenarios. No other row speaks for it."""
    clusters: Integers
    """Wild values of one sign, with no gap between them, share a number. The others have 0."""

    @property
    def any(self) -> Mask:
        return self.is_wild | self.is_odd


def _reaches(rows: Rows, values: Floats, errors: Floats, spread: float) -> Floats:
    """Rows with many paths have little noise, so each number of paths has its own reach."""

    def reach_of(own: Mask) -> float:
        return reach(np.abs(errors[own][distinct(values[own])]), spread)

    limits = np.full(len(values), reach_of(np.ones(len(values), bool)))
    for paths in np.unique(rows.paths):
        if np.count_nonzero(own := rows.paths == paths) >= _FEWEST_ALIKE:
            limits[own] = reach_of(own)
    return limits


def _is_out_of_place(code: float, count: int, others: Floats, *, are_whole_numbers_rare: bool) -> bool:
    """Of a value that `count` rows have, among the distinct `others`.

    A floor or a zero payoff is a bound to which the others come up, and the more closely the more rows are on it.
    """
    if len(others) < _FEWEST_NEIGHBOURS:
        return abs(code) > 1 or not len(others)
    if others.min() < code < others.max():
        return are_whole_numbers_rare
    nearest = np.sort(np.abs(others - code))[: min(max(count, _FEWEST_NEIGHBOURS), _MOST_NEIGHBOURS)]
    return bool((1 - nearest[0] / nearest[-1]) ** (len(nearest) - 1) < _BY_CHANCE)


def _codes(
    values: Floats, errors: Floats, is_wild: Mask, spread: float, *, are_whole_numbers_rare: bool
) -> tuple[Mask, Mask]:
    """The rows with an error code, and those on a bound that many reach, of which the trend knows nothing."""
    codes, bounds, unique = np.zeros(len(values), bool), np.zeros(len(values), bool), np.unique(values)
    is_extreme = (values == unique[0]) | (values == unique[-1])
    # A floor holds a value back, nearer to the others than expected.
    outwards = np.where(is_extreme, errors * np.sign(values - values.mean()), np.abs(errors))
    usual, large = np.quantile(np.abs(errors[distinct(values)]), [0.5, _LARGE_ERROR])
    is_far = outwards > max(usual, _LEAST_CODE_ERROR * spread)
    is_very_far = is_far & (is_wild | (outwards > GAP * max(large, spread)))
    is_short = np.abs(unique - np.round(unique.clip(-1e15, 1e15), 6)) < 1e-9
    for code in unique[is_short].tolist():
        if not _CODE.fullmatch(f"{abs(code):.15g}"):
            continue
        own, others = values == code, np.unique(values[~is_wild & (values != code)])
        if _is_out_of_place(code, int(own.sum()), others, are_whole_numbers_rare=are_whole_numbers_rare):
            codes |= own & (is_far[own].any() or own.all())
        elif own.mean() > _COMMON_BOUND and is_extreme[own].all() and len(others) >= _FEWEST_NEIGHBOURS:
            bounds |= own
        else:
            codes |= own & is_very_far[own].any()
    return codes, bounds


def _shared(rows: Rows, values: Floats) -> Mask:
    """Whether another scenario has the same value."""
    _, first, which = np.unique(values, return_index=True, return_inverse=True)
    differs = (rows.inputs != rows.inputs[first[which]]).any(axis=1)
    return np.asarray(np.bincount(which, differs)[which] > 0)


def _clusters(errors: Floats, is_wild: Mask) -> Integers:
    clusters, rows = np.zeros(len(errors), np.int64), np.flatnonzero(is_wild)
    rows = rows[np.argsort(errors[rows])]
    ratios = errors[rows[1:]] / errors[rows[:-1]]
    clusters[rows] = np.cumsum([1, *((ratios > GAP) | (ratios < 1 / GAP))])[: len(rows)]
    return clusters


def suspects(rows: Rows, values: Floats, trend: Trend) -> Suspects:
    errors = values - trend(rows.inputs)
    is_wild = np.abs(errors) > GAP * (reaches := _reaches(rows, values, errors, trend.spread))
    is_whole, is_shared = values == np.round(values), _shared(rows, values)
    ordinary = np.flatnonzero(~is_wild)[distinct(values[~is_wild])]
    # Two are let off: a code among them, and the base scenario.
    are_whole_numbers_rare = bool(is_whole[ordinary].sum() <= _RARE_WHOLE * len(ordinary) + 2 < len(ordinary))
    is_code, is_bound = _codes(values, errors, is_wild, trend.spread, are_whole_numbers_rare=are_whole_numbers_rare)
    is_wild &= ~is_bound
    size = max(float(np.abs(values[ordinary]).mean()), trend.spread)
    is_absurd = np.abs(errors) > _ABSURD * (size or 1e10)
    is_remarkable = (is_whole & are_whole_numbers_rare) | (is_shared & (is_shared[ordinary].mean() <= _RARE_TIES))
    is_odd = is_code | is_absurd | (is_wild & is_remarkable)
    return Suspects(errors, reaches, is_wild, is_code, is_absurd, is_odd, _clusters(errors, is_wild))


def stray_files(values: Floats, errors: Floats, files: Integers, spread: float) -> list[int]:
    """Those whose values differ from the rest in level or slope. A hand-off's files are alike but for chance."""
    rows = distinct(values)
    values, errors, files = values[rows], errors[rows], files[rows]
    numbers, which, counts = np.unique(files, return_inverse=True, return_counts=True)
    if np.count_nonzero(is_large := counts >= _FEWEST_IN_FILE) < 2:
        return []
    level = np.sign(errors) * (np.abs(errors) > _LEAST_ERROR * spread)
    slope = level * np.sign(values - errors - np.median(values - errors))
    stray = np.zeros(len(numbers), bool)
    for measure in (level, slope):
        means = np.bincount(which, measure) / counts
        stray |= np.abs(means - np.median(means[is_large])) > np.minimum(_STRAY_ERRORS / np.sqrt(counts), _STRAY_MEAN)
    return [int(number) for number in numbers[stray & is_large]]
