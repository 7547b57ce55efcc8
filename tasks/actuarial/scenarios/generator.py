"""A scenario generator that has the model contract's parts, so that a cash-flow model can inherit them."""

import operator
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from scrflow.tasks.actuarial.rates import HullWhite
from scrflow.tasks.actuarial.scenarios.economy import Economy, Growth, ScenarioTable, accumulated
from scrflow.tasks.actuarial.scenarios.martingale import FEWEST_PATHS, MartingaleTest, martingale_test
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.drivers.copula import correlation_matrix
from scrflow.tasks.drivers.driver import FAR_SCORE
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError

RATE_SHIFT = "rate_shift"
_RATE = "rate"
_TAKEN = (_RATE, RATE_SHIFT, "rates", "discount_factors")
_MOST_STEPS_PER_YEAR = 366
_MOST_SHIFT = 0.25  # a larger one is in per cent


class ScenarioGenerator:
    """Tables of Hull-White rates and lognormal funds: risk-neutral from today, or real-world until the horizon.

    The state holds each fund's index, which is 1 today, and `rate_shift`: at the horizon under those names, and after
    each earlier step as NAME@STEP.
    """

    def __init__(
        self,
        rates: HullWhite,
        *,
        years: float,
        fund_volatilities: Mapping[str, float] | None = None,
        fund_premiums: Mapping[str, float] | None = None,
        correlations: Sequence[tuple[str, str, float]] = (),
        rate_risk_price: float = 0.0,
        driver_space: DriverSpace | None = None,
        steps_per_year: int = 12,
        horizon: float = 1.0,
    ) -> None:
        volatilities, premiums = dict(fund_volatilities or {}), dict(fund_premiums or {})
        _check_funds(rates, volatilities, premiums, rate_risk_price)
        steps, early = _steps_in(years, horizon, steps_per_year)
        times = np.arange(steps + 1) / steps_per_year
        rates.curve.log_bond(times)  # refuses a curve that is too short
        market = [*volatilities, RATE_SHIFT] if rates.volatility else [*volatilities]
        if driver_space is not None:
            _check_driver_space(driver_space, market, has_premiums=bool(premiums or rate_risk_price))

        self.factor_correlation = _factor_correlation(volatilities, rates, correlations)
        self.factors = len(self.factor_correlation)
        self.today_dimension, self.today_times = steps * self.factors, times[1:]
        self.inner_dimension, self.inner_times = (steps - early) * self.factors, times[1 : steps - early + 1]
        self.outer_dimension = driver_space.dimension if driver_space else early * self.factors
        self.outer_times = None if driver_space else times[1 : early + 1]
        self.drivers = list(driver_space.base) if driver_space else market
        self.driver_space = driver_space

        # With two underscores, so that no attribute of a user's model can take their place.
        self.__economy = Economy(rates, volatilities, self.factor_correlation, times)
        self.__early, self.__premiums, self.__rate_risk_price = early, premiums, rate_risk_price
        self.__space, self.__has_shift = driver_space, RATE_SHIFT in self.drivers

    @cached_property
    def driver_ranges(self) -> dict[str, tuple[float, float]] | None:
        return self.__space.ranges if self.__space else None

    def outer(self, z: Floats) -> State:
        """z (outer_dimension, n) -> the real-world state at the horizon."""
        if self.__space:
            return self.state_at(self.__space.real_world(z))
        economy, early = self.__economy, self.__early
        self.__check_rows(z, early, "outer_dimension")
        shifts, indices = economy.real_world(z, self.__premiums, self.__rate_risk_price)
        paths = indices | {RATE_SHIFT: shifts} if self.__has_shift else indices
        return {self.__key(name, step): path[step] for name, path in paths.items() for step in range(1, early + 1)}

    def state_at(self, drivers: State) -> State:
        """The state that has these drivers (n,) at the horizon, and reaches them evenly from today."""
        state, funds = dict(drivers), self.__economy.volatilities
        for step in range(1, self.__early):
            share = step / self.__early
            state |= {self.__key(name, step): np.asarray(drivers[name]) ** share for name in funds}
            if self.__has_shift:
                state[self.__key(RATE_SHIFT, step)] = np.asarray(drivers[RATE_SHIFT]) * share
        return state

    def table(self, z: Floats, state: State | None = None) -> ScenarioTable:
        """Risk-neutral from today for z (today_dimension, n), or joined to a state for z (inner_dimension, n, k)."""
        economy = self.__economy
        steps = len(economy.times) - 1
        if state is None:
            self.__check_rows(z, steps, "today_dimension, or give the state too")
            return economy.table(z)
        self.__check_rows(z, steps - self.__early, "inner_dimension, or leave the state out")
        return ScenarioTable.of(economy, self.__joined(z, state), z.shape[1:])

    def martingale_test(self, table: ScenarioTable, state: State | None = None) -> MartingaleTest:
        """Whether the table prices the curve's bonds and each fund: today, or at the horizon in each scenario."""
        economy, shape = self.__economy, table.rates.shape
        if shape[0] != len(economy.times) - 1 or len(shape) != (2 if state is None else 3) or shape[-1] < FEWEST_PATHS:
            raise ValueError(
                f"martingale_test: expected a table of {len(economy.times) - 1} steps with at least {FEWEST_PATHS:,} "
                f"paths, and for each scenario if a state is given; found rates of shape {shape}. "
                "Give the state that the table was made with, if any."
            )
        first, shift = (
            (0, np.zeros(1)) if state is None else (self.__early, self.__shift(state, self.__early, shape[1]))
        )
        later = economy.times[first + 1 :] - economy.times[first]
        bonds = np.exp(economy.log_bonds(np.full_like(later, economy.times[first]), later, shift[None]))
        discount = table.discount_factors[first + 1 :] / (1.0 if state is None else table.discount_factors[first])
        ratios = {
            "discount_factors": discount / bonds,
            "rates": np.exp(-accumulated(table.rates[first:] * economy.length))[1:] / bonds,
        }
        for name, returns in table.returns.items():
            ratios[name] = discount * np.cumprod(1 + returns[first:], axis=0)
        return martingale_test(economy.times[first + 1 :], ratios)

    def __joined(self, z: Floats, state: State) -> Growth:
        economy, early = self.__economy, self.__early
        if z.ndim != 3:
            raise ValueError(f"table: with a state, expected z of shape (inner_dimension, n, k); found {z.shape}.")
        count = z.shape[1]
        later = economy.simulate(early, self.__shift(state, early, count), z)
        shifts = np.empty((len(economy.times), *later.shifts.shape[1:]))
        shifts[early:] = later.shifts
        for step in range(early):
            shifts[step] = self.__shift(state, step, count)
        cash = np.concatenate([-economy.log_bonds(economy.times[:early], economy.length, shifts[:early]), later.cash])
        funds = {}
        for name, logs in later.funds.items():
            index = np.array([self.__entry(state, name, step, count) for step in range(1, early + 1)])
            returns = np.diff(np.log(index), axis=0, prepend=0.0)
            funds[name] = np.concatenate([np.broadcast_to(returns, (early, *z.shape[1:])), logs])
        return Growth(shifts, cash, funds)

    def __key(self, name: str, step: int) -> str:
        return name if step == self.__early else f"{name}@{step}"

    def __shift(self, state: State, step: int, count: int) -> Floats:
        return self.__entry(state, RATE_SHIFT, step, count) if step and self.__has_shift else np.zeros((1, 1))

    def __entry(self, state: State, name: str, step: int, count: int) -> Floats:
        """(n, 1), from a state as `outer` returns it or as `inner` gets it."""
        key = self.__key(name, step)
        if key not in state or np.size(state[key]) != count:
            raise ValueError(
                f'Expected a state from outer() or state_at(), with "{key}" for each of the {count} scenarios of z.'
            )
        return np.asarray(state[key], dtype=np.float64).reshape(count, 1)

    def __check_rows(self, z: Floats, steps: int, name: str) -> None:
        if len(z) != (rows := steps * self.__economy.factors):
            raise ValueError(f"Expected {rows} rows of normals, found {len(z)}. Use {name}.")


def _check_funds(
    rates: HullWhite, volatilities: Mapping[str, float], premiums: Mapping[str, float], rate_risk_price: float
) -> None:
    if not isinstance(rates, HullWhite):
        raise TypeError(f"ScenarioGenerator: expected a HullWhite as `rates`, found {type(rates).__name__}.")
    if not volatilities and not rates.volatility:
        raise InputError("ScenarioGenerator: nothing is random. Give `fund_volatilities`, or the rates a volatility.")
    if not -10 <= rate_risk_price <= 10:
        raise InputError(f"rate_risk_price: expected -10 to 10, found {rate_risk_price:g}.")
    for name, volatility in volatilities.items():
        if not isinstance(name, str) or name in _TAKEN or "@" in name:
            raise InputError(f'A fund cannot be called {name!r}. Use text with no "@", other than {", ".join(_TAKEN)}.')
        if not 0 <= volatility <= 2:
            raise InputError(
                f'Fund "{name}": expected a volatility from 0 to 2, found {volatility:g}. For 20%, write 0.2.'
            )
    for name, premium in premiums.items():
        if name not in volatilities:
            raise InputError(f'fund_premiums: there is no fund "{name}". The funds are {", ".join(volatilities)}.')
        if not -0.5 <= premium <= 0.5:
            raise InputError(
                f'Fund "{name}": expected a premium from -0.5 to 0.5, found {premium:g}. For 4%, write 0.04.'
            )


def _steps_in(years: float, horizon: float, steps_per_year: int) -> tuple[int, int]:
    """In all, and until the horizon."""
    if not 1 <= operator.index(steps_per_year) <= _MOST_STEPS_PER_YEAR:
        raise InputError(f"steps_per_year: expected 1 to {_MOST_STEPS_PER_YEAR}, found {steps_per_year}.")
    if not 0 < horizon < years <= 200:
        raise InputError(f"years: expected more than the horizon ({horizon:g}) and at most 200, found {years:g}.")
    for name, value in (("years", years), ("horizon", horizon)):
        if not np.isclose(value * steps_per_year, round(value * steps_per_year), rtol=1e-9, atol=0):
            raise InputError(f"{name}: expected a whole number of steps of 1/{steps_per_year} year, found {value:g}.")
    return round(years * steps_per_year), round(horizon * steps_per_year)


def _factor_correlation(
    volatilities: Mapping[str, float], rates: HullWhite, pairs: Sequence[tuple[str, str, float]]
) -> Floats:
    """The funds lead, as Sobol points are best in their first rows. A rate with no volatility takes no normals."""
    if wrong := [pair for pair in pairs if np.ndim(np.array(pair, object)) != 1 or len(pair) != 3]:
        raise InputError(f'correlations: expected a list such as [["rate", "equity", -0.2]], found {wrong[0]!r} in it.')
    matrix = correlation_matrix([*volatilities, _RATE], pairs)
    return matrix if rates.volatility else matrix[:-1, :-1].copy()


def _check_driver_space(space: DriverSpace, market: Sequence[str], *, has_premiums: bool) -> None:
    """It must say where the funds and the rate are at the horizon, in the units of the state."""
    if not isinstance(space, DriverSpace):
        raise TypeError(f"ScenarioGenerator: expected what driver_space() returns, found {type(space).__name__}.")
    if has_premiums:
        raise InputError("The drivers give the real-world law, so remove `fund_premiums` and `rate_risk_price`.")
    if missing := [name for name in market if name not in space.base]:
        raise InputError(f'The drivers lack "{missing[0]}". They must include {", ".join(market)}.')
    for driver in space.drivers:
        ends = [*(driver.range or ()), driver.base]
        if driver.name == RATE_SHIFT:
            if driver.base != 0 or max(map(abs, ends)) > _MOST_SHIFT:
                raise InputError(
                    f'Driver "{RATE_SHIFT}" is the short rate less today\'s forward, such as 0.01 for 1%. Give it a '
                    f"`base` of 0 and a range within {_MOST_SHIFT:g} of that; found {min(ends):g} to {max(ends):g}."
                )
        elif driver.name in market and (driver.base != 1 or min(*ends, driver.at_score(np.array(-FAR_SCORE))) <= 0):
            raise InputError(
                f'Driver "{driver.name}" is the fund\'s index, which is 1 today and stays above 0. Give it a `base` '
                'of 1, and a distribution such as "lognormal".'
            )
