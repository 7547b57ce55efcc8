"""Hull-White rates and lognormal funds in equal steps, and the table that they fill.

A fund's log return in a step is

    y + (premium - v^2 / 2) length + v sqrt(length) z

where y is cash's, v is the fund's volatility, and the premium is 0 on risk-neutral paths.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scrflow.tasks.actuarial.rates import HullWhite, HullWhiteSteps, RateModel
from scrflow.tasks.arrays import Floats
from scrflow.tasks.sampling.loadings import loadings


@dataclass(frozen=True, eq=False)
class ScenarioTable:
    """Row t is the step from times[t] to times[t + 1]. The other axes are the paths'."""

    times: Floats
    """(steps + 1,), in years from today."""
    rates: Floats
    """(steps, ...): what cash earns in each step, a year, continuously compounded."""
    discount_factors: Floats
    """(steps + 1, ...): from each time to today. Row 0 is 1."""
    returns: Mapping[str, Floats]
    """{fund: (steps, ...)}: the total return in each step, 0.01 for 1%."""
    _model: RateModel

    def log_bond(self, years: float) -> Floats:
        """(steps, ...): the log price, at the start of each step, of 1 paid `years` later."""
        prices = np.empty(self.rates.shape)
        for step, (start, end) in enumerate(zip(self.times[:-1], self.times[1:], strict=True)):
            shift = _state_of(self._model, self.rates[step] * (end - start), end - start, start)
            prices[step] = self._model.log_bond(shift, years, time=start)
        return prices


def _state_of(rates: RateModel, log_growth: Floats, years: float, time: float) -> Floats:
    """The model's state at `time`, given the log of what cash grows by in the `years` after it."""
    intercept, slope = rates.bond(years, time=time)
    return (log_growth + intercept) / slope


def accumulated(steps: Floats) -> Floats:
    """(steps + 1, ...): the sums of the first 0, 1, 2, ... rows."""
    sums = np.zeros((len(steps) + 1, *steps.shape[1:]))
    np.cumsum(steps, axis=0, out=sums[1:])
    return sums


@dataclass(frozen=True, eq=False)
class Growth:
    """Logs of growth factors (step, ...). Cash's has axes of length 1 where it is the same on every path."""

    cash: Floats
    funds: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Economy:
    """The market of a `ScenarioGenerator` on its grid of times. `volatilities` are the funds', by name."""

    rates: HullWhite
    volatilities: Mapping[str, float]
    correlation: Floats
    """Of the funds, and then of the rate unless its volatility is 0."""
    times: Floats
    """From 0, in equal steps."""

    @property
    def length(self) -> float:
        return float(self.times[1])

    @property
    def factors(self) -> int:
        return len(self.correlation)

    def log_bonds(self, first: int, rate_shift: Floats) -> Floats:
        """(time, ...): the curve at times[first], for that time and each later one."""
        intercepts, slopes = self._curve_lines(first)
        shape = (-1, *[1] * rate_shift.ndim)
        return np.asarray(intercepts.reshape(shape) - slopes.reshape(shape) * rate_shift)

    def simulate(self, first: int, rate_shift: Floats, z: Floats) -> Growth:
        """From times[first], with the rates fitted to the curve of that time. z is (step * factors, ...).

        Where the grid goes on, cash has one step more than the funds, since its growth is known at a step's start.
        """
        steps = len(z) // self.factors
        cash = -np.diff(self.log_bonds(first, rate_shift)[: steps + 2], axis=0)
        if self.rates.volatility:
            cash = self._steps.log_growth(cash, self.rates.volatility, self._shocks(self.factors - 1, z))
        funds = {}
        for factor, (name, volatility) in enumerate(self.volatilities.items()):
            funds[name] = self._shocks(factor, z)
            funds[name] *= volatility * math.sqrt(self.length)
            funds[name] += cash[:steps] - volatility**2 * self.length / 2
        return Growth(cash, funds)

    def real_world(
        self, z: Floats, premiums: Mapping[str, float], rate_risk_price: float
    ) -> tuple[Floats, dict[str, Floats]]:
        """The rate shift and each fund's index (step + 1, n), from today. z is (step * factors, n).

        The short rate's drift is the risk-neutral one plus `rate_risk_price` times its volatility.
        """
        growth = self.simulate(0, np.zeros(1), z)
        times, durations = self.times[: len(growth.cash)], self._curve_lines(0)[1]
        rate_drift = rate_risk_price * self.rates.volatility * durations[: len(times), None]
        shifts = np.array([_state_of(self.rates, y, self.length, t) for y, t in zip(growth.cash, times, strict=True)])
        indices = {}
        for name, logs in growth.funds.items():
            drift = premiums.get(name, 0.0) * self.length + rate_drift[:-1] * durations[1]
            indices[name] = np.exp(accumulated(logs + drift))
        return shifts + rate_drift, indices

    def _shocks(self, factor: int, z: Floats) -> Floats:
        # A matrix product would round a path differently in calls of different sizes.
        loading = self._loadings[factor]
        shocks: Floats = loading[factor] * z[factor :: self.factors]
        for other in np.flatnonzero(loading[:factor]):
            shocks += loading[other] * z[other :: self.factors]
        return shocks

    @cached_property
    def _loadings(self) -> Floats:
        return loadings(self.correlation)

    @cached_property
    def _steps(self) -> HullWhiteSteps:
        return HullWhiteSteps(self.rates.speed, self.length)

    @cached_property
    def _lines(self) -> dict[int, Floats]:
        return {}

    def _curve_lines(self, first: int) -> Floats:
        """Kept, since they would take longer than a small call's paths."""
        if first not in self._lines:
            start = self.times[first]
            self._lines[first] = np.array([self.rates.bond(end - start, time=start) for end in self.times[first:]]).T
        return self._lines[first]
