"""Whether discounted prices keep their mean, as they must on risk-neutral paths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from scrflow.tasks.arrays import Floats

FEWEST_PATHS = 1000
WIDEST_BAND = 0.05
"""Of a test on sets. Where chance explains a larger gap, a mean within it shows too little to pass."""
PASSED, PASSED_IN_PART, INCONCLUSIVE, FAILED = "passed", "passed in part", "inconclusive", "failed"
_FALSE_ALARMS = 1e-3
_LARGEST_ERROR = 0.05  # beyond it, nearly any table would be within its standard errors
_ROUNDING = 1e-9
_MOST_LOG_VARIANCE = 100.0  # its exponential stays finite, and is far too large for any test


@dataclass(frozen=True, eq=False)
class MartingaleTest:
    passed: bool
    summary: str
    """The verdict, with the mean that is furthest from 1."""
    times: Floats
    means: Mapping[str, Floats]
    """{name: (times,) or (times, scenarios)}. Each should be 1."""
    standard_errors: Mapping[str, Floats]

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.summary


def martingale_test(times: Floats, ratios: Mapping[str, Floats]) -> MartingaleTest:
    """`ratios` (time, ..., path) are discounted prices over the price at the start."""
    with np.errstate(all="ignore"):
        means = {name: ratio.mean(axis=-1) for name, ratio in ratios.items()}
        errors = {name: _standard_error(ratio) for name, ratio in ratios.items()}
        mean, error = np.array(list(means.values())), np.array(list(errors.values()))
        gaps = np.abs(mean - 1) / (error + _ROUNDING)
    limit = -ndtri(_FALSE_ALARMS / 2 / gaps.size)
    worst = np.unravel_index(np.argmax(gaps), gaps.shape)
    place = f"{list(ratios)[worst[0]]} at {times[worst[1]]:.4g} years"
    place += f" in scenario {worst[2]}" if len(worst) > 2 else ""
    found = f"The furthest mean from 1 is {mean[worst]:.6f}, of {place}: {gaps[worst]:.3g} standard errors"
    passed = False
    if np.isnan(gaps[worst]):
        summary = f"Failed. The table has a price that is not a positive number, in {place}."
    elif gaps[worst] > limit:
        summary = f"Failed. {found}, where chance explains {limit:.2g}."
    elif error.max() > _LARGEST_ERROR:
        summary = f"Not passed: a standard error of {error.max():.2g} is too large to tell. Use more paths."
    else:
        passed = True
        summary = f"Passed. {found}. A gap of {limit * error.max():.2g} would have shown at any time."
    return MartingaleTest(passed, summary, times, means, errors)


def _standard_error(ratio: Floats) -> Floats:
    least = _least_deviation(np.log(ratio).var(axis=-1), 1)
    return np.asarray(np.maximum(ratio.std(axis=-1), least) / np.sqrt(ratio.shape[-1] - 1))


def _least_deviation(log_variance: Floats, points: float) -> Floats:
    """Of the mean of a set of lognormal prices whose expectation is 1, however evenly its `points` are spread.

    A sample that lacks its rare large values has too small a mean and too small a spread, and would look wrong. An
    even set has one point in the highest 1 / `points` of the distribution, and this is the noise of that point alone.
    """
    variance, edge = np.clip(log_variance, 0, _MOST_LOG_VARIANCE), -ndtri(1 / points)
    square = np.exp(variance) * ndtr(2 * np.sqrt(variance) - edge) / points
    return np.asarray(np.sqrt(np.maximum(square - ndtr(np.sqrt(variance) - edge) ** 2, 0)))


@dataclass(frozen=True, eq=False)
class SetsTest:
    """A martingale test on independent sets of simulations, such as scrambled Sobol sets.

    Attributes:
        names: Of the assets.
        times: In years, from 0.
        means: (asset, time): the mean deflated price over the price at time 0, which should be 1. It is NaN where a
            price is not a positive number.
        bands: (asset, time): the gap from 1 that chance explains. Sound scenarios have a mean outside its band, at any
            time and for any asset, in about 1 test of 1,000 or fewer.
    """

    simulations: int
    names: Sequence[str]
    times: Floats
    means: Floats
    bands: Floats

    @cached_property
    def gaps(self) -> Floats:
        """(asset, time), in bands."""
        return np.where(np.isnan(self.means), np.inf, np.abs(self.means - 1) / self.bands)

    @cached_property
    def reaches(self) -> list[int]:
        """For each asset, the last of the `times` up to which its bands are narrow enough for a pass."""
        is_narrow = np.logical_and.accumulate(self.bands[:, 1:] <= WIDEST_BAND, axis=1)
        return list(is_narrow.sum(axis=1).tolist())

    def verdict(self, assets: slice = slice(None)) -> str:
        reach = min(self.reaches[assets])
        if self.gaps[assets].max() > 1:
            return FAILED
        return PASSED if reach == len(self.times) - 1 else PASSED_IN_PART if self.times[reach] >= 1 else INCONCLUSIVE

    @property
    def summary(self) -> str:
        verdict, reach = self.verdict(), min(self.reaches)
        if verdict == FAILED:
            asset, time = worst = np.unravel_index(np.argmax(self.gaps), self.gaps.shape)
            place = f"{self.names[int(asset)]} at year {self.times[time]:.4g}"
            if np.isnan(self.means[worst]):
                return f"Failed. The {place} has a price that is not a positive number."
            found, band = 100 * (self.means[worst] - 1), 100 * self.bands[worst]
            return f"Failed. The mean of the {place} is off by {found:+.3g}%, where chance explains {band:.2g}%."
        within = f"Every mean is within what chance explains, which is {self.bands[:, : reach + 1].max():.2%} at most."
        if verdict == PASSED:
            return f"Passed. {within}"
        too_few = f"too few to test the {self.names[self.reaches.index(reach)]} to within {WIDEST_BAND:.0%}"
        if verdict == INCONCLUSIVE:
            return f"Inconclusive. Nothing failed, but the simulations are {too_few}."
        return (
            f"Passed up to year {self.times[reach]:.4g} of {self.times[-1]:.4g}. {within} Later nothing failed, but "
            f"the simulations are {too_few}."
        )


class MartingaleTally:
    """Sums for a `SetsTest`, whose size does not grow with the simulations or the sets."""

    def __init__(self, names: Sequence[str], times: Floats) -> None:
        self._names, self._times = names, times
        self._simulations = self._sets = 0
        self._logs, self._log_squares = np.zeros((2, len(names), len(times)))
        # Of the ratios less 1: in the set that is open, and over the means of the closed ones, each by its size.
        self._open, self._sums, self._squares = np.zeros((3, len(names), len(times)))

    def add(self, asset: int, ratios: Floats) -> None:
        """To the open set. `ratios` (time, simulation) are deflated prices over the price at time 0."""
        with np.errstate(all="ignore"):
            logs = np.log(ratios)
            self._logs[asset] += logs.sum(axis=1)
            self._log_squares[asset] += np.einsum("ts,ts->t", logs, logs)
            self._open[asset] += ratios.sum(axis=1) - ratios.shape[1]

    def close_set(self, simulations: int) -> None:
        """The sets should be about equally large."""
        self._sums += self._open
        self._squares += self._open**2 / simulations
        self._open[:] = 0
        self._sets, self._simulations = self._sets + 1, self._simulations + simulations

    def test(self) -> SetsTest:
        count, sets = self._simulations, self._sets
        freedom = max(sets - 1, 1)
        with np.errstate(all="ignore"):
            log_variances = self._log_squares / count - (self._logs / count) ** 2
            spread = np.sqrt(np.maximum(self._squares / count - (self._sums / count) ** 2, 0))
            errors = np.maximum(spread, _least_deviation(log_variances, count / sets)) / np.sqrt(freedom)
        if sets == 1:
            errors[:, 1:] = np.inf
        bands = -stdtrit(freedom, _FALSE_ALARMS / 2 / errors.size) * errors + _ROUNDING
        is_valid = np.isfinite(log_variances)
        means = np.where(is_valid, 1 + self._sums / count, np.nan)
        return SetsTest(count, self._names, self._times, means, np.where(is_valid, bands, np.inf))
