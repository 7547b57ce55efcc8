"""Whether the software has changed its units, its sign or its assumptions, between hand-offs or within one.

The proof is always a row that was asked for twice. A pattern in the values only says which rows to ask for.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.doubts.runs import RUN_SCORE, SHORTEST_RUN, best_run
from scrflow.tasks.doubts.signs import Mask
from scrflow.tasks.outside.evidence import Evidence, repeat_count
from scrflow.tasks.outside.trend import Trend, distinct

_SAME = 0.005  # in spreads: room for saving values with fewer digits
_FAR = 0.1  # in spreads, for software that should give the same values
_LINE = 0.02  # of the differences: what a change of units or of sign leaves unexplained
_FALSE_ALARM, _COMMON = 1e-5, 0.05
_OTHER_SIZE, _FEWEST_FOR_SIZE = 8.0, 12  # chance gives such a ratio to the median of so many less than once in 10^4
_DRIFT_LEVEL, _DRIFT_SLOPE, _DRIFT_ERRORS = 0.75, 0.6, 6  # in spreads, as a share of the slope, and standard errors
_FEWEST_FOR_DRIFT, _FEWEST_SAMPLED = 30, 8
_RETRIED_LEVEL, _RETRIED_ERRORS = 0.25, 4  # in spreads, and standard errors
_OTHER_LEVEL, _OTHER_UNITS = 0.5, 100  # a share of the value that a year's drift stays below, and a ratio
_OTHER_UNITS_SPREAD = 0.25  # the share of the spread that is still allowed beyond that ratio


def differing(old: Floats, new: Floats, spread: float) -> Mask:
    return np.asarray(np.abs(new - old) > _SAME * spread + 1e-9 * np.abs(old))


def _is_significant(score: float, freedom: int) -> bool:
    return bool(2 * stdtr(freedom, -abs(score)) < _FALSE_ALARM)


def _fair(evidence: Evidence, checks: Integers) -> Integers:
    """The rows were chosen for their distinct values, so one that now has a common payoff, such as 0, shows nothing."""
    first = evidence.values[evidence.hand_offs == evidence.hand_offs[0]]
    return checks[[np.mean(first == value) < _COMMON for value in evidence.checks.values[checks]]]


def _have_changed(evidence: Evidence, checks: Integers, spread: float) -> bool:
    """Whether they differ by more than other random numbers would explain. A fault in a single row is no change."""
    old, new = evidence.pairs(checks)
    if differing(old, new, spread).mean() <= 0.25:
        return False
    if evidence.is_reproducible and np.mean(np.abs(new - old) > _FAR * spread) > 0.25:
        return True
    old, new = evidence.pairs(_fair(evidence, checks))
    differences, count = new - old, len(old)
    if count < 4 or not np.ptp(old) or not differences.any():
        return False
    line = np.polynomial.Polynomial.fit(old, differences, 1)
    if np.abs(differences - line(old)).max() <= _LINE * np.median(np.abs(differences)):
        return True
    # Were the two alike, their differences would have a mean of 0, and would not go with their sums (Pitman 1939).
    ranks = [np.argsort(np.argsort(own)) for own in (differences, old + new)]
    rho = float(np.corrcoef(ranks).min()) if count >= _FEWEST_FOR_SIZE else 0.0
    if _is_significant(differences.mean() / differences.std(ddof=1) * np.sqrt(count), count - 1):
        return True
    if _is_significant(rho * np.sqrt((count - 2) / max(1 - rho**2, 1e-12)), count - 2):
        return True
    before, after = np.median(np.abs(old)), np.median(np.abs(new))
    return count >= _FEWEST_FOR_SIZE and not before / _OTHER_SIZE < after < before * _OTHER_SIZE


@dataclass(frozen=True)
class Drift:
    """By which later values leave the trend of earlier ones, in ordinary scenarios: level + slope (trend - centre)."""

    trend: Trend
    centre: float
    level: float
    slope: float
    is_scaled: bool

    @classmethod
    def of(cls, old_inputs: Floats, old: Floats, inputs: Floats, values: Floats) -> "Drift | None":
        """None unless it is large, and beyond chance."""
        trend = Trend.fit(old_inputs, old, np.ones(len(old), np.int64))
        fitted, furthest = trend(old_inputs), np.quantile(trend.outlying(old_inputs), 0.75)
        noise, (low, centre, high) = np.quantile(np.abs(old - fitted), 0.75), np.quantile(fitted, [0.1, 0.5, 0.9])
        limit, lines, variances = 3 * max(noise, trend.spread), [], np.zeros(2)
        for own_inputs, own in ((old_inputs, old), (inputs, values)):  # the trend need not be the old values' mean
            expected = trend(own_inputs)
            body = (trend.outlying(own_inputs) <= furthest) & (low <= expected) & (expected <= high)
            if np.count_nonzero(body) < _FEWEST_FOR_DRIFT or np.ptp(expected[body]) <= _SAME * limit:
                return None
            errors = np.clip((own - expected)[body], -limit, limit)
            line, covariance = np.polyfit(expected[body] - centre, errors, 1, cov=True)
            lines.append(line)
            variances += np.diag(covariance)
        (slope, level), (of_slope, of_level) = lines[1] - lines[0], _DRIFT_ERRORS * np.sqrt(variances)
        overfit = len(trend.coefficients) / trend.rows * noise**2 / (trend.spread**2 or np.inf)
        is_scaled = bool(abs(slope) > _DRIFT_SLOPE + overfit + of_slope)
        is_shifted = abs(level) > _DRIFT_LEVEL * trend.spread + of_level
        return cls(trend, centre, level, slope, is_scaled) if is_shifted or is_scaled else None

    def is_borne_out(self, inputs: Floats, differences: Floats) -> bool:
        """By repeated rows, however noisy. A true jump can look like a drift, and they know nothing of it."""
        left = differences - self.level - self.slope * (self.trend(inputs) - self.centre)
        return bool(differences @ differences - left @ left > 4 * np.mean(left**2))


def _drift(evidence: Evidence, later: Mask) -> Drift | None:
    inputs, values, before = evidence.rows.inputs, evidence.values, ~evidence.is_new
    return Drift.of(inputs[before], values[before], inputs[later], values[later]) if before.any() else None


def changed_repeats(evidence: Evidence, batch: int) -> Integers | None:
    """The repeats of this batch, if they show a change."""
    checks = evidence.checks
    if not len(own := np.flatnonzero(checks.of_kind("repeat") & (checks.batches == batch))):
        return None
    old, new = evidence.pairs(own)
    if _have_changed(evidence, own, spread := float(old.std())):
        return own
    if differing(old, new, spread).mean() <= 0.25 or not (drift := _drift(evidence, evidence.is_new)):
        return None
    old, new = evidence.pairs(fair := _fair(evidence, own))
    return own if len(fair) and drift.is_borne_out(evidence.rows.inputs[checks.origins[fair]], new - old) else None


def _passage(evidence: Evidence, rows: Integers, scale: float) -> Integers:
    """Of rows whose scenarios are in a random order: a run whose level, slope or size differs from the rest's."""
    scenarios = evidence.rows.take(rows).scenarios()
    if (count := int(scenarios[-1]) + 1) < 4 * SHORTEST_RUN:
        return rows[:0]
    expected = evidence.expected[rows]
    errors = np.clip(evidence.values[rows] - expected, -3 * scale, 3 * scale)
    sizes = np.abs(evidence.values[rows])
    measures = errors, errors * np.sign(expected - np.median(expected)), scale * np.sign(sizes - np.median(sizes))
    scores = np.array([np.bincount(scenarios, own) / np.bincount(scenarios) for own in measures])
    scores -= scores.mean(axis=1, keepdims=True)
    start, stop, measure, score = best_run(scores)
    inside = (start <= np.arange(count)) & (np.arange(count) < stop)
    if score < RUN_SCORE or abs(scores[measure, inside].mean() - scores[measure, ~inside].mean()) < scale / 2:
        return rows[:0]
    return np.asarray(rows[inside[scenarios]])


def out_of_line(evidence: Evidence) -> Iterator[Mask]:
    """Groups of new rows that may be from other software than the rest."""
    is_new, errors = evidence.is_new, evidence.values - evidence.expected
    spread, everything = evidence.trend.spread, np.arange(len(errors))
    scale = max(float(np.quantile(np.abs(errors[is_new][distinct(evidence.values[is_new])]), 0.75)), _FAR * spread)
    if (is_mixed := is_new & evidence.is_mixed).any() and len(rows := _passage(evidence, everything[is_mixed], scale)):
        yield np.isin(everything, rows)
    if (is_retried := is_new & evidence.is_retried).any():
        allowed = max(_RETRIED_LEVEL * spread, _RETRIED_ERRORS * scale / np.sqrt(is_retried.sum()))
        if abs(np.median(errors[is_retried])) > allowed:
            yield is_retried
    if (is_unguarded := is_new & evidence.is_unguarded).any() and _drift(evidence, is_unguarded):
        yield is_unguarded


def sampled(evidence: Evidence) -> tuple[list[int], Integers | None]:
    """Rows to ask for again, of a group that is out of line and of the rest; or else the samples that show a change."""
    checks, count = evidence.checks, max(repeat_count(evidence.software), _FEWEST_SAMPLED)
    for inside in out_of_line(evidence):
        wanted = []
        for side in (inside, evidence.is_new & ~inside):
            own, rows = np.flatnonzero(checks.of_kind("sample") & side[checks.origins]), evidence.spanning(side, count)
            if 2 * len(own) < len(rows):
                wanted += rows
            elif len(own := own[-count:]):
                old, new = evidence.pairs(own)
                spread = min(evidence.trend.spread, float(np.std(new))) if len(own) >= 4 else evidence.trend.spread
                if _have_changed(evidence, own, spread):
                    return [], own[differing(old, new, spread)]
        if wanted:
            return wanted, None
    return [], None


def other_level(evidence: Evidence, stated: float) -> float | None:
    """The value in the base scenario, if the `stated` one seems to have another sign or unit."""
    ordinary, spread = ~evidence.suspects.any, evidence.trend.spread
    if not ordinary.any():
        return None
    found, error = evidence.trend.at(evidence.base, evidence.rows.inputs[ordinary], evidence.values[ordinary])
    if 0 < _OTHER_UNITS * abs(stated) < abs(found):
        spread *= _OTHER_UNITS_SPREAD
    allowed = max(_OTHER_LEVEL * max(abs(found), abs(stated)), spread + _DRIFT_ERRORS * error)
    return found if abs(found - stated) > allowed else None
