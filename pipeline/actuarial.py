"""Curves, market models, risk drivers and life tables for users' own models. The names in `__all__` are public."""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scrflow.pipeline.loading import echo
from scrflow.pipeline.schema.tables import check
from scrflow.pipeline.schema.values import plain
from scrflow.storage.readers.text import read_bytes
from scrflow.tasks.actuarial.cir import Cir
from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.actuarial.hull_white import HullWhite
from scrflow.tasks.actuarial.life_table import LifeTable, makeham_table
from scrflow.tasks.actuarial.market import Vasicek, lognormal_put
from scrflow.tasks.actuarial.scenarios.generator import ScenarioGenerator
from scrflow.tasks.arrays import Floats
from scrflow.tasks.drivers.copula import CopulaTable
from scrflow.tasks.drivers.driver import DriverTable
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError
from scrflow.tasks.sampling.loadings import loadings

__all__ = [
    "Cir",
    "Curve",
    "HullWhite",
    "LifeTable",
    "Market",
    "ScenarioGenerator",
    "Vasicek",
    "black_put",
    "driver_space",
    "makeham_table",
    "read_curve",
    "read_life_table",
]

_TABLE_LIMIT_BYTES = 2**28
_OLD_AGE = 100  # a file that stops before it is an extract, and does not mean that nobody lives longer


def black_put(asset: ArrayLike, strike: ArrayLike, deviation: float) -> Floats:
    """Black's formula, from the present values of both and the standard deviation of their ratio's log at expiry."""
    if not deviation >= 0:
        raise ValueError(f"black_put: expected a deviation of 0 or more, found {deviation:g}.")
    with np.errstate(divide="ignore"):
        return lognormal_put(np.log(np.asarray(asset, float)), np.log(np.asarray(strike, float)), deviation)


class Step(NamedTuple):
    rate: Floats
    """The short rate at the step's end."""
    discount: Floats
    """exp(-the integral of the short rate over the step)"""
    growth: Floats
    """The fund at the step's end, over the fund at its start."""


@dataclass(frozen=True)
class Market:
    """A fund under a Vasicek short rate r, under one measure.

        dF / F = (r + fund_premium) dt + fund_volatility dW_F        corr(W_F, W_r) = correlation

    It is risk-neutral if `rates` is and `fund_premium` is 0.
    """

    rates: Vasicek
    fund_volatility: float
    correlation: float = 0.0
    fund_premium: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.rates, Vasicek):
            raise TypeError(f"Market: expected a Vasicek as `rates`, found {type(self.rates).__name__}.")
        if not -1 <= self.correlation <= 1:
            raise ValueError(f"Market: expected a correlation from -1 to 1, found {self.correlation:g}.")
        for name, found in (("fund_volatility", self.fund_volatility), ("rates.volatility", self.rates.volatility)):
            if not 0 <= found <= 2:
                raise ValueError(f"Market: expected a {name} from 0 to 2, found {found:g}. For 20%, write 0.2.")

    def step(self, rate: ArrayLike, years: float, z: Floats) -> Step:
        """Exact for a step of any length. z (3, ...) holds independent normals, and `rate` broadcasts with z[0]."""
        if len(z) != 3:
            raise ValueError(f"Market.step takes 3 rows of normals, as in z[3 * step : 3 * step + 3]; found {len(z)}.")
        if not years > 0:
            raise ValueError(f"Market.step: expected a positive number of years, found {years:g}.")
        factor, (rate_mean, rate_slope), (integral_mean, integral_slope) = _step_law(self, float(years))
        start = np.asarray(rate, float)
        end = (rate_mean + rate_slope * start) + factor[1, 0] * z[0] + factor[1, 1] * z[1]
        integral = (integral_mean + integral_slope * start) + factor[2, 0] * z[0] + factor[2, 1] * z[1]
        integral += factor[2, 2] * z[2]
        drift = (self.fund_premium - self.fund_volatility**2 / 2) * years
        return Step(end, np.exp(-integral), np.exp(integral + (drift + factor[0, 0] * z[0])))

    def put(self, fund: ArrayLike, strike: ArrayLike, rate: ArrayLike, years: float) -> Floats:
        """The price of max(strike - fund, 0) paid after `years`, given the fund and the short rate now."""
        if self.fund_premium:
            raise ValueError("Market.put gives a price, so it needs the risk-neutral market, whose fund_premium is 0.")
        variance = self.rates.covariance(years, self.fund_volatility, self.correlation)[1:, 1:].sum()
        bond = np.exp(self.rates.log_bond(np.asarray(rate, float), years))
        return black_put(fund, bond * np.asarray(strike, float), float(np.sqrt(max(variance, 0.0))))


@functools.lru_cache(maxsize=4096)
def _step_law(market: Market, years: float) -> tuple[Floats, tuple[float, float], tuple[float, float]]:
    """The loadings are of (fund, rate, integral). The fund leads, as Sobol points are best in their first rows."""
    covariance = market.rates.covariance(years, market.fund_volatility, market.correlation)
    order = np.ix_([1, 0, 2], [1, 0, 2])
    return loadings(covariance[order]), market.rates.rate_mean(years), market.rates.integral_mean(years)


class _Extract(LifeTable):
    def _require(self, age: ArrayLike) -> None:
        if (oldest := float(np.max(age))) > self.last_age + 1 + 1e-9:
            raise InputError(
                f"Life table {self.name} stops at age {self.last_age}, but survival to {oldest:g} is needed. "
                "Use a table that covers it."
            )

    def survival(self, age: ArrayLike, years: ArrayLike) -> Floats:
        self._require(np.add(age, years))
        return super().survival(age, years)

    def force(self, age: ArrayLike) -> Floats:
        self._require(np.floor(age) + 1)
        return super().force(age)


def read_life_table(path: str | os.PathLike[str], **options: Any) -> LifeTable:
    """From any file that a built-in model could read. `options` are the keys of a life table in a job file."""
    from scrflow.storage.readers import life_table_file

    file = Path(path)
    layout = check(life_table_file.MortalityFile, "read_life_table", options | {"file": file.name})
    data = read_bytes(file, "life table", _TABLE_LIMIT_BYTES)
    table, lines = life_table_file.read_life_table(file.name, data, layout)
    echo.note(echo.Reading(str(file), data, lines))
    is_whole = table.last_age >= _OLD_AGE or table.qx.max() == 1
    return table if is_whole else _Extract(table.name, table.first_age, table.qx)


def read_curve(path: str | os.PathLike[str], **options: Any) -> Curve:
    """From any file that a built-in model could read. `options` are the keys of a curve in a job file."""
    from scrflow.storage.readers import curves

    file = Path(path)
    layout = check(curves.CurveFile, "read_curve", options | {"file": file.name})
    data = read_bytes(file, "curve", _TABLE_LIMIT_BYTES)
    lines: list[str] = []
    curve = curves.read_curve(file.name, data, layout, lines)
    echo.note(echo.Reading(str(file), data, lines))
    return curve


def driver_space(risk_drivers: Mapping[str, Mapping[str, Any]], copula: Mapping[str, Any] | None = None) -> DriverSpace:
    """Risk drivers and their dependence, from the tables of those names in a job file."""
    if not isinstance(risk_drivers, Mapping) or not risk_drivers:
        raise InputError('risk_drivers: expected a table for each driver, such as {"lapse": {"base": 1.0, ...}}.')
    tables = {name: check(DriverTable, f"risk_drivers.{name}", keys) for name, keys in plain(risk_drivers).items()}
    return DriverSpace.of(tables, check(CopulaTable, "copula", plain(copula or {})))
