"""Which answers look wrong. A suspect is only ever asked about, and never dropped: it may be a true rare loss."""

from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.doubts.signs import ERROR_CODES, Mask
from scrflow.tasks.outside.rows import Rows
from scrflow.tasks.outside.trend import GAP, Trend, distinct, reach, spread_of

_ABSURD = 1e4  # times the usual size of a value
_FEWEST_ALIKE = 32  # rows with one number of paths, to be judged among themselves
_RARE_WHOLE, _RARE_TIES = 0.002, 0.1  # shares of the ordinary values, up to which such a value is remarkable
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS, _BY_CHANCE = 8, 64, 1e-3  # values that show whether others come up to a bound
_COMMON_BOUND, _LARGE_ERROR = 0.05, 0.95  # shares of the rows
_LEAST_CODE_ERROR = 0.25  # in spreads; the base scenario's true value is often round
_BASE_LEVEL, _BASE_ERRORS = 0.5, 6  # in spreads, and standard errors
_FEWEST_IN_HEAP, _HEAP = 5, 4  # rows with one value, and how many times those with any value near it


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
    """Of a value that `count` rows have, among the `others`.

    A floor or a zero payoff is a bound to which the others come up, and the more closely the more rows are on it.
    """
    others, counts = np.unique(others, return_counts=True)
    if len(others) < _FEWEST_NEIGHBOURS:
        return abs(code) > 1
    if others.min() < code < others.max():
        usual = counts[np.argsort(np.abs(others - code))[: 2 * _FEWEST_NEIGHBOURS]].max()
        return are_whole_numbers_rare or bool(count >= max(_FEWEST_IN_HEAP, _HEAP * usual))
    nearest = np.sort(np.abs(others - code))[: min(max(count, _FEWEST_NEIGHBOURS), _MOST_NEIGHBOURS)]
    return bool((1 - nearest[0] / nearest[-1]) ** (len(nearest) - 1) < _BY_CHANCE)


def _codes(
    values: Floats, errors: Floats, is_wild: Mask, spread: float, *, are_whole_numbers_rare: bool
) -> tuple[Mask, Mask]:
    """The rows with an error code, and those on a bound, of which the trend knows nothing."""
    codes, bounds, unique = np.zeros(len(values), bool), np.zeros(len(values), bool), np.unique(values)
    is_extreme = (values == unique[0]) | (values == unique[-1])
    # A floor holds a value back, nearer to the others than expected.
    outwards = np.where(is_extreme, errors * np.sign(values - values.mean()), np.abs(errors))
    usual, large = np.quantile(np.abs(errors[distinct(values)]), [0.5, _LARGE_ERROR])
    is_far = outwards > max(usual, _LEAST_CODE_ERROR * spread)
    is_very_far = is_far & (is_wild | (outwards > GAP * max(large, spread)))
    is_short = np.abs(unique - np.round(unique.clip(-1e15, 1e15), 6)) < 1e-9
    for code in unique[is_short].tolist():
        if float(f"{code:.15g}") not in ERROR_CODES:
            continue
        own, others = values == code, values[~is_wild & (values != code)]
        if _is_out_of_place(code, int(own.sum()), others, are_whole_numbers_rare=are_whole_numbers_rare):
            codes |= own & is_far[own].any()
        elif own.mean() > _COMMON_BOUND and is_extreme[own].all() and len(np.unique(others)) >= _FEWEST_NEIGHBOURS:
            bounds |= own
        else:
            codes |= own & is_very_far[own].any()
    return codes, bounds | (is_extreme & (outwards < 0) & ~codes)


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


def _base_offset(rows: Rows, values: Floats, trend: Trend, base: Floats, others: Mask) -> float:
    """By which the base scenario's rows are off as a whole, or 0. They move the SCR one for one, so need no gap."""
    if not len(own := values[(rows.inputs == base).all(axis=1)]) or others.sum() < _FEWEST_ALIKE:
        return 0.0
    expected, error = trend.at(base, rows.inputs[others], values[others])
    offset, error = float(np.median(own)) - expected, np.hypot(error, spread_of(own) / np.sqrt(len(own)))
    is_off = min(abs(offset), abs(own.mean() - expected)) > _BASE_LEVEL * trend.spread + _BASE_ERRORS * error
    return offset if is_off and trend.spread else 0.0


def suspects(rows: Rows, values: Floats, trend: Trend, base: Floats, *, may_be_nil: bool) -> Suspects:
    errors = values - trend(rows.inputs)
    is_wild = np.abs(errors) > GAP * (reaches := _reaches(rows, values, errors, trend.spread))
    is_whole, is_shared = values == np.round(values), _shared(rows, values)
    ordinary = np.flatnonzero(~is_wild)[distinct(values[~is_wild])]
    # Two are let off: a code among them, and the base scenario.
    are_whole_numbers_rare = bool(is_whole[ordinary].sum() <= _RARE_WHOLE * len(ordinary) + 2 < len(ordinary))
    is_code, is_bound = _codes(values, errors, is_wild, trend.spread, are_whole_numbers_rare=are_whole_numbers_rare)
    if may_be_nil and np.mean(values == 0) > 0.5:
        is_bound |= values == 0
    if not may_be_nil and len(values) >= _FEWEST_ALIKE and not np.ptp(values):  # one value, whatever the scenario
        is_code, is_bound = np.ones(len(values), bool), np.zeros(len(values), bool)
    is_wild, is_code, is_base = is_wild & ~is_bound, is_code & ~is_bound, (rows.inputs == base).all(axis=1)
    size = max(float(np.abs(values[ordinary]).mean()), trend.spread)
    is_absurd = (np.abs(errors) > _ABSURD * (size or 1e10)) & ~is_bound
    is_remarkable = (is_whole & are_whole_numbers_rare) | (is_shared & (is_shared[ordinary].mean() <= _RARE_TIES))
    is_odd = is_code | is_absurd | (is_wild & is_remarkable)
    clusters = _clusters(errors, is_wild)
    if offset := _base_offset(rows, values, trend, base, ~(is_wild | is_odd | is_base)):
        is_base &= ~is_odd
        errors[is_base], clusters[is_base], is_wild[is_base] = offset, -1, True
    return Suspects(errors, reaches, is_wild, is_code, is_absurd, is_odd, clusters)
