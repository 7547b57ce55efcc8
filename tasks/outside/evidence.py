"""All that the software has answered up to a hand-off, as the checks see it, and which of it looks wrong.

A suspect is only ever asked about, and never dropped: it may be a true rare loss.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.doubts.signs import ERROR_CODES, Mask
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.outside.rows import ROW_LIMIT, CheckKind, Rows, seeds_at
from scrflow.tasks.outside.software import Software
from scrflow.tasks.outside.trend import GAP, Trend, distinct, evenly, reach, spread_of

_ROUNDED_CODES = np.array(sorted(ERROR_CODES), np.float32)
_ABSURD = 1e4  # times the usual size of a value
_FEWEST_ALIKE = 32  # rows with one number of paths, to be judged among themselves
_RARE_WHOLE, _RARE_TIES = 0.002, 0.1  # shares of the ordinary values, up to which such a value is remarkable
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS, _BY_CHANCE = 8, 64, 1e-3  # values that show whether others come up to a bound
_COMMON_BOUND, _LARGE_ERROR = 0.05, 0.95  # shares of the rows
_LEAST_CODE_ERROR = 0.25  # in spreads; the base scenario's true value is often round
_BASE_LEVEL, _BASE_ERRORS = 0.5, 6  # in spreads, and standard errors
_FEWEST_IN_HEAP, _HEAP = 5, 4  # rows with one value, and how many times those with any value near it
STEPPED_VALUES = 16
"""Software or a driver with no more distinct values than this moves only in steps."""

_STEPS = (0.02, -0.02, 0.25, -0.25)  # in deviations: short ones stay on a jump, and long ones outdo rounding
_LAST_DIGITS = 1e-9  # relative
_SHARE_EQUAL = 0.25  # of the rows that were asked for twice; the others may be the faults in question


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
    # All values may be short, and the exact test is slow.
    is_near_a_code = np.isin(unique.clip(-1e30, 1e30).astype(np.float32), _ROUNDED_CODES)
    for code in unique[is_short & is_near_a_code].tolist():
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


def repeat_count(software: Software) -> int:
    """Software with paths may draw others each time, and then it takes more rows to see a change, if it has them."""
    return 4 if software.deterministic else min(max((software.max_rows or ROW_LIMIT) // 50, 4), 16)


@dataclass(frozen=True)
class Checks:
    """The answered rows that check others, in the order of asking."""

    origins: Integers
    """The row that each is about."""
    kinds: list[CheckKind]
    values: Floats
    batches: Integers
    """Those that were asked for together share a number."""

    def of_kind(self, *kinds: CheckKind) -> Mask:
        return np.array([own in kinds for own in self.kinds], bool)


@dataclass(frozen=True)
class Evidence:
    """The arrays have an entry for each answered row, in the order of the requests."""

    software: Software
    drivers: DriverSpace
    rows: Rows
    values: Floats
    hand_offs: Integers
    is_new: Mask
    """Under review. The others have been believed."""
    is_mixed: Mask
    """Its request has the scenarios in a random order, and the user has not vouched for it."""
    is_retried: Mask
    """It had no number at first, and the user has not vouched for its request."""
    is_unguarded: Mask
    """Its hand-off is a later one with no repeats, as in a store of format 2, and the user has not vouched for it."""
    is_vouched: Mask
    is_corrected: Mask
    """By the user, whose value no check may replace."""
    is_replaced: Mask
    """By the value of a check."""
    checks: Checks
    whole: "Evidence | None" = None
    """Of own funds, if these values are only one of their lines. A line may well be nil, or have no noise."""

    @cached_property
    def base(self) -> Floats:
        return np.array(list(self.drivers.base.values()))

    @cached_property
    def trend(self) -> Trend:
        return Trend.fit(self.rows.inputs, self.values, self.hand_offs)

    @cached_property
    def expected(self) -> Floats:
        """The trend in each row."""
        return self.trend(self.rows.inputs)

    @cached_property
    def suspects(self) -> Suspects:
        return suspects(self.rows, self.values, self.trend, self.base, may_be_nil=self.whole is not None)

    def pairs(self, checks: Integers | Mask) -> tuple[Floats, Floats]:
        """The first values, and those of these checks."""
        return self.values[self.checks.origins[checks]], self.checks.values[checks]

    @cached_property
    def is_reproducible(self) -> bool:
        """Whether a seed names the random numbers. Equal repeats show that only if other seeds give other values."""
        if self.whole is not None:
            return self.whole.is_reproducible
        if self.software.deterministic or self.software.economy:
            return True
        old, new = self.pairs(self.checks.of_kind("repeat", "sample"))
        gaps = np.diff(self.values, prepend=np.nan)[self.rows.is_repeat()]
        if not len(old) or not len(gaps):
            return False
        return bool(np.isclose(new, old, _LAST_DIGITS, 0).mean() >= _SHARE_EQUAL and np.mean(gaps != 0) > 0.5)

    def spanning(self, among: Mask, count: int) -> list[int]:
        """The cheapest of these rows, with distinct values, from the lowest expected value to the highest."""
        rows, paths = np.flatnonzero(among)[distinct(self.values[among])], self.rows.paths
        rows = rows[paths[rows] <= np.sort(paths[rows])[:count].max(initial=0)]
        return list(evenly(rows[np.argsort(self.expected[rows], kind="stable")], count).tolist())

    def repeatable(self) -> list[int]:
        """Ordinary rows of the first hand-off, so that no drift adds up."""
        return self.spanning((self.hand_offs == self.hand_offs[0]) & ~self.suspects.any, repeat_count(self.software))

    def check_rows(self, row: int, kind: CheckKind, stream: str) -> Rows:
        """`stream` names the seeds that are not the row's own."""
        is_deterministic, is_base = self.software.deterministic, (self.rows.inputs[row] == self.base).all()
        # A loss may move with the seed alone. The base scenario's must agree with its neighbours'.
        steps = np.array([0.0] if kind != "near" else _STEPS if is_deterministic or is_base else [*_STEPS, 0.0])
        own = self.rows.take(np.full(len(steps), row))
        fresh = seeds_at(int(own.seeds[0]), f"{stream}/{kind}", np.arange(len(steps)))
        if kind != "near":
            return Rows(own.inputs, own.paths, fresh if is_deterministic and kind == "again" else own.seeds)
        moves = np.array([len(np.unique(column[:1000])) > STEPPED_VALUES for column in self.rows.inputs.T])
        ways = np.random.default_rng(own.seeds[0]).uniform(-1, 1, own.inputs.shape)[np.arange(len(steps)) // 2]
        moved = own.inputs + steps[:, None] * ways * self.trend.deviations * moves
        inputs, clipped = (
            self.drivers.within_ranges(dict(zip(self.drivers.base, some.T, strict=True)))
            for some in (moved, own.inputs)
        )
        inputs = np.where(clipped == own.inputs, inputs, own.inputs)  # a move or a stress can leave a range
        return Rows(inputs, own.paths, np.where(is_deterministic | (steps == 0), fresh, own.seeds))
