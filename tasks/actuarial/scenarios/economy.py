"""Hull-White rates and lognormal funds in equal steps, and the table that they fill.

In each step, cash is the bond that matures at the step's end. With that numeraire the next rate and the funds' log
returns are jointly normal. So a step takes one normal for each of them, and is exact at any length:

    shift' = decay shift + s^2 drift_t + e_rate
    a fund's log return = y - var(e_fund) / 2 + e_fund,    e_fund = v W_fund + the noise of the integral of the rate

Here y is cash's log return, s is the rate's volatility, v is the fund's, and `shift` is `HullWhite`'s state.
See Brigo and Mercurio (2006), "Interest Rate Models: Theory and Practice", section 3.3 and appendix B.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from scrflow.tasks.actuarial.rates import HullWhite, Vasicek
from scrflow.tasks.arrays import Floats
from scrflow.tasks.drivers.copula import correlation_matrix
from scrflow.tasks.errors import InputError

RATE, RATE_SHIFT = "rate", "rate_shift"
MOST_STEPS_PER_YEAR, MOST_YEARS, MOST_FUND_VOLATILITY = 366, 200, 2.0
_WIDE = 256  # paths
_TAKEN = (RATE, RATE_SHIFT, "rates", "discount_factors")


class SpotShift(NamedTuple):
    """It adds `sizes` times a shape to the continuous spot rates: straight between the maturities, level beyond."""

    maturities: Floats
    shape: Floats
    sizes: Floats


@dataclass(frozen=True, eq=False)
class MarketStress:
    """A change of the market at time 0. Its arrays have the paths' axes, each of their length or of length 1."""

    spot_shifts: Sequence[SpotShift] = ()
    indices: Mapping[str, Floats] = field(default_factory=dict)
    """By fund: its index at time 0, where that is not 1."""
    volatilities: Mapping[str, Floats] = field(default_factory=dict)
    """By fund, or `RATE`: in place of the economy's."""


def accumulated(steps: Floats) -> Floats:
    """(steps + 1, ...): the sums of the first 0, 1, 2, ... rows."""
    sums = np.zeros((len(steps) + 1, *steps.shape[1:]))
    if sums[0].size < _WIDE:
        np.cumsum(steps, axis=0, out=sums[1:])
    else:  # the same bits, and several times as fast
        for step, row in enumerate(steps):
            np.add(sums[step], row, out=sums[step + 1])
    return sums


def _down(values: Floats, axes: int) -> Floats:
    """One for each time, shaped to broadcast with (time, ...)."""
    return values.reshape(-1, *[1] * axes)


def _durations(speed: float, years: Floats) -> Floats:
    return np.asarray(-np.expm1(-speed * years) / speed) if speed else years


@lru_cache(maxsize=16)
def _unit_covariance(speed: float, length: float) -> Floats:
    """Of the rate, its Brownian motion and its integral over a step, for a volatility of 1."""
    return Vasicek(speed, 0.0, 1.0).covariance(length, 1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Growth:
    """Paths in logs. The rate's arrays have axes of length 1 where they are the same on every path."""

    shifts: Floats
    """(steps + 1, ...): the rate's state at each time."""
    cash: Floats
    """(steps, ...)"""
    funds: Mapping[str, Floats]
    """{fund: (steps, ...)}"""


@dataclass(frozen=True, eq=False)
class Economy:
    """A risk-neutral market on a grid of times. Bonds, funds and their European options are exact on it.

    Attributes:
        volatilities: The funds', by name, relative to cash.
        correlation: Of the funds, and then of the rate unless its volatility is 0. The funds lead, since Sobol points
            are best in their first rows.
        times: From 0, in equal steps.
        stress: The rates are fitted to its curve, path by path.
    """

    rates: HullWhite
    volatilities: Mapping[str, float]
    correlation: Floats
    times: Floats
    stress: MarketStress = field(default_factory=MarketStress)

    @classmethod
    def of(
        cls,
        rates: HullWhite,
        volatilities: Mapping[str, float],
        correlations: Sequence[Sequence[str | float]],
        years: float,
        steps_per_year: int,
    ) -> "Economy":
        """Checked. `correlations` are (name, name, correlation), among the funds and `RATE`."""
        _check_funds(volatilities)
        times = np.arange(whole_steps("years", years, steps_per_year) + 1) / steps_per_year
        rates.curve.log_bond(times)  # refuses a curve that is too short
        if wrong := [pair for pair in correlations if np.ndim(np.array(pair, object)) != 1 or len(pair) != 3]:
            raise InputError(
                f'correlations: expected a list such as [["rate", "equity", -0.2]], found {wrong[0]!r} in it.'
            )
        matrix = correlation_matrix([*volatilities, RATE], correlations)  # type: ignore[arg-type]
        return cls(rates, dict(volatilities), matrix if rates.volatility else matrix[:-1, :-1].copy(), times)

    @property
    def length(self) -> float:
        return float(self.times[1])

    @property
    def factors(self) -> int:
        return len(self.correlation)

    @property
    def dimension(self) -> int:
        """The normals of a whole path."""
        return (len(self.times) - 1) * self.factors

    def under(self, stress: MarketStress) -> "Economy":
        return replace(self, stress=stress)

    def volatility(self, name: str) -> Floats | float:
        """Of a fund or of `RATE`, under the stress."""
        return self.stress.volatilities.get(name, self.rates.volatility if name == RATE else self.volatilities[name])

    def deflated_deviation(self, fund: str, steps: int) -> Floats:
        """Of the log of the fund's index times the deflator, after so many steps."""
        factor = list(self.volatilities).index(fund)
        return np.asarray(np.sqrt(steps * self._covariance(factor, factor)))

    def log_curve(self, maturities: Floats, axes: int) -> Floats:
        """(maturity, ...): the log prices of bonds at time 0, under the stress. The paths have so many `axes`."""
        logs = _down(self.rates.curve.log_bond(maturities), axes)
        for shift in self.stress.spot_shifts:
            logs = logs - _down(maturities * np.interp(maturities, shift.maturities, shift.shape), axes) * shift.sizes
        return logs

    def log_bonds(self, times: Floats, years: Floats | float, shifts: Floats) -> Floats:
        """(time, ...): the log price at each time of 1 paid `years` later, given the `shifts` (time or 1, ...)."""
        axes, speed = shifts.ndim - 1, self.rates.speed
        durations = _down(_durations(speed, np.broadcast_to(years, times.shape)), axes)
        variances = _down(_durations(2 * speed, times), axes) * self.volatility(RATE) ** 2
        forwards = self.log_curve(times + years, axes) - self.log_curve(times, axes)
        return np.asarray(forwards - variances * durations**2 / 2 - durations * shifts)

    def simulate(self, first: int, rate_shift: Floats, z: Floats) -> Growth:
        """From times[first], where the rate's state is `rate_shift` (...). z is (step * factors, ...)."""
        steps, speed = len(z) // self.factors, self.rates.speed
        times, decay = self.times[first : first + steps + 1], math.exp(-speed * self.length)
        means = _durations(speed, times) ** 2 / 2
        drifts = means[1:] - decay * means[:-1] - _unit_covariance(speed, self.length)[0, 2]
        if self.rates.volatility:
            shifts = np.empty((steps + 1, *z.shape[1:]))
            shifts[0] = rate_shift
            self._shocks(self.factors - 1, z, out=shifts[1:])
            shifts[1:] += _down(drifts, z.ndim - 1) * self.volatility(RATE) ** 2
            for step in range(steps):
                shifts[step + 1] += decay * shifts[step]
        else:
            shifts = _down(np.exp(-speed * self.times[: steps + 1]), z.ndim - 1) * rate_shift
        cash = self.log_bonds(times[:-1], self.length, shifts[:-1])
        np.negative(cash, out=cash)
        funds = {}
        for factor, name in enumerate(self.volatilities):
            funds[name] = self._shocks(factor, z)
            funds[name] += cash
            funds[name] -= self._covariance(factor, factor) / 2
        return Growth(shifts, cash, funds)

    def table(self, z: Floats) -> "ScenarioTable":
        """Risk-neutral from time 0, for z (dimension, ...)."""
        return ScenarioTable.of(self, self.simulate(0, np.zeros([1] * (z.ndim - 1)), z), z.shape[1:])

    def real_world(
        self, z: Floats, premiums: Mapping[str, float], rate_risk_price: float
    ) -> tuple[Floats, dict[str, Floats]]:
        """The rate shift and each fund's index (step + 1, n), from today. z is (step * factors, n).

        The short rate's drift is the risk-neutral one plus `rate_risk_price` times its volatility.
        """
        growth = self.simulate(0, np.zeros(1), z)
        durations = _durations(self.rates.speed, self.times[: len(growth.shifts)])
        rate_drift = rate_risk_price * self.rates.volatility * durations[:, None]
        indices = {}
        for name, logs in growth.funds.items():
            drift = premiums.get(name, 0.0) * self.length + rate_drift[:-1] * durations[1]
            indices[name] = np.exp(accumulated(logs + drift))
        return growth.shifts + rate_drift, indices

    def _covariance(self, row: int, column: int) -> Floats | float:
        """Of the e of two factors, the `column` being no later than the `row`."""
        unit, funds = _unit_covariance(self.rates.speed, self.length), list(self.volatilities)
        rate = self.volatility(RATE)

        def with_rate(fund: int) -> Floats | float:
            return self.volatility(funds[fund]) * self.correlation[fund, -1] * rate if self.rates.volatility else 0.0

        if column == len(funds):
            return rate**2 * float(unit[0, 0])
        if row == len(funds):
            return with_rate(column) * float(unit[0, 1]) + rate**2 * float(unit[0, 2])
        own = self.volatility(funds[row]) * self.volatility(funds[column]) * float(self.correlation[row, column])
        of_rates = (with_rate(row) + with_rate(column)) * float(unit[1, 2]) + rate**2 * float(unit[2, 2])
        return own * self.length + of_rates

    @cached_property
    def _loadings(self) -> list[list[Floats]]:
        """The lower-triangular factor of `_covariance`, which may be singular, and may differ from path to path."""
        rows: list[list[Floats]] = []
        for row in range(self.factors):
            own: list[Floats] = []
            rows.append(own)
            for column in range(row + 1):
                whole = np.asarray(self._covariance(row, column))
                rest = whole - sum(a * b for a, b in zip(own, rows[column], strict=False))
                if column == row:
                    own.append(np.sqrt(np.where(rest > 1e-14 * whole, rest, 0.0)))
                else:
                    pivot = rows[column][column]
                    own.append(rest / np.where(pivot > 0, pivot, np.inf))
        return rows

    def _shocks(self, factor: int, z: Floats, out: Floats | None = None) -> Floats:
        # A matrix product would round a path differently in calls of different sizes.
        *others, own = self._loadings[factor]
        shocks: Floats = np.multiply(own, z[factor :: self.factors], out=out)
        for other, loading in enumerate(others):
            if loading.any():
                shocks += loading * z[other :: self.factors]
        return shocks


@dataclass(frozen=True, eq=False)
class ScenarioTable:
    """Economic scenarios. Where there is a row for each step, row t is from times[t] to times[t + 1].

    The other axes are the paths'.
    """

    times: Floats
    """(steps + 1,), in years from today."""
    rates: Floats
    """(steps, ...): what cash earns in each step, a year, continuously compounded."""
    discount_factors: Floats
    """(steps + 1, ...): from each time to today. Row 0 is 1."""
    returns: Mapping[str, Floats]
    """{fund: (steps, ...)}: the total return in each step, 0.01 for 1%."""
    _economy: Economy
    _shifts: Floats

    @classmethod
    def of(cls, economy: Economy, growth: Growth, paths: tuple[int, ...]) -> "ScenarioTable":
        """It spoils the `growth`."""
        steps = len(growth.cash)
        return cls(
            economy.times.copy(),
            np.broadcast_to(growth.cash / economy.length, (steps, *paths)),
            np.broadcast_to(np.exp(-accumulated(growth.cash)), (steps + 1, *paths)),
            {name: np.expm1(logs, out=logs) for name, logs in growth.funds.items()},
            economy,
            growth.shifts,
        )

    def index(self, fund: str) -> Floats:
        """(steps + 1, ...): the fund's total-return index. At time 0 it is 1, or the driver that is bound to it."""
        if fund not in self.returns:
            raise ValueError(f'There is no fund "{fund}". The funds are {", ".join(self.returns) or "none"}.')
        index = np.empty(self.discount_factors.shape)
        index[0] = self._economy.stress.indices.get(fund, 1.0)
        for step, returns in enumerate(self.returns[fund]):
            index[step + 1] = index[step] * (1 + returns)
        return index

    def bond(self, years: float) -> Floats:
        """(steps + 1, ...): the price, at each time, of 1 paid `years` later."""
        return np.broadcast_to(np.exp(self._log_bonds(years, len(self.times))), self.discount_factors.shape)

    def log_bond(self, years: float) -> Floats:
        """(steps, ...): the log price, at the start of each step, of 1 paid `years` later."""
        return np.broadcast_to(self._log_bonds(years, len(self.rates)), self.rates.shape).copy()

    def _log_bonds(self, years: float, count: int) -> Floats:
        if not years >= 0:
            raise ValueError(f"A bond needs a number of years of 0 or more; found {years:g}.")
        return self._economy.log_bonds(self.times[:count], years, self._shifts[:count])


def whole_steps(key: str, years: float, steps_per_year: int) -> int:
    if not np.isclose(years * steps_per_year, round(years * steps_per_year), rtol=1e-9, atol=0):
        raise InputError(f"{key}: expected a whole number of steps of 1/{steps_per_year} year, found {years:g}.")
    return round(years * steps_per_year)


def _check_funds(volatilities: Mapping[str, float]) -> None:
    for name, volatility in volatilities.items():
        if not isinstance(name, str) or name in _TAKEN or "@" in name:
            raise InputError(f'A fund cannot be called {name!r}. Use text with no "@", other than {", ".join(_TAKEN)}.')
        if not 0 <= volatility <= MOST_FUND_VOLATILITY:
            raise InputError(
                f'Fund "{name}": expected a volatility from 0 to 2, found {volatility:g}. For 20%, write 0.2.'
            )
