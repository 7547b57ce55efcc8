"""A scenario generator that has the model contract's parts, so that a cash-flow model can inherit them."""

import operator
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import ValidationError

from scrflow.tasks.actuarial.rates import HullWhite
from scrflow.tasks.actuarial.scenarios.bindings import MOST_SHIFT, Bindings, BindingTable
from scrflow.tasks.actuarial.scenarios.economy import (
    MOST_STEPS_PER_YEAR,
    MOST_YEARS,
    RATE_SHIFT,
    Economy,
    Growth,
    ScenarioTable,
    accumulated,
    whole_steps,
)
from scrflow.tasks.actuarial.scenarios.martingale import FEWEST_PATHS, MartingaleTest, martingale_test
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.drivers.driver import FAR_SCORE, RANGE_SCORE
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError

_BINDINGS = '{"curve": {1: -1.0, 20: 1.0}}, {"index": "equity"} or {"volatility": "equity"}'


class ScenarioGenerator:
    """Tables of Hull-White rates and lognormal funds: risk-neutral from today, or in a scenario at the horizon.

    A scenario is one of two things:

    - With `drivers`, an instantaneous stress. The state is the risk drivers, and they set the market at time 0.
    - Otherwise a real-world path until the horizon. The state holds each fund's index, which is 1 today, and
      `rate_shift`: at the horizon under those names, and after each earlier step as NAME@STEP.

    The argument `drivers` holds the bindings. The attribute of that name is the contract's list of all the drivers.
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
        drivers: Mapping[str, Mapping[str, Any]] | None = None,
        steps_per_year: int = 12,
        horizon: float = 1.0,
    ) -> None:
        premiums = dict(fund_premiums or {})
        economy = _economy(rates, fund_volatilities or {}, correlations, years, steps_per_year)
        _check_real_world(economy, premiums, rate_risk_price, driver_space)
        market = [*economy.volatilities, RATE_SHIFT] if rates.volatility else [*economy.volatilities]
        if drivers is None:
            bindings, early = None, _steps_to(horizon, years, steps_per_year)
            if driver_space:
                _check_market_drivers(driver_space, market)
        else:
            bindings, early = _bindings(drivers, driver_space, economy), 0
        times, steps = economy.times, len(economy.times) - 1

        self.factor_correlation, self.factors = economy.correlation, economy.factors
        self.today_dimension, self.today_times = steps * self.factors, times[1:]
        self.inner_dimension, self.inner_times = (steps - early) * self.factors, times[1 : steps - early + 1]
        self.outer_dimension = driver_space.dimension if driver_space else early * self.factors
        self.outer_times = None if driver_space else times[1 : early + 1]
        self.drivers = list(driver_space.base) if driver_space else market
        self.driver_space = driver_space

        # With two underscores, so that no attribute of a user's model can take their place.
        self.__economy, self.__bindings = economy, bindings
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
        """The state that has these drivers (n,) at the horizon. A real-world path reaches them evenly from today."""
        state, funds = dict(drivers), self.__economy.volatilities
        for step in range(1, self.__early):
            share = step / self.__early
            state |= {self.__key(name, step): np.asarray(drivers[name]) ** share for name in funds}
            if self.__has_shift:
                state[self.__key(RATE_SHIFT, step)] = np.asarray(drivers[RATE_SHIFT]) * share
        return state

    def driver_fault(self, name: str, values: Floats) -> str | None:
        """Why the market cannot take these values of a driver, as in a move or a stress."""
        return self.__bindings.fault(name, values) if self.__bindings else None

    def table(self, z: Floats, state: State | None = None) -> ScenarioTable:
        """Risk-neutral from today for z (today_dimension, n), or in a state's scenarios for z (inner_dimension, n, k).

        With bindings, a state of plain numbers, such as `driver_space.base`, serves all the paths of either z.
        """
        economy = self.__economy
        steps = len(economy.times) - 1
        if state is None:
            self.__check_rows(z, steps, "today_dimension, or give the state too")
            if self.__bindings and z.ndim > 2:
                raise ValueError(f"table: z of shape {z.shape} has scenarios, so give their state: table(z, state).")
            return economy.table(z)
        self.__check_rows(z, steps - self.__early, "inner_dimension, or leave the state out")
        if self.__bindings:
            return self.__stressed(state, z.shape[1:]).table(z)
        return ScenarioTable.of(economy, self.__joined(z, state), z.shape[1:])

    def martingale_test(self, table: ScenarioTable, state: State | None = None) -> MartingaleTest:
        """Whether the table prices the curve's bonds and each fund: today, or at the horizon in each scenario."""
        economy, shape = self.__economy, table.rates.shape
        axes = 1 if state is None or not any(map(np.ndim, state.values())) else 2
        if shape[0] != len(economy.times) - 1 or len(shape) != 1 + axes or shape[-1] < FEWEST_PATHS:
            raise ValueError(
                f"martingale_test: expected a table of {len(economy.times) - 1} steps with at least {FEWEST_PATHS:,} "
                f"paths, and for each scenario if a state is given; found rates of shape {shape}. "
                "Give the state that the table was made with, if any."
            )
        first, shift = 0, np.zeros([1] * axes)
        if state is not None and self.__bindings:
            economy = self.__stressed(state, shape[1:])
        elif state is not None:
            first, shift = self.__early, self.__shift(state, self.__early, shape[1])
        later = economy.times[first + 1 :] - economy.times[first]
        bonds = np.exp(economy.log_bonds(np.full_like(later, economy.times[first]), later, shift[None]))
        discount = table.discount_factors[first + 1 :] / (table.discount_factors[first] if first else 1.0)
        ratios = {
            "discount_factors": discount / bonds,
            "rates": np.exp(-accumulated(table.rates[first:] * economy.length))[1:] / bonds,
        }
        for name, returns in table.returns.items():
            ratios[name] = discount * np.cumprod(1 + returns[first:], axis=0)
        return martingale_test(economy.times[first + 1 :], ratios)

    def __stressed(self, state: State, paths: tuple[int, ...]) -> Economy:
        """The market that the bound drivers set, for paths that have these axes."""
        assert self.__bindings is not None
        drivers = {}
        for name in self.__bindings.base:
            if name in state and not np.ndim(state[name]):
                drivers[name] = np.full([1] * len(paths), state[name], dtype=np.float64)
            elif len(paths) == 2:
                drivers[name] = self.__entry(state, name, self.__early, paths[0])
            else:
                raise ValueError(
                    f'table: expected z of shape (inner_dimension, n, k), or else one number as "{name}" in the state.'
                )
        return self.__economy.under(self.__bindings.stress(drivers))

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


def _economy(
    rates: HullWhite,
    volatilities: Mapping[str, float],
    correlations: Sequence[tuple[str, str, float]],
    years: float,
    steps_per_year: int,
) -> Economy:
    if not isinstance(rates, HullWhite):
        raise TypeError(f"ScenarioGenerator: expected a HullWhite as `rates`, found {type(rates).__name__}.")
    if not volatilities and not rates.volatility:
        raise InputError("ScenarioGenerator: nothing is random. Give `fund_volatilities`, or the rates a volatility.")
    if not 1 <= operator.index(steps_per_year) <= MOST_STEPS_PER_YEAR:
        raise InputError(f"steps_per_year: expected 1 to {MOST_STEPS_PER_YEAR}, found {steps_per_year}.")
    if not 0 < years <= MOST_YEARS:
        raise InputError(f"years: expected more than 0 and at most {MOST_YEARS}, found {years:g}.")
    return Economy.of(rates, volatilities, correlations, years, steps_per_year)


def _steps_to(horizon: float, years: float, steps_per_year: int) -> int:
    if not 0 < horizon < years:
        raise InputError(f"years: expected more than the horizon ({horizon:g}), which is above 0; found {years:g}.")
    return whole_steps("horizon", horizon, steps_per_year)


def _check_real_world(
    economy: Economy, premiums: Mapping[str, float], rate_risk_price: float, space: DriverSpace | None
) -> None:
    if not -10 <= rate_risk_price <= 10:
        raise InputError(f"rate_risk_price: expected -10 to 10, found {rate_risk_price:g}.")
    for name, premium in premiums.items():
        if name not in (funds := economy.volatilities):
            raise InputError(f'fund_premiums: there is no fund "{name}". The funds are {", ".join(funds)}.')
        if not -0.5 <= premium <= 0.5:
            raise InputError(
                f'Fund "{name}": expected a premium from -0.5 to 0.5, found {premium:g}. For 4%, write 0.04.'
            )
    if not isinstance(space, DriverSpace | None):
        raise TypeError(f"ScenarioGenerator: expected what driver_space() returns, found {type(space).__name__}.")
    if space and (premiums or rate_risk_price):
        raise InputError("The drivers give the real-world law, so remove `fund_premiums` and `rate_risk_price`.")


def _binding_table(name: str, table: object) -> BindingTable:
    try:
        return BindingTable.model_validate(table, strict=False)  # Python has tuples and NumPy's numbers too
    except ValidationError as error:
        mistake = error.errors()[0]
    key = ".".join(map(str, ("drivers", name, *mistake["loc"])))
    found = "there is no such key" if mistake["type"] == "extra_forbidden" else f"cannot use {mistake['input']!r}"
    raise InputError(f"{key}: {found}. Expected a binding such as {_BINDINGS}.")


def _bindings(tables: Mapping[str, Mapping[str, Any]], space: DriverSpace | None, economy: Economy) -> Bindings:
    if not isinstance(tables, Mapping) or not tables:
        raise InputError(f"drivers: expected {{risk driver: binding}}, with bindings such as {_BINDINGS}.")
    if space is None:
        raise InputError("drivers: bindings need the risk drivers that they name. Give `driver_space` too.")
    checked = {name: _binding_table(name, table) for name, table in tables.items()}
    bindings = Bindings.of(checked, space, economy, "drivers")
    for driver in space.drivers:
        is_positive = driver.name in checked and (checked[driver.name].index or checked[driver.name].volatility)
        # Outside software is asked only within a stated range, but a Python model gets every scenario.
        if is_positive and driver.distribution and (low := driver.at_score(np.array(-RANGE_SCORE))) <= 0:
            raise InputError(
                f"drivers.{driver.name}: an index or a volatility must stay above 0, and the driver's distribution "
                f'reaches {low:.4g}, whatever its `range`. Give it a "lognormal" distribution.'
            )
    return bindings


def _check_market_drivers(space: DriverSpace, market: Sequence[str]) -> None:
    """Without bindings, they must say where the funds and the rate are at the horizon, in the units of the state."""
    if missing := [name for name in market if name not in space.base]:
        raise InputError(
            f'The drivers lack "{missing[0]}". They must include {", ".join(market)}, unless `drivers` binds them to '
            "the market."
        )
    for driver in space.drivers:
        ends = [*(driver.range or ()), driver.base]
        if driver.name == RATE_SHIFT:
            if driver.base != 0 or max(map(abs, ends)) > MOST_SHIFT:
                raise InputError(
                    f'Driver "{RATE_SHIFT}" is the short rate less today\'s forward, such as 0.01 for 1%. Give it a '
                    f"`base` of 0 and a range within {MOST_SHIFT:g} of that; found {min(ends):g} to {max(ends):g}."
                )
        elif driver.name in market and (driver.base != 1 or min(*ends, driver.at_score(np.array(-FAR_SCORE))) <= 0):
            raise InputError(
                f'Driver "{driver.name}" is the fund\'s index, which is 1 today and stays above 0. Give it a `base` '
                'of 1, and a distribution such as "lognormal".'
            )
