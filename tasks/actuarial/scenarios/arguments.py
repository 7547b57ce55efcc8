"""Checks what a user gives a scenario generator."""

import operator
from collections.abc import Mapping, Sequence

import numpy as np

from scrflow.tasks.actuarial.rates import HullWhite
from scrflow.tasks.arrays import Floats
from scrflow.tasks.drivers.copula import correlation_matrix
from scrflow.tasks.drivers.driver import FAR_SCORE
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError

RATE_SHIFT = "rate_shift"
_RATE = "rate"
_TAKEN = (_RATE, RATE_SHIFT, "rates", "discount_factors")
_MOST_STEPS_PER_YEAR = 366
_MOST_SHIFT = 0.25  # a larger one is in per cent


def check_funds(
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


def steps_in(years: float, horizon: float, steps_per_year: int) -> tuple[int, int]:
    """In all, and until the horizon."""
    if not 1 <= operator.index(steps_per_year) <= _MOST_STEPS_PER_YEAR:
        raise InputError(f"steps_per_year: expected 1 to {_MOST_STEPS_PER_YEAR}, found {steps_per_year}.")
    if not 0 < horizon < years <= 200:
        raise InputError(f"years: expected more than the horizon ({horizon:g}) and at most 200, found {years:g}.")
    for name, value in (("years", years), ("horizon", horizon)):
        if not np.isclose(value * steps_per_year, round(value * steps_per_year), rtol=1e-9, atol=0):
            raise InputError(f"{name}: expected a whole number of steps of 1/{steps_per_year} year, found {value:g}.")
    return round(years * steps_per_year), round(horizon * steps_per_year)


def factor_correlation(
    volatilities: Mapping[str, float], rates: HullWhite, pairs: Sequence[tuple[str, str, float]]
) -> Floats:
    """The funds lead, as Sobol points are best in their first rows. A rate with no volatility takes no normals."""
    if wrong := [pair for pair in pairs if np.ndim(np.array(pair, object)) != 1 or len(pair) != 3]:
        raise InputError(f'correlations: expected a list such as [["rate", "equity", -0.2]], found {wrong[0]!r} in it.')
    matrix = correlation_matrix([*volatilities, _RATE], pairs)
    return matrix if rates.volatility else matrix[:-1, :-1].copy()


def check_driver_space(space: DriverSpace, market: Sequence[str], *, has_premiums: bool) -> None:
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
